"""The conditions as graphs of a training point: by how much each is broken there, and the loss that follows.

V enters through its height, the logarithm of (V - V(centre)) / (c2 - V(centre)). The region is where that is below
zero.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Generic, TypeVar

import numpy as np

from certify.specification.controller import control_law
from certify.specification.plant import bind
from certify.synthesis.change import change_for
from certify.synthesis.task import Models, Task
from solvers.evaluate import Evaluator
from solvers.graph import Apply, Array, Graph, Node, apply, concat, constant, maximum, minimum, total, walk

T = TypeVar("T", float, Node)
_DEEP_MARGIN = 0.1  # is added to the margin well inside the region
_DEPTHS = np.array([-0.5, -1.5, -3.0, -4.5])  # below each of these heights a fault weighs more
CONDITIONS = ("decrease", "boundary", "inner", "safe")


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
    teacher: Graph | None = None  # a control law to stay close to
    visited: Array | None = None  # states on its trajectories, which may leave the domain
    outline: Graph | None = None  # a function to start V from, with the region where it is below one


class Penalties:
    """`span` is c2 - `bottom`, where `bottom` is V at the centre. `inner` is the height of c1."""

    def __init__(
        self, task: Task, models: Models, bottom: Node, span: Node, inner: Node, dials: Dials[Node], point: Node
    ) -> None:
        self._task, self._models, self._inner, self._dials = task, models, inner, dials
        self._bottom, self._per_span, system = bottom, 1.0 / span, task.system
        self._law = control_law(system, models.value, models.controller) if system.inputs else None
        self._change = change = change_for(task, point, self._law)
        self.height = self._height(change.state)
        rate, after = change.of(self._height, self.height)
        if task.options.mu:
            rate = rate + apply("exp", -self.height) * self._per_span * (task.options.mu / task.speed)
        # A wide margin costs little volume deep inside the region, and there a fault would cost all of it.
        depth = apply("tanh", _positive(-self.height))
        rate = rate + dials.margin + depth * apply("step", dials.gap - 1e-12) * _DEEP_MARGIN
        self._everywhere, self._rates = rate, {"decrease": minimum(rate, after - inner + dials.gap)}
        if self._touches or task.hold or system.discrete:
            self._rates["boundary"] = change.leaving() + dials.margin
        if excesses := list(self._excesses()):
            self._rates["safe"] = concat(excesses) + dials.gap
        self._face = minimum(total(change.on_face), 1.0)

    def violations(self) -> Node:
        """The worst, and then each of `CONDITIONS`. Each is positive only where it is broken within the region."""
        depth, nothing = self._dials.gap - self.height, constant(-1e3)
        each = {name: minimum(_largest(rates), depth) for name, rates in self._rates.items()}
        if not self._touches:
            on_face = minimum(self._face * 20.0 - 10.0, self._face_level - self.height)
            each["boundary"] = maximum(each.get("boundary", nothing), on_face)
        if not self._task.settles_exactly:
            each["inner"] = minimum(self._inner + self._dials.gap - self.height, self._outside_ball * 3.0)
        return concat([reduce(maximum, each.values()), *(each.get(name, nothing) for name in CONDITIONS)])

    def losses(self, guides: Guides, weights: Node) -> dict[str, Node]:
        """`weights` weigh the point: in the volume, the conditions, as the boundary's lowest, and in the guides."""
        in_volume, in_conditions, pulled, guided = (weights[i] for i in range(4))
        dials, height, state = self._dials, self.height, self._change.state
        rates = self._rates | ({"decrease": self._everywhere} if self._task.settles_exactly else {})
        broken = apply("log", total(_positive(concat(rates.values()))) * 10.0 + 1.0)
        # A deep fault weighs more, but by steps: with a slope, it would be met by shrinking the region without end.
        deeper = total(apply("step", _DEPTHS - height)) * 2.0
        conditions = broken * (apply("tanh", _positive(dials.gap - height) * 6.0) * 0.5 + deeper)
        if not self._touches:
            conditions = conditions + self._face * _positive(self._face_level - height)
        if not self._task.settles_exactly:
            low = _positive(self._inner + dials.gap - height)
            conditions = conditions + apply("step", self._outside_ball) * low
            at_rest = self._height(constant(self._task.system.state_at_rest))
            conditions = conditions + _positive(at_rest + 0.2 - self._inner) + _positive(self._inner + 0.8)
            conditions = conditions - self._inner * 2e-4  # a higher c1 excuses more
        losses = {
            "conditions": conditions * in_conditions * dials.weight,
            # The offset denies half the credit to a V that is flat just outside the region.
            "volume": apply("tanh", height * dials.sharpness * 0.5 + 0.7) * in_volume * 0.5,
        }
        if self.reaches(self._task):
            losses["reach"] = _positive(height + dials.gap) * pulled
        if guides.teacher is not None and self._law is not None:
            wanted = guides.teacher(state)
            typical = Evaluator([guides.teacher.output])(_states(self._task))[0] - self._task.system.input_at_rest
            per_input = 1 / np.maximum(np.sqrt(np.nanmean(typical**2, axis=0)), 1e-12)
            nearness = _squared((state - self._task.centre) * (1 / self._task.scale)) + 0.01
            miss = _squared((self._law(state) - wanted) * per_input) / nearness
            losses["action"] = (apply("sqrt", miss + 0.01) - 0.1) * guided * dials.imitation
        if guides.outline is not None:
            wanted = guides.outline(state)
            miss = _squared((self._relative(state) - wanted) / (apply("abs", wanted) + 0.05))
            losses["shape"] = (apply("sqrt", miss + 0.01) - 0.1) * in_conditions * dials.fitting
        return losses

    @staticmethod
    def reaches(task: Task) -> bool:
        """Whether c2 will be the least V on the boundary, so that the region must extend that far."""
        return task.options.c2 is None

    @property
    def _touches(self) -> bool:
        """Whether the region may lie against the boundary."""
        task = self._task
        return (task.options.boundary == "inward" or task.system.discrete) and not self.reaches(task)

    @property
    def _face_level(self) -> Node:
        return self._dials.gap * -3.0 if self.reaches(self._task) else self._dials.gap

    @property
    def _outside_ball(self) -> Node:
        return _squared((self._change.state - self._task.system.state_at_rest) * (1 / self._task.radii)) - 0.95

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
        system, change = self._task.system, self._change
        nominal = system.uncertain.nominal if system.uncertain else np.zeros(0)
        rest = np.concatenate([system.state_at_rest, system.input_at_rest, nominal])
        excesses = []
        for constraint in system.safe:
            at_rest = abs(Evaluator([constraint.excess.output])(rest)[0].item()) or 1.0
            excesses.append(bind(constraint.excess, change.constrained, change.control, change.parameters) / at_rest)
        states = np.vstack([system.state_at_rest, _states(self._task)])
        samples = np.hstack([states, np.tile(system.input_at_rest, (len(states), 1))])
        for node in walk([system.dynamics.output]):
            if isinstance(node, Apply) and node.function.name in ("log", "sqrt", "reciprocal"):
                (values,) = Evaluator(node.args)(samples)
                if values[0].all() and (values / values[0] < 0.02).any():
                    argument = bind(Graph(system.dynamics.input, node.args[0]), change.state, change.control)
                    excesses.append(argument * (-1 / values[0]) + 0.02)
        return excesses


def _states(task: Task) -> Array:
    low, high = task.system.domain.low, task.system.domain.high
    return np.clip(
        np.random.default_rng(0).uniform(low - task.scale / 5, high + task.scale / 5, (512, len(low))), low, high
    )


def _positive(node: Node) -> Node:
    return apply("relu", node)


def _squared(node: Node) -> Node:
    return total(node * node)


def _largest(node: Node) -> Node:
    while node.size > 1:
        half = (node.size + 1) // 2
        node = maximum(node[:half], node[-half:])
    return node
