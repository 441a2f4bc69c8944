"""That every trajectory converges to one resting point, given that it ends in {V ≤ c1}.

A chain of ever smaller sets catches each trajectory, and the loop contracts on the last. docs/convergence.md gives the
argument. Nothing about the sets is taken on trust: a poor choice only makes a claim false.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from certify.loop.hold import Hold
from certify.specification.base import Condition, Setting
from certify.specification.funnel import REACH, Ellipsoid
from certify.specification.held import HoldEnclosure
from certify.specification.loop import Response
from solvers.claim import Box, Claim, Inequality
from solvers.differentiate import pullback
from solvers.flow.slopes import Slopes
from solvers.graph import Node, affine, apply, concat, constant, minimum, select, substitute, total, variable
from solvers.structure import steps_in


class Convergence(Condition):
    name, effort, refutes, corollary = "asymptotic", 9, False, True
    statement = "convergence to one resting point"

    @property
    def required(self) -> bool:
        return self.setting.require_asymptotic

    def __init__(self, setting: Setting, hold: Hold | None = None) -> None:
        """On a clock, the claims are about the flow that `hold` encloses. It is the funnel's, if there is one."""
        super().__init__(setting)
        self.hold = setting.funnel.hold if setting.funnel else hold

    @property
    def provable(self) -> bool:
        """Only for the ideal loop: no parameter, error or time varies, and the controller is not rounded."""
        exact = self.system.deploy.precision is None or self.loop.command is None
        alone = self.loop.closed.variables().input is self.loop.x and not self.system.constants
        return exact and alone and not self.setting.jitters

    def make_claims(self) -> list[Claim]:
        funnel, clocked = self.setting.funnel, self.setting.clocked
        if funnel is None or not self.provable or (clocked and (funnel.slopes is None or funnel.by_directions)):
            return [self.false_claim(self.loop.domain)]
        chain, last, slopes = funnel.ellipsoids, funnel.ellipsoids[-1], funnel.slopes if clocked else None
        return [
            *self.lemmas(),
            *([] if funnel.level >= self.levels.c1 else [self.descends(funnel.level)]),
            *(self.enters(funnel.level, chain[:k], chain[k]) for k in range(len(chain))),
            *(self.varies_little(last, slopes) if slopes else []),
            self.contracts_along(last, funnel.rate)
            if funnel.by_directions
            else self.contracts(last, funnel.rate, slopes),
            self.rests(last, funnel.rate, funnel.radius),
        ]

    @property
    def inner_box(self) -> Box:
        """By `inner`, this holds {V ≤ c1}."""
        loop, radii = self.loop, np.full(self.loop.x.size, np.inf)
        radii[: len(self.system.states)] = self.levels.radii(len(self.system.states))
        low, high = np.nextafter([loop.equilibrium - radii, loop.equilibrium + radii], [[-np.inf], [np.inf]])
        return Box(np.maximum(low, loop.domain.low), np.minimum(high, loop.domain.high))

    @cached_property
    def moves(self) -> Response:
        """The true flow and the true change of V, over the loop's state."""
        if not self.setting.clocked:
            return Response(self.loop.flow, self.loop.rate)
        motion = self._inner_setting.motion
        return Response(*substitute([motion.flow, motion.rate], {motion.variables.input: self.loop.x}))

    @cached_property
    def _inner_setting(self) -> Setting:
        return replace(self.setting, levels=replace(self.levels, c2=self.levels.c1), tube=self.hold)

    def lemmas(self) -> list[Claim]:
        """On a clock, the hold encloses the flow from {V ≤ c1}. And no angle wraps there."""
        encloses = HoldEnclosure(self._inner_setting).claims if self.setting.clocked else []
        return [*encloses, *map(self.stays_off_the_seam, self.system.angles)]

    def varies_little(self, ellipsoid: Ellipsoid, slopes: Slopes) -> list[Claim]:
        """On a clock: the plant's slopes are as proposed on their box, and no hold from the ellipsoid leaves that.

        The ellipsoid's centre has V ≤ c1 too, so that the hold encloses the flow from there.
        """
        loop, box, n, centre = self.loop, slopes.box, len(self.system.states), Box(ellipsoid.centre, ellipsoid.centre)
        if slopes.span != loop.closed.timing.period or not loop.domain.contains(ellipsoid.centre):
            return [self.false_claim(centre)]
        both, (y, x, cube) = variable(len(box.low)), ellipsoid.cube()
        field = loop.closed.plant.field(both[:n], both[n:])
        deviation = total(apply("square", (_jacobian(field, both) - slopes.matrix) / constant(slopes.spread)))
        acting = loop.closed.sample(x).acting
        assert acting is not None
        start = concat([x[:n], acting])
        reach = concat([slopes.reach(loop.closed.plant.field(x[:n], acting)), np.zeros(acting.size)])
        rooms, outside = (
            concat([start - reach - box.low, box.high - start - reach]),
            Inequality(ellipsoid.size(x), ">", 1.0),
        )
        return [
            Claim(self.name, loop.x, (centre,), (Inequality(loop.value, "<=", self.levels.c1),)),
            Claim(self.name, both, (box,), (Inequality(deviation, "<", 1.0, _continuous(field)),)),
            *(Claim(self.name, y, (cube,), (Inequality(rooms[side], ">", 0.0), outside)) for side in range(rooms.size)),
        ]

    def stays_off_the_seam(self, angle: int) -> Claim:
        """Where V ≤ c1 this angle is within 3 of x*, and so is its next value. It is then a state like any other."""
        loop = self.loop
        offset = loop.x[angle] - loop.equilibrium[angle]
        size = apply("abs", offset + self.moves.flow[angle] if self.setting.stepped else offset)
        alternatives = (Inequality(size, "<", 3.0), Inequality(loop.value, ">", self.levels.c1))
        return Claim(self.name, loop.x, (self.inner_box,), alternatives)

    def descends(self, level: float) -> Claim:
        """Where V ≤ c1, V falls, or is below the level (in discrete time: is so after the step)."""
        loop, rate = self.loop, self.moves.rate
        after = loop.value + rate if self.setting.stepped else loop.value
        falls, arrived = Inequality(rate, "<", 0.0, (loop.value,)), Inequality(after, "<", level)
        outside = Inequality(loop.value, ">", self.levels.c1)
        return Claim(self.name, loop.x, (self.inner_box,), (falls, outside, arrived), loop.equilibrium)

    def enters(self, level: float, earlier: tuple[Ellipsoid, ...], target: Ellipsoid) -> Claim:
        """Where V ≤ level and in all earlier ellipsoids, the target's W falls, or is below 1 (after the step)."""
        loop = self.loop
        y, x, region = earlier[-1].cube() if earlier else (loop.x, loop.x, self.inner_box)
        value, flow = substitute([loop.value, self.moves.flow], {loop.x: x})
        place, change = target.scaled(x), affine(target.metric, flow)
        if self.setting.stepped:
            half_rate, after = total((place + change * 0.5) * change), total(apply("square", place + change))
        else:
            half_rate, after = total(place * change), total(apply("square", place))
        outside = [Inequality(one.size(x), ">", 1.0) for one in reversed(earlier)] + [Inequality(value, ">", level)]
        alternatives = (Inequality(half_rate, "<", 0.0), *outside, Inequality(after, "<", 1.0))
        return Claim(self.name, y, (region,), alternatives, np.zeros(y.size) if earlier else target.centre)

    def contracts(self, ellipsoid: Ellipsoid, rate: float, slopes: Slopes | None = None) -> Claim:
        """On the ellipsoid the loop is continuous, and with P = metricᵀ metric and the Jacobian J:

        PJ + JᵀP ≺ -2 rate P, or in discrete time JᵀPJ ≺ exp(-2 rate) P. Both sides are multiplied by the axes.
        On a clock, the plant's part of J is any that the `slopes` allow.
        """
        (y, x, cube), n = ellipsoid.cube(), self.loop.x.size
        if slopes is None:
            (flow,) = substitute([self.moves.flow], {self.loop.x: x})
            needs = _continuous(flow)
        else:
            sample, states = self.loop.closed.sample(x), len(self.system.states)
            assert sample.acting is not None
            kept = [concat(sample.kept) - x[states:]] if sample.kept else []
            flow = concat([slopes.change(concat([x[:states], sample.acting])), *kept])
            needs = _continuous(concat([sample.acting, *sample.kept]))
        unit = _jacobian(affine(ellipsoid.metric, x), y)  # metric · axes, which is nearly the identity
        if self.setting.stepped:
            step = unit + _jacobian(affine(ellipsoid.metric, flow), y)
            margin = _transposed_times(unit, unit, n) * apply("exp", constant(-2 * rate))
            margin = margin - _transposed_times(step, step, n)
        else:
            pulled = affine(ellipsoid.axes.T, affine(ellipsoid.metric.T, affine(ellipsoid.metric, flow)))
            half = _jacobian(pulled, y) + _transposed_times(unit, unit, n) * rate
            margin = -(half + select(half, np.arange(n * n).reshape(n, n).T))
        alternatives = (Inequality(_least_pivot(margin, n), ">", 0.0, needs), Inequality(ellipsoid.size(x), ">", 1.0))
        return Claim(self.name, y, (cube,), alternatives)

    def contracts_along(self, ellipsoid: Ellipsoid, rate: float) -> Claim:
        """The same as `contracts`, for each direction d = axes v with ‖v‖ = 1. Its graph stays small with many states.

        With M the metric: (M d)·(M J d) + rate ‖M d‖² < 0, or in discrete time ‖M (d + J d)‖² < exp(-2 rate) ‖M d‖².
        """
        n = self.loop.x.size
        both, weights, sides = variable(2 * n), variable(n), np.full(2 * n, REACH)
        x, direction = affine(ellipsoid.axes, both[:n], ellipsoid.centre), affine(ellipsoid.axes, both[n:])
        (flow,) = substitute([self.loop.flow], {self.loop.x: x})
        change = pullback(pullback(flow, x, weights), weights, direction)  # J d, as the transpose of Jᵀ
        place, move = affine(ellipsoid.metric, direction), affine(ellipsoid.metric, change)
        if self.setting.stepped:
            kept = total(apply("square", place)) * apply("exp", constant(-2 * rate))
            growth = total(apply("square", place + move)) - kept
        else:
            growth = total(place * (move + place * rate))
        needs = _continuous(flow)
        length = total(apply("square", both[n:]))
        elsewhere = Inequality(ellipsoid.size(x), ">", 1.0), Inequality(length, ">", 1.0), Inequality(length, "<", 1.0)
        alternatives = (Inequality(growth, "<", 0.0, needs), *elsewhere)
        return Claim(self.name, both, (Box(-sides, sides),), alternatives, np.zeros(2 * n))

    def rests(self, ellipsoid: Ellipsoid, rate: float, radius: float) -> Claim:
        """The resting point is within the radius of the centre."""
        point = Box(ellipsoid.centre, ellipsoid.centre)
        return Claim(self.name, self.loop.x, (point,), (Inequality(distance(self, ellipsoid, rate), "<", radius),))


def distance(condition: Convergence, ellipsoid: Ellipsoid, rate: float) -> Node:
    """At the centre, this bounds the distance to a resting point in an ellipsoid on which the loop contracts.

    In the metric, that distance is at most ‖metric f‖ / rate, or in discrete time ‖metric f‖ / (1 - exp(-rate)).
    """
    pull = 1.0 - apply("exp", constant(-rate)) if condition.setting.stepped else constant(rate)
    length = apply("sqrt", total(apply("square", constant(ellipsoid.axes)))) * REACH  # at least ‖metric⁻¹‖₂
    return total(apply("abs", affine(ellipsoid.metric, condition.moves.flow))) * length / pull


def _continuous(function: Node) -> tuple[Node, ...]:
    """What must be defined. A step counts as flat in a Jacobian, which is true only where its argument is not zero."""
    return (function, *(1.0 / step.args[0] for step in steps_in(function)))


def _jacobian(output: Node, y: Node) -> Node:
    """Row after row. The rows share their steps, since by the chain rule a kink has one slope in all of them."""
    weights = variable(output.size)
    row = pullback(output, y, weights)
    return concat(substitute([row], {weights: constant(unit)})[0] for unit in np.eye(output.size))


def _transposed_times(left: Node, right: Node, n: int) -> Node:
    """leftᵀ right, for square matrices that are stored row after row."""
    i, j = np.indices((n, n))
    first, *more = (select(left, k * n + i) * select(right, k * n + j) for k in range(n))
    return sum(more, first)


def _least_pivot(matrix: Node, n: int) -> Node:
    """Of Gaussian elimination. A symmetric matrix is positive definite if it is defined and positive."""
    least = matrix[0]
    for size in range(n, 1, -1):
        i, j = np.indices((size - 1, size - 1)) + 1
        row = matrix[1:size] / matrix[0]
        matrix = select(matrix, i * size + j) - select(matrix, i) * select(row, j - 1)
        least = minimum(least, matrix[0])
    return least
