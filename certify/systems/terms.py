"""Scalar terms of a system file, as graph nodes. Equal terms are one node, and nothing is folded in floats."""

import operator
from collections.abc import Callable, Hashable
from fractions import Fraction
from functools import partial
from typing import Any

from solvers.graph import Graph, Node, apply, concat, constant, maximum, minimum, power

UNARY = ("sin", "cos", "tan", "tanh", "atan", "exp", "log", "sqrt", "abs")
VARIADIC = ("min", "max")
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "negate": operator.neg,
}
_OPERATIONS: dict[str, Callable[..., Node]] = {
    **_ARITHMETIC,
    **{name: partial(apply, name) for name in UNARY if name != "tan"},
    "min": minimum,
    "max": maximum,
}
_MAX_BITS = 4096  # of a rational worth tracking; without a limit, 9^9^9^9 would never end


class Terms:
    """Builds terms, and knows the exact value of those that are plain arithmetic on numbers."""

    def __init__(self) -> None:
        self._nodes: dict[Hashable, Node] = {}
        self.rational: dict[Node, Fraction] = {}

    def number(self, value: float) -> Node:
        if value not in self._nodes:
            self._nodes[value] = constant(value)
            self.rational[self._nodes[value]] = Fraction(value)
        return self._nodes[value]

    def make(self, operation: str, *args: Node) -> Node:
        key = (operation, *args)
        if key not in self._nodes:
            node = self._nodes[key] = self._build(operation, args)
            value = self._exact(operation, args)
            if value is not None and max(abs(value.numerator), value.denominator).bit_length() <= _MAX_BITS:
                self.rational[node] = value
        return self._nodes[key]

    def call(self, graph: Graph, args: list[Node], index: int) -> Node:
        """One output of a model. Calls with equal arguments share one copy of it."""
        key = (graph, *args)
        if key not in self._nodes:
            self._nodes[key] = graph(concat(args))
        return self._nodes.setdefault((key, index), self._nodes[key][index])

    def _build(self, operation: str, args: tuple[Node, ...]) -> Node:
        match operation, args:
            case "tan", (angle,):
                return self.make("/", self.make("sin", angle), self.make("cos", angle))
            case "/", (top, bottom):
                return top * self.make("reciprocal", bottom)
            case "reciprocal", (bottom,):
                return apply("reciprocal", bottom)
            case "^", (base, exponent):
                value = self.rational.get(exponent)
                if value is not None and abs(value) < 1e300 and value == float(value):
                    return power(base, float(value))
                return self.make("exp", self.make("*", self.make("log", base), exponent))
        return _OPERATIONS[operation](*args)

    def _exact(self, operation: str, args: tuple[Node, ...]) -> Fraction | None:
        if not all(arg in self.rational for arg in args):
            return None
        values = [self.rational[arg] for arg in args]
        try:
            if operation == "^" and values[1].denominator == 1 and abs(values[1]) <= 64:
                return values[0] ** int(values[1])
            return _ARITHMETIC[operation](*values) if operation in _ARITHMETIC else None
        except ZeroDivisionError:
            return None
