"""tanh and its relatives. All rest on tanh⁽ᵏ⁾(z) / k! = sech²(z) qₖ(tanh z), for polynomials qₖ and k ≥ 1."""

from fractions import Fraction
from functools import cache

import numpy as np

from solvers.functions.base import Array, Function, Series, Symbol, lagrange, rising
from solvers.functions.elementary import exp
from solvers.native.lanes import Lane, Real, horner, larger, smaller, where
from solvers.native.rounding import LIBRARY, TINY


@cache
def _factor(k: int) -> tuple[Fraction, ...]:
    """qₖ, from q₁ = 1 and k qₖ = ((1 - t²) qₖ₋₁)'."""
    if k == 1:
        return (Fraction(1),)
    previous = _factor(k - 1)
    pad = (Fraction(0),) * 2
    widened = [same - shifted for same, shifted in zip(previous + pad, pad + previous, strict=True)]
    return tuple(Fraction(j * widened[j], k) for j in range(1, len(widened)))


@cache
def _peak(k: int) -> float:
    """A bound on |qₖ| over [-1, 1]. Ehlich and Zeller: it is at most 1 / cos(π / 32) of that on 16k Chebyshev nodes."""
    nodes = np.cos(np.pi * (np.arange(16 * k) + 0.5) / (16 * k))
    return 1.01 * float(np.abs(np.polyval([float(c) for c in reversed(_factor(k))], nodes)).max())


def _tanh_and_bell(z: Lane) -> tuple[Lane, Lane]:
    """tanh z to within 16u, and sech² z to within 24u of itself plus TINY."""
    decay = exp(abs(z) * -2.0)
    inverse = 1.0 / (decay + 1.0)
    size = (1.0 - decay) * inverse
    return where(z < 0.0, -size, size), decay * 4.0 * inverse * inverse


def _bell_range(low: Lane, high: Lane) -> tuple[Lane, Lane]:
    left, right = _tanh_and_bell(low)[1], _tanh_and_bell(high)[1]
    top = where((low < 0.0) & (high > 0.0), 1.0, larger(left, right))
    return larger(smaller(left, right) * (1 - LIBRARY) - TINY, 0.0), top * (1 + LIBRARY) + TINY


def _expand(centre: Lane, low: Lane, high: Lane, weights: dict[int, float]) -> tuple[list[Real], list[Real], Real]:
    """weights[k] tanh⁽ᵏ⁾ / k! at the centre for all k but the last, their sizes, and a bound on the last throughout.

    An error of 16u in t moves qₖ by at most 16u (k - 1) Σ|coefficients|, which `lagrange` allows for.
    """
    t, bell = _tanh_and_bell(centre)
    *orders, last = weights
    terms: list[Real] = []
    sizes: list[Real] = []
    for k in orders:
        coefficients = [float(c) * weights[k] for c in _factor(k)[(k - 1) % 2 :: 2]]
        terms.append(horner(coefficients, t * t) * (bell if k % 2 else bell * t))
        sizes.append((bell + TINY / LIBRARY) * (2 * sum(map(abs, coefficients))))
    return terms, sizes, _bell_range(low, high)[1] * (_peak(last) * weights[last])


class Squash(Function):
    """scale tanh(scale z) + shift: tanh itself, and the logistic sigmoid."""

    increasing = True

    def __init__(self, name: str, slope: str, scale: float, shift: float) -> None:
        super().__init__(name)
        self._slope, self._scale, self._shift = slope, scale, shift
        self.nonnegative = self.positive = shift >= scale

    def value(self, z: Array) -> Array:
        return 1 / (1 + np.exp(-z)) if self._shift else np.tanh(z)

    def derivative(self, z: Symbol, result: Symbol) -> Symbol:
        return z.apply(self._slope)

    def _at(self, z: Lane) -> Lane:
        return _tanh_and_bell(z * self._scale)[0] * self._scale + self._shift

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        bottom, top = rising(self._at, low, high, absolute=LIBRARY)
        return larger(bottom, self._shift - self._scale), smaller(top, self._shift + self._scale)

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        s = self._scale
        terms, sizes, steepest = _expand(centre * s, low * s, high * s, {k: s ** (k + 1) for k in range(1, order + 2)})
        return lagrange([self._at(centre), *terms], [1.0, *sizes], steepest, radius)


class Bell(Function):
    """scale² sech²(scale z): the slope of a `Squash`."""

    nonnegative = positive = True

    def __init__(self, name: str, scale: float) -> None:
        super().__init__(name)
        self._scale = scale

    def value(self, z: Array) -> Array:
        return np.square(self._scale / np.cosh(self._scale * z))

    def derivative(self, z: Symbol, result: Symbol) -> Symbol:
        return result * ((z if self._scale == 1 else z * self._scale).apply("tanh") * (-2 * self._scale))

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        bottom, top = _bell_range(low * self._scale, high * self._scale)
        return bottom * self._scale**2, top * self._scale**2

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        s = self._scale
        weights = {k: k * s ** (k + 1) for k in range(1, order + 3)}
        return lagrange(*_expand(centre * s, low * s, high * s, weights), radius)


class Softplus(Function):
    """log(1 + eᶻ), whose slope is the sigmoid."""

    nonnegative = increasing = positive = True

    def value(self, z: Array) -> Array:
        return np.logaddexp(0, z)

    def derivative(self, z: Symbol, result: Symbol) -> Symbol:
        return z.apply("sigmoid")

    @staticmethod
    def _at(z: Lane) -> Lane:
        return larger(z, 0.0) + exp(-abs(z)).library("log1p")

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        bottom, top = rising(self._at, low, high)
        return larger(bottom, 0.0), top

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        value = self._at(centre)
        if order == 0:
            return lagrange([value], [value], 1.0, radius)
        weights = {k: 0.5 ** (k + 1) / (k + 1) for k in range(1, order + 1)}
        terms, sizes, steepest = _expand(centre * 0.5, low * 0.5, high * 0.5, weights)
        slope = _tanh_and_bell(centre * 0.5)[0] * 0.5 + 0.5
        return lagrange([value, slope, *terms], [value, 1.0, *sizes], steepest, radius)
