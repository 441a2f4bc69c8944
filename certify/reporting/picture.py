"""Draws a result: the level sets, the ball, the flow, and any witness or open boxes."""

import io
import math
import warnings
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Ellipse, Patch, Rectangle

from certify.reporting.slices import Slice, open_boxes, slices, witnesses
from certify.support.textfile import shorten
from certify.verification.outcome import Verification
from solvers.files import write_whole
from solvers.graph import Array

INK, _FLOW, OUTER, _INNER, BAD, _OPEN = "#1c2733", "#8b98a5", "#1f6fb2", "#0b3d66", "#d1242f", "#c77700"
_OUTER_FILL, _INNER_FILL, _BAD_FILL, _UNDEFINED_FILL = "#dcecf9", "#9cc7ec", "#f6b3b7", "#e3e1dc"
_UNSAFE = "#7a3e9d"
_BALL: dict[str, Any] = {"color": INK, "linestyle": (0, (4, 3)), "linewidth": 1.1}
_STREAM: dict[str, Any] = {
    "color": _FLOW,
    "linewidth": 0.55,
    "density": 0.45,
    "arrowsize": 0.8,
    "broken_streamlines": False,
    "maxlength": 3.5,
}
_MARK: dict[str, Any] = {"linestyle": "none", "zorder": 6, "clip_on": False}
Legend = dict[str, Artist]


def write_plot(result: Verification, path: Path) -> None:
    write_whole(path, picture(result, path.suffix[1:].lower()))


def picture(result: Verification, kind: str, titled: bool = True) -> bytes:
    """The bytes of a file of that kind, such as "png"."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", UserWarning)  # a level that a slice misses
        return rendered(draw(result, titled), kind)


def rendered(figure: Figure, kind: str) -> bytes:
    data = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a glyph that the font lacks
        figure.savefig(data, format=kind, dpi=150)
    return data.getvalue()


def draw(result: Verification, titled: bool = True) -> Figure:
    planes, problem = slices(result), result.problem
    columns = 2 if len(planes) in (1, 2, 4) else 3
    rows = math.ceil(len(planes) / columns)
    figure = Figure(figsize=(10, (4.6 if columns == 2 else 3.2) * rows + 0.6), layout="constrained")
    legend: Legend = {}
    if len(problem.system.states) == 1:
        _draw_line(figure, result, planes[0], legend)
    else:
        for index, plane in enumerate(planes):
            axes = figure.add_subplot(rows, columns, index + 1)
            _draw_plane(axes, result, plane, legend)
            axes.set_title(label_text(plane.title), fontsize=10, color=INK, parse_math=False)
    figure.legend(
        list(legend.values()), list(legend), loc="outside lower center", ncols=min(len(legend), 5), frameon=False
    )
    if titled:
        name = Path((problem.controller or problem.value).name).name
        verdict = result.verdict + (" (not rigorous)" if result and not result.rigorous else "")
        title = f"{verdict.capitalize()}: {label_text(name)} on {label_text(problem.system.name)}"
        figure.suptitle(title, parse_math=False, fontweight="bold", color=INK)
    return figure


def _draw_plane(axes: Axes, result: Verification, plane: Slice, legend: Legend) -> None:
    across, up = plane.ticks
    levels, states, chosen = result.levels, result.problem.system.states, list(plane.axes)
    for name, level, line, fill in (("c2", levels.c2, OUTER, _OUTER_FILL), ("c1", levels.c1, _INNER, _INNER_FILL)):
        if _shade(axes, plane, level - plane.value, fill):
            axes.contour(across, up, plane.value, [level], colors=line, linewidths=1.5, linestyles="solid", zorder=3)
            legend[f"V ≤ {name} = {level:.4g}"] = Patch(facecolor=fill, edgecolor=line)
    if _shade(axes, plane, np.isnan(plane.value + plane.rate) - 0.5, _UNDEFINED_FILL):
        legend["undefined"] = Patch(facecolor=_UNDEFINED_FILL)
    band = (levels.c1 <= plane.value) & (plane.value <= levels.c2)
    failing = plane.rate + (result.options.mu or 0.0)
    if (band & (failing > 0)).any():
        _shade(axes, plane, np.where(band, failing, np.nan), _BAD_FILL)
        legend["V does not fall" + " enough" * bool(result.options.mu)] = Patch(facecolor=_BAD_FILL)
    if np.nan_to_num(plane.flow).any():
        u, v = np.moveaxis(plane.flow, -1, 0)
        axes.streamplot(across, up, u, v, **_STREAM)
        legend["flow" if len(states) == 2 else "flow, projected"] = Line2D([], [], color=_FLOW, linewidth=0.8)
    rest, radii = plane.rest, levels.radii(len(states))
    if 0 < (left := 1 - np.square(np.delete((plane.through[: len(rest)] - rest) / radii, chosen)).sum()) < math.inf:
        width, height = 2 * math.sqrt(left) * radii[chosen]
        axes.add_patch(Ellipse(tuple(rest[chosen]), width, height, fill=False, zorder=4, **_BALL))
        legend["ball" if levels.half_axes else f"ball, eps = {levels.eps:.4g}"] = Line2D([], [], **_BALL)
    for name, excess in plane.excesses:
        if (excess > 0).any():
            with matplotlib.rc_context({"hatch.color": _UNSAFE, "hatch.linewidth": 0.5}):
                axes.contourf(across, up, excess, [0, 2 * np.nanmax(excess)], colors="none", hatches=["////"], zorder=2)
            axes.contour(across, up, excess, [0], colors=_UNSAFE, linewidths=1.2, zorder=3)
            legend[f"unsafe: {label_text(name).replace('$', ' ')}"] = Patch(fill=False, edgecolor=_UNSAFE, hatch="////")
    axes.set(xlim=(across[0], across[-1]), ylim=(up[0], up[-1]))
    for box in open_boxes(result):
        corner, (width, height) = box.low[chosen], (box.high - box.low)[chosen]
        axes.add_patch(Rectangle(tuple(corner), width, height, fill=False, edgecolor=_OPEN, zorder=5))
    for label, point, style in _marks(result, rest):
        x, y = point[chosen]
        if across[0] <= x <= across[-1] and up[0] <= y <= up[-1]:
            legend[label] = axes.plot(x, y, **_MARK, **style)[0]
    axes.set_xlabel(label_text(states[chosen[0]]), parse_math=False)
    axes.set_ylabel(label_text(states[chosen[1]]), parse_math=False)
    axes.locator_params(nbins=5)


def _shade(axes: Axes, plane: Slice, height: Array, colour: str) -> bool:
    """Fills where the height is positive, and says whether that is anywhere."""
    if not (height > 0).any():
        return False
    axes.contourf(*plane.ticks, height, [0, 2 * np.nanmax(height)], colors=[colour], zorder=1)
    return True


def _draw_line(figure: Figure, result: Verification, line: Slice, legend: Legend) -> None:
    """One state: V, and beside it the flow."""
    (x,), levels, rest = line.ticks, result.levels, line.rest[0]
    name = label_text(result.problem.system.states[0])
    motion = f"change of {name} in a step" if result.problem.system.discrete else f"d({name})/dt"
    for index, (label, curve) in enumerate((("V", line.value), (motion, line.flow[:, 0]))):
        axes = figure.add_subplot(1, 2, index + 1)
        axes.plot(x, curve, color=INK, zorder=3)
        axes.axhline(0, color=_FLOW, linewidth=0.6)
        for key, level, fill in (("c2", levels.c2, _OUTER_FILL), ("c1", levels.c1, _INNER_FILL)):
            axes.fill_between(x, 0, 1, line.value <= level, color=fill, transform=axes.get_xaxis_transform())
            legend[f"V ≤ {key} = {level:.4g}"] = Patch(facecolor=fill)
        for constraint, excess in line.excesses:
            hatched: dict[str, Any] = {"facecolor": "none", "edgecolor": _UNSAFE, "hatch": "////"}
            shaded = axes.fill_between(x, 0, 1, excess > 0, transform=axes.get_xaxis_transform(), **hatched)
            legend[f"unsafe: {label_text(constraint).replace('$', ' ')}"] = shaded
        for side in (-levels.eps, levels.eps):
            legend[f"ball, eps = {levels.eps:.4g}"] = axes.axvline(rest + side, **_BALL)
        for box in open_boxes(result):
            axes.axvspan(box.low[0], box.high[0], color=_OPEN, alpha=0.4)
        for mark, point, style in _marks(result, line.rest):
            legend[mark] = axes.plot(point[0], np.interp(point[0], x, curve), **_MARK, **style)[0]
        axes.set_xlim(x[0], x[-1])
        axes.set_xlabel(name, parse_math=False)
        axes.set_ylabel(label, parse_math=False)


def _marks(result: Verification, rest: Array) -> list[tuple[str, Array, dict[str, Any]]]:
    marks: list[tuple[str, Array, dict[str, Any]]] = [
        ("equilibrium", rest, {"marker": "+", "color": INK, "markersize": 9})
    ]
    # An open box is often too small to see.
    square = {"marker": "s", "color": _OPEN, "markerfacecolor": "none", "markersize": 6}
    marks += [("open box", box.low / 2 + box.high / 2, square) for box in open_boxes(result)]
    for (name, point), marker in zip(witnesses(result).items(), "XoD^vP", strict=False):
        style = {"marker": marker, "color": BAD, "markeredgecolor": "white", "markersize": 11}
        marks.append((f"{name} fails", point, style))
    return marks


def label_text(text: str) -> str:
    """A user's name, fit for a picture."""
    return shorten("".join(char if char.isprintable() else " " for char in text), 48)
