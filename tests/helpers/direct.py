"""The schemes (3.8) and (3.14), evaluated in O(N^2) from the paper's formulas.

It shares nothing with the package: every table comes from mpmath, as the paper prints it.
"""

import mpmath as mp
import numpy as np
from scipy.optimize import fsolve

mp.mp.dps = 40


def power_integral(alpha, power, lag):
    """A (power 1 - alpha) or B (power 2 - alpha) of (2.13) and (2.15), for h = 1."""
    if lag == 0:
        return mp.beta(alpha, power + 1)
    return mp.mpf(lag) ** power / alpha * mp.hyp2f1(-power, 1, alpha + 1, -mp.mpf(1) / lag)


def history_coefficients(alpha, lag):
    """The factors of the first and second differences in (2.12) and (2.14)."""
    alpha = mp.mpf(alpha)
    A, B = ([power_integral(alpha, n - alpha, lag + i) for i in (1, 0)] for n in (1, 2))
    norm = mp.gamma(alpha) * mp.gamma(2 - alpha)
    return (A[0] - A[1]) / norm, (-(A[0] + A[1]) / 2 + (B[0] - B[1]) / (2 - alpha)) / norm


def adams(alpha, p):
    return (
        (1 / mp.gamma(alpha + 2), alpha / mp.gamma(alpha + 2))
        if p
        else (1 / mp.gamma(alpha + 1), 0)
    )


def integral_defect(alpha, p, s, k):
    """The right side of (2.19) and (2.20)."""
    alpha, s = mp.mpf(alpha), mp.mpf(s)
    new, now = adams(alpha, p)
    return power_integral(alpha, s, k) / mp.gamma(alpha) - new * (k + 1) ** s - now * k**s


def extrapolation_defect(p, s, k):
    """The right side of (3.11) and (3.12)."""
    s = mp.mpf(s)
    if not p:
        return (k + 1) ** s - k**s
    return (k + 1) ** s - 2 * k**s + (k - 1) ** s if k else 0


def history_load(table, p, u, k):
    load = sum(table[k - 1 - j][0] * (u[j + 1] - u[j]) for j in range(k))
    bends = sum(table[k - 1 - j][1] * (u[j + 1] - 2 * u[j] + u[j - 1]) for j in range(1, k))
    return load + p * bends


def history_defect(alpha, table, p, s, k):
    """The right side of (2.24)."""
    if k == 0:
        return 0
    alpha, s = mp.mpf(alpha), mp.mpf(s)
    incomplete = mp.betainc(s - alpha + 1, alpha, 0, mp.mpf(k) / (k + 1))
    exact = (
        k**s
        - mp.gamma(s + 1) / mp.gamma(alpha) / mp.gamma(s - alpha + 1) * (k + 1) ** s * incomplete
    )
    return exact - history_load(table, p, [j**s for j in range(k + 1)], k)


def weights(powers, defect, steps):
    if not powers:
        return np.zeros((steps, 0))
    matrix = mp.matrix([[j ** mp.mpf(s) for j in range(1, len(powers) + 1)] for s in powers])
    rows = [mp.lu_solve(matrix, [defect(s, k) for s in powers]) for k in range(steps)]
    return np.array([[float(w) for w in row] for row in rows])


def solve(alpha, y0, lam, f, t0, t1, steps, p, imex, powers=((), (), (), ())):
    """`lam` is a matrix, and `powers` is (sigma, delta, sigma_history, delta_extrapolation)."""
    exact_table = [history_coefficients(alpha, lag) for lag in range(steps)]
    table = np.array(exact_table, float)
    W = weights(powers[0], lambda s, k: integral_defect(alpha, p, s, k), steps)
    Wf = weights(powers[1], lambda s, k: integral_defect(alpha, p, s, k), steps)
    Wh = weights(powers[2], lambda s, k: history_defect(alpha, exact_table, p, s, k), steps)
    We = weights(powers[3], lambda s, k: extrapolation_defect(p, s, k), steps)
    new, now = map(float, adams(mp.mpf(alpha), p))
    ts, scale = np.linspace(t0, t1, steps + 1), ((t1 - t0) / steps) ** alpha
    u = np.tile(np.asarray(y0, complex), (steps + 1, 1))

    def F(j):
        return np.asarray(f(ts[j], u[j], None))

    def correction(row, values):
        return sum(w * (values(j + 1) - values(0)) for j, w in enumerate(row))

    def residual(k):
        f_new = F(k + 1)
        if imex and (k or not p):
            f_new = (2 * F(k) - F(k - 1) if p else F(k)) + correction(We[k], F)
        right = lam @ (new * u[k + 1] + now * u[k] + correction(W[k], u.__getitem__))
        right += new * f_new + now * F(k) + correction(Wf[k], F)
        load = history_load(table, p, u, k) + correction(Wh[k], u.__getitem__)
        return u[k + 1] - u[k] + load - scale * right

    def solve_steps(ks):
        rows = slice(ks[0] + 1, ks[-1] + 2)

        def equations(x):
            u[rows] = x.view(complex).reshape(len(ks), -1)
            return np.concatenate([residual(k) for k in ks]).view(float)

        guess = np.tile(u[ks[0]], len(ks)).view(float) + 0.01
        root = fsolve(equations, guess, xtol=1e-14, full_output=True)[0]
        assert np.max(np.abs(equations(root))) < 1e-12

    together = max(1, *map(len, powers))
    solve_steps(range(together))
    for k in range(together, steps):
        solve_steps([k])
    return u
