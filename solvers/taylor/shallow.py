"""Finds the shallow layers of a graph, and replaces them with nodes that a `Ridge` supplies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from solvers.graph import (
    Affine,
    Apply,
    Array,
    Input,
    Node,
    Product,
    affine,
    apply,
    concat,
    constant,
    substitute,
    variable,
    walk,
)
from solvers.native.kernel import ROW_BYTES
from solvers.native.lanes import WIDTH
from solvers.native.rounding import TINY, ULP, UP
from solvers.taylor.enclosure import intervals
from solvers.taylor.kernels.model import ERROR, TERMS, Space
from solvers.taylor.program import Program, scaled
from solvers.taylor.ridge import Ridge, RidgeLayer, flush

_FEWEST_NEURONS = 8
_FARTHEST = 1e9  # beyond this, powers of the half-widths could magnify an underflow


@dataclass(frozen=True, eq=False)
class Shallow:
    """An affine map of a smooth function of an affine map of the coordinates."""

    node: Affine
    activation: Apply
    factors: Array

    def is_integral_of(self, other: "Shallow") -> bool:
        """Whether this is Σ s F(z), and the other is built on s F'(z)."""
        z = self.activation.args[0]
        slope = self.activation.function.derivative(z, self.activation)
        same = isinstance(slope, Apply) and slope.function is other.activation.function
        weights = self.node.weight * self.factors
        return same and slope.args == other.activation.args and np.array_equal(weights, other.factors[None])


def find_shallow(outputs: Sequence[Node], y: Input) -> list[Shallow]:
    degrees: dict[Node, int] = {}
    found = []
    for node in walk(outputs):
        below = [degrees[arg] for arg in node.args]
        degree = sum(below) if isinstance(node, Product) else max(below, default=int(node is y))
        degrees[node] = min(2, degree * (2 if isinstance(node, Apply) else 1))
        if isinstance(node, Affine) and node.size <= y.size:
            inner, factors = scaled(node.args[0])
            wide = inner.size >= max(_FEWEST_NEURONS, 2 * node.size)
            if wide and isinstance(inner, Apply) and inner.function.smooth and degrees[inner.args[0]] == 1:
                found.append(Shallow(node, inner, factors))
    return found


def replace_shallow(
    outputs: Sequence[Node], y: Input, reach: Array, space: Space, order: int
) -> tuple[list[Node], dict[Node, Ridge]]:
    """Equal outputs for |y| ≤ reach, and the ridges that supply their new leaves."""
    ridges: dict[Node, Ridge] = {}
    replacements: dict[Node, Node] = {}
    found = find_shallow(outputs, y) if order and reach.max() < _FARTHEST else []
    for shallow in sorted(found, key=lambda one: -one.node.size):  # gradients first: they may bring the value along
        if shallow.node in replacements:
            continue
        node, layer = shallow.node, _layer(shallow.activation, y, reach)
        gradient = _as_gradient(shallow, layer, y, reach) if node.size > 1 else None
        if gradient is None:
            ridge = Ridge(layer, node.weight * shallow.factors, False, space, order)
            leaf = variable(ridge.outputs)
            replacements[node] = _plus_bias(leaf, node)
        else:
            value = next((one for one in found if one.is_integral_of(shallow)), None)
            layer = replace(layer, integral=value.activation.function) if value else layer
            ridge = Ridge(layer, shallow.factors[None], True, space, order)
            leaf = variable(ridge.outputs)
            # Each output misses the gradient by a different sum over neurons, so each has its own unknown in [-½, ½].
            unknowns = apply("step", constant(np.zeros(node.size))) - 0.5
            replacements[node] = affine(gradient, concat([leaf[: y.size], unknowns]), node.bias)
            if value:  # it shares sums with the gradient, but has a record and an error of its own
                replacements[value.node] = _plus_bias(leaf[-1], value.node)
        ridges[leaf] = ridge
    return substitute(outputs, replacements), ridges


def _plus_bias(leaf: Node, node: Affine) -> Node:
    return leaf + node.bias if node.bias.any() else leaf


def _layer(activation: Apply, y: Input, reach: Array) -> RidgeLayer:
    """Reads the affine map off its first-order Taylor model, on a box about zero whose sides are powers of two."""
    n = y.size
    half = np.exp2(np.ceil(np.log2(np.maximum(reach, 1e-9))) + 1)
    program = Program(Space(n, 1), y)
    rows = program.records(activation.args[0]).offsets // ROW_BYTES
    workspace = program.workspace()
    program.routine.run(workspace, np.repeat(np.concatenate([np.zeros(n), half])[:, None], WIDTH, axis=1))
    terms = workspace[rows[:, None] + TERMS + np.arange(n + 1), 0]
    weight, flushed = flush(terms[:, 1:] / half, half)
    rounding = np.abs(terms).sum(axis=1) * (n + 2) * ULP
    doubt = (workspace[rows + ERROR, 0] + flushed + rounding) * UP + TINY
    return RidgeLayer(activation.function, weight, terms[:, 0], doubt)


def _as_gradient(shallow: Shallow, layer: RidgeLayer, y: Input, reach: Array) -> Array | None:
    """If the node's weight is nearly C Wᵀ for the layer's W: the small matrix C, and a diagonal one for the difference.

    That diagonal is at least 2 |weight - C Wᵀ| |factors f|.
    """
    weight, first = shallow.node.weight, layer.weight.T
    ((low, high),) = intervals([shallow.activation], y)(-reach[None], reach[None])
    if not all(np.isfinite(array).all() for array in (weight, first, low, high)):
        return None
    mixing = np.linalg.lstsq(first.T, weight.T)[0].T
    difference = np.abs(weight - mixing @ first)
    if not (difference <= 1e-13 * np.abs(weight).max(axis=0)).all():
        return None
    difference += np.abs(mixing) @ np.abs(first) * (y.size + 2) * ULP + TINY
    missed = difference @ (np.abs(shallow.factors) * np.maximum(-low[0], high[0]) + TINY) * UP
    return np.hstack([mixing, np.diag(2 * missed)])
