"""A curve that follows x' = F(x, p) over one step, and the defect that bounds how far the flow is from it.

The curve is x₀ + δ(t), where δ' = A δ + Σ θᵏ fₖ is solved exactly, for θ = t / span. Here f₀ = F(x₀), and the other
coefficients make the polynomial follow what A leaves out of F. The flow's error e = x - x₀ - δ then obeys

    e' = A e + D,  with the defect  D = F(x₀ + δ + e, p) - A (δ + e) - Σ θᵏ fₖ.

So if |D| < d at all times of the step, for all p and all |e| ≤ gain d, then |e| stays below gain d. That needs no
derivative of F, so it covers kinks, Filippov's solutions at jumps, and parameters that change during the step. It
holds for any A and any coefficients: a poor choice only makes the defect large. Where they have several values, a
claim holds for all of them, so any one choice serves for every claim.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from solvers.difference import difference
from solvers.graph import Concat, Node, affine, apply, concat, constant, independent_copy, minimum, select
from solvers.structure import element
from solvers.unknowns import anything_within

if TYPE_CHECKING:
    from solvers.flow.exponential import LinearResponse

Field = Callable[[Node, Node | None], Node]  # F, of the state and of any parameters that vary in time


class Curve:
    """A `place` runs from zero to the number of pieces of the response, and says how far into the step a time is.

    The curve follows the flow with these `parameters`. A step that is `brief` moves the state so little that changes
    of F are best written as in `solvers.difference`.
    """

    def __init__(
        self, field: Field, start: Node, response: "LinearResponse", parameters: Node | None = None, brief: bool = False
    ) -> None:
        self.start, self.response, self._brief, n = start, response, brief, start.size
        # F reaches the state and the parameters through these alone, so an input that was computed from x₀ stays put.
        self._state, self._parameters = _alias(start), parameters and _alias(parameters)
        self.slope = field(self._state, self._parameters)
        self._coefficients = self.slope
        for degree, matrices in enumerate(response.nodes, 1):  # each round of Picard's iteration gains an order
            moves = (affine(matrix[:, : n * degree], self._coefficients) for matrix in matrices)
            powers = (np.arange(1, degree + 1)[:, None] / degree) ** np.arange(1, degree + 1)
            fitted = affine(np.kron(np.linalg.inv(powers), np.eye(n)), concat(map(self._left_out, moves)))
            self._coefficients = concat([self.slope, fitted])
        self._sizes = apply("abs", self._coefficients)

    def end(self, rigorous: bool = True) -> Node:
        """δ at the end of the step. Unless `rigorous`, the tiny errors of the response's numbers are left out."""
        response, move = self.response, affine(self.response.end, self._coefficients)
        return move + anything_within(affine(response.end_error, self._sizes)) if rigorous else move

    def at(self, place: Node, error: Node) -> Node:
        """δ within the step, plus an error of the flow."""
        return self._cubics(place) + error + self._cubic_error()

    def near_start(self, place: Node, error: Node) -> Node:
        """The same, for an error of at most gain d, with bounds that vanish at the start of the step.

        After the share r of the first piece, the errors are at most 4 r times their bounds. For the gain, no Bernstein
        coefficient exceeds four times their mean. Hermite's error goes as 16 r² (1 - r)², and rounding as r.
        """
        return self._cubics(place) + minimum(place * 4.0, 1.0) * (error + self._cubic_error())

    def _cubic_error(self) -> Node:
        return anything_within(affine(self.response.cubic_error, self._sizes))

    def _cubics(self, place: Node) -> Node:
        response, n, passed = self.response, self.start.size, self._passed(place)
        squares = passed * passed
        powers = select(concat([passed, squares, squares * passed]), np.arange(3 * passed.size).repeat(n))
        terms = affine(response.cubics.swapaxes(0, 1).reshape(powers.size, -1), self._coefficients) * powers
        return affine(np.tile(np.eye(n), 3 * passed.size), terms)

    def share(self, place: Node) -> Node:
        """θ, the share of the step that has passed."""
        return affine(self.response.lengths, self._passed(place))

    def defect(self, place: Node, error: Node, parameters: Node | None = None, axis: int | None = None) -> Node:
        """D, or with `axis` that one element of it."""
        n, share, polynomial = self.start.size, self.share(place), None
        rows = np.arange(n) if axis is None else np.array([axis])
        for k in range(self.response.degree, 0, -1):
            term = self._coefficients[k * n + rows]
            polynomial = share * (term if polynomial is None else term + polynomial)
        left_out = self._left_out(self.at(place, error), parameters, axis)
        return left_out if polynomial is None else left_out - polynomial

    def _left_out(self, move: Node, parameters: Node | None = None, axis: int | None = None) -> Node:
        """F(x₀ + move) - F(x₀) - A move."""
        slope = self.slope if axis is None else element(self.slope, axis)
        varied = {self._parameters: parameters} if self._parameters and parameters else {}
        if self._brief:
            change = difference(slope, {self._state: move} | {old: new - old for old, new in varied.items()})
        else:
            change = independent_copy([slope], {self._state: self._state + move} | varied)[0] - slope
        return change - affine(self.response.matrix[slice(None) if axis is None else axis], move)

    def _passed(self, place: Node) -> Node:
        """The share of each piece that has passed."""
        count = len(self.response.lengths)
        if count == 1:
            return place
        ramps = concat([place, apply("relu", place - np.arange(1.0, count)), constant(0.0)])
        return ramps[:-1] - ramps[1:]


def _alias(node: Node) -> Node:
    return Concat(node.size, (node,))
