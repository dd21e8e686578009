"""Recognising an impedance spectrum, and turning any form of it into real and imaginary parts.

A spectrum is known by the names of its columns. Exports disagree on the sign of the imaginary part
and of the phase, so the numbers are checked too. By Bode's relation between gain and phase, a
passive impedance Z has, where its slope changes slowly,

    arg Z = (pi / 2) d log |Z| / d log frequency.
"""

import re
from typing import NamedTuple

import numpy as np

from jfde.files.options import FORMS
from jfde.files.table import FREQUENCY_NAME, Table

_LONGEST_NAME = 40  # characters; a longer text that mentions a frequency is a setting or a remark
_CLEAR_RATIO, _CLEAR_MARGIN = 0.5, 0.2  # by both of which another form must be more plausible
_DOUBTFUL_RATIO = 0.8  # a form that is only this much more plausible earns a warning

# Each is matched against a name in small letters, without its spaces and any leading minus.
_END = r"(?![a-z\d'\"])"
_PATTERNS = {
    "real": (
        r"(z'|z_?(re|real|r|1|prime)|"
        rf"(re|real)(part)?[_(\[]?(z|impedance)|real(part)?|re){_END}"
    ),
    "imaginary": (
        rf"(z''|z\"|z_?(im|imag|imaginary|i|2|doubleprime)|"
        rf"(im|imag|imaginary)(part)?[_(\[]?(z|impedance)|imag(inary)?(part)?|im){_END}"
    ),
    "modulus": rf"(\|z\||z_?(mod|mag|abs)?|(mod|mag|abs)[_(]?z|impedance|magnitude|mod|mag){_END}",
    "phase": rf"(z_?)?(phase(angle|shift|z|ofz)?|phz|phi|theta|angle|arg|\u03c6|\u03b8){_END}",
}
_OTHER_QUANTITY = re.compile(r"\((y|c|m|g|e|j|zce|zwe-ce|z2|eps\w*)\)|\bk?pa\b")
_PRIMES = str.maketrans({"\u2032": "'", "\u2033": '"', "`": "'", "\u00b4": "'", " ": None})


class ImpedanceColumns(NamedTuple):
    columns: list[int]
    form: str | None  # one of `FORMS`; None if the names do not tell


def _key(name: str) -> str:
    return re.sub(r"^(minus|neg(ative)?)_?", "-", name.casefold().translate(_PRIMES))


def _matching(names: list[str], part: str) -> list[int]:
    pattern = re.compile(rf"-?\(?(impedance[(_]?)?{_PATTERNS[part]}")
    keys = [_key(name) for name in names]
    found = [
        i
        for i, key in enumerate(keys)
        if pattern.match(key) and not _OTHER_QUANTITY.search(names[i].casefold())
    ]
    return [i for i in found if part != "modulus" or not re.search("real|imag|phase|'|\"", keys[i])]


def _named_parts(names: list[str]) -> ImpedanceColumns | None:
    """The first pair of columns that are named like the parts of an impedance."""
    for form, pair in {
        "real-imag": ("real", "imaginary"),
        "modulus-phase": ("modulus", "phase"),
    }.items():
        first, second = (_matching(names, part) for part in pair)
        second = [i for i in second if not _key(names[i]).startswith(("z2re", "z2im"))]
        if first and second and first[0] != second[0]:
            is_negated = _key(names[second[0]]).startswith("-")
            return ImpedanceColumns(
                [first[0], second[0]], form.replace("-", "-minus-") if is_negated else form
            )
    return None


def is_frequency(name: str) -> bool:
    return bool(
        FREQUENCY_NAME.search(name) or re.fullmatch(r"f\s*([(\[/].*)?", name, re.IGNORECASE)
    )


def is_spectrum_header(names: list[str]) -> bool:
    frequencies = [
        i for i, name in enumerate(names) if len(name) < _LONGEST_NAME and is_frequency(name)
    ]
    parts = _named_parts(names) if frequencies else None
    return parts is not None and bool(set(frequencies) - set(parts.columns))


def looks_like_spectrum(table: Table, decimal: str | None) -> bool:
    """Without a header: three columns, a first that spans decades, and a last that is mostly
    negative, as no loss modulus is."""
    if any(table.names) or len(table.numeric) != 3:
        return False
    x, first, second = (table.numbers(i, decimal) for i in table.numeric)
    with np.errstate(all="ignore"):
        steps = np.diff(np.log10(x[x > 0]))
        is_geometric = (
            abs(steps.sum()) >= 2 and np.mean(abs(steps / np.median(steps) - 1) < 0.5) > 0.7
        )
    return bool(is_geometric and np.mean(first > 0) > 0.9 and np.mean(second < 0) > 0.5)


def chosen_parts(table: Table, given: list[int], taken: set[int]) -> ImpedanceColumns:
    """The two columns that were `given`, or that are named so, or that alone are left."""
    if len(given) == 2:
        found = _named_parts([table.names[i] for i in given])
        return (
            ImpedanceColumns(given, None)
            if found is None
            else found._replace(columns=[given[i] for i in found.columns])
        )
    names = [
        name if i in table.numeric and i not in taken else "" for i, name in enumerate(table.names)
    ]
    rest = [i for i in table.numeric if i not in taken]
    if not given and (found := _named_parts(names)):
        return found
    if not given and len(rest) == 2:
        return ImpedanceColumns(rest, None)
    raise ValueError(
        "A spectrum needs the real and the imaginary part, or the modulus and the phase. Choose "
        f"both, as in --value 2,3, from {table.listed(rest + given)}."
    )


def impedances(pairs: np.ndarray, form: str, in_radians: bool) -> np.ndarray:
    first, second = pairs[:, 0], pairs[:, 1] * (-1 if "minus" in form else 1)
    if form.startswith("real"):
        return first + 1j * second
    return first * np.exp(1j * (second if in_radians else np.radians(second)))


def plausible_form(
    frequencies: np.ndarray, pairs: np.ndarray, named: str | None, in_radians: bool
) -> tuple[str, list[str]]:
    """The form that the names suggest, unless another is far more plausible; and any warning."""
    usual = named or FORMS[0]
    forms = [form for form in FORMS if named is None or form[:4] == named[:4]]
    scores = {f: _implausibility(frequencies, impedances(pairs, f, in_radians)) for f in forms}
    best = min(scores, key=scores.__getitem__)
    if scores[best] > min(_CLEAR_RATIO * scores[usual], scores[usual] - _CLEAR_MARGIN):
        is_doubtful = named is None and scores[best] < _DOUBTFUL_RATIO * scores[usual]
        doubt = f"The values are taken for {usual}, but may be {best}. Pass --form to say which."
        return usual, [doubt] if is_doubtful else []
    return best, [
        f"Read as {usual}, the phase does not match the slope of the modulus, so the values are "
        f"taken for {best}. Pass --form to say which they are."
    ]


def _implausibility(frequencies: np.ndarray, z: np.ndarray) -> float:
    """The relative departure from Bode's relation, with slopes over a tenth of the spectrum."""
    knots, places = np.unique(np.log(frequencies), return_inverse=True)
    logs = np.log(np.where(z == 0, 1e-300, z))
    size, phase = (np.bincount(places, x) / np.bincount(places) for x in (logs.real, logs.imag))
    wide = max(len(knots) // 10, 1)
    slopes = (size[wide:] - size[:-wide]) / (knots[wide:] - knots[:-wide])
    means = np.convolve(phase, np.ones(wide + 1) / (wide + 1), "valid")
    return float(
        np.median(abs(means - np.pi / 2 * slopes)) / max(np.median(abs(means) + abs(slopes)), 1e-9)
    )
