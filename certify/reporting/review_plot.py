"""Draws the step response of the linearised loop, beside that of LQR."""

import math

from matplotlib.figure import Figure

from certify.loop.closed import ClosedLoop
from certify.reporting.picture import INK, OUTER, label_text
from certify.reporting.review import reviews
from certify.simulation.review import step_response

_STATES_SHOWN = 7
_TIME_CONSTANTS = 5


def draw_step_response(closed: ClosedLoop) -> Figure | None:
    """None unless the controller's loop is stable."""
    found, system = {name: one for name, one in reviews(closed).items() if one.numbers.stable}, closed.system
    if "controller" not in found:
        return None
    own, names = found["controller"], [*system.states[:_STATES_SHOWN], system.inputs[0]]
    horizon = _TIME_CONSTANTS / -own.numbers.poles[0].real if own.numbers.poles else 8 * (own.loop.period or 1.0)
    columns = len(names) if len(names) <= 4 else math.ceil(len(names) / 2)
    figure = Figure(figsize=(9, 2.3 * math.ceil(len(names) / columns) + 0.4), layout="constrained")
    panels = [figure.add_subplot(math.ceil(len(names) / columns), columns, at + 1) for at in range(len(names))]
    for name, one in found.items():
        times, states, commands = step_response(one.loop, horizon)
        colour, dashes, label = (INK, "--", "LQR") if name == "lqr" else (OUTER, "-", name)
        for axes, signal in zip(panels, [*states.T[: len(names) - 1], commands[:, 0]], strict=True):
            axes.plot(times, signal, dashes, color=colour, label=label)
    for axes, name in zip(panels, names, strict=True):
        axes.set_title(label_text(name), parse_math=False)
        axes.set_xlabel("steps" if system.discrete else "time")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure
