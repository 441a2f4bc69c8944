"""Identities of the reals between the graph's functions and plainer operators.

The exporter spells a function out where ONNX has no operator for it, or onnxruntime no float64 kernel. `tidy` finds
those spellings again, since one function has tighter bounds than its parts.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from adapters.formulas import sign
from solvers.graph import (
    Affine,
    Apply,
    Constant,
    Graph,
    Input,
    Node,
    Product,
    Select,
    Sum,
    affine,
    apply,
    constant,
    maximum,
    minimum,
    variable,
    walk,
)


def _softplus(z: Node) -> Node:
    return apply("relu", z) + apply("log", apply("exp", -apply("abs", z)) + 1.0)


def _sigmoid_slope(z: Node) -> Node:
    value = apply("sigmoid", z)
    return value * (1.0 - value)


def _erf_slope(z: Node) -> Node:
    return apply("exp", -apply("square", z)) / apply("sqrt", apply("atan", constant(1.0)))


SPELLINGS: dict[str, Callable[[Node], Node]] = {
    "tanh_slope": lambda z: 1.0 - apply("square", apply("tanh", z)),
    "sigmoid_slope": _sigmoid_slope,
    "erf_slope": _erf_slope,
    "softplus": _softplus,
    "elu": lambda z: apply("relu", z) + (apply("exp", -apply("relu", -z)) - 1.0),
    "cos": lambda z: apply("square", apply("sin", z * 0.5)) * -2.0 + 1.0,
}


def _refined_atan(z: Node) -> Node:
    """t + tan(atan z - t) for t = atan z. The second term is zero, and in floats it makes up for the error of t."""
    rough = apply("atan", z)
    sine, cosine = apply("sin", rough), SPELLINGS["cos"](rough)
    return rough + (z * cosine - sine) / (cosine + z * sine)


def _refined_erf(z: Node) -> Node:
    """s + (erf z - s), for a sum of sines s that is within 10⁻¹⁴ of erf z.

    The sum is the trapezoidal rule for erf z = (2 / π) ∫ exp(-t²) sin(2 t z) / t dt over t > 0. Adding and taking away
    2⁴⁰ changes no real number, and in floats it rounds the bracket, which holds only the error of erf z, to zero.
    """
    clipped, step = minimum(maximum(z, -6.0), 6.0), 0.25
    series = clipped * (2 * step / math.pi)
    for n in range(1, 25):
        series = apply("sin", clipped * (2 * n * step)) * (2 * math.exp(-((n * step) ** 2)) / (n * math.pi)) + series
    return ((apply("erf", z) - series) + 2.0**40) - 2.0**40 + series


# onnxruntime has these two in float32 only. Each spelling is the same real function, and reaches the accuracy of
# float64 though the one use of the function in it does not.
REFINEMENTS: dict[str, Callable[[Node], Node]] = {"atan": _refined_atan, "erf": _refined_erf}

_HOLE = variable(1)
_PATTERNS = [
    *((name, spelling(_HOLE)) for name, spelling in SPELLINGS.items()),
    ("step", (sign(_HOLE) + 1.0) * 0.5),
    ("softplus", apply("log", apply("exp", _HOLE) + 1.0)),
]
_SOFT_KINK = apply("softplus", -apply("abs", _HOLE))
_REFINED = [(name, spelling(_HOLE)) for name, spelling in REFINEMENTS.items()]


def tidy(graph: Graph) -> Graph:
    """The same real function with the same domain, in the shapes that are bounded best."""
    if any(isinstance(node, Apply) and node.function.name in REFINEMENTS for node in walk([graph.output])):
        graph = _rewritten(graph, _REFINED, lambda node: node)  # first, since other spellings hold these
    return _rewritten(graph, _PATTERNS, _plainer)


def _rewritten(graph: Graph, patterns: Sequence[tuple[str, Node]], otherwise: Callable[[Node], Node]) -> Graph:
    copies: dict[Node, Node] = {}
    for node in walk([graph.output]):
        args = tuple(copies[arg] for arg in node.args)
        copy = node if args == node.args else replace(node, args=args)
        # The original is matched, so that tidying a part of a spelling cannot hide the whole.
        named = _recognised(node, patterns)
        copies[node] = apply(named[0], copies[named[1]]) if named else otherwise(copy)
    return Graph(graph.input, copies[graph.output])


def _recognised(node: Node, patterns: Sequence[tuple[str, Node]]) -> tuple[str, Node] | None:
    for name, pattern in patterns:
        found: list[Node] = []
        if _matches(pattern, node, found) and len(set(found)) == 1:
            return name, found[0]
    return None


def _matches(pattern: Node, node: Node, found: list[Node]) -> bool:
    """Whether the node is the pattern, element by element. Appends to `found` what stands in each hole."""
    if isinstance(pattern, Input):
        found.append(node)
        return True
    if isinstance(pattern, Constant):
        return _is_all(node, pattern.values[0])
    if isinstance(node, Select) and _HOLE not in walk([pattern]):
        return _matches(pattern, node.args[0], found)  # a constant, broadcast
    if type(pattern) is not type(node) or getattr(pattern, "function", None) is not getattr(node, "function", None):
        return False
    start = len(found)
    for args in dict.fromkeys((node.args, node.args[::-1])):  # sums and products commute
        if all(_matches(part, arg, found) for part, arg in zip(pattern.args, args, strict=True)):
            return True
        del found[start:]
    return False


def _plainer(node: Node) -> Node:
    if isinstance(node, Sum | Product):
        for one, other in (node.args, node.args[::-1]):
            if _is_all(other, 0.0 if isinstance(node, Sum) else 1.0):
                return one
            if isinstance(node, Sum) and isinstance(one, Affine) and isinstance(other, Constant) and not one.bias.any():
                return affine(one.weight, one.args[0], other.values)
    if isinstance(node, Sum) and (smooth := _log_add_exp(*node.args)) is not None:
        return smooth
    if _applies(node, "square") and _applies(node.args[0], "sqrt") and _is_sum_of_squares(node.args[0].args[0]):
        return node.args[0].args[0]  # a squared norm, whose root has no gradient at zero
    if _applies(node, "sqrt") and _applies(node.args[0], "square"):
        return apply("abs", node.args[0].args[0])
    return node


def _log_add_exp(larger: Node, rest: Node) -> Node | None:
    """b + softplus(d), for (b + relu(d)) + softplus(-|d|), as JAX writes logaddexp. The two kinks cancel."""
    found: list[Node] = []
    *anchor, hinge = larger.args if isinstance(larger, Sum) else (larger,)
    if not (_applies(hinge, "relu") and _matches(_SOFT_KINK, rest, found)):
        return None
    if not any(_is_same(one, found[0], 2) for one in (hinge.args[0], -hinge.args[0])):
        return None
    smooth = apply("softplus", hinge.args[0])
    return anchor[0] + smooth if anchor else smooth


def _is_same(one: Node, two: Node, depth: int) -> bool:
    """Whether two nodes are the same sums and products of the same nodes."""
    if isinstance(one, Constant) and isinstance(two, Constant):
        return bool((one.values == two.values).all())
    if one is two or not depth or type(one) is not type(two) or not isinstance(one, Sum | Product):
        return one is two
    return all(_is_same(left, right, depth - 1) for left, right in zip(one.args, two.args, strict=True))


def _is_all(node: Node, value: float) -> bool:
    return isinstance(node, Constant) and bool((node.values == value).all())


def _applies(node: Node, name: str) -> bool:
    return isinstance(node, Apply) and node.function.name == name


def _is_sum_of_squares(node: Node) -> bool:
    if isinstance(node, Affine) and node.weight.min() >= 0 and node.bias.min() >= 0:
        node = node.args[0]
    return _applies(node, "square")
