"""A graph as a list of operations on scalars, in which equal operations appear once."""

import math
from typing import NamedTuple, TypeAlias

from solvers.functions import FUNCTIONS
from solvers.graph import Affine, Apply, Concat, Constant, Graph, Node, Product, Select, Sum, walk

# A number, or an operation's result times an exact factor. The factor waits for a sum that can take it at no cost.
Scalar: TypeAlias = float | tuple[int, float]
_LARGEST_SPELLED_OUT = 24  # weights. A sum of terms keeps their intervals, which a matrix product does not.


class Instruction(NamedTuple):
    kind: str  # "enter", "number", "combine", "multiply", "dense", or a function's name
    args: tuple[int, ...]
    numbers: tuple[float, ...] = ()
    layer: int = -1  # for "dense", which of the listing's layers it is a row of


class Listing:
    def __init__(self, graph: Graph) -> None:
        self.operations: list[Instruction] = []
        self.depths: list[int] = []
        self.layers: list[tuple[Affine, tuple[int, ...], range]] = []  # each with its arguments and its results
        self._known: dict[object, int] = {}
        self._nonnegative: set[int] = set()
        values: dict[Node, list[Scalar]] = {
            graph.input: [(self._add(Instruction("enter", (), (i,))), 1.0) for i in range(graph.input.size)]
        }
        for node in walk([graph.output]):
            if node is not graph.input:
                values[node] = self._scalars(node, [values[arg] for arg in node.args])
        self.outputs = [self._plain(one) for one in values[graph.output]]

    def _scalars(self, node: Node, args: list[list[Scalar]]) -> list[Scalar]:
        match node:
            case Product():
                return list(map(self._product, *args))
            case Sum():
                return list(map(self._sum, *args))
            case Select():
                return [args[0][i] for i in node.indices.tolist()]
            case Constant():
                return list(node.values.tolist())
            case Apply():
                return [(self._apply(node.function.name, self._plain(one)), 1.0) for one in args[0]]
            case Concat():
                return [one for arg in args for one in arg]
            case Affine() if node.weight.size <= _LARGEST_SPELLED_OUT:
                return [self._row(*row, args[0]) for row in zip(node.weight.tolist(), node.bias.tolist(), strict=True)]
            case Affine():
                return self._dense(node, tuple(map(self._plain, args[0])))
        raise ValueError(f"no form is known for {node}")

    def _add(self, operation: Instruction, nonnegative: bool = False, depth: int | None = None) -> int:
        # Each step is an unknown of its own where its argument is zero, so steps are never shared.
        if operation.kind == "step" or (index := self._known.get(operation)) is None:
            index = self._known[operation] = len(self.operations)
            self.operations.append(operation)
            self.depths.append(1 + max([self.depths[arg] for arg in operation.args], default=0) + (depth or 0))
            if nonnegative:
                self._nonnegative.add(index)
        return index

    def _plain(self, value: Scalar) -> int:
        if not isinstance(value, tuple):
            return self._add(Instruction("number", (), (value,)), value >= 0)
        return value[0] if value[1] == 1 else self._combine(value, (value[0], 0.0), 0.0)

    def _combine(self, a: tuple[int, float], b: tuple[int, float], shift: float) -> int:
        nonnegative = min(a[1], b[1], shift) >= 0 and a[0] in self._nonnegative and b[0] in self._nonnegative
        return self._add(Instruction("combine", (a[0], b[0]), (a[1], b[1], shift)), nonnegative)

    def _sum(self, a: Scalar, b: Scalar) -> Scalar:
        if not isinstance(a, tuple):
            a, b = (b, a) if isinstance(b, tuple) else ((self._plain(a), 1.0), b)
        if isinstance(b, tuple):
            return self._combine(a, b, 0.0), 1.0
        return a if b == 0 else (self._combine(a, (a[0], 0.0), b), 1.0)

    def _product(self, a: Scalar, b: Scalar) -> Scalar:
        if not isinstance(a, tuple):
            a, b = (b, a) if isinstance(b, tuple) else ((self._plain(a), 1.0), b)
        if not _multiply_exactly(a[1], b[1] if isinstance(b, tuple) else b):
            a = self._plain(a), 1.0
        if not isinstance(b, tuple):
            return a[0], a[1] * b
        if a[0] == b[0]:
            return self._apply("square", a[0]), a[1] * b[1]
        nonnegative = a[0] in self._nonnegative and b[0] in self._nonnegative
        return self._add(Instruction("multiply", (min(a[0], b[0]), max(a[0], b[0]))), nonnegative), a[1] * b[1]

    def _apply(self, name: str, arg: int) -> int:
        floor = 0.0 if arg in self._nonnegative else -math.inf
        return self._add(Instruction(name, (arg,), (floor,)), FUNCTIONS[name].nonnegative)

    def _row(self, weights: list[float], bias: float, args: list[Scalar]) -> Scalar:
        total = self._product(args[0], weights[0])
        for arg, weight in zip(args[1:], weights[1:], strict=True):
            total = self._sum(total, self._product(arg, weight))
        return self._sum(total, bias)

    def _dense(self, node: Affine, args: tuple[int, ...]) -> list[Scalar]:
        key = id(node.weight), node.bias.tobytes(), args
        if key not in self._known:
            layer = self._known[key] = len(self.layers)
            depth, first = max(self.depths[arg] for arg in args), len(self.operations)
            for row in range(node.size):
                self._add(Instruction("dense", (), (row,), layer), depth=depth)
            self.layers.append((node, args, range(first, first + node.size)))
        return [(index, 1.0) for index in self.layers[self._known[key]][2]]


def _multiply_exactly(a: float, b: float) -> bool:
    return abs(a) == 1 or abs(b) == 1 or (a % 1 == 0 and b % 1 == 0 and abs(a * b) < 2.0**50)
