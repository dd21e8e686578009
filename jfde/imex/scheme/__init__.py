"""The discrete equations: methods, mesh, coefficients and the residual of a run of steps."""
