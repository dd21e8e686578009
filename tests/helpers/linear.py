"""Random linear problems whose values and derivatives have closed forms.

A family fixes the structure of a problem, and so its compiled program; a draw fixes its numbers.
The state is a row of blocks, each with an order of its own:

- mode: D^a z = lam z + u(t) for a complex z, as two real components
- lag: D^a y = gain y(t - delay) + u(t), from a constant history
- relay: D^a y = one rate below a level, and another above it

The input u and the doses act on the modes and the lag. The equation may be multiplied by a mass
matrix, gain a constraint, or be copied round a ring that couples the copies by diffusion; none of
those changes the solution.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from problems import mittag_leffler
from scipy.special import gamma, rgamma

import jfde

END = 4.0
COPIES = 210
KNOTS = np.linspace(0, END, 9)  # of the signal; stops are often drawn from them, so that they meet
TRANSFORMS = ("eager", "jit", "vmap", "jvp", "grad", "adjoint", "vmap of grad")
SWITCHES = {
    "where": lambda t, on, size: jnp.sum(jnp.where(t >= on, size, 0)),
    "loop": lambda t, on, size: lax.fori_loop(0, 3, lambda i, u: u + size[i] * (on[i] < t), 0.0),
    "cond": lambda t, on, size: sum(
        lax.cond(t < on[i], lambda _: 0.0, lambda x: x, size[i]) for i in range(3)
    ),
}


@dataclasses.dataclass(frozen=True)
class Family:
    blocks: tuple[str, ...]
    transform: str
    doses: bool = False
    switches: str | None = None
    signal: str | None = None  # "held" or "joined"
    high: bool = False  # whether orders go up to 2
    mass: str | None = None  # "regular" or "singular"
    ring: str | None = None  # its diffusion is in "lam", in "f", "declared"; or "precondition"
    noise: bool = False  # then it is one of the pairs in noisy.py, and its law is judged
    pieces: bool = False  # whether each output ends a piece of a continued solve

    @classmethod
    def random(cls, rng):
        others = [("mode",), ("lag",), ("relay",), ("lag", "relay"), ()]
        blocks = ("mode", *others[rng.integers(5)])
        family = cls(
            blocks,
            str(rng.choice(TRANSFORMS)),
            doses=rng.random() < 0.5,
            switches=[None, None, *SWITCHES][rng.integers(5)],
            signal=[None, None, "held", "joined"][rng.integers(4)],
            high="lag" not in blocks and rng.random() < 0.4,
        )
        rings = ["lam", "f", "declared", "f" if family.high else "precondition"]
        ring = str(rng.choice(rings)) if rng.random() < 0.2 and "relay" not in blocks else None
        mass = [None, None, "regular", "singular"][rng.integers(4)]
        mass = None if ring == "precondition" else mass
        if rng.random() < 0.1:
            return cls(("mode", "mode"), "jit", high=True, noise=True)
        pieces = rng.random() < 0.3 and not {"lag", "relay"} <= set(blocks)
        return dataclasses.replace(family, mass=mass, ring=ring, pieces=pieces)

    @property
    def method(self):
        return jfde.Radau(precondition=_by_shift if self.ring == "precondition" else None)


def _by_shift(shift, r, _):
    return r / shift


def draw(family, rng):
    """The numbers of one problem. `seed` says that it starts next to rest, and is left there."""
    seed = rng.random() < 0.3
    x = {"ts": np.sort(np.r_[END * 10 ** rng.uniform(-4, 0, 2), rng.uniform(0, END, 3), 3.93])}
    for i, block in enumerate(family.blocks):
        own = {"mode": _mode, "lag": _lag, "relay": _relay}[block](family, rng, seed and i == 0)
        x |= {f"{name}{i}": value for name, value in own.items()}
        x[f"share{i}"] = 0.0 if seed and i == 0 else rng.uniform(0.5, 1)

    def times(count):
        return np.where(
            rng.random(count) < 0.6, rng.choice(KNOTS[1:-1], count), rng.uniform(0.1, 3.8, count)
        )

    if family.doses:
        x |= {"when": times(3), "dose": rng.uniform(0.2, 2)}
    if family.switches:
        x |= {"on": times(3), "size": rng.uniform(-1, 2, 3) * (rng.random(3) < 0.8)}
    if family.signal:
        x["samples"] = rng.normal(size=len(KNOTS))
    return jax.tree.map(lambda value: np.asarray(value, float), x)


def _order(rng, high):
    choices = [rng.uniform(0.1, 1), rng.uniform(0.5, 1), 1.0, rng.uniform(1.02, 2)]
    return choices[rng.integers(4 if high else 3)]


def _mode(family, rng, seed):
    """A rate that is stiff, growing, or barely damped."""
    alpha = _order(rng, family.high)
    edge, kind = alpha * np.pi / 2, 3 if seed else rng.integers(3)
    lam = [
        10 ** rng.uniform(-1, 6 if alpha < 1.5 else 2)
        * np.exp(1j * rng.uniform(min(edge + 0.3, np.pi), np.pi)),
        (10 ** rng.uniform(-1, 0.5) * np.exp(1j * rng.uniform(0, np.pi / 2))) ** alpha,
        (10 ** rng.uniform(0, 1.7) * np.exp(1j * (np.pi / 2 + rng.uniform(-0.01, 0.1)))) ** alpha,
        (rng.uniform(4, 6) + 1j * 10 ** rng.uniform(0, 2.2)) ** alpha,
    ][kind]
    start = 10 ** rng.uniform(-12, -8) if seed else rng.choice([0, 1, rng.normal()])
    return {"alpha": alpha, "re": lam.real, "im": lam.imag, "start": start}


def _lag(family, rng, seed):
    delay = rng.choice([0.5, 1.0, rng.uniform(0.3, 2)])
    numbers = {"gain": rng.uniform(-1.2, 1), "delay": delay, "start": rng.choice([0, 1.0])}
    return numbers | {"alpha": _order(rng, False)}


def _relay(family, rng, seed):
    alpha, below = _order(rng, False), rng.uniform(0.5, 2)
    moment = rng.choice([rng.choice(KNOTS[1:-1]), rng.uniform(0.1, 3.5)])
    level = below * moment**alpha / gamma(1 + alpha)
    return {"alpha": alpha, "below": below, "above": below * rng.uniform(1.1, 3), "level": level}


def problem(family, x):
    """As a user would write it."""
    sizes = [2 if block == "mode" else 1 for block in family.blocks]
    firsts = np.cumsum([0, *sizes])
    each = [_own(x, i) for i in range(len(sizes))]
    driven = [block != "relay" for block in family.blocks]
    shares = (
        jnp.zeros(firsts[-1])
        .at[firsts[:-1]]
        .set([p["share"] * d for p, d in zip(each, driven, strict=True)])
    )
    switches = [jnp.asarray(x[name]) for name in ("on", "size") if family.switches]
    signal = family.signal and jfde.Signal(KNOTS, x["samples"], hold=family.signal == "held")

    def f(t, y, lagged, signal):
        u = SWITCHES[family.switches](t, *switches) if family.switches else 0.0
        rates = [
            _rates(block, p, y[i:], lagged, i)
            for block, p, i in zip(family.blocks, each, firsts, strict=False)
        ]
        return jnp.concatenate(rates) + shares * (u + (signal(t) if signal else 0.0))

    alpha = jnp.concatenate([jnp.full(n, p["alpha"]) for n, p in zip(sizes, each, strict=True)])
    alpha = each[0]["alpha"] if len(sizes) == 1 else alpha
    y0 = jnp.zeros(firsts[-1]).at[firsts[:-1]].set([p.get("start", 0.0) for p in each])
    alpha, y0, shifts, field, options = _embedded(family, alpha, y0, shares, f)
    events = [jfde.Event(x["when"], lambda t, y, _: y + x["dose"] * shifts)] if family.doses else []
    options |= {"args": signal, "events": events}
    if "lag" in family.blocks:
        delay = each[family.blocks.index("lag")]["delay"]
        return jfde.delayed(alpha, y0, delay, f=field, **options)
    dy0 = 0.0 if family.high else None
    return jfde.Problem(alpha, y0, f=lambda t, y, u: field(t, y, None, u), dy0=dy0, **options)


def _embedded(family, alpha, y0, shifts, f):
    """The same with a mass, which a last component joins if it is singular; and on a ring."""
    size, mass = len(y0), np.diag(np.arange(2.0, len(y0) + 2))
    mass[0, 1] = 0.7

    def weighed(t, y, lagged, u):
        rates = mass @ f(t, y[:size], None if lagged is None else lagged[:, :size], u)
        return jnp.append(rates, 2 * y[0] - y[size:])

    field, options = (weighed, {"mass": mass}) if family.mass else (f, {})
    if family.mass == "singular":
        options["mass"], y0, shifts = np.pad(mass, (0, 1)), jnp.r_[y0, 2 * y0[0]], jnp.r_[shifts, 0]
        alpha = jnp.append(alpha, 1.0) if jnp.ndim(alpha) else alpha
    if not family.ring:
        return alpha, y0, shifts, field, options
    width, ahead = len(y0), sp.eye(COPIES, k=1) + sp.eye(COPIES, k=1 - COPIES)
    moves = (np.arange(width) < size) * (family.ring != "precondition") * 100.0
    block = options.get("mass", np.eye(width)) * moves
    coupling = sp.kron(ahead + ahead.T - 2 * sp.eye(COPIES), block)

    def on_ring(t, y, lagged, u):
        rates = jax.vmap(field, (None, 0, None if lagged is None else 1, None))(t, y, lagged, u)
        bends = jnp.roll(y, 1, 0) - 2 * y + jnp.roll(y, -1, 0)
        return rates if family.ring == "lam" else rates + bends @ block.T

    options = {name: sp.kron(sp.eye(COPIES), matrix) for name, matrix in options.items()}
    if family.ring == "lam":
        options["lam"] = coupling
    if family.ring == "declared":
        options["sparsity"] = coupling + sp.kron(sp.eye(COPIES), np.ones((width, width)))
    alpha = jnp.tile(alpha, (COPIES, 1)) if jnp.ndim(alpha) else alpha
    return alpha, jnp.tile(y0, (COPIES, 1)), shifts, on_ring, options


def observed(family, ys):
    """The original components, the first of them read off the constraint."""
    ys = ys[:, 7] if family.ring else ys
    return ys[:, :-1].at[:, 0].set(ys[:, -1] / 2) if family.mass == "singular" else ys


def _own(x, index):
    return {name[:-1]: value for name, value in x.items() if name.endswith(str(index))}


def _rates(block, p, y, lagged, first):
    if block == "mode":
        return jnp.stack([p["re"] * y[0] - p["im"] * y[1], p["im"] * y[0] + p["re"] * y[1]])
    if block == "lag":
        return p["gain"] * lagged[:, first]
    return jnp.where(y[:1] < p["level"], p["below"], p["above"])


def exact(family, x):
    """The solution at x["ts"], by superposition."""
    ts, columns = x["ts"], []
    for i, block in enumerate(family.blocks):
        p = _own(x, i)
        if block == "relay":
            rises = [p["below"] * _power(ts, p["alpha"]), _power(ts - _moment(p), p["alpha"])]
            columns.append(rises[0] + (p["above"] - p["below"]) * rises[1])
            continue
        response = functools.partial(_of_mode if block == "mode" else _of_lag, p)
        y = p["start"] * response(ts, 0)
        if block == "lag":  # the history acts as an input until the delay is over
            y += (
                p["start"]
                * p["gain"]
                * (response(ts, p["alpha"]) - response(ts - p["delay"], p["alpha"]))
            )
        for times, sizes, power in _inputs(family, x, p["alpha"]):
            y = y + p["share"] * response(ts[:, None] - times, power) @ sizes
        columns += [y.real, y.imag] if block == "mode" else [y]
    return np.stack(columns, axis=1)


def _moment(p):
    """At which a relay switches."""
    return (p["level"] * gamma(1 + p["alpha"]) / p["below"]) ** (1 / p["alpha"])


def _inputs(family, x, alpha):
    """Times and sizes, each with the power of the time since then that it adds to y at first."""
    if family.doses:
        yield x["when"], np.full(3, x["dose"]), 0
    if family.switches:
        yield x["on"], x["size"], alpha
    if family.signal == "held":
        yield KNOTS, np.diff(x["samples"], prepend=0), alpha
    if family.signal == "joined":
        yield KNOTS[:1], x["samples"][:1], alpha
        yield KNOTS[:-1], np.diff(np.diff(x["samples"]) / np.diff(KNOTS), prepend=0), alpha + 1


def _power(t, power):
    return np.where(t > 0, abs(t) ** power * rgamma(1 + power), 0)


def _of_mode(p, t, power):
    z, values = (p["re"] + 1j * p["im"]) * t[t > 0] ** p["alpha"], np.zeros(t.shape, complex)
    if z.size:  # the oracle's own formula for order 1 cancels near zero
        near = sum(z**k * rgamma(1 + power + k * p["alpha"]) for k in range(24))
        far = mittag_leffler(z, p["alpha"], 1 + power)
        values[t > 0] = t[t > 0] ** power * np.where(abs(z) < 0.2, near, far)
    return values


def _of_lag(p, t, power):
    return sum(
        p["gain"] ** k * _power(t - k * p["delay"], k * p["alpha"] + power) for k in range(15)
    )


def slope(family, x, direction):
    """The derivative of the closed form by Ridders' extrapolation, and an estimate of its error."""

    def difference(h):
        ahead, behind = (
            exact(family, jax.tree.map(lambda a, b, s=s: a + s * b, x, direction)) for s in (h, -h)
        )
        return (ahead - behind) / (2 * h)

    best, error, last = 0.0, np.inf, []
    for h in 2e-3 * 0.4 ** np.arange(9):
        row = [difference(h)]
        for k, older in enumerate(last[:4]):
            row.append(row[-1] + (row[-1] - older) / (0.4 ** (-2 * k - 2) - 1))
            gap = np.maximum(abs(row[-1] - row[-2]), abs(row[-1] - older))
            gap += 1e-14 * abs(exact(family, x)) / h if k == 0 else 0
            best, error = np.where(gap < error, row[-1], best), np.minimum(gap, error)
        last = row
    return best, error + 1e-11 * abs(exact(family, x)).max(axis=0)


def _rounding(family, x, right):
    """Of the closed form, which rounds both parts of a mode alike; and of a decayed jump."""
    blocks = np.repeat(np.arange(len(family.blocks)), [1 + (b == "mode") for b in family.blocks])
    peaks = [abs(right[:, blocks == i]).max() for i in blocks]
    jumps = [abs(x.get(f"start{i}", 0)) + x.get("dose", 0) * x[f"share{i}"] for i in blocks]
    return 1e-12 * np.array(peaks) + 2e-13 * np.array(jumps)


def _speed_of_stops(family, x, name):
    """|y'| times the rate at which an input moves a stop; the manual's rule counts 3% of that."""
    i = family.blocks.index("relay") if "relay" in family.blocks else None
    speeds = {"when": 1, "on": 1, "delay1": END / x.get("delay1", 1)}
    if i is not None:
        speeds |= {
            f"{own}{i}": END / (x[f"alpha{i}"] * x[f"{own}{i}"])
            for own in ("level", "below", "alpha")
        }
    along = jax.tree.map(np.zeros_like, x) | {"ts": np.ones_like(x["ts"])}
    return speeds[name] * abs(slope(family, x, along)[0]) if name in speeds else 0


def allowed(right, between, rtol, atol, is_derivative):
    """The manual's rule for the tolerance. `between` may show zeros that the outputs do not."""
    crosses = np.any([np.any(y[1:] * y[:-1] <= 0, axis=0) for y in (right, between)], axis=0)
    floor = abs(right).mean(axis=0) * np.where(crosses, 1, 1e-3 * is_derivative)
    sizes = np.maximum(np.maximum(abs(right), floor), 1e-12 * abs(right).max(axis=1, keepdims=True))
    return atol + rtol * sizes


class Hunter:
    """The compiled programs of one family."""

    def __init__(self, family, rng):
        self.family, names = family, sorted(draw(family, rng))
        if family.pieces and "lag" in family.blocks:  # which is refused with stops that move
            names = [name for name in names if not name.startswith(("when", "on", "delay", "ts"))]
        moving = set(rng.choice(names, 2, replace=False))
        moving |= (
            {str(rng.choice(stops))}
            if (stops := [n for n in names if n.startswith(("when", "on", "delay", "level"))])
            else set()
        )
        self.moving = sorted(names if family.transform == "adjoint" else moving)
        run = self._values if family.transform in TRANSFORMS[:3] else self._slopes
        if family.transform.startswith("vmap"):
            run = functools.partial(_in_a_batch, run)
        self._run = run if family.transform == "eager" and not family.pieces else jax.jit(run)

    def _values(self, x, direction, weights, rtol, atol):
        own = problem(self.family, x)
        if self.family.pieces:
            return _in_pieces(self.family, own, x["ts"], rtol=rtol, atol=atol)
        sol = jfde.solve(
            own, END, ts=x["ts"], rtol=rtol, atol=atol, method=self.family.method, throw=False
        )
        return observed(self.family, sol.ys), sol.result.code, sol.stats["steps"]

    def _slopes(self, x, direction, weights, rtol, atol):
        def solved(moving):
            own = x | moving
            own["share0"] += jnp.sum(own.get("spare", 0))
            ys, *rest = self._values(own, None, None, rtol, atol)
            return ys, rest

        point, change = ({name: tree[name] for name in self.moving} for tree in (x, direction))
        if self.family.transform == "adjoint":  # with enough further inputs to make them many
            point["spare"], change["spare"] = jnp.zeros(17), jnp.zeros(17)
        if self.family.transform == "jvp":
            _, tangent, rest = jax.jvp(solved, (point,), (change,), has_aux=True)
            return tangent, *rest
        _, pull, rest = jax.vjp(solved, point, has_aux=True)
        return sum(map(jnp.vdot, *map(jax.tree.leaves, (pull(weights)[0], change)))), *rest

    def verdict(self, rng):
        """One problem: "right", "wrong" or the name of a failure; and what it was."""
        family, x = self.family, draw(self.family, rng)
        rtol, atol = 10 ** rng.uniform(-9, -3), rng.choice([0, 10 ** rng.uniform(-10, -5)])
        direction, right = jax.tree.map(np.zeros_like, x), exact(family, x)
        doubt, name = _rounding(family, x, right), None
        if is_derivative := family.transform not in TRANSFORMS[:3]:
            name = str(rng.choice(self.moving))
            direction[name].flat[rng.integers(x[name].size)] = max(1, abs(x[name]).max())
            if name.startswith("alpha") and x[name] == 1:  # where it has one side only
                x[name] = np.asarray(0.99)
            right, error = slope(family, x, direction)
            doubt = (
                doubt
                + error
                + rtol * 0.03 * _speed_of_stops(family, x, name) * direction[name].max()
            )
        weights = np.zeros_like(right)
        weights.flat[np.argmax((right != 0) * rng.random(right.shape))] = 1
        found, code, steps = self._run(x, direction, weights, rtol, atol)
        between = right if is_derivative else exact(family, x | {"ts": np.geomspace(1e-6, END, 60)})
        excess = abs(found - right) / (
            allowed(right, between, rtol, atol, is_derivative) + doubt + 1e-300
        )
        excess = np.max(excess if np.ndim(found) else excess[weights > 0])
        outcome = jfde.Status(int(code)).name if code else "right" if excess <= 1 else "wrong"
        return outcome, {
            "excess": float(excess),
            "steps": int(steps),
            "rtol": rtol,
            "atol": atol,
            "by": name,
            **x,
        }


def _in_pieces(family, own, ts, **tolerance):
    """A further piece ends where switches and samples often lie. A dose there has no derivative."""

    def piece(point, t1):
        sol = jfde.solve(own, t1, resume=point, throw=False)
        return sol.checkpoint, (sol.checkpoint.y, sol.result.code, sol.stats["steps"])

    ends = jnp.append(ts, 1.9 if family.doses else 2.0)
    order = jnp.argsort(ends)
    first = jfde.start(own, 10 * END, method=family.method, **tolerance)
    ys, codes, steps = lax.scan(piece, first, ends[order])[1]
    return observed(family, ys[jnp.argsort(order)[:-1]]), codes[-1], steps.sum()


def _in_a_batch(run, x, *rest):
    """Beside another member, whose steps and stops are not the same."""
    other = x | {"re0": x["re0"] - 1, "ts": 0.9 * x["ts"]}
    both = jax.tree.map(lambda *pair: jnp.stack(pair), other, x)
    return jax.tree.map(lambda rows: rows[1], jax.vmap(lambda x: run(x, *rest))(both))
