"""Where the closed loop goes from a few starts, within a fixed amount of work. Evidence in floats, never proof."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from certify.loop.closed import ClosedLoop
from certify.simulation.integrator import Ending
from certify.simulation.rollout import Rollout
from certify.simulation.trajectories import offsets_from_rest
from solvers.claim import Budget
from solvers.graph import Array

Outcome = Literal["converges", "diverges", "undecided"]
_STRETCHES, _TIME_CONSTANTS = 5, 7.5  # in each stretch
_STIFFEST = 1e6  # the slowest mode that is waited for, against the fastest
_FEWEST_SAMPLES, _RECORDS = 24, 120  # in a stretch
_TOLERANCE = 1e-2


@dataclass(frozen=True, eq=False)
class Settling:
    outcome: Outcome  # `converges` if every start ends in the ball, and `diverges` if one clearly does not
    end: Array | None = None  # the loop's state where the worst start ends; None if it escapes or was not followed


def follow(
    loop: ClosedLoop,
    starts: Array,
    eps: float | Array,
    budget: Budget,
    steps: int,
    scenario: Mapping[str, Any] | None = None,
) -> Settling:
    """`eps` is the ball's radius, or its half-axes. A deployed loop keeps the scenario's parameters and errors."""
    rollout, reach, n = Rollout(loop, _TOLERANCE, scenario=scenario or {}), loop.scale, len(loop.system.states)
    reach = reach * np.append(np.minimum(reach[:n], eps) / reach[:n], np.full(loop.size - n, 0.1)) / 2
    poles = np.linalg.eigvals(loop.linearise(loop.equilibrium, reach))
    if loop.timing.stepped:
        poles = np.log(np.where(poles == -1, 1e-9, poles + 1) + 0j) / loop.timing.period
    span = _TIME_CONSTANTS / (max(np.abs(poles.real).min(), np.abs(poles).max() / _STIFFEST) or 1.0)
    if rollout.timing.sampled or rollout.timing.stepped:
        span = max(span, _FEWEST_SAMPLES * rollout.timing.period)
        if span / rollout.timing.period > steps:
            return Settling("undecided")
    for stretch in range(_STRETCHES):  # in stretches, so that a cycle is recognised before the work runs out
        runs = rollout.run(starts, span, budget, _RECORDS, steps)
        if runs.lost.any():
            return Settling("undecided" if (runs.endings[runs.lost] == Ending.OUT_OF_WORK).all() else "diverges")
        path = np.linalg.norm(offsets_from_rest(loop, runs.states) / eps, axis=2)
        thirds = np.minimum(3 * runs.times / runs.times[-1], 2).astype(int)
        earlier, distances = (path[thirds == third].max(axis=0) for third in (1, 2))
        starts, worst = runs.last, distances.argmax()
        if max(distances[worst], earlier.max()) < 1 and (distances <= 1.05 * earlier + 1e-3).all():
            return Settling("converges", starts[worst])
        if stretch and distances[worst] >= max(1, 0.97 * earlier[worst]):
            return Settling("diverges", starts[worst])
    return Settling("undecided")
