"""Reading measurements from the files that instruments and spreadsheets write.

`formats` turns a file's bytes into lines or cells, and `table` finds the table among them.
`columns` and `spectra` tell from its header what was measured. `record` converts those columns to a
`Record`. The entry point is `record.read_record(path, options.ReadOptions(...))`.
"""
