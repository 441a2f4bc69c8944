"""Where the closed loop goes from a few starts, within a fixed amount of work. Evidence in floats, never proof."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from certify.simulation.integrate import Ode, integrate
from certify.specification.loop import ClosedLoop
from solvers.claim import Budget
from solvers.evaluate import Evaluator
from solvers.graph import Array

Outcome = Literal["converges", "diverges", "undecided"]
_TIME_CONSTANTS = 30
_STIFFEST = 1e6  # the slowest mode that is waited for, against the fastest
_TOLERANCE = 1e-2
_TIMES = np.linspace(0, 1, 96)


@dataclass(frozen=True, eq=False)
class Settling:
    outcome: Outcome  # `converges` if every start ends in the ball, and `diverges` if one clearly does not
    end: Array | None = None  # where the worst start ends; None if it escapes or was not followed


class _OutOfWork(Exception):
    pass


def secant_jacobian(flow: Evaluator, point: Array, steps: Array) -> Array:
    """Central differences, which at a kink or a flat spot see what a trajectory of that size sees."""
    ahead, behind = np.split(flow(np.vstack([point + np.diag(steps), point - np.diag(steps)]))[0], 2)
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num((ahead - behind).T / (2 * steps), posinf=0.0, neginf=0.0))


def follow(loop: ClosedLoop, starts: Array, eps: float, budget: Budget, evaluations: int) -> Settling:
    flow, half = Evaluator([loop.flow]), (loop.domain.high - loop.domain.low) / 2
    poles = np.linalg.eigvals(secant_jacobian(flow, loop.equilibrium, np.minimum(half, eps) / 2))
    slowest = max(np.abs(poles.real).min(), np.abs(poles).max() / _STIFFEST) or 1.0
    left = evaluations

    def field(values: Array) -> Array:
        nonlocal left
        left -= 1
        if left < 0 or budget.spent:
            raise _OutOfWork
        return np.hstack([flow(values[:, :-1] + loop.equilibrium)[0], np.zeros((len(values), 1))])

    offsets = np.pad(starts - loop.equilibrium, ((0, 0), (0, 1)))
    span = _TIME_CONSTANTS / slowest / 4
    for stretch in range(5):  # in stretches, so that a cycle is recognised before the work runs out
        try:
            path = integrate(Ode(field, half), offsets, _TIMES * span, _TOLERANCE)
        except (_OutOfWork, np.linalg.LinAlgError):
            break
        if np.isnan(path[-1]).any():
            return Settling("diverges")
        *_, earlier, distances = (part.max(axis=0) for part in np.array_split(np.linalg.norm(path, axis=2), 3))
        offsets, worst = path[-1], distances.argmax()
        end = offsets[worst, :-1] + loop.equilibrium
        if max(distances[worst], earlier.max()) < eps and (distances <= 1.05 * earlier + 1e-3 * eps).all():
            return Settling("converges", end)
        if stretch and distances[worst] >= max(eps, 0.97 * earlier[worst]):
            return Settling("diverges", end)
    return Settling("undecided")
