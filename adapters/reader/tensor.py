"""Symbolic tensors.

Every element of every graph node has a number, and a tensor of reals is an array of those numbers. So the shape and
index operators are plain numpy, and nodes are made only for arithmetic.

A negative number marks an element that is no function of the state: it belongs to another row of the batch or to a
dummy input, or came out of an operator with no bounds. That is an error only if it reaches the output.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from adapters import limits
from adapters.reader.exact import folded
from adapters.reader.files import FLOATS, LAYOUTS
from adapters.request import ReadRequest
from solvers import graph
from solvers.evaluate import Evaluator
from solvers.graph import Array, Constant, Node

Ids: TypeAlias = NDArray[np.int64]
Operand: TypeAlias = "Tensor | ArrayLike"
Value: TypeAlias = "Tensor | np.ndarray"  # integers and booleans that are known when reading are plain arrays


class ReaderTape:
    """Numbers the elements of the nodes that one reading makes."""

    def __init__(self, request: ReadRequest) -> None:
        self._request = request
        self.contests: dict[int, Ids] = {}  # for each index that ArgMax gave, the steps that decide it
        self.guards: list[Node] = []  # scalars that must be defined for the reading to hold
        self._nodes: list[Node] = []
        self._starts = np.zeros(limits.GRAPH_NODES + 1, np.int64)
        self._positions: dict[Node, int] = {}
        self._gathered: dict[bytes, Node] = {}
        self._reasons: list[str] = []
        self._spent = self._computed = 0

    def typical(self, node: Node) -> Array:
        """The node's values at the sample points, a row for each."""
        size = next((one.size for one in graph.walk([node]) if isinstance(one, graph.Input)), 1)
        return Evaluator([node])(self._request.samples(size))[0]

    def steps(self) -> list[Node]:
        """Every comparison that was read, whether or not the output still depends on it."""
        return [node for node in graph.walk(self._nodes) if graph.is_step(node)]

    def spend(self, values: int) -> None:
        self._request.check_time()
        self._spent += values
        limits.at_most(self._spent, limits.TOTAL_VALUES, "stored and computed values")

    def record(self, node: Node) -> Ids:
        if node not in self._positions:
            position = self._positions[node] = len(self._nodes)
            limits.at_most(position + 1, limits.GRAPH_NODES, "graph nodes")
            self._computed += 0 if isinstance(node, Constant) else node.size
            limits.at_most(self._computed, limits.GRAPH_VALUES, "values computed for one point")
            self._nodes.append(node)
            self._starts[position + 1] = self._starts[position] + node.size
        return self._starts[self._positions[node]] + np.arange(node.size)

    def tensor(self, operand: Operand) -> Tensor:
        if isinstance(operand, Tensor):
            return operand
        values = np.asarray(operand)
        if values.dtype.kind in "iu" and values.size and max(int(values.max()), -int(values.min())) > 2**53:
            raise ValueError("an integer is too large to be used as a float")
        return Tensor(self, self.record(graph.constant(values)).reshape(values.shape))

    def unbounded(self, shape: Sequence[int], reason: str) -> Tensor:
        self._reasons.append(reason)
        return Tensor(self, np.full(limits.allowed_shape(shape), -len(self._reasons), np.int64))

    def reason(self, mark: int) -> str:
        return self._reasons[-mark - 1]

    def node(self, ids: Ids) -> Node:
        """The elements as one node; the same node each time, so that x * x is seen to be a square."""
        flat = ids.ravel()
        first, last = self._owners(np.array([flat.min(), flat.max()]))
        if first == last and isinstance(self._nodes[first], Constant):
            return self._part(first, flat)
        limits.at_most(flat.size, limits.GRAPH_VALUES, "values computed for one point")
        key = flat.tobytes()
        if key not in self._gathered:
            self._gathered[key] = self._assemble(flat)
        return self._gathered[key]

    def _owners(self, ids: Ids) -> NDArray[np.intp]:
        return np.searchsorted(self._starts[: len(self._nodes)], ids, side="right") - 1

    def _part(self, owner: int, ids: Ids) -> Node:
        return graph.select(self._nodes[owner], ids - self._starts[owner])

    def _assemble(self, ids: Ids) -> Node:
        owners = self._owners(ids)
        order = np.argsort(owners, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(owners[order])) + 1)
        groups.sort(key=lambda group: group[0])  # so that a plain concatenation needs no selection after it
        parts = [self._part(owners[group[0]], ids[group]) for group in groups]
        known = [part.values for part in parts if isinstance(part, Constant)]
        whole = graph.constant(np.concatenate(known)) if len(known) == len(parts) else graph.concat(parts)
        return graph.select(whole, np.argsort(np.concatenate(groups)))

    def map(self, build: Callable[..., Node], *operands: Operand) -> Tensor:
        """An elementwise operation, with broadcasting. `build` takes a node for each operand, all of one size."""
        arrays = [self.tensor(operand).ids for operand in operands]
        shape = limits.allowed_shape(np.broadcast_shapes(*(ids.shape for ids in arrays)))
        columns = np.stack([np.broadcast_to(ids, shape).ravel() for ids in arrays])
        result = columns.min(axis=0)
        usable = result >= 0
        if usable.any():
            nodes = [self.node(column[usable]) for column in columns]
            built = build(*nodes)
            result[usable] = self.record(folded(built) if all(isinstance(n, Constant) for n in nodes) else built)
        return Tensor(self, result.reshape(shape))


@dataclass(frozen=True, eq=False)
class Tensor:
    tape: ReaderTape
    ids: Ids
    element_type: int = 0  # the interpreter sets it on each operator's results
    span: tuple[int, int] | None = None  # the least and the greatest value, if it holds whole numbers

    __array_ufunc__ = None  # so that `array * tensor` comes here

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ids.shape

    def known(self) -> Array | None:
        """The values, if they are stored ones or follow from those with no rounding."""
        if not self.ids.size:
            return np.zeros(self.shape)
        node = self.tape.node(self.ids) if self.ids.min() >= 0 else None
        return node.values.reshape(self.shape) if isinstance(node, Constant) else None

    def usable(self) -> Node | None:
        """The elements that are functions of the state, as one node."""
        ids = self.ids[self.ids >= 0]
        return self.tape.node(ids) if ids.size else None

    def moved(self, move: Callable[[Ids], ArrayLike]) -> Tensor:
        return Tensor(self.tape, np.asarray(move(self.ids)))

    def apply(self, name: str) -> Tensor:
        return self.tape.map(lambda z: graph.apply(name, z), self)

    def __add__(self, other: Operand) -> Tensor:
        return self.tape.map(operator.add, self, other)

    def __mul__(self, other: Operand) -> Tensor:
        return self.tape.map(operator.mul, self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Tensor:
        return self.tape.map(operator.neg, self)

    def __sub__(self, other: Operand) -> Tensor:
        return self + -self.tape.tensor(other)

    def __truediv__(self, other: Operand) -> Tensor:
        return self * self.tape.tensor(other).apply("reciprocal")


_WHOLE_TYPES = {np.dtype(layout): kind for kind, (layout, _) in LAYOUTS.items() if kind not in FLOATS}


def element_type(value: Value | list[Value]) -> int:
    """ONNX's number for the type of a tensor, or of those in a sequence."""
    if isinstance(value, list):
        return element_type(value[0])
    return value.element_type if isinstance(value, Tensor) else _WHOLE_TYPES[value.dtype]


def rearranged(move: Callable[..., ArrayLike], *values: Value) -> Value:
    """Applies a numpy function that only moves elements about."""
    tape = next((value.tape for value in values if isinstance(value, Tensor)), None)
    if tape is None:
        return np.asarray(move(*values))
    return Tensor(tape, np.asarray(move(*(tape.tensor(value).ids for value in values))))
