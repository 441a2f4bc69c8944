"""`certify.simulate`: the closed loop under models in any form that `certify.check` takes."""

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from certify.simulation import trajectories as simulation
from certify.support.arguments import public, require_size
from certify.systems.system import System
from certify.verification.options import Options
from certify.verification.subject import controlled_loop
from solvers.errors import InputError
from solvers.graph import Graph


@public
def simulate(
    value: Any,
    system: str | os.PathLike[str] | System,
    *,
    controller: Any = None,
    starts: ArrayLike | None = None,
    horizon: float | None = None,
    **options: Any,
) -> simulation.Trajectories:
    """Follows the plant under `controller`, or else under the controller derived from `value`.

    Args:
        value: V, in any form that `check` takes, or None.
        system: a built-in's name, the path of a system file, or a `System`.
        controller: a separate controller, in the same forms.
        starts: an array [count, states], with any constants after the states or else drawn (default: the 100 seeded
            starts of `certify simulate`).
        horizon: how long to run (default: 15 time constants of the LQR loop).
        **options: `law`, `lyapunov`, the timing, `precision` and the choice of outputs, as in `check`.
    """
    require_size(horizon=horizon)
    plant, law, _ = load_law(Options(value=value, system=system, controller=controller, **options))
    try:
        points = simulation.sample_starts(plant) if starts is None else np.atleast_2d(np.asarray(starts, np.float64))
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"starts is not an array of numbers. Give rows of {len(plant.states)} numbers.") from None
    sizes = [(len(plant.states),), (len(plant.states) + len(plant.constants),)]
    if points.shape[1:] not in sizes or not points.size or not np.isfinite(points).all():
        raise InputError(f"starts has shape {points.shape}. Give rows of {len(plant.states)} finite numbers.")
    return simulation.simulate(plant, law, points, horizon)


def load_law(options: Options) -> tuple[System, Graph | None, tuple[str, ...]]:
    """The system, the controller before its limits (None for a plant with no inputs), and warnings."""
    problem = controlled_loop(options)
    loop = problem.loop
    return problem.system, loop.command, problem.warnings
