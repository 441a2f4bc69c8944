"""A picture of simulated trajectories: each state, each input, and the accumulated cost."""

import io
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from certify.simulation.trajectories import Trajectories
from certify.systems.system import System
from solvers.files import write_whole

_SHOWN = 30  # trajectories that come to rest, and as many that do not
_SETTLED, _UNSETTLED = "tab:blue", "tab:red"


def draw_trajectories(system: System, runs: Trajectories, reference: Trajectories | None) -> Figure:
    names = [*system.states, *system.inputs]
    columns = min(4, math.ceil(math.sqrt(len(names) + 1)))
    rows = math.ceil((len(names) + 1) / columns)
    figure = Figure(figsize=(3.8 * columns, 2.6 * rows + 0.4), layout="constrained")
    signals = np.concatenate([runs.states, runs.inputs], axis=2)
    reach = 10 * (system.domain.high - system.domain.low)
    escaping = (np.abs(runs.states - system.state_at_rest) > reach).any(axis=2)
    signals[escaping] = np.nan  # or they would flatten the others
    for index, name in enumerate(names):
        axes = figure.add_subplot(rows, columns, index + 1)
        for chosen, colour in ((runs.at_rest, _SETTLED), (~runs.at_rest, _UNSETTLED)):
            if chosen.any():
                axes.plot(runs.times, signals[:, chosen, index][:, :_SHOWN], color=colour, linewidth=0.7, alpha=0.6)
        axes.set_ylabel(name, parse_math=False)
        axes.set_xlabel("time")
    costs = {"controller": runs} | ({"LQR": reference} if reference else {})
    draw_costs(figure.add_subplot(rows, columns, len(names) + 1), costs)
    verdict = f"{system.name}: {runs.at_rest.sum()} of {len(runs.at_rest)} starts come to rest"
    figure.suptitle(verdict if runs.at_rest.all() else f"{verdict}; the others are red", parse_math=False)
    return figure


def draw_costs(axes: Axes, runs: Mapping[str, Trajectories]) -> None:
    """The mean cost so far under each controller. A line ends where its first trajectory is lost."""
    for index, (name, one) in enumerate(runs.items()):
        axes.plot(one.times, one.accumulated.mean(axis=1), ("-", "--", "-.", ":")[index % 4], label=name)
    axes.set(xlabel="time", ylabel="mean accumulated cost")
    axes.legend()


def save_figure(figure: Figure, path: str | Path) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format=Path(path).suffix[1:].lower() or "png", dpi=110)
    write_whole(path, picture.getvalue())
