"""The graph that models, plants and controllers all become.

Every node is a vector of reals. Every stored number stands for that exact float, and every operation is that of
the reals, so nothing here folds constants: in floats, (a + 1e18) - 1e18 is not a.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from solvers.functions import FUNCTIONS
from solvers.functions.base import Array as Array
from solvers.functions.base import Function

Operand: TypeAlias = "Node | ArrayLike"


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A vector-valued expression. Nodes compare by identity; build them with the operators and functions below."""

    size: int
    args: tuple[Node, ...]

    __array_ufunc__ = None  # so that `array * node` comes here

    def __add__(self, other: Operand) -> Node:
        left, right = _same_size(self, other)
        return Sum(left.size, (left, right))

    def __mul__(self, other: Operand) -> Node:
        left, right = _same_size(self, other)
        return apply("square", left) if left is right else Product(left.size, (left, right))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Node:
        return constant(-self.values) if isinstance(self, Constant) else self * -1.0

    def __sub__(self, other: Operand) -> Node:
        return self + -as_node(other)

    def __rsub__(self, other: Operand) -> Node:
        return -self + other

    def __truediv__(self, other: Operand) -> Node:
        return self * apply("reciprocal", as_node(other))

    def __rtruediv__(self, other: Operand) -> Node:
        return as_node(other) / self

    def apply(self, name: str) -> Node:
        return apply(name, self)

    def __getitem__(self, key: Any) -> Node:
        return select(self, np.arange(self.size)[key])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.size})"


@dataclass(frozen=True, eq=False, repr=False)
class Input(Node):
    """The free variables."""


@dataclass(frozen=True, eq=False, repr=False)
class Constant(Node):
    values: Array


@dataclass(frozen=True, eq=False, repr=False)
class Affine(Node):
    """weight @ args[0] + bias."""

    weight: Array
    bias: Array


@dataclass(frozen=True, eq=False, repr=False)
class Sum(Node):
    """args[0] + args[1], of one size."""


@dataclass(frozen=True, eq=False, repr=False)
class Product(Node):
    """args[0] * args[1], element by element."""


@dataclass(frozen=True, eq=False, repr=False)
class Apply(Node):
    """function(args[0]), element by element."""

    function: Function


@dataclass(frozen=True, eq=False, repr=False)
class Select(Node):
    """args[0][indices]; an index may repeat."""

    indices: NDArray[np.intp]


@dataclass(frozen=True, eq=False, repr=False)
class Concat(Node):
    """The args, end to end."""


@dataclass(frozen=True, eq=False)
class Graph:
    """A function from one vector to another."""

    input: Input
    output: Node

    def __call__(self, argument: Node) -> Node:
        if argument.size != self.input.size:
            raise ValueError(f"the graph takes {self.input.size} values, not {argument.size}")
        return independent_copy([self.output], {self.input: argument})[0]

    def __reduce__(self) -> tuple[Any, ...]:
        return _graph_from_rows, (flatten([self.input, self.output]),)


def variable(size: int) -> Input:
    return Input(size, ())


def constant(values: ArrayLike) -> Constant:
    flat = np.array(values, dtype=np.float64).ravel()
    return Constant(flat.size, (), flat)


def as_node(operand: Operand) -> Node:
    return operand if isinstance(operand, Node) else constant(operand)


def affine(weight: ArrayLike, arg: Node, bias: ArrayLike = 0.0) -> Node:
    matrix = np.array(weight, dtype=np.float64, order="C", ndmin=2)
    if matrix.shape[1:] != (arg.size,):
        raise ValueError(f"a matrix of shape {matrix.shape} cannot multiply {arg.size} values")
    return Affine(len(matrix), (arg,), matrix, np.broadcast_to(np.asarray(bias, np.float64), len(matrix)).copy())


def apply(name: str, arg: Node) -> Node:
    return Apply(arg.size, (arg,), FUNCTIONS[name])


def select(arg: Node, indices: ArrayLike) -> Node:
    chosen = np.arange(arg.size)[np.asarray(indices, dtype=np.intp).ravel()]
    if np.array_equal(chosen, np.arange(arg.size)):
        return arg
    if isinstance(arg, Constant):
        return constant(arg.values[chosen])
    if isinstance(arg, Select):
        return select(arg.args[0], arg.indices[chosen])
    return Select(chosen.size, (arg,), chosen)


def concat(parts: Iterable[Operand]) -> Node:
    nodes = tuple(as_node(part) for part in parts)
    return nodes[0] if len(nodes) == 1 else Concat(sum(node.size for node in nodes), nodes)


def total(arg: Node) -> Node:
    return arg if arg.size == 1 else affine(np.ones(arg.size), arg)


def power(base: Node, exponent: float) -> Node:
    """base ** exponent. Whole exponents take any base, halves take base >= 0, and the rest base > 0."""
    if exponent < 0:
        return apply("reciprocal", power(base, -exponent))
    if exponent == 0:
        return base * 0.0 + 1.0  # undefined wherever the base is
    if exponent == 1:
        return base
    if exponent == 0.5:
        return apply("sqrt", base)
    if exponent % 0.5 or exponent > 1024:
        return apply("exp", apply("log", base) * exponent)
    if exponent % 2 == 0:
        return apply("square", power(base, exponent // 2))
    odd = exponent % 1 or 1
    return power(base, exponent - odd) * power(base, odd)


def maximum(left: Operand, right: Operand) -> Node:
    """max(a, b) = b + relu(a - b)."""
    other, anchor = _anchored(left, right)
    return anchor + apply("relu", other - anchor)


def minimum(left: Operand, right: Operand) -> Node:
    """min(a, b) = b - relu(b - a)."""
    other, anchor = _anchored(left, right)
    return anchor - apply("relu", anchor - other)


def _anchored(left: Operand, right: Operand) -> tuple[Node, Node]:
    """A modest constant is the best anchor, since intervals then see the limit. A huge one would absorb the rest."""
    one, two = as_node(left), as_node(right)
    if isinstance(one, Constant):
        one, two = two, one
    return (two, one) if isinstance(two, Constant) and np.abs(two.values).max() > 1e4 else (one, two)


def _same_size(left: Node, other: Operand) -> tuple[Node, Node]:
    right = as_node(other)
    if left.size == right.size:
        return left, right
    if left.size == 1:
        return select(left, np.zeros(right.size)), right
    if right.size == 1:
        return left, select(right, np.zeros(left.size))
    raise ValueError(f"sizes {left.size} and {right.size} do not match")


def walk(outputs: Iterable[Node]) -> list[Node]:
    """Every node that the outputs depend on, each after its arguments."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(node, False) for node in reversed(list(outputs))]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return order


def substitute(outputs: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """The outputs with some nodes replaced. What they shared stays shared."""
    copies = dict(replacements)
    for node in walk(outputs):
        if node not in copies:
            args = tuple(copies[arg] for arg in node.args)
            copies[node] = node if args == node.args else replace(node, args=args)
    return [copies[node] for node in outputs]


def is_step(node: Node) -> bool:
    """Each element of each such node is an unknown of its own in [0, 1] where its argument is zero."""
    return isinstance(node, Apply) and node.function.name == "step"


def independent_copy(outputs: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    """Like `substitute`, but each step that is not replaced becomes a new unknown, even with the same argument."""
    copies = dict(replacements)
    for node in walk(outputs):
        if node not in copies:
            args = tuple(copies[arg] for arg in node.args)
            copies[node] = node if args == node.args and not is_step(node) else replace(node, args=args)
    return [copies[node] for node in outputs]


Rows: TypeAlias = tuple[list[tuple[Node, tuple[int, ...]]], list[int]]


def flatten(outputs: Sequence[Node]) -> Rows:
    """The graph as a list that pickles without recursion, however deep the graph is."""
    position = {node: index for index, node in enumerate(walk(outputs))}
    rows = [(replace(node, args=()), tuple(position[arg] for arg in node.args)) for node in position]
    return rows, [position[node] for node in outputs]


def unflatten(flat: Rows) -> list[Node]:
    nodes: list[Node] = []
    for node, args in flat[0]:
        nodes.append(replace(node, args=tuple(nodes[index] for index in args)))
    return [nodes[index] for index in flat[1]]


def digest(outputs: Sequence[Node], *extras: object) -> str:
    """A hash of a graph's structure and numbers, and of the `repr` of anything else."""
    rows, positions = flatten(outputs)
    hashed = hashlib.sha256(repr((positions, extras)).encode())
    for node, args in rows:
        hashed.update(repr((node, args, node.function.name if isinstance(node, Apply) else "")).encode())
        hashed.update(b"".join(array.tobytes() for array in vars(node).values() if isinstance(array, np.ndarray)))
    return hashed.hexdigest()


def _graph_from_rows(flat: Rows) -> Graph:
    source, output = unflatten(flat)
    assert isinstance(source, Input)
    return Graph(source, output)
