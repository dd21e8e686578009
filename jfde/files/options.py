"""The choices that a reader of files can be given.

This module imports nothing slow, since the command needs it to print its help.
"""

import math
from typing import NamedTuple

TESTS = ("relaxation", "creep", "oscillation", "impedance")
FORMS = ("real-imag", "real-minus-imag", "modulus-phase", "modulus-minus-phase")


class ReadOptions(NamedTuple):
    """Each field is a flag of `jfde fit`, by which messages name it. None leaves it to the file.

    A column is given by its name, a part of its name, or its number from 1. Several columns have
    commas between them.
    """

    test: str | None = None  # one of `TESTS`
    model: str | None = None  # the law to be fitted, which tells what test to expect
    time: str | None = None  # the column of times or frequencies
    value: str | None = None  # the measured column; over frequency, two
    sigma: str | None = None  # the columns of standard deviations
    input: str | None = None  # the column of the loading history
    form: str | None = None  # one of `FORMS`: what the two columns of a spectrum hold
    applied: float | None = None  # the strain or stress that was held
    first: float = -math.inf  # --from: the first time or frequency to use
    last: float = math.inf  # --to
    t0: float | None = None  # when the load was applied
    decimal: str | None = None  # "point" or "comma"
    sheet: str | None = None  # of a workbook, by name or by number from 1
    lines: str | None = None  # the lines or rows to read, such as "5-120"
    max_megabytes: float = 20

    @property
    def allows_spectrum(self) -> bool:
        return self.test in (None, "impedance")


def is_plain(test: str, model: str | None) -> bool:
    """Whether the values are fitted as they are, by the `relaxation` law, and not as a modulus."""
    return model == "relaxation" or (model is None and test == "relaxation")
