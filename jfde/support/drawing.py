"""The package's figures, drawn from plain arrays.

Matplotlib is optional, and is imported only when a figure is drawn.
"""

import itertools
import os
import pathlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Path = str | os.PathLike[str]

_MOST_LABELS = 10  # Matplotlib's colours repeat after ten
_WIDE_RANGE = 50  # a ratio of values at which a linear axis crowds the small ones into its corner
LINE_POINTS = 400  # for a line that looks smooth at the size of these figures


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


class Curve(NamedTuple):
    """Points, the line that should pass through them, and their differences."""

    label: str
    points: tuple[Any, Any]
    line: tuple[Any, Any]
    differences: Any


class Labels(NamedTuple):
    x: str
    y: str
    differences: str
    note: str = ""  # such as the estimates
    title: str = ""


def _spans_decades(values: np.ndarray) -> bool:
    """Whether values need a logarithmic axis: they cover decades, and are not evenly spaced."""
    positive = values[values > 0]
    if len(positive) < 2 or values.min() < 0 or positive.max() < _WIDE_RANGE * positive.min():
        return False
    return bool(np.median(positive) < 0.3 * positive.max() or len(positive) == len(values))


def fine_grid(xs: np.ndarray, logarithmic: bool = True) -> np.ndarray:
    """Where to draw a smooth line through points at `xs`."""
    even = np.linspace(xs.min(), xs.max(), LINE_POINTS)
    if not (logarithmic and _spans_decades(xs)):
        return even
    return np.sort(
        np.r_[np.geomspace(xs[xs > 0].min(), xs.max(), 3 * LINE_POINTS // 4), even[3::4]]
    )


def comparison(curves: Sequence[Curve], labels: Labels, path: Path | None) -> "Figure":
    """Points and lines above, and their differences below. All text is taken as it is."""
    figure, (top, bottom) = pyplot().subplots(
        2, sharex=True, height_ratios=(3, 1.1), figsize=(8, 5), layout="constrained"
    )
    handles = [_draw_curve(top, bottom, curve) for curve in curves][:_MOST_LABELS]
    names = [curve.label for curve in curves[:_MOST_LABELS]]
    texts = [top.set_title(labels.title), top.set_ylabel(labels.y), bottom.set_xlabel(labels.x)]
    for text in (
        *texts,
        bottom.set_ylabel(labels.differences),
        *_legend(figure, handles, names, labels.note),
    ):
        text.set_parse_math(False)
    bottom.axhline(0, color="black", linewidth=0.6)
    xs, ys = (np.concatenate([curve.points[i] for curve in curves]) for i in (0, 1))
    if _spans_decades(xs):
        top.set_xscale("log", nonpositive="mask")
    if np.mean(ys > 0) > 0.9 and np.nanmax(ys) > 10 * np.quantile(ys[ys > 0], 0.02):
        top.set_yscale("log", nonpositive="mask")
    return _finish(figure, path)


def _draw_curve(top: Any, bottom: Any, curve: Curve) -> tuple[Any, Any]:
    (points,) = top.plot(*curve.points, "o", markersize=4, alpha=0.45, markeredgewidth=0)
    (line,) = top.plot(*curve.line, color=points.get_color(), linewidth=1.3)
    bottom.plot(curve.points[0], curve.differences, "o", markersize=2, color=points.get_color())
    return points, line


def spectra(curves: Sequence[Curve], note: str, path: Path | None) -> "Figure":
    """Nyquist and Bode panels, from points and lines that pair frequencies with impedances."""
    figure, panels = pyplot().subplot_mosaic("NM;NP", figsize=(11, 5), layout="constrained")
    views = {
        "N": lambda f, z: (z.real, -z.imag),
        "M": lambda f, z: (f, abs(z)),
        "P": lambda f, z: (f, -np.angle(z, deg=True)),
    }
    for (key, view), curve in itertools.product(views.items(), curves):
        (points,) = panels[key].plot(*view(*curve.points), "o", markersize=4, alpha=0.5)
        panels[key].plot(*view(*curve.line), color=points.get_color(), linewidth=1.3)
    panels["N"].set(
        title="Nyquist", xlabel="Re Z", ylabel="-Im Z", aspect="equal", adjustable="datalim"
    )
    panels["M"].set(title="Bode", xscale="log", yscale="log", ylabel="|Z|")
    panels["P"].set(xscale="log", xlabel="Frequency (Hz)", ylabel="-Phase (degrees)")
    names = [curve.label for curve in curves[:_MOST_LABELS]]
    for text in _legend(figure, panels["N"].lines[::2][: len(names)], names, note):
        text.set_parse_math(False)
    return _finish(figure, path)


def _legend(figure: "Figure", handles: Any, names: list[str], title: str) -> list[Any]:
    """Draw it beside the panels, and return its texts."""
    legend = figure.legend(
        handles, names, loc="outside right upper", title=title, frameon=False, alignment="left"
    )
    return [legend.get_title(), *legend.texts]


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


def exponents(ts: Any, history: Any, stderr: Any, path: Path | None) -> "Figure":
    """The course of each Lyapunov exponent, with a band of two standard errors round its last."""
    figure, axes = pyplot().subplots(layout="constrained")
    for course, error in zip(history.T, stderr, strict=True):
        (line,) = axes.plot(ts, course, label=f"{course[-1]:.3g} \u00b1 {error:.1g}")
        axes.axhspan(
            course[-1] - 2 * error, course[-1] + 2 * error, color=line.get_color(), alpha=0.2
        )
    axes.set(xlabel="t", ylabel="Lyapunov exponent")
    if len(stderr) <= _MOST_LABELS:
        axes.legend()
    return _finish(figure, path)
