"""From what a model gives to the columns that were measured."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jfde.equations.state import Layout, entry_names
from jfde.fitting.data import Measurements


class Observer(NamedTuple):
    """Picks what was measured out of the states, as a table with a row per time."""

    observe: Any
    measured: Measurements
    note: Callable[[str], None]  # is told of any order that the user did not choose

    def __call__(self, params: Any, ts: Any, states: Any) -> Array:
        found = self._measure(params, ts, states)
        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(found)]
        table = jnp.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])
        return table[:, np.array(self._matched(entry_names(found, skip=1)))]

    def _measure(self, params: Any, ts: Any, states: Any) -> Any:
        if self.observe is None:
            return states
        if not callable(self.observe):
            return self._select(states)
        if not _takes_one_argument(self.observe):
            return jax.vmap(lambda t, y: self.observe(t, y, params))(ts, states)
        # A function of one state; failing that, of all states with time first.
        with contextlib.suppress(IndexError):
            found = jax.vmap(self.observe)(states)
            if len(entry_names(found, skip=1)) == len(self.measured.names):
                return found
        found = self.observe(states)
        if all(leaf.shape[:1] == (len(ts),) for leaf in jax.tree.leaves(found)):
            return found
        return jax.vmap(self.observe)(states)

    def _select(self, states: Any) -> Any:
        names, wanted = entry_names(states, skip=1), np.atleast_1d(self.observe)
        if wanted.dtype.kind == "U":
            picked = [_field(states, key) for key in wanted.tolist()]
            same = sorted(wanted) == sorted(self.measured.names)
            return dict(zip(wanted.tolist(), picked, strict=True)) if same else picked
        if wanted.dtype.kind != "i" or np.any((wanted >= len(names)) | (wanted < -len(names))):
            raise ValueError(
                f"observe must be a function, or indices of the {len(names)} components, "
                f"not {self.observe}."
            )
        if type(states) is dict and len(states) > 1:
            chosen = _listed([names[i] for i in wanted.ravel()])
            self.note(f"observe counts the sorted keys, and so picks {chosen}. Name them instead.")
        return jax.vmap(lambda state: Layout.of(state).ravel(state)[wanted])(states)

    def _matched(self, offered: list[str]) -> list[int]:
        """The model's column for each measured one: by name, and the rest in their order."""
        wanted = self.measured.names
        places = {name: i for i, name in enumerate(offered) if _is_name(name)}
        folded = {name.strip().casefold(): i for name, i in places.items()}
        if len(folded) == len(places):
            places |= {n: folded[key] for n in wanted if (key := n.strip().casefold()) in folded}
        if all(name in places for name in wanted):
            return [places[name] for name in wanted]
        if len(offered) != len(wanted):
            raise ValueError(
                f"ys has {len(wanted)} values per time, but the model gives {len(offered)}. "
                "Use observe to say what was measured."
            )
        rest = iter(sorted(set(range(len(offered))) - {places.get(name) for name in wanted}))
        order = [places[name] if name in places else next(rest) for name in wanted]
        quantities = {name.partition("[")[0] for name in places}
        if len(quantities) > 1 or self.measured.reordered:
            labels = [name if _is_name(name) else f"column {i}" for i, name in enumerate(wanted)]
            pairs = [f"{a} as {offered[i]}" for a, i in zip(labels, order, strict=True)]
            self.note(
                f"The names in ys do not match the model's, so ys is read in this order: "
                f"{_listed(pairs)}. Give both the same names, or use observe."
            )
        return order


def _field(states: Any, key: str) -> Any:
    with contextlib.suppress(KeyError, AttributeError):
        return states[key] if isinstance(states, dict) else getattr(states, key)
    raise ValueError(f"observe names {key!r}, but the state has {_listed(entry_names(states, 1))}.")


def _takes_one_argument(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except ValueError:
        return True  # some built-in callables have no signature
    except TypeError:
        return False
    return True


def _is_name(name: str) -> bool:
    """As opposed to a position."""
    return any(character.isalpha() for character in name)


def _listed(names: list[str]) -> str:
    return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
