"""f(x + δ) - f(x) as a graph in which every term has δ as a factor.

Bounds on f(x + δ) and on f(x) each err by an amount that does not shrink with δ, so for a small δ their difference
needs very small boxes. In this form the error shrinks with δ. Each rule below is an identity of the reals, or else the
mean value theorem.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from solvers.graph import Affine, Apply, Concat, Node, Product, Select, Sum, apply, concat, is_step, select, walk
from solvers.unknowns import any_share

# Each gives f(a + d) - f(a) from a, d and y = f(a).
_IDENTITIES: dict[str, Callable[[Node, Node, Node], Node]] = {
    "square": lambda a, d, y: d * (a * 2.0 + d),
    "tanh": lambda a, d, y: apply("tanh", d) * (1.0 - y * apply("tanh", a + d)),
    "sigmoid": lambda a, d, y: apply("tanh", d * 0.5) * (y + apply("sigmoid", a + d) * (1.0 - y * 2.0)),
    "sin": lambda a, d, y: apply("sin", d * 0.5) * apply("cos", a + d * 0.5) * 2.0,
    "cos": lambda a, d, y: apply("sin", d * 0.5) * apply("sin", a + d * 0.5) * -2.0,
    "exp": lambda a, d, y: y * (apply("exp", d) - 1.0),
    "log": lambda a, d, y: apply("log", d / a + 1.0),
    "reciprocal": lambda a, d, y: -(d * y) / (a + d),
}
# These are Lipschitz on all the reals, so they change by d times a generalised slope somewhere between a and a + d.
_BY_MEAN_VALUE = ("relu", "abs", "elu", "softplus", "atan", "erf", "erf_slope", "tanh_slope", "sigmoid_slope")


def difference(output: Node, moves: Mapping[Node, Node]) -> Node:
    """How much `output` changes when each of these nodes moves by that much. One of its values is the true change.

    Where `output` is defined, this is defined only if `output` is so after the move as well.
    """
    changes = dict(moves)
    curved = set[Node]()  # the nodes that are not affine in those that move
    for node in walk([output]):
        if node in moves:
            continue
        moving = [arg in changes for arg in node.args]
        if not curved.isdisjoint(node.args) or (isinstance(node, Apply | Product) and all(moving)):
            curved.add(node)
        if is_step(node):  # even one of a constant stands for a new unknown at the new point
            (arg,) = node.args
            changes[node] = apply("step", arg + changes[arg] if arg in changes else arg) - node
        elif any(moving):
            changes[node] = _change(node, changes, curved)
    return changes.get(output) or output * 0.0


def is_exact(output: Node) -> bool:
    """Whether `difference` gives one value for this graph. If not, it is wide where the move is large."""
    return not any(isinstance(node, Apply) and node.function.name in _BY_MEAN_VALUE for node in walk([output]))


def _change(node: Node, changes: Mapping[Node, Node], curved: set[Node]) -> Node:
    moved = [changes.get(arg) for arg in node.args]
    match node, moved:
        case Sum(), [Node() as left, Node() as right]:
            return left + right
        case Sum(), [Node() as only, None] | [None, Node() as only]:
            return only
        case Product(), [Node() as left, Node() as right]:
            return left * (node.args[1] + right) + node.args[0] * right
        case Product(), [Node() as left, None]:
            return left * node.args[1]
        case Product(), [None, Node() as right]:
            return node.args[0] * right
        case Affine(), [Node() as only]:
            return replace(node, args=(only,), bias=np.zeros(node.size))
        case Select(), [Node() as only]:
            return select(only, node.indices)
        case Concat(), _:
            return concat(changes.get(arg) or np.zeros(arg.size) for arg in node.args)
        case Apply(), [Node() as only]:
            return _of_function(node, only, node.args[0] in curved)
    raise ValueError(f"no difference is known for {node}")


def _of_function(node: Apply, move: Node, curved: bool) -> Node:
    name, (arg,) = node.function.name, node.args
    if name in _IDENTITIES:
        return _IDENTITIES[name](arg, move, node)
    if name in _BY_MEAN_VALUE:
        between = arg + move * any_share(node.size)
        return move * node.function.derivative(between, apply(name, between))
    after = apply(name, arg + move)
    # This quotient is undefined where both roots are zero, as the root of a sum of squares is at rest.
    return move / (node + after) if name == "sqrt" and not curved else after - node
