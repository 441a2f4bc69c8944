"""Taylor models with Arb balls as coefficients, for every node of a graph."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import Any, TypeAlias, cast

import numpy as np
from flint import arb, arb_mat

from certify.certificates.checker.functions import UndefinedError, expansion, extent
from solvers.graph import Affine, Apply, Concat, Constant, Node, Product, Select, Sum

Balls: TypeAlias = np.ndarray  # of `arb` objects, one for each element of a node
Terms: TypeAlias = dict[tuple[int, ...], Balls]  # by monomial: (0, 0, 2) is t₀² t₂, and () is the constant


def _each(f: Any) -> Callable[[Balls], Balls]:
    return cast(Any, np.frompyfunc(f, 1, 1))


balls, lower, upper, _middle, _radius = map(_each, (arb, arb.lower, arb.upper, arb.mid, arb.rad))
_EITHER_SIGN, _UP_TO_ONE = arb(0, 1), arb(0.5, 0.5)


@dataclass(frozen=True)
class Model:
    """At each t in [-1, 1]ⁿ, the node's value is in the ball Σ terms[m] tᵐ, and between the exact `low` and `high`.

    Errors are carried in the radii of the coefficients.
    """

    terms: Terms
    low: Balls
    high: Balls

    @cached_property
    def bounds(self) -> tuple[Balls, Balls]:
        whole = cut(self.terms, 0)[()]
        return np.maximum(self.low, lower(whole)), np.minimum(self.high, upper(whole))


def constant_model(values: Balls) -> Model:
    return Model({(): values}, lower(values), upper(values))


def box_model(low: list[float], high: list[float]) -> Model:
    bottom, top = balls(np.array(low, dtype=object)), balls(np.array(high, dtype=object))
    halves = np.diag((top - bottom) / 2) + arb(0)
    sides: Terms = {(axis,): halves[axis] for axis in range(len(low)) if low[axis] < high[axis]}
    return Model({(): (bottom + top) / 2} | sides, bottom, top)


def cut(terms: Terms, order: int) -> Terms:
    """Moves the terms above the order into the constant. A monomial lies in [-1, 1], and in [0, 1] if it is even."""
    kept = {m: c for m, c in terms.items() if len(m) <= order}
    for m, c in terms.items():
        if len(m) > order:
            _accumulate(kept, (), c * (_UP_TO_ONE if m[::2] == m[1::2] else _EITHER_SIGN))
    return kept


def add(left: Terms, right: Terms) -> Terms:
    return left | {m: left[m] + c if m in left else c for m, c in right.items()}


def multiply(left: Terms, right: Terms, order: int) -> Terms:
    """The product. Its terms above the order are not formed, but bounded by the product of their factors' sizes."""
    result: Terms = {}
    for degree in set(map(len, left)):
        these = {m: c for m, c in left.items() if len(m) == degree}
        for n, d in right.items():
            for m, c in these.items() if degree + len(n) <= order else ():
                _accumulate(result, tuple(sorted(m + n)), c * d)
        if beyond := [np.abs(d) for n, d in right.items() if degree + len(n) > order]:
            _accumulate(result, (), sum(map(np.abs, these.values())) * sum(beyond) * _EITHER_SIGN)
    return result


def _accumulate(terms: Terms, monomial: tuple[int, ...], value: Any) -> None:
    terms[monomial] = terms[monomial] + value if monomial in terms else value


class Arithmetic:
    """The rule for each kind of node. The orders bear on tightness and speed, not on soundness."""

    def __init__(self, variables: int) -> None:
        self._order = 4 if variables <= 2 else 3 if variables <= 6 else 2
        # A first layer's weights can be large and cancel, which only a high order sees. It is cheap there.
        self._first_order = max(p for p in range(2, 9) if p == 2 or comb(variables + p, p) <= 500)
        self._matrices: dict[Node, tuple[arb_mat, arb_mat, Balls]] = {}

    def model(self, node: Node, args: list[Model]) -> Model:
        match node:
            case Constant():
                return constant_model(balls(node.values.astype(object)))
            case Sum():
                a, b = args
                return Model(add(a.terms, b.terms), lower(a.low + b.low), upper(a.high + b.high))
            case Product():
                return self._product(*args)
            case Affine():
                return self._affine(node, args[0])
            case Apply():
                return self._apply(node.function.name, args[0])
            case Select():
                a, chosen = args[0], node.indices
                terms = {m: c[chosen] for m, c in a.terms.items() if not m or not all(map(arb.is_zero, c[chosen]))}
                return Model(terms, a.low[chosen], a.high[chosen])
            case Concat():
                monomials = dict.fromkeys(m for a in args for m in a.terms)
                terms = {m: np.concatenate([a.terms.get(m, [arb(0)] * len(a.low)) for a in args]) for m in monomials}
                return Model(terms, np.concatenate([a.low for a in args]), np.concatenate([a.high for a in args]))
        raise TypeError(f"no rule for {node}")

    def _product(self, a: Model, b: Model) -> Model:
        if len(a.terms) == 1 or len(b.terms) == 1:
            terms, sides = (
                multiply(a.terms, b.terms, max(self._order, self._first_order)),
                (a.low, a.high, b.low, b.high),
            )
        else:
            terms = multiply(cut(a.terms, self._order), cut(b.terms, self._order), self._order)
            sides = (*a.bounds, *b.bounds)
        corners = np.array([p * q for p in sides[:2] for q in sides[2:]])
        return Model(terms, lower(corners).min(axis=0), upper(corners).max(axis=0))

    def _affine(self, node: Affine, a: Model) -> Model:
        if node not in self._matrices:
            by_sign = np.vstack([np.maximum(node.weight.T, 0), np.minimum(node.weight.T, 0)])
            weight, bias = arb_mat(node.weight.T.tolist()), balls(node.bias.astype(object))
            self._matrices[node] = weight, arb_mat(by_sign.tolist()), bias
        weight, signed, bias = self._matrices[node]
        terms = dict(zip(a.terms, _times([c.tolist() for c in a.terms.values()], weight), strict=True))
        low, high = _times([[*a.low, *a.high], [*a.high, *a.low]], signed)
        return Model(add(terms, {(): bias}), lower(low + bias), upper(high + bias))

    def _apply(self, name: str, a: Model) -> Model:
        if not all(map(arb.is_finite, a.terms[()])):
            raise UndefinedError
        low, high = np.array([extent(name, *ends) for ends in zip(*a.bounds, strict=True)], dtype=object).T
        flat = (low + high) / 2 + (high - low) / 2 * _EITHER_SIGN
        if len(a.terms) == 1:
            return Model({(): flat}, low, high)
        order = self._first_order if max(map(len, a.terms)) == 1 and len(low) > 4 else self._order
        offset = cut(a.terms, order)
        centre, noise = _middle(offset[()]), _radius(offset.pop(()))
        series = np.full((order + 1, len(low)), arb(0))
        for i, ends in enumerate(zip(*a.bounds, strict=True)):
            terms, error = expansion(name, centre[i], *ends, order)
            if error < flat[i].rad() and all(map(arb.is_finite, terms)):
                series[: len(terms), i] = [terms[0] + error * _EITHER_SIGN, *terms[1:]]
            else:
                series[0, i] = flat[i]
        return Model(_compose(series, offset, noise, order), low, high)


def _compose(series: Balls, offset: Terms, noise: Balls, order: int) -> Terms:
    """Σ series[k] (offset + e)ᵏ for all |e| ≤ noise. |(offset + e)ᵏ - offsetᵏ| ≤ noise k (|offset| + noise)ᵏ⁻¹."""
    reach = sum(map(np.abs, offset.values()), noise)
    result: Terms = {(): series[0]}
    power, steepness, growth = offset, noise * 0, noise
    last = max((k for k in range(order + 1) if not all(map(arb.is_zero, series[k]))), default=0)
    for k in range(1, last + 1):
        power = multiply(power, offset, order) if k > 1 else power
        result = add(result, {m: c * series[k] for m, c in power.items()})
        steepness, growth = steepness + np.abs(series[k]) * growth * k, growth * reach
    return add(result, {(): steepness * _EITHER_SIGN})


def _times(rows: list[list[Any]], matrix: arb_mat) -> Balls:
    return np.array((arb_mat(rows) * matrix).entries(), dtype=object).reshape(len(rows), -1)
