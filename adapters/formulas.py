"""Functions that the graph lacks, built exactly from those that it has. Models and system files share them."""

from collections.abc import Callable
from fractions import Fraction

import numpy as np

from solvers.functions.powers import power_name
from solvers.graph import (
    Affine,
    Apply,
    Array,
    Constant,
    Input,
    Node,
    Product,
    Sum,
    affine,
    apply,
    constant,
    power,
    select,
    total,
    walk,
)

_ANY_SIGN, _NONNEGATIVE, _POSITIVE = range(3)
_LARGEST_EXPONENT = 1024
_HALVINGS = 6


def is_finite(output: Node) -> bool:
    """Whether every number that is stored beneath this node is."""
    nodes = walk([output])
    arrays = [node.values for node in nodes if isinstance(node, Constant)]
    arrays += [part for node in nodes if isinstance(node, Affine) for part in (node.weight, node.bias)]
    return all(np.isfinite(array).all() for array in arrays)


def as_choice(node: Node) -> tuple[Node, Node, Node] | None:
    """(condition, chosen, other), if the node is other + condition (chosen - other), as a Where is read."""
    match node:
        case Sum(
            args=(other, Product(args=(condition, Sum(args=(chosen, Product(args=(same, Constant() as minus)))))))
        ):
            return (condition, chosen, other) if same is other and (minus.values == -1).all() else None
    return None


def half_pi() -> Node:
    return apply("atan", constant(1.0)) * 2.0


def sign(z: Node) -> Node:
    return apply("step", z) * 2.0 - 1.0


def _arcsine(z: Node) -> Node:
    return apply("atan", z / (apply("sqrt", 1.0 - z * z) + 1.0)) * 2.0


COMPOSED: dict[str, Callable[[Node], Node]] = {
    "sinh": lambda z: (apply("exp", z) - apply("exp", -z)) * 0.5,
    "cosh": lambda z: (apply("exp", z) + apply("exp", -z)) * 0.5,
    "asin": _arcsine,
    "acos": lambda z: half_pi() - _arcsine(z),
    "asinh": lambda z: apply("log", z + apply("sqrt", z * z + 1.0)),
    "acosh": lambda z: apply("log", z + apply("sqrt", z * z - 1.0)),
    "atanh": lambda z: apply("log", (1.0 + z) / (1.0 - z)) * 0.5,
}


def elevation(y: Node, x: Node) -> Node:
    """atan(y / |x|) by the half-angle formula, which is undefined only at the origin."""
    return apply("atan", y / (apply("sqrt", x * x + y * y) + apply("abs", x))) * 2.0


def atan2(y: Node, x: Node) -> Node:
    """The elevation for x > 0, and ±π less it for x < 0. Adding relu(x) keeps the sign from switching where unused."""
    angle = elevation(y, x)
    return angle + apply("step", -x) * (sign(y + apply("relu", x)) * half_pi() - angle) * 2.0


def sinc(z: Node) -> Node:
    """sin(z) / z, by sinc z = cos(z / 2) sinc(z / 2) and Taylor's theorem for what is left.

    For every w, sinc w = 1 - w²/3! + w⁴/5! - w⁶/7! + θ w⁸/9! with some θ in [0, 1], which a step at zero stands for.
    """
    square = apply("square", z * 0.5**_HALVINGS)
    result = apply("step", constant(np.zeros(z.size)))
    for divisor in (-72.0, -42.0, -20.0, -6.0):
        result = result * square / divisor + 1.0
    for count in range(1, _HALVINGS + 1):
        result = result * apply("cos", z * 0.5**count)
    return result


def staircase(z: Node, rounding: Callable[[Array], Array], low: int, high: int) -> tuple[Node, Node]:
    """A rounding to whole numbers as a sum of steps, which is right for low < z < high.

    The second node is a scalar that is defined only there.
    """
    marks = np.arange(2 * low, 2 * high + 1) / 2
    edges = marks[rounding(marks + 0.25) != rounding(marks - 0.25)]
    steps = apply("step", select(z, np.repeat(np.arange(z.size), len(edges))) - np.tile(edges, z.size))
    value = affine(np.repeat(np.eye(z.size), len(edges), axis=1), steps, rounding(np.array(low - 0.25)))
    excess = apply("relu", z - (high - 1.0)) + apply("relu", (low + 1.0) - z)
    return value, apply("log", 1.0 - total(excess))


def real_power(base: Node, exponent: Fraction) -> Node | None:
    """base ** exponent, which is defined at zero too if the base is never negative by its form.

    None if the exponent needs the general form, exp(exponent log base).
    """
    is_float = abs(exponent) < 1e300 and exponent == float(exponent)
    storable = is_float or max(exponent.numerator, exponent.denominator) < 2**53
    fractional = storable and 0 < exponent < _LARGEST_EXPONENT and exponent.denominator > 1
    if not fractional or (exponent != 0.5 and _sign_of(base) != _NONNEGATIVE):
        return power(base, float(exponent)) if is_float else None
    if isinstance(base, Apply) and base.function.name == "square":
        return real_power(apply("abs", base.args[0]), 2 * exponent)  # which has a gradient at zero more often
    return apply("sqrt" if exponent == 0.5 else power_name(exponent), base)


def _sign_of(output: Node) -> int:
    signs: dict[Node, int] = {}
    for node in walk([output]):
        args = [signs[arg] for arg in node.args]
        match node:
            case Input():
                signs[node] = _ANY_SIGN
            case Constant():
                signs[node] = _least_sign(node.values)
            case Apply():
                signs[node] = _POSITIVE if node.function.positive else int(node.function.nonnegative)
            case Affine():
                parts = min(_least_sign(node.weight), *args), _least_sign(node.bias)
                signs[node] = min(parts) and max(parts)
            case Sum():
                signs[node] = min(args) and max(args)
            case _:
                signs[node] = min(args)
    return signs[output]


def _least_sign(values: Array) -> int:
    return _POSITIVE if (values > 0).all() else _NONNEGATIVE if (values >= 0).all() else _ANY_SIGN
