"""How V changes along the loop that is trained for: in continuous time, over a step, or while a command is held.

A training point lies in the cube [-1, 1]ᵏ. Its first entries give the state, and the rest give what else may vary:
the uncertain parameters, the errors of measurement, and the age of the command.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from certify.specification.plant import plant
from certify.synthesis.task import Task
from solvers.differentiate import gradient
from solvers.graph import Graph, Node, apply, concat, total

_YOUNGEST = 0.02  # of the longest hold. The change over so short a time stands for the derivative.


def point_size(task: Task) -> int:
    system = task.system
    parameters = len(system.uncertain.names) if system.uncertain else 0
    return len(system.states) * (1 + _noisy(task)) + parameters + bool(task.hold)


def state_at(task: Task, point: Node) -> Node:
    domain = task.system.domain
    return point[: len(domain.low)] * task.scale + (domain.low + domain.high) / 2


def _noisy(task: Task) -> bool:
    return task.system.deploy.noise is not None and bool(task.system.inputs)


class Change(ABC):
    """Rates are in units of the task's speed. `law` gives the input, within its limits, for a measured state."""

    def __init__(self, task: Task, point: Node, law: Graph | None) -> None:
        system, size = task.system, len(task.scale)
        self.task, self._point, self.state = task, point, state_at(task, point)
        self.position = point[:size]  # the state, with the faces at ±1
        noise = system.deploy.noise
        measured = self.state + point[size : 2 * size] * noise if noise is not None and _noisy(task) else self.state
        self.control = None if law is None else law(measured)
        self.parameters = None
        if system.uncertain is not None:
            low, high = system.uncertain.ranges.low, system.uncertain.ranges.high
            self.parameters = point[size * (1 + _noisy(task)) :][: len(low)] * ((high - low) / 2) + (high + low) / 2
        self.response = self._plant(self.state)

    @property
    def on_face(self) -> Node:
        """One for each face that the state lies on, and zero for the others."""
        return apply("step", concat([self.position, -self.position]) - (1 - 1e-9))

    @property
    def constrained(self) -> Node:
        """The state at which [safe] must hold."""
        return self.state

    @abstractmethod
    def of(self, height: Callable[[Node], Node], now: Node) -> tuple[Node, Node]:
        """The rate of change of a function that is `now` at the state, and its value after the change."""

    @abstractmethod
    def leaving(self) -> Node:
        """For each face, a rate that is positive where the loop leaves through it."""

    def _plant(self, state: Node) -> Node:
        return plant(self.task.system, state, self.control, self.parameters)


class Continuous(Change):
    def of(self, height: Callable[[Node], Node], now: Node) -> tuple[Node, Node]:
        return total(gradient(now, self.state) * self.response) * (1 / self.task.speed), now

    def leaving(self) -> Node:
        velocity = self.response * (1 / (self.task.scale * self.task.speed))
        return self.on_face * (concat([velocity, -velocity]) + 10.0) - 10.0


class Stepped(Change):
    def __init__(self, task: Task, point: Node, law: Graph | None) -> None:
        super().__init__(task, point, law)
        self._next, duration = self._step()
        self._per_time = 1 / (duration * task.speed)

    def _step(self) -> tuple[Node, Node | float]:
        return self.response, 1.0

    def of(self, height: Callable[[Node], Node], now: Node) -> tuple[Node, Node]:
        then = height(self._next)
        return (then - now) * self._per_time, then

    def leaving(self) -> Node:
        position = self.position + (self._next - self.state) * (1 / self.task.scale)
        return (concat([position, -position]) - 1.0) * self._per_time


class Sampled(Stepped):
    """A step of any length up to the longest hold, by the classical Runge-Kutta method."""

    @property
    def constrained(self) -> Node:
        return self._next

    def _step(self) -> tuple[Node, Node | float]:
        age = (self._point[-1] * ((1 - _YOUNGEST) / 2) + (1 + _YOUNGEST) / 2) * self.task.hold
        slopes = [self.response]
        for share in (0.5, 0.5, 1.0):
            slopes.append(self._plant(self.state + slopes[-1] * (age * share)))
        mean = slopes[0] + (slopes[1] + slopes[2]) * 2.0 + slopes[3]
        return self.state + mean * (age * (1 / 6)), age


def change_for(task: Task, point: Node, law: Graph | None) -> Change:
    return (Stepped if task.system.discrete else Sampled if task.hold else Continuous)(task, point, law)


def random_extras(task: Task, count: int, random: np.random.Generator) -> np.ndarray:
    """What varies beside the state. The worst case is mostly at an end of each range, so most entries lie there."""
    return np.clip(random.uniform(-5, 5, (point_size(task) - len(task.scale), count)), -1, 1)
