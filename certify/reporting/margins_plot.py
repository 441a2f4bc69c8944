"""Draws each proved range, with the nominal value and the nearest confirmed failures."""

from matplotlib.figure import Figure

from certify.reporting.margins import labelled
from certify.reporting.picture import BAD, INK, OUTER, label_text
from certify.verification.margins import Ranges


def draw_margins(ranges: Ranges) -> Figure:
    rows = labelled(ranges)
    figure = Figure(figsize=(7, 0.62 * len(rows) + 0.6), layout="constrained")
    legend = {}
    for index, (name, one) in enumerate(rows, 1):
        axes = figure.add_subplot(len(rows), 1, index)
        (legend["proved"],) = axes.plot([one.low, one.high], [0, 0], color=OUTER, linewidth=9, solid_capstyle="butt")
        (legend["nominal"],) = axes.plot(one.nominal, 0, "|", color=INK, markersize=18, markeredgewidth=2)
        if failures := [value for value in (one.fails_below, one.fails_above) if value is not None]:
            (legend["confirmed failure"],) = axes.plot(failures, [0] * len(failures), "X", color=BAD, markersize=9)
        if limits := [value for value in (one.unstable_below, one.unstable_above) if value is not None]:
            (legend["linearised limit"],) = axes.plot(limits, [0] * len(limits), "|", color=BAD, markersize=18)
        for end in one.capped:
            marker = "<" if end == "low" else ">"
            (legend["holds further"],) = axes.plot(getattr(one, end), 0, marker, color=OUTER, markersize=15)
        axes.set_yticks([0], [label_text(name)], parse_math=False)
        axes.tick_params(axis="y", length=0)
        axes.spines[["top", "left", "right"]].set_visible(False)
    figure.legend(list(legend.values()), list(legend), loc="outside lower center", ncols=5, frameon=False)
    return figure
