"""Scalar terms of a system file, as graph nodes. Equal terms are one node, and nothing is folded in floats."""

import math
import operator
from collections.abc import Callable, Hashable
from fractions import Fraction
from typing import Any

from adapters.formulas import real_power
from certify.systems.functions import SEVERAL, UNARY
from solvers.graph import Graph, Node, apply, concat, constant

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "negate": operator.neg,
}
_OPERATIONS: dict[str, Callable[..., Node]] = {**_ARITHMETIC, **UNARY, **SEVERAL}
# Of a known number these have one value, where a step would stand for both sides.
_WHOLE: dict[str, Callable[[Fraction], int]] = {
    "sign": lambda z: (z > 0) - (z < 0),
    "floor": math.floor,
    "ceil": math.ceil,
    "trunc": math.trunc,
    "round": round,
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
            case "pow", _:
                return self.make("^", *args)
            case "sqrt", (square,):
                return self.make("^", square, self.number(0.5))
            case "^", (base, exponent):
                raised = real_power(base, self.rational[exponent]) if exponent in self.rational else None
                return raised or self.make("exp", self.make("*", self.make("log", base), exponent))
            case "mod" | "fmod", (top, bottom):
                turns = self.make("floor" if operation == "mod" else "trunc", self.make("/", top, bottom))
                return self.make("-", top, self.make("*", turns, bottom))
            case _, (z,) if operation in _WHOLE and z in self.rational and abs(self.rational[z]) < 2**53:
                return self.number(float(_WHOLE[operation](self.rational[z])))
        return _OPERATIONS[operation](*args)

    def _exact(self, operation: str, args: tuple[Node, ...]) -> Fraction | None:
        if not all(arg in self.rational for arg in args):
            return None
        values = [self.rational[arg] for arg in args]
        try:
            if operation == "^" and values[1].denominator == 1 and abs(values[1]) <= 64:
                return values[0] ** int(values[1])
            if operation == "sqrt" and values[0] >= 0:
                root = Fraction(*map(math.isqrt, values[0].as_integer_ratio()))
                return root if root * root == values[0] else None
            return _ARITHMETIC[operation](*values) if operation in _ARITHMETIC else None
        except ZeroDivisionError:
            return None
