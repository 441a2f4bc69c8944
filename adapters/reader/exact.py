"""Evaluation in rational arithmetic, for the few places where the reader must know a value and not just bound it."""

import math
from collections.abc import Callable
from fractions import Fraction

from solvers.functions.powers import Power
from solvers.graph import Apply, Constant, Node, Product, Select, Sum, constant, walk

_LARGEST_FOLD = 64  # enough for shapes and scalar factors
_LONGEST_FRACTION = 8192  # bits; repeated squaring must not run away
_AT_ZERO = {"exp": 1, "cos": 1, "sigmoid": 0.5, "tanh": 0, "sin": 0, "atan": 0, "erf": 0, "elu": 0}


def _root(z: Fraction) -> Fraction | None:
    root = Fraction(math.isqrt(abs(z.numerator)), math.isqrt(z.denominator))
    return root if root * root == z else None


_RATIONAL: dict[str, Callable[[Fraction], Fraction | None]] = {
    "square": lambda z: z * z,
    "abs": abs,
    "relu": lambda z: max(z, Fraction(0)),
    "reciprocal": lambda z: 1 / z if z else None,
    "sqrt": _root,
    "log": lambda z: Fraction(0) if z == 1 else None,
}


def exact_values(output: Node) -> list[Fraction] | None:
    """The value of an elementwise expression of constants, or None unless it is plainly rational."""
    values: dict[Node, list[Fraction]] = {}
    for node in walk([output]):
        result = _step(node, [values[arg] for arg in node.args])
        values[node] = [value for value in result if value is not None and _is_short(value)]
        if len(values[node]) < node.size:
            return None
    return values[output]


def folded(node: Node) -> Node:
    """A small expression of constants as one constant, if that is exactly its value. Otherwise the node itself."""
    values = exact_values(node) if node.size <= _LARGEST_FOLD and node.args else None
    if values is None or not all(abs(value) < 2**1023 and Fraction(float(value)) == value for value in values):
        return node
    return constant([float(value) for value in values])


def _is_short(value: Fraction) -> bool:
    return value.numerator.bit_length() + value.denominator.bit_length() <= _LONGEST_FRACTION


def _step(node: Node, args: list[list[Fraction]]) -> list[Fraction | None]:
    match node:
        case Constant():
            return [Fraction(value) if math.isfinite(value) else None for value in node.values.tolist()]
        case Sum():
            return [left + right for left, right in zip(*args, strict=True)]
        case Product():
            return [left * right for left, right in zip(*args, strict=True)]
        case Select():
            return [args[0][index] for index in node.indices]
        case Apply() if node.function.name in _RATIONAL:
            return [_RATIONAL[node.function.name](z) for z in args[0]]
        case Apply() if isinstance(node.function, Power):
            return [max(z, Fraction(0)) if z <= 0 or z == 1 else None for z in args[0]]
        case Apply() if node.function.name in _AT_ZERO:
            return [None if z else Fraction(_AT_ZERO[node.function.name]) for z in args[0]]
    return []
