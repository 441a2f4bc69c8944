"""What a repair must not lose: the volume of the region, and the quality of the control."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from certify.simulation import default_horizon, simulate
from certify.system import System
from solvers.graph import Array, Graph

KEPT_VOLUME = 0.9  # of the volume before, at least
ALLOWED_COST = 1.05  # times the cost before, at most
_TOLERANCE = 2e-3
_LAST = 20  # samples of a trajectory, about a quarter of its time, must lie in the ball


@dataclass(frozen=True, eq=False)
class Drive:
    """A control law, simulated from a fixed set of starts."""

    costs: Array
    settled: NDArray[np.bool_]  # whether each start ends in the ball
    visited: Array  # states on the trajectories that do

    @property
    def yardstick(self) -> NDArray[np.bool_]:
        """The starts to compare costs on. One that never settles would drown the others."""
        return self.settled if self.settled.any() else np.ones_like(self.settled)

    def cost(self, before: "Drive") -> float:
        return float(self.costs[before.yardstick].mean())


class Course:
    def __init__(self, system: System, starts: Array, eps: float) -> None:
        self._system, self.starts, self._eps, self._horizon = system, starts, eps, default_horizon(system)

    def drive(self, law: Graph | None) -> Drive:
        runs = simulate(self._system, law, self.starts, self._horizon, _TOLERANCE)
        distances = np.linalg.norm(runs.states - self._system.state_at_rest, axis=2)
        settled = (distances[-_LAST:] < self._eps).all(axis=0)
        return Drive(runs.costs, settled, runs.states[settled & (distances > self._eps)])


@dataclass(frozen=True, eq=False)
class Baseline:
    course: Course
    drive: Drive  # of the controller that came in
    volume: float  # the least share of the domain that a repair may certify

    def shrunk(self, volume: float) -> str | None:
        if volume >= self.volume:
            return None
        return f"its region covers {volume:.3%} of the domain, and {self.volume:.3%} must be kept"

    def worsened(self, drive: Drive) -> str | None:
        if lost := int((self.drive.settled & ~drive.settled).sum()):
            return f"{lost} simulated starts that used to reach the ball no longer do"
        before, after = self.drive.cost(self.drive), drive.cost(self.drive)
        if after <= ALLOWED_COST * before:
            return None
        return f"its simulated cost is {after:.4g}, more than {ALLOWED_COST - 1:.0%} above the {before:.4g} before"
