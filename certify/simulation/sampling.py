"""What the linearised loop says of sampling. These are estimates."""

import numpy as np

from certify.specification.loop import ClosedLoop
from certify.systems.system import System
from solvers.evaluate import Evaluator
from solvers.graph import Array, Graph

_LONGEST = 1e4  # time constants


def secant_jacobian(flow: Evaluator, point: Array, steps: Array) -> Array:
    """Central differences, which at a kink or a flat spot see what a trajectory of that size sees."""
    ahead, behind = np.split(flow(np.vstack([point + np.diag(steps), point - np.diag(steps)]))[0], 2)
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num((ahead - behind).T / (2 * steps), posinf=0.0, neginf=0.0))


def linear_parts(system: System, law: Graph | None) -> tuple[Array, Array]:
    """A and BK at the equilibrium, so that x' = A x + BK x(sample)."""
    n, rest = len(system.states), np.concatenate([system.state_at_rest, system.input_at_rest])
    steps = 1e-5 * (system.domain.high - system.domain.low)
    both = secant_jacobian(Evaluator([system.dynamics.output]), rest, np.append(steps, 1e-6 * (1 + np.abs(rest[n:]))))
    gain = secant_jacobian(Evaluator([law.output]), rest[:n], steps) if law else np.zeros((len(rest) - n, n))
    return both[:, :n], both[:, n:] @ gain


def fastest_rate(loop: ClosedLoop) -> float:
    """Of the plant's modes and the closed loop's."""
    return rate_of(*linear_parts(loop.system, loop.law))


def rate_of(plant: Array, feedback: Array) -> float:
    return float(np.abs(np.linalg.eigvals([plant, plant + feedback])).max()) or 1.0


def unstable_period(loop: ClosedLoop) -> float | None:
    """The shortest period at which the linearised loop is unstable. None if it has no such period, or always is."""
    if loop.control is None or loop.system.discrete:
        return None
    plant, feedback = linear_parts(loop.system, loop.law)
    if not np.linalg.eigvals(plant + feedback).real.max() < 0:
        return None
    generator, n = np.block([[plant, feedback], [0 * plant, 0 * plant]]), len(plant)

    def unstable(period: float) -> bool:
        with np.errstate(all="ignore"):
            held = _exponential(generator * period)
            step = held[:n, :n] + held[:n, n:]
        return not (np.isfinite(step).all() and np.abs(np.linalg.eigvals(step)).max() <= 1 + 1e-9)

    periods = np.geomspace(1e-3, _LONGEST, 72) / rate_of(plant, feedback)
    if (high := next(filter(unstable, periods), None)) is None:
        return None
    return float(next(filter(unstable, np.linspace(high * periods[0] / periods[1], high, 32))))


def _exponential(matrix: Array) -> Array:
    """By scaling and squaring. Importing scipy for this would add a third to the time of a small check."""
    halvings = max(0, int(np.log2(np.abs(matrix).sum(axis=1).max() + 1e-300)) + 4)
    result = term = np.eye(len(matrix))
    for order in range(1, 9):
        term = term @ matrix / (2.0**halvings * order)
        result = result + term
    return np.linalg.matrix_power(result, 2**halvings)
