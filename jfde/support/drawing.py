"""The package's figures, from plain arrays. Matplotlib is imported only when one is drawn."""

import os
import pathlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Path = str | os.PathLike[str]


def pyplot() -> Any:
    """Matplotlib's pyplot, or an error that says how to get it."""
    try:
        import matplotlib.pyplot
    except ImportError:
        raise ImportError("Plots need Matplotlib. Install it: pip install matplotlib") from None
    return matplotlib.pyplot


def check_target(path: Path) -> None:
    """Fail before any long work if a figure could not be saved at `path`."""
    formats = pyplot().Figure().canvas.get_supported_filetypes()
    target = pathlib.Path(path)
    if target.suffix[1:].lower() not in formats or not target.parent.is_dir():
        raise ValueError(
            f"Cannot save a plot as {path}. Name a .png, .pdf or .svg in a folder that exists."
        )


def _finish(figure: "Figure", path: Path | None) -> "Figure":
    if path is not None:
        figure.savefig(path, dpi=130)
    return figure


def spans_decades(values: np.ndarray) -> bool:
    """Whether values are spread so unevenly that they need a logarithmic axis."""
    positive = values[values > 0]
    return bool(len(positive) > 1 and np.median(positive) < 0.1 * positive.max())


def comparison(
    points: tuple[Any, Any],
    curve: tuple[Any, Any],
    differences: Any,
    labels: tuple[str, str, str],
    title: str,
    path: Path | None,
) -> "Figure":
    """Points and a curve above, their differences below. `labels` names those three."""
    figure, (top, bottom) = pyplot().subplots(
        2, sharex=True, height_ratios=(3, 1.2), figsize=(7, 5), layout="constrained"
    )
    ts, ys = map(np.asarray, points)
    top.plot(ts, ys, "o", markersize=3.5, alpha=0.6)[0].set_label(labels[0])
    top.plot(*curve, color="black", linewidth=1.2)[0].set_label(labels[1])
    bottom.plot(ts, differences, "o", markersize=2.5)
    bottom.axhline(0, color="black", linewidth=0.6)
    if spans_decades(ts):
        top.set_xscale("log", nonpositive="mask")
    if np.nanmin(ys) > 0 and np.nanmax(ys) > 100 * np.nanmin(ys):
        top.set_yscale("log")
    top.set(title=title, ylabel="y")
    top.legend()
    bottom.set(xlabel="t", ylabel=labels[2])
    return _finish(figure, path)


def convergence(steps: Any, errors: Any, order: int, path: Path | None) -> "Figure":
    """Errors against step counts, beside a line of the expected slope."""
    figure, axes = pyplot().subplots(figsize=(5, 4), layout="constrained")
    axes.loglog(steps, errors, "o-", label="measured")
    axes.loglog(steps, 2 * errors[0] * (steps[0] / steps) ** order, "k--", label=f"order {order}")
    axes.set(xlabel="steps", ylabel="relative error")
    axes.legend()
    return _finish(figure, path)


def stability_regions(
    z: np.ndarray, regions: Mapping[str, tuple[Any, Any]], title: str, path: Path | None
) -> "Figure":
    """A panel for each labelled pair of a mask over the grid `z` and a boundary curve."""
    figure, panels = pyplot().subplots(
        1, len(regions), figsize=(3.4 * len(regions), 3.8), squeeze=False, layout="constrained"
    )
    for axes, (label, (stable, curve)) in zip(panels[0], regions.items(), strict=True):
        axes.contourf(z.real, z.imag, np.asarray(stable, float), [0.5, 1.5], colors=["#a8cdea"])
        axes.plot(curve.real, curve.imag, color="black", linewidth=1, scalex=False, scaley=False)
        axes.set(title=label, xlabel="Re z", ylabel="Im z", aspect="equal")
        axes.grid(linewidth=0.3)
    figure.suptitle(title)
    return _finish(figure, path)
