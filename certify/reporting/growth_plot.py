"""The pictures of `certify grow`: the region beside the quadratic's, and how the region grew."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from certify.reporting.growth import control_notes, share_rows
from certify.reporting.page import Section, page
from certify.reporting.picture import INK, OUTER, draw, rendered
from certify.reporting.slices import slices
from certify.synthesis.growing import GrownRegion
from solvers.evaluate import evaluate
from solvers.files import write_whole

_QUADRATIC = "#c2571a"


def write_growth_plot(region: GrownRegion, path: Path) -> None:
    result, quadratic = region.result, region.quadratic
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", UserWarning)  # a level that a slice misses
        figure = draw(result)
        if quadratic is not None and len(result.problem.system.states) > 1:
            for axes, plane in zip(figure.axes, slices(result), strict=False):
                values = evaluate(quadratic.problem.value.graph, plane.states.reshape(-1, len(plane.through)))
                level = [quadratic.levels.c2]
                axes.contour(*plane.ticks, values.reshape(plane.value.shape), level, colors=_QUADRATIC, zorder=4)
            line = Line2D([], [], color=_QUADRATIC)
            figure.axes[0].legend([line], ["the quadratic's region"], loc="upper right", framealpha=0.9)
        write_whole(path, rendered(figure, path.suffix[1:].lower()))


def growth_page(region: GrownRegion) -> bytes:
    result, comparison, history = region.result, region.comparison, region.history
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    axes = figure.add_subplot()
    seconds, shares = [one.seconds for one in history], [100 * one.coverage for one in history]
    axes.step(seconds, shares, "o-", where="post", color=OUTER, label="certified")
    for name, share, colour in (
        ("simulated basin", comparison.basin, INK),
        ("quadratic", comparison.quadratic, _QUADRATIC),
    ):
        if share is not None:
            axes.axhline(100 * share, color=colour, linestyle="--", label=name)
    axes.set(xlabel="seconds", ylabel="% of the domain", xlim=(0, None), ylim=(0, None))
    figure.legend(loc="outside right center", frameon=False)
    table = [("Region", "Share of the domain"), *((name, text) for name, _, text in share_rows(result, comparison))]
    return page(result, Section("Growth", list(control_notes(region)), table, figure))
