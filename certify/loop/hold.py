"""The plant's flow while one command is held on a clock, with a proved error.

`solvers.flow.curve` gives the curve that follows the flow, its defect D, and why a bound d on that bounds the error.
Nothing in a `Hold` is taken on trust. The condition `enclosure` proves the bound, and a poor choice only makes a proof
fail.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from certify.loop.plant import Plant
from certify.loop.variables import NOTHING, Block
from solvers.claim import Box
from solvers.flow.curve import Curve
from solvers.graph import Array, Node, affine, apply, concat, constant, substitute, total, variable
from solvers.unknowns import any_share, anything_within

if TYPE_CHECKING:
    from solvers.flow.exponential import LinearResponse

_MOST_COPIES = 6  # of uncertain parameters that are variables of a claim. Further ones are bounded errors.


@dataclass(frozen=True, eq=False)
class Hold:
    """A hold is taken in equal strides. In each, d² = weights · [1, φ², (Σ φ²)²], where φ = [x - x*, F(x, u)] / scale.

    So the bound shrinks towards rest. It is claimed for every stride that starts in `cover`, under a command in it.
    """

    clock: float
    strides: int  # a power of two, so that a stride's length is exact
    matrix: Array  # about ∂F/∂x; this part of the flow is solved exactly
    degree: int  # of the polynomial in time that follows the rest
    depths: tuple[int, ...]  # of the pieces of a stride
    brief: bool  # whether a stride moves the state only a little
    cover: Box  # of the states, then the inputs
    scale: Array
    weights: Array | None  # with None the flow is taken to follow the curve, which serves searches and proves nothing

    def __post_init__(self) -> None:
        weights = np.ones((1, 1)) if self.weights is None else self.weights
        sizes = np.concatenate([self.scale, weights[:, 0], [self.clock / self.strides - 1e-200]])
        finite = np.isfinite([*sizes, *weights.flat, *self.cover.low, *self.cover.high]).all()
        if not (finite and (sizes > 0).all() and (weights >= 0).all() and (self.cover.low <= self.cover.high).all()):
            raise ValueError("the sizes of a hold are finite and positive")
        if self.strides not in (1, 2, 4, 8, 16, 32):
            raise ValueError("a hold has 1, 2, 4, 8, 16 or 32 strides")

    @cached_property
    def response(self) -> "LinearResponse":
        from solvers.flow.exponential import linear_response  # it loads Arb, which only a clock needs

        return linear_response(self.matrix, self.clock / self.strides, self.degree, self.depths)


def parameter_copies(plant: Plant) -> Block:
    """A copy of each varying parameter for each equation that it enters, since each has a mean of its own."""
    return sum((plant.varying[used] for used in plant.rough.values()), NOTHING)[:_MOST_COPIES]


class Stride:
    """One stride from the state x under the command u.

    Its graphs are built on stand-ins, so that the bounded errors in x and u keep their one value throughout.
    """

    def __init__(self, plant: Plant, hold: Hold, x: Node, u: Node, constants: Node | None) -> None:
        self.start, self._plant, self._hold, self._response = x, plant, hold, hold.response
        state, command, fixed = variable(x.size), variable(u.size), constants and variable(constants.size)
        self._given: dict[Node, Node] = {state: x, command: u} | ({fixed: constants} if fixed and constants else {})

        def field(at: Node, varying: Node | None) -> Node:
            return plant.field(at, command, plant.joined(varying, fixed))

        nominal = constant(plant.varying.nominal) if plant.varying else None
        self._curve = Curve(field, state, self._response, nominal, hold.brief)
        squares = apply("square", concat([state - plant.rest(fixed)[0], self._curve.slope]) / hold.scale)
        self._sizes = concat([1.0, squares, apply("square", total(squares))])
        self._bound = None if hold.weights is None else apply("sqrt", affine(hold.weights, self._sizes))

    def within(self, place: Node) -> Node:
        """The state at this place in the stride."""
        return self.start + self._placed(self._curve.near_start(place, self._in_tube()))[0]

    @property
    def error(self) -> Node:
        """How far the smooth equations may take the flow from the curve, by the end of the stride."""
        return self._placed(self._smooth_error())[0]

    def _smooth_error(self) -> Node:
        smooth = ~np.isin(np.arange(self.start.size), list(self._plant.rough))
        return affine(self._response.gain * smooth, self._bound or constant(np.zeros(self.start.size)))

    def share(self, place: Node) -> Node:
        """Of the stride, that has passed at this place."""
        return self._curve.share(place)

    def change(self, copies: Node | None = None) -> Node:
        """Of the state over the whole stride. `copies` are as in `parameter_copies`.

        The error at the end is ∫ exp(A (span - s)) D(s) ds. Element j of D adds at most gain dⱼ to it. For a rough
        equation dⱼ is large, so there the integral is split: Γ₀ times the mean of Dⱼ, and at most spread times the
        largest |Dⱼ|. The values of Dⱼ over all places, errors and parameters fill an interval, so that mean and that
        largest are each reached at some one of those.
        """
        response, change, rough = self._response, self._curve.end(self._bound is not None), list(self._plant.rough)
        if self._bound is not None:
            change = change + anything_within(self._smooth_error())
        if rough:
            means = concat(self._somewhere(axis, copies) for axis in rough)
            change = change + affine(response.end[:, rough], means)
        if rough and self._bound is not None:
            largest = apply("abs", concat(self._somewhere(axis, None) for axis in rough))
            change = change + anything_within(affine(response.spread[:, rough], largest))
        return self._placed(change)[0]

    def room(self, place: Node, varying: Node | None, axis: int) -> list[Node]:
        """d - D and d + D for one equation, anywhere in the tube. The bound holds if both are always positive."""
        assert self._bound is not None
        defect = self._curve.defect(place, self._in_tube(), varying, axis)
        return self._placed(self._bound[axis] - defect, self._bound[axis] + defect)

    def survey(self, place: Node, error: Node, varying: Node | None) -> list[Node]:
        """What a bound is fitted to: the defect, and the sizes that the weights multiply."""
        return self._placed(self._curve.defect(place, error, varying), self._sizes)

    def _in_tube(self) -> Node:
        bound = self._bound
        return (
            constant(np.zeros(self.start.size))
            if bound is None
            else anything_within(affine(self._response.gain, bound))
        )

    def _somewhere(self, axis: int, copies: Node | None) -> Node:
        """One equation's defect at any place and error, with its copies of the parameters, and any other values."""
        plant, varying = self._plant, None
        if plant.varying:
            low, high = plant.varying.ranges.low, plant.varying.ranges.high
            anywhere = (constant(high) - low) * any_share(len(low)) + low
            values = [anywhere[index] for index in range(len(low))]
            owners = [(owner, index) for owner, used in plant.rough.items() for index in used]
            for copy, (owner, index) in enumerate(owners[: copies.size] if copies else ()):
                if copies and owner == axis:
                    self._given[stand_in := variable(1)] = copies[copy]
                    values[index] = stand_in
            varying = concat(values)
        place = any_share(1) * float(len(self._hold.depths))
        return self._curve.defect(place, self._in_tube(), varying, axis)

    def _placed(self, *nodes: Node) -> list[Node]:
        return substitute(nodes, self._given)


def strides(
    plant: Plant, hold: Hold, x: Node, u: Node, constants: Node | None, copies: Node | None = None
) -> tuple[list[Stride], Node]:
    """The strides of one hold, and the change of the state over all of them. The first takes the copies."""
    taken = [Stride(plant, hold, x, u, constants)]
    change = taken[0].change(copies)
    while len(taken) < hold.strides:
        taken.append(Stride(plant, hold, x + change, u, constants))
        change = change + taken[-1].change()
    return taken, change
