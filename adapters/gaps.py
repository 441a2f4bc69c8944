"""How far a graph's output can move when some of its constants are off by small amounts.

Each node gets an interval that holds its value with or without those changes, and a bound E on the difference that
they make: E(a + b) ≤ E(a) + E(b), E(a b) ≤ E(a) |b| + |a| E(b), E(W a) ≤ |W| E(a), and E(f(a)) ≤ max |f'| E(a).
The intervals are in plain floats. They size a warning or a refusal, and no claim is proved with them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from adapters.request import ReadRequest
from solvers.functions import FUNCTIONS
from solvers.functions.powers import Power
from solvers.graph import Affine, Apply, Array, Concat, Constant, Graph, Node, Product, Select, Sum, walk

_MOST_VALUES = 1 << 22  # in all the boxes of one pass
_HALVINGS = 12


@dataclass(frozen=True)
class _Hull:
    low: Array
    high: Array

    @property
    def size(self) -> Array:
        return np.maximum(np.abs(self.low), np.abs(self.high))

    def apply(self, name: str) -> _Hull:
        """Each function but these three is monotone on each side of zero."""
        if name in ("sin", "cos"):
            return _Hull(-np.ones_like(self.low), np.ones_like(self.low))
        low, high = np.maximum([self.low, self.high], 0.0 if name in ("sqrt", "log") else -np.inf)
        values = FUNCTIONS[name].value(np.array([low, high, np.clip(0.0, low, high)]))
        pole = (low <= 0) & (high >= 0) & (name == "reciprocal")
        return _Hull(np.where(pole, -np.inf, values.min(axis=0)), np.where(pole, np.inf, values.max(axis=0)))

    def __add__(self, other: Any) -> _Hull:
        return _Hull(self.low + _hull(other).low, self.high + _hull(other).high)

    def __mul__(self, other: Any) -> _Hull:
        corners = [one * two for one in (self.low, self.high) for two in (_hull(other).low, _hull(other).high)]
        return _Hull(np.min(corners, axis=0), np.max(corners, axis=0))

    def __neg__(self) -> _Hull:
        return _Hull(-self.high, -self.low)

    def __sub__(self, other: Any) -> _Hull:
        return self + -_hull(other)

    def __truediv__(self, other: Any) -> _Hull:
        return self * _hull(other).apply("reciprocal")

    def __rtruediv__(self, other: Any) -> _Hull:
        return self.apply("reciprocal") * other


def _hull(value: Any) -> _Hull:
    return value if isinstance(value, _Hull) else _Hull(np.array(value), np.array(value))


def largest_effect(graph: Graph, changes: Mapping[Node, Array], enough: float, request: ReadRequest) -> float:
    """A bound over the request's domain. The domain is halved while the bound is above `enough`, up to a limit."""
    order = walk([graph.output])
    low, high = (side[None] for side in request.bounds(graph.input.size))
    settled, most = 0.0, _MOST_VALUES // sum(node.size for node in order)
    for turn in range(_HALVINGS + 1):
        request.check_time()
        effects = _effects(order, _Hull(low, high), changes)
        over = effects > enough
        if not over.any() or turn == _HALVINGS or 2 * over.sum() > most:
            break
        settled = effects[~over].max(initial=settled)
        low, high, cut = low[over], high[over], np.arange(graph.input.size) == turn % graph.input.size
        middle = low / 2 + high / 2
        low, high = np.vstack([low, np.where(cut, middle, low)]), np.vstack([np.where(cut, middle, high), high])
    return float(effects.max(initial=settled))


def _effects(order: list[Node], boxes: _Hull, changes: Mapping[Node, Array]) -> Array:
    hulls: dict[Node, _Hull] = {}
    errors: dict[Node, Array] = {}
    with np.errstate(all="ignore"):
        for node in order:
            if isinstance(node, Constant):
                errors[node] = np.zeros((len(boxes.low), node.size)) + changes.get(node, 0.0)
                hulls[node] = _Hull(node.values - errors[node], node.values + errors[node])
            elif node.args:
                hulls[node], errors[node] = _bound(node, [hulls[a] for a in node.args], [errors[a] for a in node.args])
            else:
                hulls[node], errors[node] = boxes, np.zeros_like(boxes.low)
    return np.asarray(np.where(np.isnan(errors[order[-1]]), np.inf, errors[order[-1]]).max(axis=1))


def _scaled(error: Array, factor: Array) -> Array:
    """What is not changed stays so, however large the factor may be."""
    return np.where(error == 0, 0.0, error * factor)


def _bound(node: Node, hulls: list[_Hull], errors: list[Array]) -> tuple[_Hull, Array]:
    first = hulls[0]
    match node:
        case Sum():
            return first + hulls[1], errors[0] + errors[1]
        case Product():
            return first * hulls[1], _scaled(errors[0], hulls[1].size) + _scaled(errors[1], first.size)
        case Affine():
            middle = (first.low / 2 + first.high / 2) @ node.weight.T + node.bias
            radius = (first.high / 2 - first.low / 2) @ np.abs(node.weight.T)
            return _Hull(middle - radius, middle + radius), errors[0] @ np.abs(node.weight.T)
        case Select():
            return _Hull(first.low[:, node.indices], first.high[:, node.indices]), errors[0][:, node.indices]
        case Concat():
            return _Hull(np.hstack([one.low for one in hulls]), np.hstack([one.high for one in hulls])), np.hstack(
                errors
            )
        case Apply():
            function, value = node.function, first.apply(node.function.name)
            error = _scaled(errors[0], function.derivative(first, value).size)
            if function.name == "sqrt" or (isinstance(function, Power) and function.exponent < 1):
                error = np.fmin(error, function.value(errors[0]))  # a root has |f(a) - f(b)| ≤ f(|a - b|)
            return value, error
    raise ValueError(f"no bound is known for {node}")
