"""`certify.simulate`: the closed loop under models in any form that `certify.check` takes."""

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from certify import simulation
from certify.learn.limits import require_size
from certify.loop import control_law
from certify.problem import load_controller, load_value
from certify.system import System
from certify.systems import load_system
from solvers.errors import InputError


def simulate(
    value: Any,
    system: str | os.PathLike[str] | System,
    *,
    controller: Any = None,
    starts: ArrayLike | None = None,
    horizon: float | None = None,
) -> simulation.Trajectories:
    """Follows the plant under `controller`, or else under the controller derived from `value`.

    `starts` is an array [count, states]; by default, the 100 seeded starts of `certify simulate`.
    """
    require_size(horizon=horizon)
    plant = load_system(system)
    points = simulation.sample_starts(plant) if starts is None else np.atleast_2d(np.asarray(starts, dtype=np.float64))
    if points.shape[1:] != (len(plant.states),) or not points.size or not np.isfinite(points).all():
        raise InputError(f"starts has shape {points.shape}. Give rows of {len(plant.states)} finite numbers.")
    if controller is not None:
        law = control_law(plant, None, load_controller(controller, plant).graph)
    elif plant.inputs:
        law = control_law(plant, None if value is None else load_value(value, plant).graph, None)
    else:
        law = None
    return simulation.simulate(plant, law, points, horizon)
