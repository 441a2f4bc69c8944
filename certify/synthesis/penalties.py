"""The conditions as graphs of a training point: by how much each is broken there, and the loss that follows.

V enters through its height, the logarithm of (V - V(centre)) / (c2 - V(centre)). The region is where that is below
zero.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from certify.synthesis.change import change_for
from certify.synthesis.task import Models, Task
from solvers.evaluate import Evaluator
from solvers.graph import Apply, Array, Graph, Node, apply, concat, constant, maximum, minimum, total, walk
from solvers.structure import bind

T = TypeVar("T", float, Node)
CONDITIONS = ("decrease", "boundary", "inner", "safe")
_DEEP_MARGIN = 0.1  # is added to the margin well inside the region
_DEPTHS, _DEEP_WEIGHT = np.array([-0.5, -1.5, -3.0, -4.5]), 2.0  # below each of these heights a fault weighs more
_EDGE_STEEPNESS = 6.0  # of the weight of a fault, which rises from zero at the region's edge
_FAULT_SCALE = 0.1  # the rate beyond which a fault counts only by its logarithm
_NOT_BROKEN = -1e3
_ON_FACE = 10.0  # stands for a violation that only the height limits
_BALL_SHARE = 0.95  # of the squared radius: the ball that is trained for is a little smaller than the real one
_REST_ROOM, _HIGHEST_INNER = 0.2, -0.8  # in height: from the equilibrium up to c1, and of c1 itself
_INNER_REWARD = 2e-4  # for a higher c1, which excuses more
_VOLUME_OFFSET = 0.7  # denies half the credit to a V that is flat just outside the region
_NEAR_POLE = 0.02  # of its value at rest: the argument of a root, a logarithm or a quotient must stay above this
_SMOOTHING = 0.1  # misses of a guide count by their square below this size, and by their size above it


class PointWeights(NamedTuple):
    """How much one training point counts in each part of the loss."""

    volume: Node
    conditions: Node
    inclusion: Node  # for a point that the region must hold
    guides: Node


@dataclass(frozen=True)
class Dials(Generic[T]):
    """The numbers in the loss that change while it is lowered."""

    weight: T  # of the conditions, against the volume
    sharpness: T  # of the region's edge, in the volume
    margin: T  # by which the height must fall and the flow point inward, as a rate
    gap: T  # in height, beyond the region's edges, over which the conditions must hold too
    softness: T  # the share of c2 below which the height is linear in V, so that V may be negative
    imitation: T  # the weight of following the teacher
    fitting: T  # the weight of matching the outline


@dataclass(frozen=True, eq=False)
class Guides:
    teacher: Graph | None = None  # a control law to stay close to, as a function of the readings
    visited: Array | None = None  # states on its trajectories, which may leave the domain
    outline: Graph | None = None  # a function to start V from, with the region where it is below one


class Penalties:
    """`span` is c2 - `bottom`, where `bottom` is V at the centre. `inner` is the height of c1."""

    def __init__(
        self, task: Task, models: Models, bottom: Node, span: Node, inner: Node, dials: Dials[Node], point: Node
    ) -> None:
        self._task, self._models, self._inner, self._dials = task, models, inner, dials
        self._bottom, self._per_span, self._loop = bottom, 1.0 / span, task.close(models)
        self._change = change = change_for(task, self._loop, point)
        self.height = self._height(change.state)
        rate, after = change.of(self._height, self.height)
        if task.options.mu:
            rate = rate + apply("exp", -self.height) * self._per_span * (task.options.mu / task.speed)
        # A wide margin costs little volume deep inside the region, and there a fault would cost all of it.
        depth = apply("tanh", _positive(-self.height))
        rate = rate + dials.margin + depth * apply("step", dials.gap - 1e-12) * _DEEP_MARGIN
        self._everywhere, self._rates = rate, {"decrease": minimum(rate, after - inner + dials.gap)}
        if self._touches or self._loop.timing.sampled or self._loop.timing.stepped:
            self._rates["boundary"] = change.leaving() + dials.margin
        if excesses := list(self._excesses()):
            self._rates["safe"] = concat(excesses) + dials.gap
        self._face = minimum(total(change.on_face), 1.0)

    def violations(self) -> Node:
        """The worst, and then each of `CONDITIONS`. Each is positive only where it is broken within the region."""
        depth, nothing = self._dials.gap - self.height, constant(_NOT_BROKEN)
        each = {name: minimum(_largest(rates), depth) for name, rates in self._rates.items()}
        if not self._touches:
            on_face = minimum((self._face * 2.0 - 1.0) * _ON_FACE, self._face_level - self.height)
            each["boundary"] = maximum(each.get("boundary", nothing), on_face)
        if not self._task.settles_exactly:
            each["inner"] = minimum(self._inner + self._dials.gap - self.height, self._outside_ball * 3.0)
        return concat([reduce(maximum, each.values()), *(each.get(name, nothing) for name in CONDITIONS)])

    def losses(self, guides: Guides, weights: PointWeights) -> dict[str, Node]:
        dials, height, state = self._dials, self.height, self._change.state
        rates = self._rates | ({"decrease": self._everywhere} if self._task.settles_exactly else {})
        broken = apply("log", total(_positive(concat(rates.values()))) * (1 / _FAULT_SCALE) + 1.0)
        # A deep fault weighs more, but by steps: with a slope, it would be met by shrinking the region without end.
        deeper = total(apply("step", _DEPTHS - height)) * _DEEP_WEIGHT
        conditions = broken * (apply("tanh", _positive(dials.gap - height) * _EDGE_STEEPNESS) * 0.5 + deeper)
        if not self._touches:
            conditions = conditions + self._face * _positive(self._face_level - height)
        if not self._task.settles_exactly:
            low = _positive(self._inner + dials.gap - height)
            conditions = conditions + apply("step", self._outside_ball) * low
            at_rest = self._height(constant(self._loop.equilibrium if self._task.plain else self._task.centre))
            conditions = conditions + _positive(at_rest + _REST_ROOM - self._inner)
            conditions = conditions + _positive(self._inner - _HIGHEST_INNER) - self._inner * _INNER_REWARD
        losses = {
            "conditions": conditions * weights.conditions * dials.weight,
            "volume": apply("tanh", height * dials.sharpness * 0.5 + _VOLUME_OFFSET) * weights.volume * 0.5,
        }
        if self.reaches(self._task) or self.includes(self._task):
            losses["reach"] = _positive(height + dials.gap) * weights.inclusion
        if guides.teacher is not None and (controller := self._loop.controller) is not None:
            x, memory, _, constants = self._loop.parts(state)
            readings = controller.readings(x, memory, constants=constants)
            usual = (
                Evaluator([guides.teacher(self._loop.readings)])(self._task.usual)[0] - self._task.system.input_at_rest
            )
            per_input = 1 / np.maximum(np.sqrt(np.nanmean(usual**2, axis=0)), 1e-12)
            nearness = _squared(self._task.chart.coordinates(state)) + _SMOOTHING**2
            miss = _squared((controller.output(readings) - guides.teacher(readings)) * per_input) / nearness
            losses["action"] = _softly(miss) * weights.guides * dials.imitation
        if guides.outline is not None:
            wanted = guides.outline(state)
            miss = _squared((self._relative(state) - wanted) / (apply("abs", wanted) + 0.05))
            losses["shape"] = _softly(miss) * weights.conditions * dials.fitting
        return losses

    @staticmethod
    def reaches(task: Task) -> bool:
        """Whether c2 will be the least V on the boundary, so that the region must extend that far."""
        return task.options.c2 is None

    @staticmethod
    def includes(task: Task) -> bool:
        """Whether there are starts that the region must hold, and that it need not hold by its construction."""
        return task.system.starts is not None or not task.plain

    @property
    def _touches(self) -> bool:
        """Whether the region may lie against the boundary."""
        task = self._task
        return (task.options.boundary == "inward" or self._loop.timing.stepped) and not self.reaches(task)

    @property
    def _face_level(self) -> Node:
        return self._dials.gap * -3.0 if self.reaches(self._task) else self._dials.gap

    @property
    def _outside_ball(self) -> Node:
        offset = self._change.within - self._loop.plant.rest(self._change.constants)[0]
        return _squared(offset * (1 / self._task.radii)) - _BALL_SHARE

    def _relative(self, state: Node) -> Node:
        return (self._models.value(state) - self._bottom) * self._per_span

    def _height(self, state: Node) -> Node:
        relative = self._relative(state)
        if self._task.settles_exactly:
            return apply("log", relative + 1e-12)
        softness = self._dials.softness
        return apply("log", (relative + apply("sqrt", relative * relative + softness * softness)) * 0.5 + 1e-12)

    def _excesses(self) -> list[Node]:
        """Those of [safe], and of the places where the plant is undefined. Each is -1 at the equilibrium."""
        system, change, control = self._task.system, self._change, self._change.sample.acting
        nominal = system.uncertain.nominal if system.uncertain else np.zeros(0)
        rest = np.concatenate([system.state_at_rest, system.input_at_rest, nominal])
        excesses = []
        for constraint in system.safe:
            at_rest = abs(Evaluator([constraint.excess.output])(rest)[0].item()) or 1.0
            excesses.append(self._loop.plant.excess(constraint, change.within, control, change.parameters) / at_rest)
        states = np.vstack([system.state_at_rest, _states(self._task)])
        samples = np.hstack([states, np.tile(system.input_at_rest, (len(states), 1))])
        for node in walk([system.dynamics.output]):
            if isinstance(node, Apply) and node.function.name in ("log", "sqrt", "reciprocal"):
                (values,) = Evaluator(node.args)(samples)
                if values[0].all() and (values / values[0] < _NEAR_POLE).any():
                    argument = bind(Graph(system.dynamics.input, node.args[0]), change.x, control)
                    excesses.append(argument * (-1 / values[0]) + _NEAR_POLE)
        return excesses


def _states(task: Task) -> Array:
    low, high = task.system.domain.low, task.system.domain.high
    beyond = (high - low) / 10
    return np.clip(np.random.default_rng(0).uniform(low - beyond, high + beyond, (512, len(low))), low, high)


def _positive(node: Node) -> Node:
    return apply("relu", node)


def _softly(square: Node) -> Node:
    return apply("sqrt", square + _SMOOTHING**2) - _SMOOTHING


def _squared(node: Node) -> Node:
    return total(node * node)


def _largest(node: Node) -> Node:
    while node.size > 1:
        half = (node.size + 1) // 2
        node = maximum(node[:half], node[-half:])
    return node
