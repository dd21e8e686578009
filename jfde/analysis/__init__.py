"""Tools that stand beside the solvers.

Linear laws need no solver: a `network` gives a `transfer` function, a ratio of sums of `powers`,
whose responses come from `laplace`. `special` has the Mittag-Leffler function, and `calculus` the
derivative and integral of samples. `convergence`, `stability` and `lyapunov` study solves.
"""
