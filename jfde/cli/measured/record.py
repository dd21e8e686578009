"""One file's measurements, with an account of what was done to them."""

import argparse
import dataclasses
from pathlib import Path

import numpy as np


@dataclasses.dataclass
class Record:
    """It is built up in place, and keeps an account of all that was done to the file's numbers."""

    path: Path
    test: str
    xs: np.ndarray  # times from the origin, or angular frequencies
    ys: np.ndarray  # a column for each value
    sigmas: np.ndarray | None
    columns: dict[str, str]  # labels, by role
    axes: tuple[str, list[str]]  # names, for a plot
    history: tuple[np.ndarray, np.ndarray] | None = None  # of the load
    dropped: dict[str, int] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    @property
    def is_sweep(self) -> bool:
        return self.test in ("oscillation", "impedance")

    @property
    def shown_xs(self) -> np.ndarray:
        return self.xs / (2 * np.pi) if self.test == "impedance" else self.xs

    def drop(self, rows: np.ndarray, reason: str) -> None:
        if rows.any():
            self.dropped[reason] = int(rows.sum())
            self.xs, self.ys = self.xs[~rows], self.ys[~rows]
            self.sigmas = None if self.sigmas is None else self.sigmas[~rows]

    def divide(self, divisor: float, note: str) -> None:
        self.ys = self.ys / divisor
        self.sigmas = None if self.sigmas is None else self.sigmas / abs(divisor)
        self.notes.append(note)


def is_plain(record: Record, arguments: argparse.Namespace) -> bool:
    """Whether the values are fitted as they are, by the `relaxation` model."""
    by_default = arguments.model is None and record.test == "relaxation"
    return by_default or arguments.model == "relaxation"


def reasons(dropped: dict[str, int]) -> str:
    return "; ".join(f"{count} {reason}" for reason, count in dropped.items()) or "none"
