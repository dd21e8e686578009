"""Estimating parameters from measurements, by weighted least squares.

`estimation` holds the loop of every fit, which draws on `search`, `noise` and `uncertainty`. Those
see a model only through its residuals, so they serve `jfde.fit` and the command alike. For
`jfde.fit`, the `parameters`, the `data` and the user's `model` make up an `objective` in JAX.
"""
