"""Finds the shallow layers of a graph, and replaces them with nodes that a `Ridge` supplies."""

from collections.abc import Sequence
from dataclasses import dataclass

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
from solvers.taylor.ridge import Layer, Ridge, flush

_FEWEST_NEURONS = 8
_FARTHEST = 1e9  # beyond this, powers of the half-widths could magnify an underflow


@dataclass(frozen=True, eq=False)
class Shallow:
    """An affine map of a smooth function of an affine map of the coordinates."""

    node: Affine
    activation: Apply
    factors: Array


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
    for shallow in find_shallow(outputs, y) if order and reach.max() < _FARTHEST else []:
        node, (layer, sizes) = shallow.node, _layer(shallow.activation, y, reach)
        mixing = _as_gradient(node.weight, layer.weight) if node.size > 1 and np.isfinite(sizes).all() else None
        if mixing is None:
            leaf = variable(node.size)
            ridges[leaf] = Ridge(layer, node.weight * shallow.factors, False, space, order)
            replacements[node] = leaf + node.bias if node.bias.any() else leaf
        else:
            leaf = variable(y.size)
            ridges[leaf] = Ridge(layer, shallow.factors[None], True, space, order)
            missed = _mismatch(node.weight, mixing, layer.weight) @ (np.abs(shallow.factors) * sizes) * UP + TINY
            unknown = apply("step", constant(0.0)) - 0.5  # anything in [-½, ½]
            replacements[node] = affine(np.column_stack([mixing, 2 * missed]), concat([leaf, unknown]), node.bias)
    return substitute(outputs, replacements), ridges


def _layer(activation: Apply, y: Input, reach: Array) -> tuple[Layer, Array]:
    """The layer, and a bound on each neuron's size.

    Both are read off first-order Taylor models on a box about zero, whose sides are powers of two.
    """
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
    ((low, high),) = intervals([activation], y)(-half[None], half[None])
    return Layer(activation.function, weight, terms[:, 0], doubt), np.maximum(-low[0], high[0])


def _as_gradient(weight: Array, first: Array) -> Array | None:
    """A small matrix C with weight ≈ C firstᵀ, as when the node is the gradient of a shallow network."""
    if not (np.isfinite(first).all() and np.isfinite(weight).all()):
        return None
    mixing = np.asarray(np.linalg.lstsq(first, weight.T)[0].T, dtype=np.float64)
    return mixing if (np.abs(weight - mixing @ first.T) <= 1e-13 * np.abs(weight).max(axis=0)).all() else None


def _mismatch(weight: Array, mixing: Array, first: Array) -> Array:
    """At least |weight - C firstᵀ|."""
    rounding = (np.abs(mixing) @ np.abs(first.T)) * (first.shape[1] + 2) * ULP
    return np.asarray((np.abs(weight - mixing @ first.T) + rounding) * UP + TINY)
