"""What a repair works towards, and what it carries from round to round."""

from dataclasses import dataclass, field

import numpy as np

from certify.specification.controller import control_law
from certify.specification.levels import Request
from certify.specification.loop import ClosedLoop, close_loop
from certify.synthesis.loss import Models
from certify.systems.system import System
from solvers.graph import Array, Graph


@dataclass(frozen=True, eq=False)
class Goal:
    system: System
    request: Request
    eps: float
    frozen: bool  # whether V alone may change the verdict: the controller is fixed, or the plant has no inputs
    centre: Array  # where V should be lowest: x*, or where a fixed controller really rests
    outline: Graph  # a quadratic to lay points out by, as long as V has no region of its own
    seed: int = 0
    guide: Graph | None = None  # a control law to evaluate first, where the model's own is much worse
    visited: Array | None = None  # states on good trajectories, which may leave the domain
    wide_basin: bool = False  # whether every simulated start in the domain can be brought to rest

    def loop(self, models: Models) -> ClosedLoop:
        return close_loop(self.system, models.value, models.controller)


def law_of(system: System, models: Models) -> Graph | None:
    return control_law(system, models.value, models.controller) if system.inputs else None


@dataclass
class Tactics:
    """How the next round trains. Failed rounds change it."""

    bottom: float  # V at the centre
    evaluates: bool  # whether V is fitted to the cost to go (PINN-PI), or else held near its present values
    fresh: bool = True  # whether V has yet to be fitted, so that no policy can be improved from it
    reshape: bool = False  # whether V is to take the outline's shape first
    cramped: bool = False  # whether the last V controlled too poorly, for want of neurons
    gain: float = 1.0  # V over the cost to go; above one where a given c2 would not fit otherwise
    volume: float = 0.0  # the share of the domain that the region must keep
    pressure: float = 3.0  # the weight of a condition that fails at a point; zero trains without the conditions
    margin: float = 0.15  # the share of the running cost by which V must fall
    grip: float = 1.0  # the weight that holds a separate controller to its target
    added: int = 0  # neurons


@dataclass
class Pool:
    """Every counterexample so far, by condition."""

    points: dict[str, Array] = field(default_factory=dict)

    def add(self, name: str, points: Array) -> None:
        self.points[name] = np.vstack([self.of(name, points.shape[1]), points])

    def of(self, name: str, states: int) -> Array:
        return self.points.get(name, np.zeros((0, states)))

    def __len__(self) -> int:
        return sum(len(points) for points in self.points.values())
