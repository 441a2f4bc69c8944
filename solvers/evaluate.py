"""Plain float64 evaluation of a graph on many points. Nothing here is rigorous."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from solvers.graph import Affine, Apply, Array, Concat, Constant, Graph, Input, Node, Product, Select, Sum, walk

_CHUNK_VALUES = 1 << 21


class Evaluator:
    """Maps points [count, inputs] to one array [count, size] for each output. Undefined values are NaN or infinite."""

    def __init__(self, outputs: Sequence[Node], single: bool = False) -> None:
        """With `single`, the result of each operation is rounded to float32."""
        self._outputs, self._single = list(outputs), single
        self._order = walk(outputs)
        self._chunk = max(16, _CHUNK_VALUES // sum(node.size for node in self._order))

    def __call__(self, points: ArrayLike) -> list[Array]:
        rows = np.atleast_2d(np.asarray(points, dtype=np.float64))
        parts = [self._run(rows[start : start + self._chunk]) for start in range(0, len(rows) or 1, self._chunk)]
        return [np.concatenate(columns) for columns in zip(*parts, strict=True)]

    def _run(self, points: Array) -> list[Array]:
        values: dict[Node, Array] = {}
        with np.errstate(all="ignore"):
            for node in self._order:
                values[node] = _value(node, [values[arg] for arg in node.args], points)
                if self._single:
                    values[node] = values[node].astype(np.float32).astype(np.float64)
        return [np.broadcast_to(values[node], (len(points), node.size)) for node in self._outputs]


def evaluate(graph: Graph, points: ArrayLike) -> Array:
    return Evaluator([graph.output])(points)[0]


def _value(node: Node, args: list[Array], points: Array) -> Array:
    match node:
        case Product():
            return args[0] * args[1]
        case Sum():
            return args[0] + args[1]
        case Affine():
            return args[0] @ node.weight.T + node.bias
        case Apply():
            return node.function.value(args[0])
        case Constant():
            return node.values[None]
        case Select():
            return args[0][:, node.indices]
        case Concat():
            return np.concatenate([arg if len(arg) == len(points) else arg.repeat(len(points), 0) for arg in args], 1)
        case Input() if points.shape[1] == node.size:
            return points
    raise ValueError(f"cannot evaluate {node} on points of shape {points.shape}")
