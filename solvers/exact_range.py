"""Bounds on a term in exact rationals, for an inequality that holds with no room to spare for rounding.

Each bound holds wherever the term is defined. What has no rule here, or lies too deep, is unbounded.
"""

import math
from fractions import Fraction
from functools import cache, reduce
from typing import Any

import numpy as np

from solvers.claim import Box
from solvers.graph import Affine, Apply, Concat, Constant, Input, Node, Product, Select, Sum

Range = tuple[Any, ...]  # low and high; each is a Fraction, or else an infinite float
_ANY: Range = (-math.inf, math.inf)
_BOUNDED = {"sin": (-1, 1), "cos": (-1, 1), "tanh": (-1, 1), "erf": (-1, 1), "sigmoid": (0, 1)}
_DEEPEST, _MOST_TERMS, _HUGE = 24, 4, 2**400


def upper_bound(term: Node, box: Box) -> Any:
    """Of a scalar term whose variables lie in the box."""

    @cache
    def entry(node: Node, i: int, depth: int) -> Range:
        low, high = rule(node, i, depth + 1) if depth < _DEEPEST else _ANY
        return low if _is_modest(low) else -math.inf, high if _is_modest(high) else math.inf

    def rule(node: Node, i: int, depth: int) -> Range:
        match node:
            case Input():
                return Fraction(box.low[i]), Fraction(box.high[i])
            case Constant() if math.isfinite(node.values[i]):
                return _point(node.values[i])
            case Select():
                return entry(node.args[0], int(node.indices[i]), depth)
            case Concat():
                return entry(*[(part, k) for part in node.args for k in range(part.size)][i], depth)
            case Sum():
                left, right = node.args
                if (inside := _relu_of_sum(right)) and _negated(inside[1]) is left:  # a + relu(b - a) = max(a, b)
                    return tuple(map(max, entry(left, i, depth), entry(inside[0], i, depth)))
                if (inside := _relu_of_sum(_negated(right))) and inside[0] is left:  # a - relu(a + b) = min(a, -b)
                    return tuple(map(min, entry(left, i, depth), _times(entry(inside[1], i, depth), _point(-1))))
                return _plus(entry(left, i, depth), entry(right, i, depth))
            case Product():
                return _times(*(entry(factor, i, depth) for factor in node.args))
            case Affine() if len(used := np.flatnonzero(row := node.weight[i])) <= _MOST_TERMS:
                if np.isfinite([*row, node.bias[i]]).all():
                    parts = (_times(entry(node.args[0], int(k), depth), _point(row[k])) for k in used)
                    return reduce(_plus, parts, _point(node.bias[i]))
            case Apply():
                return _image(node.function.name, entry(node.args[0], i, depth))
        return _ANY

    return entry(term, 0, 0)[1]


def _is_modest(end: Any) -> bool:
    """Giving up the other ends keeps the arithmetic quick, and within the range of floats."""
    return isinstance(end, Fraction) and max(abs(end.numerator), end.denominator) < _HUGE


def _point(value: float) -> Range:
    return Fraction(value), Fraction(value)


def _plus(a: Range, b: Range) -> Range:
    return a[0] + b[0], a[1] + b[1]


def _times(a: Range, b: Range) -> Range:
    corners = [_product(x, y) for x in a for y in b]
    return min(corners), max(corners)


def _product(x: Any, y: Any) -> Any:
    """An infinite end stands for finite values, so zero times it is zero."""
    if not (x and y):
        return Fraction(0)
    return (
        x * y if isinstance(x, Fraction) and isinstance(y, Fraction) else math.inf * (1 if (x > 0) == (y > 0) else -1)
    )


def _image(function: str, argument: Range) -> Range:
    low, high = argument
    sizes = max(low, -high, Fraction(0)), max(-low, high)
    match function:
        case "relu":
            return max(low, Fraction(0)), max(high, Fraction(0))
        case "abs":
            return sizes
        case "square":
            return _times(sizes, sizes)
        case "reciprocal" if low == high != 0:
            return 1 / low, 1 / low
    return tuple(map(Fraction, _BOUNDED[function])) if function in _BOUNDED else _ANY


def _negated(node: Node) -> Node | None:
    """The a of a node that is a * -1."""
    factor = node.args[1] if isinstance(node, Product) else None
    return node.args[0] if isinstance(factor, Constant) and (factor.values == -1).all() else None


def _relu_of_sum(node: Node | None) -> tuple[Node, ...]:
    """The a and b of a node that is relu(a + b)."""
    is_relu = isinstance(node, Apply) and node.function.name == "relu"
    return node.args[0].args if node and is_relu and isinstance(node.args[0], Sum) else ()
