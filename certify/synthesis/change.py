"""How V changes along the loop that is trained for: in continuous time, over a step, or while a command is held.

A training point lies in the cube [-1, 1]ᵏ. Its first entries give the loop's state, and the rest give what else may
vary: the uncertain parameters, the errors of measurement, and how much of the hold has passed.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from certify.loop.closed import ClosedLoop
from certify.loop.hold import strides
from certify.loop.steppers import CLASSICAL, mix, stages
from certify.loop.timing import Clock, Jitter
from certify.synthesis.task import Task, training_variables
from solvers.differentiate import gradient
from solvers.graph import Node, apply, concat, maximum, minimum, total

_FAR_INSIDE = 10.0  # the rate of entry that a point off a face is given


class Change(ABC):
    """Rates are in units of the task's speed."""

    def __init__(self, task: Task, loop: ClosedLoop, point: Node) -> None:
        self.task, self.loop, self._variables, ranges = task, loop, training_variables(loop), task.ranges
        self._values = point * ((ranges.high - ranges.low) / 2) + (ranges.high + ranges.low) / 2
        self.state, self._varying = self._values[: loop.size], self._variables.get("parameters", self._values)
        self.x, _, _, self.constants = loop.parts(self.state)
        self.position = self._unless_angle(point[: self.x.size])  # the plant's state, with the faces at ±1
        now = None if isinstance(loop.timing, Clock) else self._varying
        self.sample = loop.sample(self.state, self._variables.get("noise", self._values), now)
        self.parameters = loop.plant.joined(now, self.constants)
        self.within = self.x  # the plant's state at the point's time, where [safe] and the ball must hold

    @property
    def on_face(self) -> Node:
        """One for each face that the state lies on, and zero for the others."""
        return apply("step", concat([self.position, -self.position]) - (1 - 1e-9))

    def _unless_angle(self, position: Node) -> Node:
        """An angle has no faces, so it counts as being in the middle."""
        angles = self.task.system.angles
        return position * ~np.isin(np.arange(position.size), angles) if angles else position

    @abstractmethod
    def of(self, height: Callable[[Node], Node], now: Node) -> tuple[Node, Node]:
        """The rate of change of a function that is `now` at the state, and its value after the change."""

    @abstractmethod
    def leaving(self) -> Node:
        """For each face, a rate that is positive where the loop leaves through it."""


class Continuous(Change):
    def __init__(self, task: Task, loop: ClosedLoop, point: Node) -> None:
        super().__init__(task, loop, point)
        self._flow = loop.advance(self.state, self.sample, self._varying).flow * (1 / task.speed)

    def of(self, height: Callable[[Node], Node], now: Node) -> tuple[Node, Node]:
        return total(gradient(now, self.state) * self._flow), now

    def leaving(self) -> Node:
        velocity = (self._flow * (1 / self.task.scale))[: self.x.size]
        return self.on_face * (concat([velocity, -velocity]) + _FAR_INSIDE) - _FAR_INSIDE


class Stepped(Change):
    def __init__(self, task: Task, loop: ClosedLoop, point: Node) -> None:
        super().__init__(task, loop, point)
        self._next, duration = self._step()
        self._per_time = 1 / (duration * task.speed)

    def _step(self) -> tuple[Node, Node | float]:
        successor = self.loop.advance(self.state, self.sample, self._varying, self.task.curve).successor
        assert successor is not None
        return successor, 1.0

    def of(self, height: Callable[[Node], Node], now: Node) -> tuple[Node, Node]:
        then = height(self._next)
        return (then - now) * self._per_time, then

    def leaving(self) -> Node:
        """Through the faces of the plant's states, and the ends of the memory's ranges."""
        return self._beyond(self._next[: self.x.size + len(self.loop.state.blocks.get("memory", ()))]) * self._per_time

    def _beyond(self, values: Node) -> Node:
        low, scale = self.task.domain.low[: values.size], self.task.scale[: values.size]
        position = self._unless_angle((values - (low + scale)) * (1 / scale))
        return concat([position, -position]) - 1.0


class Clocked(Stepped):
    """The plant must keep to the domain between samples too."""

    def __init__(self, task: Task, loop: ClosedLoop, point: Node) -> None:
        super().__init__(task, loop, point)
        assert task.curve is not None and self.sample.acting is not None
        taken = strides(loop.plant, task.curve, self.x, self.sample.acting, self.constants, self._varying)[0]
        shares: list[Node] = []
        for index, stride in enumerate(taken):
            place = self._values[-1] * float(len(taken)) - float(index)
            place = (minimum(maximum(place, 0.0), 1.0) if taken[1:] else place) * float(len(task.curve.depths))
            self.within, shares = self.within + (stride.within(place) - stride.start), [*shares, stride.share(place)]
        self._passed = total(concat(shares)) * (1 / len(taken))

    def leaving(self) -> Node:
        return concat([super().leaving(), self._beyond(self.within) * (self._per_time / (self._passed + 1e-3))])


class Sampled(Stepped):
    """A step of any length up to the longest hold, by the classical Runge-Kutta method."""

    def _step(self) -> tuple[Node, Node | float]:
        assert isinstance(self.loop.timing, Jitter)
        age, plant = self._values[-1] * self.loop.timing.longest_age, self.loop.plant
        slopes = stages(CLASSICAL, lambda x: plant.field(x, self.sample.acting, self.parameters), self.x, age)
        self.within = self.x + mix(CLASSICAL.b, slopes, age)
        return self.within, age


def change_for(task: Task, loop: ClosedLoop, point: Node) -> Change:
    timing = loop.timing
    if timing.stepped:
        return (Clocked if timing.sampled else Stepped)(task, loop, point)
    return (Sampled if timing.sampled else Continuous)(task, loop, point)


def random_extras(task: Task, count: int, random: np.random.Generator) -> np.ndarray:
    """What varies beside the state. The worst case is mostly at an end of each range, so most entries lie there."""
    return np.clip(random.uniform(-5, 5, (len(task.ranges.low) - len(task.centre), count)), -1, 1)
