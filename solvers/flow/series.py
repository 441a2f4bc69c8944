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
from dataclasses import replace
from math import comb

import numpy as np

from solvers.difference import difference
from solvers.flow.step import FlowStep
from solvers.graph import (
    Affine,
    Apply,
    Array,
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

_KINKS = ("relu", "abs", "elu")  # Lipschitz, with no second derivative at zero
_MOST_HINGES = 8


def series_step(field: Callable[[Node], Node], start: Node, order: int) -> FlowStep:
    """The order is lowered to what the field allows. Order 1 needs no derivative."""
    n, times = start.size, variable(2)
    span, window = times[0], times[1]
    y: Node = variable(n)
    slope = _Smoothed(field(y), y, start)
    smooth, fixed = slope.output, slope.frozen
    motion, order = _Motion(y, smooth), min(order, 2) if slope.kinked else order
    *lower, highest = (motion.derivative(y, k) or constant(np.zeros(n)) for k in range(order + 1))
    terms = substitute(lower, {y: start} | fixed)

    def polynomial(time: Node, coefficients: list[Node]) -> Node:
        total = coefficients[-1]
        for k in range(len(coefficients) - 1, 0, -1):
            total = coefficients[k - 1] + total * (time / float(k) if k > 2 else time * (1 / k))
        return total

    allowed = variable(2 * n if fixed else n)
    tube = polynomial(span * any_share(1), terms) + anything_within(allowed[:n])
    last = substitute([highest], {y: tube} | fixed)[0]
    remainder = last * span
    for k in range(2, order + 1):
        remainder = remainder * (span / float(k))
    end, within = (polynomial(time, [*terms, last]) for time in (span, window))
    if not fixed:
        return FlowStep(allowed, times, _span_and_window, remainder, end, within, order)
    apart = anything_within(allowed[n:])
    moves = {one: now - fixed[one] for one, now in slope.actual(tube + apart).items()}
    drift = substitute([difference(smooth, {y: apart} | moves)], {y: tube} | fixed)[0]
    # R and S are taken at different times, so they must not share the unknowns that place them in the tube.
    drift = _with_own_unknowns(drift, [*terms, *fixed.values()])
    needed = concat([remainder, drift * span])
    return FlowStep(allowed, times, _span_and_window, needed, end + drift * span, within + drift * window, order)


def _span_and_window(span: float, window: Array) -> Array:
    bounds = np.full((2, 2, window.shape[1]), span)
    bounds[:, 1] = window
    return bounds


def _with_own_unknowns(node: Node, kept: list[Node]) -> Node:
    return independent_copy([node], {one: one for one in walk(kept)})[0]


class _Smoothed:
    """G is `output`, once each of its stand-ins has its `frozen` value. With their `actual` values it is F.

    A step is frozen at its value at the start, and a disturbance at its middle. A hinge k(z) is k(z₀) + s (z - z₀),
    where s is one of its slopes between z₀ and z, and is frozen at the slope at z₀. That costs nothing until z crosses
    the kink. A whole network of hinges crosses one at every step, so there they stay, and G is `kinked`.
    """

    def __init__(self, field: Node, y: Node, start: Node) -> None:
        self._y, self._changing, self.frozen = y, dict[Node, tuple[Node, Node | None]](), dict[Node, Node]()
        order, moving = walk([field]), {y}
        for node in order:
            if not moving.isdisjoint(node.args):
                moving.add(node)
        kinks = [node for node in order if node in moving and isinstance(node, Apply) and node.function.name in _KINKS]
        self.kinked = sum(node.size for node in kinks) > _MOST_HINGES or any(
            node.function.name == "elu" for node in kinks
        )
        first, smooth = {y: start}, {y: y}
        for node in (node for node in order if node is not y):
            first[node], smooth[node] = (_with_args(node, copies) for copies in (first, smooth))
            if not isinstance(node, Apply):
                continue
            (arg,) = node.args
            if is_step(node):
                first[node] = (
                    constant(node.function.value(arg.values)) if isinstance(arg, Constant) else replace(first[node])
                )
                smooth[node] = self._stand_in(first[node])
                self._changing[smooth[node]] = node, None
            elif node in kinks and not self.kinked:
                slope = self._stand_in(node.function.derivative(first[arg], first[node]))
                smooth[node] = self._stand_in(first[node]) + slope * (smooth[arg] - self._stand_in(first[arg]))
                self._changing[slope] = node, first[arg]
        self.output = smooth[field]

    def actual(self, state: Node) -> dict[Node, Node]:
        """At this state, for the stand-ins that do not keep their frozen values."""
        nodes, values = [node for node, _ in self._changing.values()], {}
        for (one, (_, origin)), now in zip(
            self._changing.items(), independent_copy(nodes, {self._y: state}), strict=True
        ):
            assert isinstance(now, Apply)
            between = None if origin is None else origin + (now.args[0] - origin) * any_share(now.size)
            values[one] = now if between is None else now.function.derivative(between, between.apply(now.function.name))
        return values

    def _stand_in(self, value: Node) -> Node:
        self.frozen[one := variable(value.size)] = value
        return one


def _with_args(node: Node, copies: dict[Node, Node]) -> Node:
    args = tuple(copies[arg] for arg in node.args)
    return node if args == node.args else replace(node, args=args)


class _Motion:
    """Derivatives in time of the nodes of G, along y' = G(y). None stands for zero."""

    def __init__(self, y: Node, slope: Node) -> None:
        self._y, self._slope, self._nodes = y, slope, walk([slope])
        self._known: dict[tuple[Node, int], Node | None] = {}
        self._slopes: dict[Node, Node] = {}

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
