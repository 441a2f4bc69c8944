"""`certify.simulate`: the closed loop under models in any form that `certify.check` takes."""

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from certify.simulation import trajectories as simulation
from certify.specification.controller import control_law
from certify.specification.problem import load_controller, load_value
from certify.support.arguments import public, require_size
from certify.systems import load_system
from certify.systems.system import System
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
) -> simulation.Trajectories:
    """Follows the plant under `controller`, or else under the controller derived from `value`.

    Args:
        value: V, in any form that `check` takes, or None.
        system: a built-in's name, the path of a system file, or a `System`.
        controller: a separate controller, in the same forms.
        starts: an array [count, states] (default: the 100 seeded starts of `certify simulate`).
        horizon: how long to run (default: 15 time constants of the LQR loop).
    """
    require_size(horizon=horizon)
    plant = load_system(system)
    points = simulation.sample_starts(plant) if starts is None else np.atleast_2d(np.asarray(starts, dtype=np.float64))
    if points.shape[1:] != (len(plant.states),) or not points.size or not np.isfinite(points).all():
        raise InputError(f"starts has shape {points.shape}. Give rows of {len(plant.states)} finite numbers.")
    law, _ = load_law(plant, value, controller)
    return simulation.simulate(plant, law, points, horizon)


def load_law(
    system: System, value: Any, controller: Any, output: str | None = None, controller_output: str | None = None
) -> tuple[Graph | None, tuple[str, ...]]:
    """The input as a function of the state (None for a plant with no inputs), and warnings about its model."""
    if controller is not None:
        model = load_controller(controller, system, controller_output)
        return control_law(system, None, model.graph), model.warnings
    if not system.inputs:
        return None, ()
    if value is None:
        raise InputError("there is no controller. Give a value function to derive one from, or --controller.")
    model = load_value(value, system, output)
    return control_law(system, model.graph, None), model.warnings
