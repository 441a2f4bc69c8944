"""Any graph as a trainable network: its weights as one vector, and derivatives with respect to them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from certify.synthesis.marquardt import Layer
from solvers.differentiate import dependants, gradient
from solvers.evaluate import Evaluator
from solvers.functions.base import Function
from solvers.graph import Affine, Apply, Array, Concat, Constant, Graph, Node, Product, Select, Sum, variable, walk

MOST_WEIGHTS = 700  # a step costs the square of this for each point, so the largest layers of a big model stay fixed
_LAST_LAYER = 4000  # which is trained even when it is larger than that
_STRUCTURAL = (0.0, 0.5, 1.0)  # sums, signs and selections are written with these, and nobody learned them

Pair = tuple[Array, Array]  # a node's values, and their derivatives along each point's direction


@dataclass(frozen=True)
class _Slot:
    node: Node
    field: str
    span: slice


class Network:
    def __init__(self, graph: Graph) -> None:
        self._source, self._order = graph, walk([graph.output])
        self._slots: dict[Node, list[_Slot]] = {}
        self.layers: list[Layer] = []
        arrays, self.size = [np.zeros(0)], 0
        for node, field in _learned(graph, self._order):
            array = getattr(node, field).ravel()
            if self.size + array.size <= (MOST_WEIGHTS if self.size else _LAST_LAYER):
                self._slots.setdefault(node, []).append(_Slot(node, field, slice(self.size, self.size + array.size)))
                self.layers.append(Layer(array.size, last=node.size == graph.output.size))
                arrays.append(array)
                self.size += array.size
        self.weights = np.concatenate(arrays)

    def graph(self, weights: Array) -> Graph:
        return Graph(self._source.input, self._copies(weights)[self._source.output])

    def _copies(self, weights: Array) -> dict[Node, Node]:
        copies: dict[Node, Node] = {}
        for node in self._order:
            changes: dict[str, Any] = {
                slot.field: weights[slot.span].reshape(getattr(node, slot.field).shape).copy()
                for slot in self._slots.get(node, ())
            }
            args = tuple(copies[arg] for arg in node.args)
            copies[node] = replace(node, args=args, **changes) if changes or args != node.args else node
        return copies

    def jacobian(self, weights: Array, points: Array, mix: Array, directions: Array | None = None) -> Array:
        """A row for each point: the derivative of mix · y + directions · ∇y with respect to the weights.

        A tangent is carried forward with the values, and the adjoints of both are carried back.
        """
        rows = np.zeros((len(points), self.size))
        if not rows.size:
            return rows
        copies = self._copies(weights)
        tape: dict[Node, Pair] = {self._source.input: (points, 0 * points if directions is None else directions)}
        for node in copies.values():
            if node not in tape:
                tape[node] = _forward(node, [tape[arg] for arg in node.args], len(points))
        adjoints = {copies[self._source.output]: (mix, np.full(mix.shape, float(directions is not None)))}
        for original, node in reversed(copies.items()):
            adjoint, args = adjoints.pop(node), [tape[arg] for arg in node.args]
            for slot in self._slots.get(original, ()):
                rows[:, slot.span] = _outer(adjoint, args[0]) if slot.field == "weight" else adjoint[0]
            for arg, part in zip(node.args, _backward(node, adjoint, args), strict=True):
                before = adjoints.get(arg)
                adjoints[arg] = part if before is None else (before[0] + part[0], before[1] + part[1])
        return np.nan_to_num(rows, copy=False, posinf=0.0, neginf=0.0)


def _learned(graph: Graph, order: list[Node]) -> Iterator[tuple[Node, str]]:
    """The arrays that look learned, from the output back. A clip or a scale after the last layer is a limit."""
    varying = dependants(order, graph.input)
    layers = [node for node in order if isinstance(node, Affine) and node in varying and _looks_learned(node.weight)]
    for layer in reversed(layers):
        yield from ((layer, "weight"), (layer, "bias"))
    users = (node for node in walk(layers or [graph.output]) if isinstance(node, Sum | Product) and node in varying)
    for node in dict.fromkeys(arg for user in users for arg in user.args):
        if isinstance(node, Constant) and node.values.any() and _looks_learned(node.values):
            clipped = any(isinstance(one, Apply) and not one.function.smooth for one in order)
            if np.ptp(node.values) > 0 if layers else not clipped:
                yield node, "values"


def _looks_learned(array: Array) -> bool:
    return not array.any() or not np.isin(np.abs(array), _STRUCTURAL).all()


@cache
def _derivatives(function: Function) -> Evaluator:
    z = variable(1)
    slope = gradient(Apply(1, (z,), function), z)
    return Evaluator([slope, gradient(slope, z)])


def _slope_and_bend(node: Apply, z: Array) -> list[Array]:
    return [part.reshape(z.shape) for part in _derivatives(node.function)(z.reshape(-1, 1))]


def _forward(node: Node, args: list[Pair], count: int) -> Pair:
    match node, args:
        case Constant(values=values), _:
            return np.broadcast_to(values, (count, node.size)), np.zeros((count, node.size))
        case Affine(weight=weight, bias=bias), [(a, da)]:
            return a @ weight.T + bias, da @ weight.T
        case Apply() as applied, [(a, da)]:
            return applied.function.value(a), _slope_and_bend(applied, a)[0] * da
        case Sum(), [(a, da), (b, db)]:
            return a + b, da + db
        case Product(), [(a, da), (b, db)]:
            return a * b, a * db + da * b
        case Select(indices=indices), [(a, da)]:
            return a[:, indices], da[:, indices]
    return np.hstack([a for a, _ in args]), np.hstack([da for _, da in args])


def _backward(node: Node, adjoint: Pair, args: list[Pair]) -> list[Pair]:
    of_value, of_tangent = adjoint
    match node:
        case Affine():
            return [(of_value @ node.weight, of_tangent @ node.weight)]
        case Apply():
            slope, bend = _slope_and_bend(node, args[0][0])
            return [(of_value * slope + of_tangent * bend * args[0][1], of_tangent * slope)]
        case Sum():
            return [adjoint, adjoint]
        case Product():
            return [(of_value * other + of_tangent * tangent, of_tangent * other) for other, tangent in args[::-1]]
        case Select():
            scatter = (node.indices[:, None] == np.arange(node.args[0].size)).astype(float)
            return [(of_value @ scatter, of_tangent @ scatter)]
        case Concat():
            cuts = np.cumsum([arg.size for arg in node.args])[:-1]
            return list(zip(np.hsplit(of_value, cuts), np.hsplit(of_tangent, cuts), strict=True))
    return []


def _outer(adjoint: Pair, arg: Pair) -> Array:
    return np.asarray(np.stack(adjoint, axis=2) @ np.stack(arg, axis=1)).reshape(len(arg[0]), -1)
