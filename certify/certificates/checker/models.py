"""Taylor models of the nodes of a graph, for a batch of boxes at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from certify.certificates.checker.functions import UnknownRuleError, approximation, extent, hinge
from certify.certificates.checker.hints import Degrees
from certify.certificates.checker.polynomials import HUGE, TINY, UP, U, above, basis, below, combine
from solvers.graph import Affine, Apply, Array, Concat, Constant, Node, Product, Select, Sum

Link = tuple["Model", Callable[[Array], Array]]  # an argument, and the transpose of the linear map from its error


@dataclass(eq=False)
class Model:
    """A vector v on each box, in coordinates t in [-1, 1]ⁿ. Arrays are [boxes, elements], after any first axis.

    At each point, and for each value that the steps may take there: v = Σ terms[m] tᵐ + e, with |e| ≤ error and
    low ≤ v ≤ high. Also e = Σ (a linear map of each linked model's e) + l, with |l| ≤ local.
    An error that is NaN says that the element may be undefined on the box.
    """

    terms: Array
    norms: Array  # Σ|terms| of each degree, to within rounding, or more
    error: Array
    local: Array
    low: Array
    high: Array
    links: tuple[Link, ...] = ()

    @property
    def degree(self) -> int:
        return len(self.norms) - 1


class Tape:
    """The rule for each kind of node. It keeps the models in the order in which they were made."""

    def __init__(self, low: Array, high: Array, degrees: Degrees) -> None:
        (self._boxes, self._n), self._degrees = low.shape, degrees
        self.models: list[Model] = []
        self._lowered: dict[tuple[Model, int], Model] = {}
        centre = 0.5 * low + 0.5 * high
        sides = np.maximum(high - centre, centre - low) * UP * np.eye(self._n)[:, None]
        self.coordinates = self._made(np.concatenate([centre[None], sides]), 1, 0 * low, 0 * low, low, high, ())

    def model(self, node: Node, args: list[Model]) -> Model:
        match node:
            case Constant():
                values = np.tile(node.values, (self._boxes, 1))
                error = np.where(np.abs(values) < HUGE, 0.0, np.nan)
                return Model(values[None], np.abs(values)[None], error, error, values, values)
            case Sum():
                return self._sum(*sorted(args, key=lambda one: one.degree))
            case Product():
                return self._product(*sorted(args, key=lambda one: one.degree))
            case Affine():
                return self._affine(node, args[0])
            case Apply():
                return self._apply(node, args[0])
            case Select():
                return self._select(node.indices, args[0])
            case Concat():
                return self._concat([self.lowered(arg, self._degrees.degree) for arg in args])
        raise UnknownRuleError(f"the node {node}")

    def lowered(self, a: Model, degree: int) -> Model:
        if a.degree > degree and (a, degree) not in self._lowered:
            terms, distance = basis(self._n, a.degree).lowered(a.terms, degree)
            self._lowered[a, degree] = self._made(terms, degree, distance, a.error, a.low, a.high, ((a, np.positive),))
        return self._lowered.get((a, degree), a)

    def tighten(self, goal: Model) -> dict[Model, Array]:
        """Lowers a model's error by letting errors cancel, and returns how much each model adds to it.

        Unrolled, e = Σ adjoint · l over all models, where an adjoint is a sum of products of the linear maps, with
        their signs. So |e| ≤ Σ |adjoint| local. Rounding an adjoint is paid for in `_made`.
        """
        size = goal.error.shape[1]
        adjoints, parts = {goal: np.repeat(np.eye(size)[:, None], self._boxes, axis=1)}, {}
        for model in reversed(self.models):
            if (adjoint := adjoints.pop(model, None)) is not None:
                parts[model] = np.abs(adjoint) * model.local
                for arg, transposed in model.links:
                    adjoints[arg] = transposed(adjoint) + adjoints.get(arg, 0.0)
        total = sum((np.einsum("sbe->bs", part) for part in parts.values()), np.zeros_like(goal.error)) * UP + TINY
        goal.error = np.where(total < goal.error, total, goal.error)
        self._narrow(goal, np.abs(goal.terms))
        return parts

    def _made(
        self,
        terms: Array,
        degree: int,
        local: Array,
        carried: Array,
        low: Array,
        high: Array,
        links: tuple[Link, ...],
        norms: Array | None = None,
    ) -> Model:
        """`carried` bounds the linked errors' part in e. `low` and `high` may each carry one rounding."""
        sizes = None
        if norms is None:
            norms = combine(basis(self._n, degree).by_degree, sizes := np.abs(terms))
        local = (local + carried * (UP - 1)) * UP + TINY  # an adjoint is rounded by less than UP - 1 of its parts
        error = (local + carried) * UP
        error[~(norms.sum(axis=0) + error + np.abs(low) + np.abs(high) < HUGE)] = np.nan
        self.models.append(model := Model(terms, norms, error, local, below(low), above(high), links))
        if sizes is not None:
            self._narrow(model, sizes)
        return model

    def _narrow(self, a: Model, sizes: Array) -> None:
        """Cuts the interval down to the polynomial's range."""
        middles = basis(self._n, a.degree).middles
        centre = combine(middles, a.terms)
        radius = (combine(1 - middles, sizes) + a.error + np.abs(a.terms[0]) * ((len(sizes) + 2) * U)) * UP
        a.low, a.high = np.maximum(a.low, centre - radius), np.minimum(a.high, centre + radius)

    def _sum(self, a: Model, b: Model) -> Model:
        terms = b.terms.copy()
        terms[: len(a.terms)] += a.terms
        rounding = (a.norms.sum(axis=0) + b.norms.sum(axis=0)) * U
        links = (a, np.positive), (b, np.positive)
        return self._made(terms, b.degree, rounding, a.error + b.error, a.low + b.low, a.high + b.high, links)

    def _product(self, a: Model, b: Model) -> Model:
        """(A + e)(B + f) = AB + b₀e + a₀f + (B - b₀)e + (A - a₀)f + ef. AB is cut at the degree."""
        if a.degree == 0:
            degree, terms, norms, cut = b.degree, b.terms * a.terms[0], b.norms * a.norms[0], np.zeros(1)
        else:
            a, b = (self.lowered(one, self._degrees.degree) for one in (a, b))
            degree = min(a.degree + b.degree, self._degrees.degree)
            terms, norms, cut = self._zeros(degree, a), None, _beyond(a.norms, b.norms, degree)
            terms[: len(b.terms)] = b.terms * a.terms[0]
            terms[1 : len(a.terms)] += a.terms[1:] * b.terms[0]
            basis(self._n, degree).add_cross_terms(terms, a.terms, b.terms)
        a_rest, b_rest = a.norms[1:].sum(axis=0), b.norms[1:].sum(axis=0)
        pairs = 2**degree if a.degree else 1  # a monomial has at most this many divisors
        rounding = (a.norms[0] + a_rest) * (b.norms[0] + b_rest) * (pairs * U)
        local = cut + a.error * (b_rest + b.error) + b.error * a_rest + rounding
        corners = np.array([one * two for one in (a.low, a.high) for two in (b.low, b.high)])
        links = (a, partial(np.multiply, b.terms[0])), (b, partial(np.multiply, a.terms[0]))
        carried = a.error * b.norms[0] + b.error * a.norms[0]
        return self._made(terms, degree, local, carried, corners.min(axis=0), corners.max(axis=0), links, norms)

    def _affine(self, node: Affine, a: Model) -> Model:
        terms = _times(a.terms, node.weight.T)
        terms[0] += node.bias
        middle, radius = 0.5 * a.low + 0.5 * a.high, 0.5 * a.high - 0.5 * a.low
        size = np.maximum(a.norms.sum(axis=0), np.abs(middle) + radius)
        size, radius, carried = _times(np.array([size, radius, a.error]), np.abs(node.weight.T))
        rounding = (size + np.abs(node.bias)) * ((a.error.shape[1] + 4) * U)
        rounding += 0 * a.error.sum(axis=1, keepdims=True)  # a BLAS may skip a NaN whose weight is zero
        middle, radius = middle @ node.weight.T + node.bias, (radius + rounding) * UP
        links = ((a, partial(_times, matrix=node.weight)),)
        model = self._made(terms, a.degree, rounding, carried, middle - radius, middle + radius, links)
        if node in self._degrees.outputs:
            self.tighten(model)
        return model

    def _apply(self, node: Apply, a: Model) -> Model:
        """f(v) as a polynomial in s = (v - centre) / radius, or as an interval where that has the smaller error."""
        name, a = node.function.name, self.lowered(a, self._degrees.degree)
        bottom, top = extent(name, a.low, a.high)
        middle, half = 0.5 * bottom + 0.5 * top, (top - bottom) / 2 + (np.abs(bottom) + np.abs(top)) * U + 0 * a.error
        if name == "step" or a.degree == 0:
            return self._made(middle[None], 0, half, 0 * half, bottom, top, ((a, np.zeros_like),), np.abs(middle)[None])
        centre, degree = a.terms[0], self._degrees.degree_of(node, a.degree)
        low, high = np.minimum(a.low, centre), np.maximum(a.high, centre)
        radius = np.maximum(high - centre, centre - low) * UP + TINY
        norms, noise = a.norms / radius, a.error / radius
        if name in ("relu", "abs"):
            series, error = hinge(name, centre, radius, low, high, self._degrees.bends(norms, noise))
        else:
            series, error = approximation(name, centre, radius, self._degrees.order(degree))
        if len(series) > degree + 1:
            series, distance = basis(1, len(series) - 1).lowered(series, degree)
            error += distance
        error += self._composition_error(np.abs(series), norms, noise, degree)
        slope = series[1] / radius
        flat = ~((error + np.abs(slope) * a.error < half) & (np.abs(series).sum(axis=0) < HUGE))
        series[:, flat], slope[flat] = 0.0, 0.0
        series[0, flat], error[flat] = middle[flat], half[flat]
        degree = min(degree, a.degree * (len(series) - 1))
        terms = self._composition(series, a.terms * np.where(flat, 0.0, 1 / radius), degree)
        links = ((a, partial(np.multiply, slope)),)
        sizes: Array | None = None
        if a.degree == 1:  # the terms of a line's power add up, without signs, to the power of its norm
            sizes = np.abs(series) * np.where(flat, 0.0, norms[1] * UP) ** np.arange(degree + 1.0)[:, None, None]
        return self._made(terms, degree, error, np.abs(slope) * a.error, bottom, top, links, sizes)

    def _composition(self, series: Array, offset: Array, degree: int) -> Array:
        """Σ series[k] Dᵏ up to the degree, where D is `offset` less its constant."""
        space = basis(self._n, degree)
        if len(offset) == self._n + 1:
            return space.of_line(series, offset[1:])
        terms, power = np.zeros((space.ends[-1], *series.shape[1:])), offset
        terms[0], terms[1 : len(offset)] = series[0], offset[1:] * series[1]
        for k in range(2, len(series)):
            power, last = np.zeros_like(terms), power
            space.add_cross_terms(power, last, offset, k - 1)
            terms[space.ends[k - 1] :] += power[space.ends[k - 1] :] * series[k]
        return terms

    def _composition_error(self, sizes: Array, norms: Array, noise: Array, degree: int) -> Array:
        """p(D + ε) = p(D) + p₁ε + (p'(ξ) - p₁)ε for some |ξ| ≤ |D| + |ε|. This bounds the last, and what p(D) loses."""
        width = norms[1:].sum(axis=0)
        reach, power, cut = width + noise, norms, np.zeros(1)
        growth, error, size = reach, 0 * noise, sizes[1] * (1 + reach)
        for k in range(2, len(sizes)):
            if len(norms) > 2:  # the powers of a line lose nothing
                cut = cut * width + _beyond(power, norms, degree)
                power = np.array([_of_degree(power, norms, j) for j in range(degree + 1)])
            error += sizes[k] * (cut + k * growth * noise)
            growth = growth * reach
            size += sizes[k] * (1 + growth)
        roundings = degree * (4 + 2**degree * (len(norms) > 2)) + 4  # in any one term
        return error + size * (roundings * U)

    def _select(self, indices: np.ndarray, a: Model) -> Model:
        def scattered(adjoint: Array) -> Array:
            if len(np.unique(indices)) < len(indices):
                return _times(adjoint, np.where(indices[:, None] == np.arange(a.error.shape[1]), 1.0, 0.0))
            result = np.zeros((*adjoint.shape[:2], a.error.shape[1]))
            result[..., indices] = adjoint
            return result

        terms, norms, error, low, high = (one.take(indices, -1) for one in (a.terms, a.norms, a.error, a.low, a.high))
        self.models.append(Model(terms, norms, error, error * (UP - 1), low, high, ((a, scattered),)))
        return self.models[-1]

    def _concat(self, args: list[Model]) -> Model:
        degree, ends = max(arg.degree for arg in args), np.cumsum([0, *(arg.error.shape[1] for arg in args)])
        terms = np.zeros((basis(self._n, degree).ends[-1], self._boxes, ends[-1]))
        norms, links = np.zeros((degree + 1, *terms.shape[1:])), []
        for arg, start, end in zip(args, ends, ends[1:], strict=False):
            terms[: len(arg.terms), :, start:end], norms[: len(arg.norms), :, start:end] = arg.terms, arg.norms
            links.append((arg, partial(np.take, indices=np.arange(start, end), axis=-1)))
        error, low, high = (np.hstack([getattr(arg, name) for arg in args]) for name in ("error", "low", "high"))
        self.models.append(Model(terms, norms, error, error * (UP - 1), low, high, tuple(links)))
        return self.models[-1]

    def _zeros(self, degree: int, like: Model) -> Array:
        return np.zeros((basis(self._n, degree).ends[-1], *like.error.shape))


def _times(values: Array, matrix: Array) -> Array:
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)


def _of_degree(left: Array, right: Array, degree: int) -> Array:
    """A bound on one degree of the product of two polynomials less their constants, from their norms."""
    return sum((left[i] * right[degree - i] for i in range(1, len(left)) if 0 < degree - i < len(right)), 0 * left[0])


def _beyond(left: Array, right: Array, degree: int) -> Array:
    """The same, for all that is above the degree."""
    return sum((left[i] * right[degree - i + 1 :].sum(axis=0) for i in range(1, len(left))), 0 * left[0])
