"""Identifying a linear law from records, with no starting values from the user.

`laws` defines the candidates, and `prediction` computes what a law predicts for a record.
`calibration` finds starting values in the data, fits from there, and ranks the candidates. All of
it runs in NumPy, because compiling a law would take longer than the whole fit.
"""
