"""Tools that stand beside the solvers."""
