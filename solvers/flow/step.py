"""One validated step of the flow from a set of starts, and that step along a `Curve`, which suits a stiff flow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from solvers.flow.curve import Curve
from solvers.graph import (
    Apply,
    Array,
    Constant,
    Input,
    Node,
    affine,
    concat,
    constant,
    is_step,
    substitute,
    variable,
    walk,
)
from solvers.unknowns import any_share, anything_within

if TYPE_CHECKING:
    from solvers.flow.exponential import LinearResponse


@dataclass(frozen=True, eq=False)
class FlowStep:
    """If each element of `needed` is smaller in size than that of `allowed`, the flow lies in `end` and `within`.

    Each element of those three is to be bounded by itself, over all values of its steps. The first n of `needed` shrink
    with the span, and any others come from kinks, jumps and disturbances.
    """

    allowed: Input  # to be guessed
    times: Input
    bound_times: Callable[[float, Array], Array]  # [2, times, parts], from the span and a window [2, parts] within it
    needed: Node
    end: Node
    within: Node  # the state during that window
    order: int  # the error of one step shrinks as the span to this power, and one more
    gain: Array | None = None  # how far each element of `needed` can move the state, unless it is a move itself


class _PiecewiseCurve(Curve):
    """Its place is the share of each piece that has passed, which needs no kinks to be worked out."""

    def _passed(self, place: Node) -> Node:
        return place


def curve_step(field: Callable[[Node], Node], start: Node, response: "LinearResponse") -> FlowStep:
    """It takes the linear part exactly, and needs no derivative. Its span is that of the response, and no other."""
    n, lengths, y = start.size, response.lengths[:, None], variable(start.size)
    slope = field(y)
    steps = [(node, node.args[0]) for node in walk([slope]) if is_step(node)]
    unknown = [node for node, arg in steps if isinstance(arg, Constant) and not arg.values.any()]  # the disturbances
    ends = np.cumsum([node.size for node in unknown]).tolist()

    def disturbed(at: Node, shares: Node | None) -> Node:
        given: dict[Node, Node] = {
            node: shares[end - node.size : end] for node, end in zip(unknown, ends, strict=True) if shares
        }
        return substitute([slope], {y: at, **given})[0]

    # The difference of a root may seem undefined near zero, where the root itself is not.
    brief = not any(isinstance(node, Apply) and node.function.name == "sqrt" for node in walk([slope]))
    curve = _PiecewiseCurve(disturbed, start, response, constant(np.full(ends[-1], 0.5)) if ends else None, brief)
    allowed, times = variable(2 * n if ends else n), variable(len(lengths))
    radius, anywhere = affine(response.gain, allowed[-n:]), any_share(len(lengths))
    needed = curve.defect(anywhere, anything_within(radius), any_share(ends[-1]) if ends else None)
    if ends:  # no bound rests on this first part: it shows how well the curve follows the undisturbed flow
        needed = concat([curve.defect(anywhere, anything_within(radius)), needed])

    def bound_times(span: float, window: Array) -> Array:
        """The lengths are powers of two, so only the first quotient and the difference are rounded."""
        if not span <= response.span:
            raise ValueError("a step is longer than its response")
        shares = window[:, None] / response.span + np.array([-1e-15, 1e-15])[:, None, None]
        return np.asarray(np.clip((shares - (np.cumsum(lengths, axis=0) - lengths)) / lengths, 0.0, 1.0))

    end, within = start + curve.end() + anything_within(radius), start + curve.at(times, anything_within(radius))
    return FlowStep(allowed, times, bound_times, needed, end, within, 2, response.gain)
