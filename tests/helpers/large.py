"""Large systems with known answers."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jfde

# At the centre at t = 0.1, by 1 / h. These are reference values of the equations on that grid,
# and not of the continuous equation.
QUASILINEAR = {16: 0.172644139934, 64: 0.1721728097}


def second_difference(cells):
    """On the inner nodes of the unit interval."""
    return sp.diags([1.0, -2, 1], [-1, 0, 1], (cells - 1, cells - 1), "csr") * cells**2


def sine(cells, k=1):
    """An eigenvector of `second_difference`, and its eigenvalue."""
    rate = -((2 * cells * np.sin(k * np.pi / (2 * cells))) ** 2)
    return np.sin(k * np.pi * np.arange(1, cells) / cells), rate


def stencil(u):
    return jnp.diff(jnp.pad(u, 1), 2) * (len(u) + 1) ** 2


def laplacian(u):
    p = jnp.pad(u, 1)
    return (p[2:, 1:-1] + p[:-2, 1:-1] + p[1:-1, 2:] + p[1:-1, :-2] - 4 * u) * (len(u) + 1) ** 2


def quasilinear(cells, alpha=0.5, **options):
    mode = sine(cells)[0]
    start = 2 * np.outer(mode, mode)
    return jfde.Problem(alpha, start, f=lambda t, u, _: laplacian(u + u**3), **options)


def element_matrices(cells):
    """The mass and the stiffness of linear elements on the unit interval."""
    mass = sp.diags([1.0, 4, 1], [-1, 0, 1], (cells - 1, cells - 1), "csr") / (6 * cells)
    return mass, -second_difference(cells) / cells


def finite_elements(cells):
    m, k = element_matrices(cells)
    lam = -sp.kron(k, m) - sp.kron(m, k)
    return jfde.Problem(0.5, np.ones(lam.shape[0]), lam, mass=sp.kron(m, m))


def allen_cahn(points):
    """The problem, with its Laplacian applied by FFT, and a preconditioner for it."""
    k, x = np.fft.fftfreq(points, 1 / points), 2 * np.pi * np.arange(points) / points
    rates = (points / np.pi * np.sin(np.pi * k / points)) ** 2
    symbol = -0.01 * (rates[:, None] + rates)

    def f(t, u, symbol):
        return jnp.fft.irfft2(symbol[:, : points // 2 + 1] * jnp.fft.rfft2(u)) + u - u**3

    def precondition(shift, r, symbol):
        return jnp.fft.ifft2(jnp.fft.fft2(r) / (shift + 0.5 - symbol))

    start = 0.1 + 0.5 * np.outer(np.sin(x), np.sin(x))
    return jfde.Problem(0.7, start, f=f, args=symbol), precondition


def circuit(current=2.0, resistance=0.5, volts=lambda t: 1.0):
    """Two voltages, and the current that a constraint sets."""

    def f(t, y, _):
        u, v, i = y
        return jnp.stack([i - u, i - v / 2, volts(t) - resistance * i - u - v])

    return jfde.Problem([0.8, 0.5, 1.0], [0, 0, current], f=f, mass=[2.0, 5, 0])


def robertson():
    def f(t, y, _):
        slow, medium, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return jnp.stack([medium - slow, slow - medium - fast, jnp.sum(y) - 1])

    return jfde.Problem(0.8, [1.0, 0, 0], f=f, mass=np.diag([1.0, 1, 0]))
