"""What a repair must not lose: the volume of the region, and the quality of the control."""

from dataclasses import dataclass
from itertools import count

import numpy as np
from numpy.typing import NDArray

from certify.simulation.integrate import Ode, integrate
from certify.simulation.trajectories import default_horizon
from certify.synthesis.plant import Plant
from certify.systems.system import System
from solvers.evaluate import Evaluator
from solvers.graph import Array, Graph

KEPT_VOLUME = 0.9  # of the volume before, at least
ALLOWED_COST = 1.05  # times the cost before, at most
_NEAR_AIM = 1.02
_TOLERANCE = 2e-3
_EVALUATIONS = 4500  # three to a step
_TIMES = np.linspace(0, 1, 241) ** 3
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
    """Unlike `simulate`, it bounds its work: a loop that chatters must not eat the time of the repair."""

    def __init__(self, system: System, starts: Array, eps: float) -> None:
        self._system, self._starts, self._eps = system, starts, eps
        self._plant, self._times = Plant(system, separate=True), default_horizon(system) * _TIMES

    def drive(self, law: Graph | None) -> Drive:
        system, plant, calls = self._system, self._plant, count()
        control = Evaluator([law.output]) if law else None

        def field(values: Array) -> Array:
            if next(calls) > _EVALUATIONS:
                return np.full(values.shape, np.nan)  # whatever still runs counts as lost
            states = values[:, :-1] + system.state_at_rest
            inputs = plant.clip(control(states)[0]) if control else states[:, :0]
            cost = plant.cost(values[:, :-1], inputs - system.input_at_rest)
            return np.column_stack([plant.flow(states, inputs), cost])

        starts = np.pad(self._starts - system.state_at_rest, ((0, 0), (0, 1)))
        values = integrate(Ode(field, (system.domain.high - system.domain.low) / 2), starts, self._times, _TOLERANCE)
        distances = np.linalg.norm(values[:, :, :-1], axis=2)
        settled = (distances[-_LAST:] < self._eps).all(axis=0)
        visited = values[settled & (distances > self._eps), :-1] + system.state_at_rest
        return Drive(np.where(np.isnan(values[-1, :, -1]), np.inf, values[-1, :, -1]), settled, visited)


@dataclass(frozen=True, eq=False)
class Baseline:
    course: Course
    drive: Drive  # of the controller that came in
    volume: float  # the least share of the domain that a repair may certify
    aim: Drive | None  # of the system's starting controller, where that is much better

    def shrunk(self, volume: float) -> str | None:
        if volume >= self.volume:
            return None
        return f"its region covers {volume:.3%} of the domain, and {self.volume:.3%} must be kept (--min-volume)"

    def mediocre(self, drive: Drive) -> str | None:
        """A controller that came in broken sets a low bar, so a repair also tries to match the starting controller."""
        if self.aim is None or drive.cost(self.aim) <= _NEAR_AIM * self.aim.cost(self.aim):
            return None
        return (
            f"a wider V should control better (cost {drive.cost(self.aim):.4g}, against {self.aim.cost(self.aim):.4g})"
        )

    def worsened(self, drive: Drive) -> str | None:
        if lost := int((self.drive.settled & ~drive.settled).sum()):
            return f"{lost} simulated starts that used to reach the ball no longer do"
        before, after = self.drive.cost(self.drive), drive.cost(self.drive)
        if after <= ALLOWED_COST * before:
            return None
        return f"its simulated cost is {after:.4g}, more than {ALLOWED_COST - 1:.0%} above the {before:.4g} before"
