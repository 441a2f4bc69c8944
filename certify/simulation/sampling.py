"""What the linearised loop says of sampling, where control is continuous. These are estimates."""

import numpy as np

from certify.loop.closed import ClosedLoop
from certify.systems.linear import Linearisation
from solvers.graph import Array
from solvers.linearise import jacobian_at

_LONGEST = 1e4  # time constants


def _linear_parts(loop: ClosedLoop) -> tuple[Array, Array]:
    """A and BK at the equilibrium, so that x' = A x + BK x(sample)."""
    system, steps = loop.system, 2e-5 * loop.scale
    rest = np.concatenate([system.state_at_rest, system.input_at_rest])
    plant = jacobian_at(system.dynamics, rest, steps[: len(system.states)])
    return plant, loop.linearise(loop.equilibrium, steps) - plant


def fastest_rate(loop: ClosedLoop) -> float:
    """Of the plant's modes and the closed loop's."""
    return _fastest(*_linear_parts(loop))


def _fastest(plant: Array, feedback: Array) -> float:
    return float(np.abs(np.linalg.eigvals([plant, plant + feedback])).max()) or 1.0


def unstable_period(loop: ClosedLoop) -> float | None:
    """The shortest period at which the linearised loop is unstable. None if it has no such period, or always is."""
    if loop.controller is None or loop.timing.stepped:
        return None
    plant, feedback = _linear_parts(loop)
    if not np.linalg.eigvals(plant + feedback).real.max() < 0:
        return None
    identity = np.eye(len(plant))
    model = Linearisation(plant, feedback, identity, identity)

    def unstable(period: float) -> bool:
        with np.errstate(all="ignore"):
            step = model.held(period).closed(identity)
        return not (np.isfinite(step).all() and np.abs(np.linalg.eigvals(step)).max() <= 1 + 1e-9)

    periods = np.geomspace(1e-3, _LONGEST, 72) / _fastest(plant, feedback)
    if (high := next(filter(unstable, periods), None)) is None:
        return None
    return float(next(filter(unstable, np.linspace(high * periods[0] / periods[1], high, 32))))
