"""Random nonlinear problems that start far from rest, judged by the oracle in `volterra.py`.

A family fixes the model and the call, and so the compiled program; a draw fixes the numbers. Every
model is D^alpha y = k g(t / span, y), where g has rates near one. All but those that are meant to
blow up are well posed, so any refusal of them counts against the solver.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
import volterra
from scipy.special import gamma

import jfde

POSITIVE, FRACTION = (-1e-13, np.inf), (-1e-13, 1 + 1e-13)


@dataclasses.dataclass(frozen=True)
class Model:
    g: Callable  # of the array library, the time, the state along the last axis, and a and b
    numbers: Callable  # from a random generator to y0, a and b
    bounds: tuple = (-np.inf, np.inf)
    high: bool = False  # whether orders above 1 keep it well posed
    cycles: bool = False  # whether it may oscillate for ever, which bounds the span
    stiffest: float = np.inf  # k span^alpha; times the rounding of f, it adds to a conserved sum
    takes_doses: bool = True
    blows_up: bool = False


def _log(rng, low, high, size=None):
    return 10 ** rng.uniform(low, high, size)


def _columns(g):
    """For a `g` that takes and gives a list of components."""
    return lambda xp, t, y, a, b: xp.stack(g(*xp.moveaxis(y, -1, 0), a, b), axis=-1)


def _robertson(x, y, z, a, b):
    return [b * y * z - a * x, a * x - b * y * z - 3e7 * y**2, 3e7 * y**2]


def _enzyme(s, e, c, p, a, b):
    return [a * c - s * e, (a + b) * c - s * e, s * e - (a + b) * c, b * c]


def _cascade(xp, t, y, a, b):
    flux = y / (a + y)
    return xp.concatenate([b + 0 * y[..., :1], flux[..., :-1]], axis=-1) - flux


RIVALRY = np.random.default_rng(0).uniform(0.3, 1, (6, 6)) * (1 - np.eye(6))
MODELS = {
    "bistable": Model(
        lambda xp, t, y, a, b: b * y * (1 - y) * (y - a),
        lambda rng: ([rng.uniform(0.02, 1.4)], rng.uniform(0.1, 0.9), 1),
        high=True,
    ),
    "logistic": Model(
        lambda xp, t, y, a, b: b * y * (1 - y / a),
        lambda rng: ([_log(rng, -8, 0.5)], _log(rng, -1, 2), 1),
        POSITIVE,
    ),
    "pendulum": Model(
        lambda xp, t, y, a, b: a - b * xp.sin(y),
        lambda rng: ([rng.uniform(7, 20)], rng.uniform(-0.6, 0.6), 1),
    ),
    "michaelis": Model(
        lambda xp, t, y, a, b: b - y / (a + y),
        lambda rng: ([_log(rng, -1, 1)], _log(rng, -9, 0), rng.choice([0, rng.uniform(0, 0.9)])),
        POSITIVE,
    ),
    "hill": Model(
        lambda xp, t, y, a, b: b - y**2 / (a**2 + y**2),
        lambda rng: ([_log(rng, -1, 1)], _log(rng, -7, 0), rng.uniform(0.05, 0.9)),
        POSITIVE,
    ),
    "goldbeter": Model(
        lambda xp, t, y, a, b: b * (1 - y) / (a + 1 - y) - y / (a + y),
        lambda rng: ([rng.uniform(0.05, 0.95)], _log(rng, -6, -1), _log(rng, -0.5, 0.5)),
        FRACTION,
        takes_doses=False,
    ),
    "ignition": Model(
        lambda xp, t, y, a, b: xp.exp(y / (1 + a * y)) - b * y,
        lambda rng: ([rng.uniform(0.1, 4)], rng.uniform(0.12, 0.3), rng.uniform(1, 4)),
        POSITIVE,
    ),
    "diode": Model(
        lambda xp, t, y, a, b: b * (1 + t) - xp.exp(y / a),
        lambda rng: ([rng.uniform(0.05, 0.6)], rng.uniform(0.05, 0.5), _log(rng, 0.3, 3)),
    ),
    "gompertz": Model(
        lambda xp, t, y, a, b: b * y * xp.log(a / y),
        lambda rng: ([_log(rng, -6, 2)], _log(rng, -1, 1), 1),
        POSITIVE,
    ),
    "root": Model(
        lambda xp, t, y, a, b: b * xp.sqrt(y) - a * y,
        lambda rng: ([_log(rng, -9, 2)], _log(rng, -1, 1), 1),
        POSITIVE,
    ),
    "cubic": Model(
        lambda xp, t, y, a, b: a + b * t**2 - y**3,
        lambda rng: ([rng.choice([1, rng.uniform(0.2, 3)])], 1, _log(rng, -1, 1)),
        high=True,
    ),
    "toggle": Model(
        _columns(lambda u, v, a, b: [a / (1 + v**2) - u, b / (1 + u**3) - v]),
        lambda rng: (_log(rng, -1, 0.7, 2), rng.uniform(2, 6), rng.uniform(2, 6)),
        POSITIVE,
    ),
    "brusselator": Model(
        _columns(lambda u, v, a, b: [a - (b + 1) * u + u**2 * v, b * u - u**2 * v]),
        lambda rng: (rng.uniform(0.2, 4, 2), 1, rng.uniform(1, 3.5)),
        POSITIVE,
        cycles=True,
    ),
    "epidemic": Model(
        _columns(lambda s, i, r, a, b: [b * r - a * s * i, a * s * i - i, i - b * r]),
        lambda rng: ([1, _log(rng, -7, -1), 0], rng.uniform(1.5, 8), _log(rng, -1, 0)),
        POSITIVE,
        stiffest=1e5,
    ),
    "robertson": Model(
        _columns(_robertson), lambda rng: ([1, 0, 0], _log(rng, -2, -1), _log(rng, 3.5, 4.5))
    ),
    "enzyme": Model(
        _columns(_enzyme),
        lambda rng: ([_log(rng, 0, 2), _log(rng, -2, 0), 0, 0], *_log(rng, -2, 1, 2)),
        POSITIVE,
        stiffest=1e9,
    ),
    "competition": Model(
        lambda xp, t, y, a, b: y * (b - y - a * y @ RIVALRY) + 1e-3,
        lambda rng: (_log(rng, -3, 0.3, 6), rng.uniform(0.3, 1), rng.uniform(0.5, 2)),
        POSITIVE,
    ),
    "cascade": Model(
        _cascade,
        lambda rng: (_log(rng, -1, 0.5, 12), _log(rng, -5, 0), rng.uniform(0.1, 0.9)),
        POSITIVE,
    ),
    "blow-up": Model(
        lambda xp, t, y, a, b: a + b * y**2,
        lambda rng: ([_log(rng, -1, 1)], rng.uniform(0, 1), 1),
        takes_doses=False,
        blows_up=True,
    ),
}
CALLS = ("radau", "jit", "pieces", "no method", "ts", "steps", "tolerance", "famm")
DERIVATIVES = ("jvp", "grad", "adjoint", "grad of pieces")
MOST_STEPS = 2**18  # so that a crawl does not hold up the hunt
POINTS = 160  # of a field
_SECOND = sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (POINTS, POINTS)).tolil()
_SECOND[0, 0] = _SECOND[-1, -1] = -1.0
DIFFUSION = _SECOND.tocsr()


@dataclasses.dataclass(frozen=True)
class Family:
    model: str
    call: str
    outputs: int = 3
    dose: bool = False
    high: bool = False  # whether the order lies above 1
    mixed: bool = False  # whether each component has an order of its own
    field: bool = False  # whether a scalar model acts at many points, which diffusion couples
    single: bool = False  # whether it runs in float32

    @classmethod
    def random(cls, rng, is_derivative):
        name = str(rng.choice([n for n, m in MODELS.items() if not (is_derivative and m.blows_up)]))
        shares = [3, 3, 1, 1] if is_derivative else [8, 3, 3, 2, 2, 2, 1, 2]
        call = str(rng.choice(DERIVATIVES if is_derivative else CALLS, p=shares / np.sum(shares)))
        model, size = MODELS[name], len(MODELS[name].numbers(rng)[0])
        is_adaptive = call not in CALLS[4:]
        field = name in ("bistable", "logistic", "michaelis", "cubic") and rng.random() < 0.25
        return cls(
            name,
            call,
            outputs=int(rng.choice([1, 3, 3, 40] if "pieces" not in call else [3])),
            dose=is_adaptive and model.takes_doses and rng.random() < 0.3,
            high=model.high and is_adaptive and not field and rng.random() < 0.5,
            mixed=name in ("toggle", "competition", "cascade") and size < 7 and rng.random() < 0.4,
            field=field,
            single=not field and call != "tolerance" and rng.random() < 0.12,
        )

    @property
    def is_derivative(self):
        return self.call in DERIVATIVES


def draw(family, rng):
    model = MODELS[family.model]
    y0, a, b = model.numbers(rng)
    if family.field:
        y0 = y0[0] * (1 + 0.3 * np.cos(np.linspace(0, rng.uniform(2, 9), POINTS)))
    orders = [rng.uniform(0.03, 0.3), rng.uniform(0.1, 0.6), rng.uniform(0.5, 1), 1.0]
    alpha = orders[rng.integers(3 if family.is_derivative else 4)]
    alpha = rng.uniform(1.02, 1.9) if family.high else alpha
    k, span = _log(rng, -1, 7), _log(rng, *[(-3, 11), (0, 2)][rng.integers(2)])
    if family.model == "robertson":  # whose own rates reach 3e7
        k = 1.0
    k = min(k, model.stiffest ** (0.4 if family.single else 1) / span**alpha)
    if model.cycles and alpha > 0.35:
        span = min(span, 30 / k ** (1 / alpha))
    if model.blows_up:  # by then it has: Roberts and Olmstead, 1996
        span = max(span, 2 * (gamma(1 + alpha) / (k * y0[0])) ** (1 / alpha))
        k, span = (k, span) if span < 1e11 else (k * (span / 1e11) ** alpha, 1e11)
    x = {"alpha": alpha, "k": k, "a": a, "b": b, "y0": y0, "span": span}
    if family.mixed:
        x["alpha"] = alpha * rng.uniform(0.7, 1, len(y0))
    if family.dose:
        x |= {"when": span * rng.uniform(0.05, 0.9), "dose": np.max(y0) * rng.uniform(0.1, 1)}
    x["ts"] = span * _fractions(family, rng)
    dtype = np.float32 if family.single else float
    return {name: np.asarray(value, dtype) for name, value in x.items()}


def _fractions(family, rng):
    """The output times over the span. Without `ts`, they are some of the equal steps."""
    if family.call in ("no method", "steps", "famm"):
        return np.array([1 / 8, 1 / 2, 1])
    early = _log(rng, -3 if "pieces" in family.call else -5, 0, family.outputs - 1)
    return np.sort(np.r_[early, 1])


def _shape_of_dose(size):
    return np.arange(size) % 3 == 0


def problem(family, x):
    """As a user would write it."""

    def f(t, y, x):
        return x["k"] * MODELS[family.model].g(jnp, t / x["span"], y, x["a"], x["b"])

    def dosed(t, y, x):
        return y + x["dose"] * _shape_of_dose(len(y))

    events = [jfde.Event(x["when"][None], dosed)] if family.dose else []
    lam, dy0 = DIFFUSION if family.field else 0.0, 0.0 if family.high else None
    return jfde.Problem(x["alpha"], x["y0"], lam, f, x, dy0, events=events)


def _direction(family, value):
    """A relative change of a whole field, or else of one number: a sum of several may cancel."""
    return value * (np.arange(len(value)) == 0) if value.ndim and not family.field else value


def answer(family, x, tolerance, by=None):
    """The oracle's values, or their derivatives for a relative change of the input `by`: at the
    outputs, and at all its steps."""
    x = {name: np.asarray(value, float) for name, value in x.items()}
    if by:
        x[by] = x[by] + 1j * volterra.TINY * _direction(family, x[by])
    model, size = MODELS[family.model], len(x["y0"])
    y0, alpha = x["y0"] + 0 * x[by or "k"].sum(), np.broadcast_to(x["alpha"], size)
    jump = x["dose"] * _shape_of_dose(size) if family.dose else None

    def f(t, y):
        return x["k"] * model.g(np, t / x["span"], y, x["a"], x["b"])

    equation = volterra.Equation(f, alpha, y0, model.bounds, DIFFUSION if family.field else None)
    if family.high:  # the velocity follows y
        equation = volterra.Equation(
            lambda t, u: np.concatenate([u[..., 1:], f(t, u[..., :1])], axis=-1),
            np.r_[1, alpha - 1],
            np.r_[y0, 0],
        )
        jump = None if jump is None else np.r_[jump, 0]
    dose = (float(x["when"]), jump) if family.dose else None
    ys, path = (rows[:, :size] for rows in volterra.solve(equation, x["ts"], tolerance, dose))
    return (
        (ys.imag / volterra.TINY, path.imag / volterra.TINY, path.real) if by else (ys, path, path)
    )


def _run(family, x, rtol, atol):
    """The outputs, the status and the steps."""
    own, options = problem(family, x), {"throw": False, "max_steps": MOST_STEPS}
    if "pieces" in family.call:
        return _in_pieces(own, x, rtol, atol)
    options |= {
        "no method": {"t1": x["span"]},
        "ts": {"ts": x["ts"]},
        "steps": {"t1": x["span"], "steps": 4096},
        "famm": {"t1": x["span"], "steps": 4096, "method": jfde.FAMM(1)},
        "tolerance": {"ts": x["ts"], "rtol": rtol, "atol": atol},
    }.get(family.call, {"ts": x["ts"], "rtol": rtol, "atol": atol, "method": jfde.Radau()})
    sol = jfde.solve(own, **options)
    rows = slice(None) if "ts" in options else (_fractions(family, None) * (len(sol.ts) - 1))
    steps = sol.stats["steps"] * (sol.stats["windows"] == 0)  # equal steps cannot crawl
    return sol.ys[rows if "ts" in options else rows.astype(int)], sol.result.code, steps


def _in_pieces(own, x, rtol, atol):
    def piece(point, t1):
        sol = jfde.solve(own, t1, resume=point, throw=False, max_steps=MOST_STEPS)
        return sol.checkpoint, (sol.checkpoint.y, sol.result.code, sol.stats["steps"])

    first = jfde.start(own, 2 * x["span"], rtol=rtol, atol=atol)
    ys, codes, steps = jax.lax.scan(piece, first, x["ts"])[1]
    return ys, codes[-1], steps.sum()


def _slopes(family, by, x, rtol, atol):
    """The same for the derivative. Reverse mode gives it for the last output alone."""

    def solved(value, spare):
        own = x | {by: value}
        own["b"] += 0 if spare is None else jnp.sum(spare)
        ys, *rest = _run(family, own, rtol, atol)
        return ys, rest

    change = _direction(family, x[by])
    if family.call == "jvp":
        _, slopes, rest = jax.jvp(lambda v: solved(v, None), (x[by],), (change,), has_aux=True)
        return slopes, *rest
    spare = jnp.zeros(17) if family.call == "adjoint" else None  # to make the inputs many
    ys, pull, rest = jax.vjp(solved, x[by], spare, has_aux=True)
    slope = jnp.vdot(pull(jnp.zeros_like(ys).at[-1, 0].set(1))[0], change)
    return slope, *rest


def _excess(family, found, right, tolerance):
    """The error over the tolerance, which is taken at its word but for two things: what changes
    sign is measured against its peak, and nothing is asked below the rounding of the peak."""
    (rtol, atol), (ys, path, values) = tolerance, right
    crosses = (path.min(axis=0) < -1e-9 * path.max(axis=0)) & (path.max(axis=0) > 0)
    sizes = np.where(crosses, abs(path).max(axis=0), abs(ys))
    if family.call in ("ts", "steps", "famm"):  # no error is promised, but they must be near
        rtol, atol = 0, 0.05 * np.ptp(path, axis=0) + 1e-3 * abs(path).max()
    peak = max(abs(values).max(), abs(path).max())
    rounding = (2e-6 if family.single else 1e-12) * peak * (1 + 9 * family.is_derivative)
    excess = abs(found - ys) / (atol + rtol * sizes + rounding + 1e-300)
    return float(np.max(excess) if np.ndim(found) else excess[-1, 0])


class Hunter:
    """The compiled programs of one family."""

    def __init__(self, family, rng):
        self.family, self.by = family, None
        self._values = functools.partial(_run, family)
        if family.call in ("jit", "pieces", *DERIVATIVES):
            self._values = jax.jit(self._values)
        if family.is_derivative:
            others = ["k", "a", "y0"] + ["dose"] * family.dose
            self.by = "alpha" if rng.random() < 0.6 else str(rng.choice(others))
            self._slopes = jax.jit(functools.partial(_slopes, family, self.by))

    def _tolerance(self, rng):
        family = self.family
        if family.call == "no method":
            return 1e-4 if family.single else 1e-6, 0.0
        tightest = -4 if family.single or family.call == "tolerance" else -7 if family.field else -9
        rtol = _log(rng, tightest, -3)
        return rtol, rng.choice([0, rtol * _log(rng, -6, -2)])

    def verdict(self, rng):
        """One problem: "right", "wrong", "crawl", "unjudged" or the name of a failure; and what it
        was."""
        family, x, tolerance = self.family, draw(self.family, rng), self._tolerance(rng)
        with jax.enable_x64(not family.single), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(float32|far faster)")
            found, code, steps = jax.device_get(self._values(x, *tolerance))
            facts = {"steps": int(steps), "tolerance": tolerance, "by": self.by, **x}
            if family.is_derivative:
                found, code, steps = jax.device_get(self._slopes(x, *tolerance))
                facts |= {"steps": int(steps), "ratio": int(steps) / max(facts["steps"], 1)}
        status = jfde.Status(int(code))
        if MODELS[family.model].blows_up:
            return {"BLOW_UP": "right", "SUCCESS": "wrong"}.get(status.name, "wrong cause"), facts
        if status:
            return status.name, facts
        try:
            return self._judged(x, found, tolerance, facts), facts
        except volterra.GaveUp:
            return "unjudged", facts

    def _judged(self, x, found, tolerance, facts):
        """The oracle works harder only while it disagrees, and must agree with itself to accuse."""
        right = None
        for accuracy in min(30 * tolerance[0], 1e-3) * np.array([1, 1e-2, 1e-4]):
            before, right = right, answer(self.family, x, max(accuracy, 1e-12), self.by)
            facts["excess"] = _excess(self.family, found, right, tolerance)
            if facts["excess"] <= 1:
                return "crawl" if facts["steps"] > 1000 + 20 * len(right[1]) else "right"
            own = None if before is None else before[0] if np.ndim(found) else before[0][-1, 0]
            if before and not facts["excess"] <= 1 + 2 * _excess(
                self.family, own, right, tolerance
            ):
                return "wrong"
        return "unjudged"
