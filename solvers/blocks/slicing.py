"""The part of a graph that some outputs need, element by element.

The outputs are taken to be defined, so a product with zero is zero. Nothing is rounded.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from solvers.graph import (
    Affine,
    Array,
    Concat,
    Constant,
    Input,
    Node,
    Product,
    Select,
    Sum,
    affine,
    concat,
    constant,
    select,
    variable,
    walk,
)


class Slicer:
    def __init__(self, outputs: Sequence[Node], source: Input, given: Mapping[Node, Array]) -> None:
        """`given` fixes some elements of some nodes. NaN leaves an element as it is."""
        self._order, self._source = walk([source, *outputs]), source
        self._known: dict[Node, Array] = {}  # NaN where the element is not plainly one float
        self._variables: dict[Node, np.ndarray] = {}
        for node in self._order:
            known = _exactly(node, [self._known[arg] for arg in node.args])
            self._known[node] = known = np.where(np.isnan(given[node]), known, given[node]) if node in given else known
            self._variables[node] = self._depending(node) & np.isnan(known)[:, None]

    def variables(self, *nodes: Node) -> np.ndarray:
        """A boolean for each variable: whether any of the nodes depends on it."""
        rows = [np.zeros((1, self._source.size), dtype=bool), *(self._variables[node] for node in nodes)]
        return np.asarray(np.vstack(rows).any(axis=0))

    def elements(self, node: Node) -> np.ndarray:
        """The same for each element, as [elements, variables]."""
        return self._variables[node]

    def _depending(self, node: Node) -> np.ndarray:
        args = [self._variables[arg] for arg in node.args]
        match node:
            case Input():
                return np.eye(node.size, dtype=bool)
            case Constant():
                return np.zeros((node.size, self._source.size), dtype=bool)
            case Affine():
                return np.asarray((node.weight != 0).astype(np.float32) @ args[0].astype(np.float32) > 0)
            case Select():
                return np.asarray(args[0][node.indices])
            case Concat():
                return np.vstack(args)
        return np.asarray(args[0] | args[-1])

    def sliced(self, outputs: Sequence[Node], variables: np.ndarray) -> tuple[Input, list[Node]]:
        """The outputs as functions of these variables only, which must include all that they depend on."""
        needed = {node: np.zeros(node.size, dtype=bool) for node in self._order}
        for node in outputs:
            needed[node][:] = True
        for node in reversed(self._order):
            needed[node] &= np.isnan(self._known[node])
            for arg, elements in self._sources(node, np.flatnonzero(needed[node])):
                needed[arg][elements] = True
        if needed[self._source][np.setdiff1d(np.arange(self._source.size), variables)].any():
            raise ValueError("the outputs depend on a variable that is left out")
        needed[self._source] = np.isin(np.arange(self._source.size), variables)
        source = variable(len(variables))
        copies: dict[Node, Node] = {self._source: source}

        def take(node: Node, elements: np.ndarray) -> Node:
            computed, known = needed[node][elements], self._known[node][elements]
            if not computed.any():
                return constant(known)
            picked = select(copies[node], (np.cumsum(needed[node]) - 1)[elements[computed]])
            if computed.all():
                return picked
            return select(concat([picked, known[~computed]]), np.argsort(np.argsort(~computed, kind="stable")))

        for node in self._order:
            if node.args and len(rows := np.flatnonzero(needed[node])):
                sources = self._sources(node, rows)
                copies[node] = _rebuilt(node, rows, sources, [take(*one) for one in sources])
        return source, [take(node, np.arange(node.size)) for node in outputs]

    def _sources(self, node: Node, rows: np.ndarray) -> list[tuple[Node, np.ndarray]]:
        """Which elements of which arguments these elements are made of."""
        match node:
            case Affine():
                used = node.weight[rows].any(axis=0) & (self._known[node.args[0]] != 0)
                return [(node.args[0], np.flatnonzero(used))]
            case Select():
                return [(node.args[0], node.indices[rows])]
            case Concat():
                starts = np.cumsum([0, *(arg.size for arg in node.args)])
                parts = zip(node.args, np.split(rows, np.searchsorted(rows, starts[1:-1])), starts, strict=False)
                return [(arg, part - start) for arg, part, start in parts if len(part)]
        return [(arg, rows) for arg in node.args]


def _rebuilt(node: Node, rows: np.ndarray, sources: list[tuple[Node, np.ndarray]], args: list[Node]) -> Node:
    match node:
        case Affine():
            return affine(node.weight[np.ix_(rows, sources[0][1])], args[0], node.bias[rows])
        case Select() | Concat():
            return concat(args)
        case Sum() | Product():
            for one, other in (args, args[::-1]):
                if isinstance(other, Constant) and (other.values == isinstance(node, Product)).all():
                    return one  # it has 0 added, or is multiplied by 1
    return replace(node, size=len(rows), args=tuple(args))


def _exactly(node: Node, args: list[Array]) -> Array:
    """The elements that are zero, or that follow from constants by copying, by changing sign or by cancelling."""
    match node:
        case Constant():
            return node.values
        case Select():
            return args[0][node.indices]
        case Concat():
            return np.concatenate(args)
        case Affine():
            return np.where(node.weight[:, args[0] != 0].any(axis=1), np.nan, node.bias)
        case Sum():
            return np.where((args[0] == 0) | (args[1] == 0) | (args[0] == -args[1]), args[0] + args[1], np.nan)
        case Product():
            unit, zero = (np.abs(args[0]) == 1) | (np.abs(args[1]) == 1), (args[0] == 0) | (args[1] == 0)
            return np.where(zero, 0.0, np.where(unit, args[0], np.nan) * args[1])
    return np.full(node.size, np.nan)
