"""Circuits and mechanical networks, written as strings such as "R0-p(R1,CPE1)".

The notation is that of impedance.py. A string is parsed into a tree of junctions and elements.
Impedances add in series and their reciprocals in parallel; for moduli it is the other way round.

A kind of element is one entry in `KINDS`, and nothing else needs to know of it. Diffusion through a
finite layer, for example, would be

    "Ws": ElementKind(lambda s, R, tau: R * numpy.tanh((s * tau) ** 0.5) / (s * tau) ** 0.5)

Its parameters would be Ws1 and Ws1_tau. A law that uses only arithmetic and powers of s can also be
called with `jfde.s`, as `Network` and a measured loading history need.
"""

import dataclasses
import functools
import inspect
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn

from jfde.analysis.transfer import TransferFunction, s
from jfde.support.inputs import by_name

Params = Mapping[str, Any]


@dataclasses.dataclass(frozen=True)
class PowerTerm:
    """The law factor (size s^order)^sign, whose form lets a fit change its unit of time."""

    sign: int
    order: float | None  # None if it is the parameter alpha
    factor: float = 1.0

    def __call__(self, s: Any, size: Any, alpha: Any = None) -> Any:
        term = size * s ** (alpha if self.order is None else self.order)
        return self.factor * (term if self.sign > 0 else 1 / term)


@dataclasses.dataclass(frozen=True)
class ElementKind:
    """An impedance or a modulus, as `law(s, size, ...)`. All its parameters are positive.

    The later ones are known by their names: `tau` is a time, and `alpha` an order of at most 1.
    """

    law: Callable[..., Any]
    is_electric: bool = True

    @functools.cached_property
    def suffixes(self) -> list[str]:
        """The names of the parameters after the size."""
        if isinstance(self.law, PowerTerm):
            return ["alpha"] if self.law.order is None else []
        return list(inspect.signature(self.law).parameters)[2:]

    @functools.cached_property
    def sign(self) -> int:
        """1 if the law grows with its size, as a resistor's does, and -1 if it falls."""
        small, large = (abs(self.law(1j, size, *[0.5] * len(self.suffixes))) for size in (1, 2))
        return 1 if large > small else -1


KINDS = {
    "R": ElementKind(PowerTerm(1, 0)),
    "C": ElementKind(PowerTerm(-1, 1)),
    "L": ElementKind(PowerTerm(1, 1)),
    "CPE": ElementKind(PowerTerm(-1, None)),
    "W": ElementKind(PowerTerm(1, -0.5, math.sqrt(2))),
    "spring": ElementKind(PowerTerm(1, 0), is_electric=False),
    "dashpot": ElementKind(PowerTerm(1, 1), is_electric=False),
    "springpot": ElementKind(PowerTerm(1, None), is_electric=False),
}


@dataclasses.dataclass(frozen=True)
class Element:
    """One element of a network. Its name is also that of its first parameter."""

    name: str
    shape: str  # its key in `KINDS`
    kind: ElementKind

    @property
    def elements(self) -> tuple["Element", ...]:
        return (self,)

    @functools.cached_property
    def names(self) -> list[str]:
        return [self.name, *(f"{self.name}_{suffix}" for suffix in self.kind.suffixes)]

    @property
    def is_power_law(self) -> bool:
        return isinstance(self.kind.law, PowerTerm)

    def order(self, params: Params) -> Any:
        """The order of an element that is a power law."""
        assert isinstance(self.kind.law, PowerTerm)
        return params[self.names[-1]] if self.kind.law.order is None else self.kind.law.order

    def at(self, params: Params, s: Any) -> Any:
        # A fit may pass an s that only has powers. Its first power is an array.
        return self.kind.law(s if self.is_power_law else s**1, *[params[n] for n in self.names])


@dataclasses.dataclass(frozen=True)
class Junction:
    """Parts in series or in parallel."""

    parts: tuple["Junction | Element", ...]
    adds: bool  # their values, and not their reciprocals

    @property
    def elements(self) -> tuple[Element, ...]:
        """In an order that matches those of any junction of the same shape."""
        return sum((part.elements for part in sorted(self.parts, key=lambda part: part.shape)), ())

    @property
    def shape(self) -> str:
        """A text that is the same for parts that differ only in their labels."""
        return f"{self.adds}({sorted(part.shape for part in self.parts)})"

    @property
    def names(self) -> list[str]:
        return [name for part in self.parts for name in part.names]

    def at(self, params: Params, s: Any) -> Any:
        values = [part.at(params, s) for part in self.parts]
        if self.adds:
            return functools.reduce(operator.add, values)
        return functools.reduce(lambda a, b: 1 / (1 / a + 1 / b), values)


Part = Junction | Element


@dataclasses.dataclass(frozen=True)
class Network:
    """What `network` returns. Call it with a dict of its `names`."""

    text: str
    _root: Part = dataclasses.field(repr=False)

    @property
    def names(self) -> list[str]:
        """Of the parameters, in the order in which they were written."""
        return self._root.names

    def __call__(self, params: Params) -> TransferFunction:
        """The impedance of a circuit, or the modulus of a mechanical network."""
        params = by_name(params)
        if not isinstance(params, Mapping):
            raise TypeError(f"params must be a dict with the keys {self.names}, not {params!r}.")
        if missing := [name for name in self.names if name not in params]:
            raise ValueError(f"params lacks {missing}. {self.text} needs {self.names}.")
        return self._root.at(params, s)


def network(text: str) -> Network:
    """A circuit such as "R0-p(R1,CPE1)", or a mechanical network such as "p(spring1,springpot1)".

    `-` joins parts in series, and `p(a, b, ...)` in parallel. An element is a kind and a label: R,
    C, L, CPE or W; or spring, dashpot or springpot. Its name is its parameter, and a CPE or a
    springpot has an order too, as in `CPE1_alpha`. A CPE is 1 / (Q s^alpha); W is A sqrt(2 / s).
    """
    return Network(text, parsed(text))


def parsed(text: str) -> Part:
    if not isinstance(text, str):
        raise TypeError(f'A network is written as a string such as "R0-p(R1,CPE1)", not {text!r}.')
    return _NetworkParser(text).whole()


class _NetworkParser:
    """The grammar: series = part {"-" part}; part = element | "p(" series {"," series} ")"."""

    def __init__(self, text: str) -> None:
        self._text, self._next, self._seen = text, 0, list[Element]()
        self._tokens = [*re.finditer(r"\w+|\S|\Z", text)]

    def whole(self) -> Part:
        part = self._series()
        if self._token:
            self._fail('Join parts with "-" or with p(a, b)')
        return part

    @property
    def _token(self) -> str:
        return self._tokens[self._next][0]

    def _takes(self, *tokens: str) -> bool:
        found = self._token in tokens
        self._next += found
        return found

    def _fail(self, advice: str) -> NoReturn:
        start, end = self._tokens[self._next].span()
        marked = f"{self._text[:start]}>>{self._text[start:end]}<<{self._text[end:]}"
        raise ValueError(
            f'The network has a mistake at character {start + 1}: "{marked}". {advice}.'
        )

    def _series(self) -> Part:
        parts = [self._part()]
        while self._takes("-"):
            parts.append(self._part())
        return _joined(parts, in_series=True)

    def _part(self) -> Part:
        if not self._takes("p"):
            return self._element()
        if not self._takes("("):
            self._fail('"(" must follow p')
        parts = [self._series()]
        while self._takes(","):
            parts.append(self._series())
        if self._token != ")" or len(parts) < 2:
            self._fail('p(...) takes two or more parts with commas between them, and ends in ")"')
        self._next += 1
        return _joined(parts, in_series=False)

    def _element(self) -> Element:
        match = re.fullmatch(r"([A-Za-z]+)(_?\d+|_[A-Za-z\d]+|)", self._token)
        if not match or match[1] not in KINDS:
            self._fail(
                f"An element belongs here: {', '.join(KINDS)}, with a label as in R0 or R_ct"
            )
        element = Element(self._token, match[1], KINDS[match[1]])
        if any(name in other.names for other in self._seen for name in element.names):
            self._fail("That name is taken. Give each element a label of its own")
        if self._seen and self._seen[0].kind.is_electric != element.kind.is_electric:
            self._fail("Electric and mechanical elements cannot be mixed")
        self._seen.append(element)
        self._next += 1
        return element


def _joined(parts: list[Part], in_series: bool) -> Part:
    """Impedances add in series, and moduli in parallel."""
    adds = in_series == parts[0].elements[0].kind.is_electric
    flat = [p.parts if isinstance(p, Junction) and p.adds == adds else (p,) for p in parts]
    return parts[0] if len(parts) == 1 else Junction(sum(flat, ()), adds)


def fastest_first(part: Part, params: Params) -> dict[str, Any]:
    """The same law, with the values of parts that can be exchanged put in that order."""
    params = dict(params)
    for own in getattr(part, "parts", ()):
        params = fastest_first(own, params)
    for twins in _twins(part):
        given = [[params[name] for e in twin.elements for name in e.names] for twin in twins]
        ranks = sorted(range(len(twins)), key=lambda i: _slowness(twins[i], params))
        for twin, rank in zip(twins, ranks, strict=True):
            params.update(
                zip((n for e in twin.elements for n in e.names), given[rank], strict=True)
            )
    return params


def _twins(part: Part) -> Iterator[list[Part]]:
    parts = getattr(part, "parts", ())
    for shape in {own.shape for own in parts}:
        yield [own for own in parts if own.shape == shape]


def _slowness(part: Part, params: Params) -> float:
    """The logarithm of the time at which its steepest and its flattest element are equal.

    Of two single power laws, that of the higher order counts as the faster. Other elements go by
    their own times.
    """
    if not all(e.is_power_law for e in part.elements):
        return sum(math.log(params[name]) for name in part.names if name.endswith("_tau"))
    if isinstance(part, Element):
        return -part.order(params)
    lines = sorted(
        (e.kind.sign * e.order(params), e.kind.sign * math.log(params[e.name] or 1e-300))
        for e in part.elements
    )
    (low, below), (high, above) = lines[0], lines[-1]
    return (above - below) / max(high - low, 1e-9)
