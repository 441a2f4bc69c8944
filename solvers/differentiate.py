"""Differentiation, from a graph to a graph.

At a kink the derivative holds `step`, which stands for every value in [0, 1] at zero. By Clarke's chain rule the
result then contains the whole generalised gradient.
"""

from collections.abc import Iterator

import numpy as np

from solvers.graph import (
    Affine,
    Apply,
    Concat,
    Constant,
    Node,
    Product,
    Select,
    Sum,
    affine,
    concat,
    constant,
    select,
    walk,
)


def gradient(output: Node, wrt: Node) -> Node:
    """The gradient of a scalar with respect to any node beneath it."""
    if output.size != 1:
        raise ValueError(f"a gradient needs a scalar, not {output.size} values")
    return pullback(output, wrt, constant(1.0))


def jacobian(output: Node, wrt: Node) -> Node:
    """The Jacobian, row after row: entry i * wrt.size + j is ∂output[i] / ∂wrt[j]."""
    return concat(pullback(output, wrt, constant(row)) for row in np.eye(output.size))


def pullback(output: Node, wrt: Node, weights: Node) -> Node:
    """(∂output / ∂wrt)ᵀ weights."""
    order = walk([output])
    varying = dependants(order, wrt)
    adjoints = {output: weights}
    for node in reversed(order):
        if node is wrt or node not in varying or node not in adjoints:
            continue
        for arg, part in _parts(node, adjoints[node], varying):
            adjoints[arg] = _add(adjoints[arg], part) if arg in adjoints else part
    return adjoints.get(wrt) or constant(np.zeros(wrt.size))


def dependants(order: list[Node], source: Node) -> set[Node]:
    """The source, and the nodes of a walk that depend on it."""
    found = {source}
    for node in order:
        if not found.isdisjoint(node.args):
            found.add(node)
    return found


def _parts(node: Node, adjoint: Node, varying: set[Node]) -> Iterator[tuple[Node, Node]]:
    if isinstance(adjoint, Constant) and not adjoint.values.any():
        return
    match node:
        case Sum():
            yield from ((arg, adjoint) for arg in node.args if arg in varying)
        case Product():
            left, right = node.args
            yield from ((one, _times(adjoint, two)) for one, two in ((left, right), (right, left)) if one in varying)
        case Affine():
            yield node.args[0], _transposed(node, adjoint)
        case Apply():
            yield node.args[0], _times(adjoint, node.function.derivative(node.args[0], node))
        case Select():
            yield node.args[0], _scattered(node, adjoint)
        case Concat():
            ends = np.cumsum([arg.size for arg in node.args])
            pieces = zip(node.args, ends, strict=True)
            yield from ((arg, adjoint[end - arg.size : end]) for arg, end in pieces if arg in varying)


def _is_ones(node: Node) -> bool:
    return isinstance(node, Constant) and bool((node.values == 1).all())


def _times(left: Node, right: Node) -> Node:
    return right if _is_ones(left) else left if _is_ones(right) else left * right


def _add(left: Node, right: Node) -> Node:
    if (
        isinstance(left, Constant)
        and isinstance(right, Constant)
        and not np.any((left.values != 0) & (right.values != 0))
    ):
        return constant(left.values + right.values)  # exact: one of each pair is zero
    return left + right


def _transposed(node: Affine, adjoint: Node) -> Node:
    if isinstance(adjoint, Constant) and adjoint.values[adjoint.values != 0].tolist() == [1.0]:
        return constant(node.weight[np.flatnonzero(adjoint.values)[0]])  # exact: it picks one row
    if node.size == 1 and (node.weight == 1).all():
        return select(adjoint, np.zeros(node.args[0].size))
    return affine(node.weight.T, adjoint)


def _scattered(node: Select, adjoint: Node) -> Node:
    size = node.args[0].size
    if len(set(node.indices.tolist())) < node.size:
        return affine(np.arange(size)[:, None] == node.indices, adjoint)
    source = np.full(size, node.size)
    source[node.indices] = np.arange(node.size)
    padded = constant([*adjoint.values, 0.0]) if isinstance(adjoint, Constant) else concat([adjoint, 0.0])
    return select(padded, source)
