"""A curve that follows x' = F(x) over one step as the flow's own Taylor polynomial, for use on sets of starts.

The defect of `curve.Curve` is small only through cancellation, which bounds over a wide set of starts do not see. Here
a theorem does the cancelling. Each step in F is a jump or a bounded disturbance. Let G be F with every step frozen at
one value, and let y' = G(y) from y(0) = x₀. Then for each element, at some time ξ before t,

    y(t) = c(t) + R,   with  c(t) = Σ_{k<p} tᵏ y⁽ᵏ⁾(0) / k!  and  R = tᵖ y⁽ᵖ⁾(ξ) / p!,
    x(t) = y(t) + S,   with  S = t times the mean of F(x) - G(y) until t.

So if |R| < r and |S| < s for all t in the step, all y within r of the curve and all x within s of y, then neither y nor
x leaves that tube, and the solution lasts through the step. That holds for every solution, Filippov's included. With a
kink in G, y' is only absolutely continuous, so p is at most 2, and y'' takes a generalised slope.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import comb

import numpy as np

from solvers.difference import difference
from solvers.graph import (
    Affine,
    Apply,
    Concat,
    Constant,
    Node,
    Product,
    Select,
    Sum,
    concat,
    constant,
    independent_copy,
    is_step,
    select,
    substitute,
    variable,
    walk,
)
from solvers.unknowns import any_share, anything_within

KINKS = ("relu", "abs", "elu")  # Lipschitz, with no second derivative at zero


@dataclass(frozen=True, eq=False)
class FlowStep:
    """Each element of these nodes is to be bounded by itself, over all values of its steps.

    If the size of each element of `needed` is below that of `allowed`, the flow lies within those bounds.
    """

    allowed: Node  # an input, to be guessed
    needed: Node
    at: Callable[[Node], Node]  # the state after any time from zero to the span
    order: int  # the error of one step shrinks as the span to this power
    smooth: int  # how many elements of `needed` shrink so. The others come from disturbances.


def series_step(field: Callable[[Node], Node], start: Node, span: Node, order: int) -> FlowStep:
    """The order is lowered to what the field allows. Order 1 needs no derivative."""
    n = start.size
    y: Node = variable(n)
    slope = field(y)
    steps = [node for node in walk([slope]) if is_step(node)]
    # These stand for the frozen values: the middle of a disturbance, and the side of a jump on which the start lies.
    frozen: dict[Node, Node] = {
        step: Concat(step.size, (constant(step.function.value(arg.values)) if isinstance(arg, Constant) else first,))
        for step, first in zip(steps, independent_copy(steps, {y: start}), strict=True)
        if isinstance(step, Apply)
        for arg in step.args
    }
    stand_ins: dict[Node, Node] = {step: variable(step.size) for step in steps}
    smooth = substitute([slope], stand_ins)[0]
    fixed: dict[Node, Node] = {stand_ins[step]: frozen[step] for step in steps}
    motion = _Motion(y, smooth)
    order = min(order, 2) if motion.kinked else order
    *lower, highest = (motion.derivative(y, k) or constant(np.zeros(n)) for k in range(order + 1))
    terms = substitute(lower, {y: start} | fixed)

    def polynomial(time: Node, coefficients: list[Node]) -> Node:
        total = coefficients[-1]
        for k in range(len(coefficients) - 1, 0, -1):
            total = coefficients[k - 1] + total * (time / float(k) if k > 2 else time * (1 / k))
        return total

    allowed = variable(2 * n if steps else n)
    tube = polynomial(span * any_share(1), terms) + anything_within(allowed[:n])
    last = substitute([highest], {y: tube} | fixed)[0]
    remainder = last * span
    for k in range(2, order + 1):
        remainder = remainder * (span / float(k))
    if not steps:
        return FlowStep(allowed, remainder, lambda time: polynomial(time, [*terms, last]), order, n)
    apart = anything_within(allowed[n:])
    actual = independent_copy(steps, {y: tube + apart})
    moves = {stand_ins[step]: now - frozen[step] for step, now in zip(steps, actual, strict=True)}
    drift = substitute([difference(smooth, {y: apart} | moves)], {y: tube} | fixed)[0]
    # R and S are taken at different times, so they must not share the unknowns that place them in the tube.
    drift = _with_own_unknowns(drift, [*terms, *frozen.values()])
    needed = concat([remainder, drift * span])
    return FlowStep(allowed, needed, lambda time: polynomial(time, [*terms, last]) + drift * time, order, n)


def _with_own_unknowns(node: Node, kept: list[Node]) -> Node:
    return independent_copy([node], {one: one for one in walk(kept)})[0]


class _Motion:
    """Derivatives in time of the nodes of G, along y' = G(y). None stands for zero."""

    def __init__(self, y: Node, slope: Node) -> None:
        self._y, self._slope, self._nodes = y, slope, walk([slope])
        self._known: dict[tuple[Node, int], Node | None] = {}
        self._slopes: dict[Node, Node] = {}
        moving = {y}
        for node in self._nodes:
            if not moving.isdisjoint(node.args):
                moving.add(node)
        names = {node.function.name for node in moving if isinstance(node, Apply)}
        # A fractional power is as smooth as its derivatives are defined, since they divide by its argument in the end.
        self.kinked = not names.isdisjoint(KINKS)

    def derivative(self, node: Node, k: int) -> Node | None:
        if k == 0:
            return node
        if (node, k) not in self._known:
            if node is self._y:
                for one in self._nodes:  # in this order the recursion stays shallow, however deep the graph is
                    self.derivative(one, k - 1)
            self._known[node, k] = self.derivative(self._slope, k - 1) if node is self._y else self._rule(node, k)
        return self._known[node, k]

    def _rule(self, node: Node, k: int) -> Node | None:
        if isinstance(node, Product):
            return self._leibniz(node.args[0], node.args[1], k, 0)
        if isinstance(node, Apply):
            if self.derivative(node.args[0], 1) is None:
                return None
            if node not in self._slopes:
                self._slopes[node] = node.function.derivative(node.args[0], node)
            return self._leibniz(self._slopes[node], node.args[0], k - 1, 1)
        parts = [self.derivative(arg, k) for arg in node.args]
        present = [part for part in parts if part is not None]
        match node:
            case _ if not present:
                return None
            case Sum():
                return sum(present[1:], present[0])
            case Affine():
                return replace(node, args=(present[0],), bias=np.zeros(node.size))
            case Select():
                return select(present[0], node.indices)
            case Concat():
                return concat(part or np.zeros(arg.size) for part, arg in zip(parts, node.args, strict=True))
        raise ValueError(f"no derivative is known for {node}")

    def _leibniz(self, a: Node, b: Node, k: int, more: int) -> Node | None:
        """Derivative k of a times derivative `more` of b."""
        terms = []
        for j in range(k + 1):
            left, right = self.derivative(a, j), self.derivative(b, k - j + more)
            if left is not None and right is not None:
                terms.append(left * right if comb(k, j) == 1 else left * right * float(comb(k, j)))
        return sum(terms[1:], terms[0]) if terms else None
