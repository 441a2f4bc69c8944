"""Smooth functions other than the sigmoids."""

import math

import numpy as np

from solvers.functions.base import Array, Function, Series, Symbol, lagrange, rising
from solvers.native.lanes import Lane, Real, horner, larger, sizes_of, smaller, where
from solvers.native.rounding import LIBRARY, ROUND, TINY, ULP

_LN2_HEAD = float.fromhex("0x1.62e42feep-1")  # 32 bits, so that its product with an exponent is exact
_LN2_TAIL = float.fromhex("0x1.a39ef35793c76p-33")


def exp(z: Lane) -> Lane:
    """eᶻ = 2ᵏ eʳ with |r| < 0.35, to within 8u eᶻ + e⁻³⁵⁰. The first term left out of eʳ is below u / 16."""
    bounded = where(z < -350.0, -350.0, z)
    k = (bounded * math.log2(math.e)).nearest_integer()
    r = (bounded - k * _LN2_HEAD) - k * _LN2_TAIL
    result = horner([1 / math.factorial(j) for j in range(14)], r) * (k + (2.0**52 + 1023)).exponent_bits()
    return where(z > 709.0, math.inf, result)


def nearest_to_zero(low: Lane, high: Lane) -> Lane:
    """The smallest |z| on [low, high]."""
    return larger(larger(low, -high), 0.0)


def _powers(first: Lane, ratio: Lane, count: int) -> list[Lane]:
    values = [first]
    while len(values) < count:
        values.append(values[-1] * ratio)
    return values


class Exp(Function):
    nonnegative = increasing = positive = True

    def value(self, z: Array) -> Array:
        return np.exp(z)

    def derivative(self, z: Symbol, result: Symbol) -> Symbol:
        return result

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        bottom, top = rising(exp, low, high)
        return larger(bottom, 0.0), top

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        terms: list[Real] = [exp(centre) * (1 / math.factorial(k)) for k in range(order + 1)]
        return lagrange(terms, terms, exp(high) * (1 / math.factorial(order + 1)), radius)


class Log(Function):
    def value(self, z: Array) -> Array:
        return np.log(z)

    def derivative(self, z: Symbol, result: Symbol) -> Symbol:
        return z.apply("reciprocal")

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        return rising(lambda z: z.library("log"), where(low > 0.0, low, math.nan), high)

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        """Term k is -(-1 / z)ᵏ / k."""
        powers = _powers(1.0 / centre, -1.0 / centre, order)[:order]
        terms: list[Real] = [centre.library("log"), *(power * (1 / k) for k, power in enumerate(powers, 1))]
        steepest = _powers(1.0 / low, 1.0 / low, order + 1)[-1] * (1 / (order + 1))
        return lagrange(terms, sizes_of(terms), steepest, radius)


class Sqrt(Function):
    nonnegative = True

    def value(self, z: Array) -> Array:
        return np.sqrt(z)

    def derivative(self, z: Symbol, result: Symbol) -> Symbol:
        return 0.5 / result

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        return rising(Lane.sqrt, low, high, absolute=0.0)

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        """Term k is binomial(1/2, k) √z / zᵏ."""
        binomials = [math.prod((0.5 - j) / (j + 1) for j in range(k)) for k in range(order + 2)]
        powers = _powers(centre.sqrt(), 1.0 / centre, order + 1)
        terms: list[Real] = [power * binomial for power, binomial in zip(powers, binomials, strict=False)]
        steepest = _powers(low.sqrt(), 1.0 / low, order + 2)[-1] * abs(binomials[-1])
        return lagrange(terms, sizes_of(terms), steepest, radius)


class Reciprocal(Function):
    def value(self, z: Array) -> Array:
        return 1 / z

    def derivative(self, z: Symbol, result: Symbol) -> Symbol:
        return -result.apply("square")

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        return rising(lambda z: 1.0 / z, where((low > 0.0) | (high < 0.0), high, math.nan), low)

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        """Term k is (-1)ᵏ / zᵏ⁺¹."""
        terms: list[Real] = [*_powers(1.0 / centre, -1.0 / centre, order + 1)]
        largest = 1.0 / nearest_to_zero(low, high)
        return lagrange(terms, sizes_of(terms), _powers(largest, largest, order + 2)[-1], radius)


class Square(Function):
    nonnegative = True
    smooth = False

    def value(self, z: Array) -> Array:
        return z * z

    def derivative(self, z: Symbol, result: Symbol) -> Symbol:
        return z * 2.0

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        bottom, top = rising(lambda z: z * z, nearest_to_zero(low, high), larger(-low, high))
        return larger(bottom, 0.0), top

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        """(c + d)² = c² + 2cd + d²."""
        terms: list[Real] = [centre * centre, centre * 2.0, 1.0]
        left_out = horner([0.0] * (order + 1) + sizes_of(terms[order + 1 :]), radius) if order < 2 else 0
        return Series(terms[: order + 1], terms[0] * ULP + left_out + TINY)


class Sinusoid(Function):
    """sin(z + quarter_turns π / 2)."""

    def __init__(self, name: str, quarter_turns: int) -> None:
        super().__init__(name)
        self._turns = quarter_turns

    def value(self, z: Array) -> Array:
        return np.cos(z) if self._turns else np.sin(z)

    def derivative(self, z: Symbol, result: Symbol) -> Symbol:
        return -z.apply("sin") if self._turns else z.apply("cos")

    def _derivative_at(self, z: Lane, k: int) -> Lane:
        turns = k + self._turns
        value = z.library("cos" if turns % 2 else "sin")
        return -value if turns % 4 > 1 else value

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        """With |f''| ≤ 1, f stays within (high - low)² / 8 of its chord."""
        left, right = self._derivative_at(low, 0), self._derivative_at(high, 0)
        bulge = (high - low) * (high - low) * (0.125 + ROUND) + (abs(left) + abs(right)) * LIBRARY + TINY
        return larger(smaller(left, right) - bulge, -1.0), smaller(larger(left, right) + bulge, 1.0)

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        """Every derivative is at most 1, and moves by at most the radius."""
        terms: list[Real] = [self._derivative_at(centre, k) * (1 / math.factorial(k)) for k in range(order + 1)]
        steepest = smaller(abs(self._derivative_at(centre, order + 1)) + radius, 1.0) * (1 / math.factorial(order + 1))
        return lagrange(terms, sizes_of(terms), steepest, radius)


class Atan(Function):
    increasing = True

    def value(self, z: Array) -> Array:
        return np.arctan(z)

    def derivative(self, z: Symbol, result: Symbol) -> Symbol:
        return 1.0 / (z.apply("square") + 1.0)

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        return rising(lambda z: z.library("atan"), low, high)

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        """Term k is -Im(wᵏ) / k for w = -1 / (z - i), so it is at most |w|ᵏ / k."""
        norm = 1.0 / (centre * centre + 1.0)
        terms: list[Real] = [centre.library("atan")]
        sizes: list[Real] = [*sizes_of(terms), *_powers(norm.sqrt(), norm.sqrt(), order)]
        real, imaginary = -centre * norm, -norm
        for k in range(1, order + 1):
            terms.append(imaginary * (-1 / k))
            real, imaginary = (imaginary - real * centre) * norm, -(real + imaginary * centre) * norm
        nearest = nearest_to_zero(low, high)
        largest = 1.0 / (nearest * nearest + 1.0).sqrt()
        return lagrange(terms, sizes, _powers(largest, largest, order + 1)[-1] * (1 / (order + 1)), radius)


class Gauss(Function):
    """erf'(z) = 2 exp(-z²) / √π."""

    nonnegative = positive = True
    _PEAK = 2 / math.sqrt(math.pi)

    def value(self, z: Array) -> Array:
        return self._PEAK * np.exp(-z * z)

    def derivative(self, z: Symbol, result: Symbol) -> Symbol:
        return result * (z * -2.0)

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        near, far = nearest_to_zero(low, high), larger(-low, high)
        bottom, top = rising(lambda z: exp(z) * self._PEAK, far * far * (-1 - 2 * ULP), near * near * (2 * ULP - 1))
        return larger(bottom, 0.0), top

    @classmethod
    def expand(cls, centre: Lane, low: Lane, high: Lane, order: int) -> tuple[list[Real], list[Real], Real]:
        """Terms by (k + 1) g[k+1] = -2 (z g[k] + g[k-1]), their sizes, and a bound on the next one.

        That bound is Cramér's: |Hₖ(z)| exp(-z²) ≤ 1.09 √(2ᵏ k!) exp(-z² / 2).
        """
        first = exp(-(centre * centre)) * cls._PEAK
        terms: list[Real] = [0.0, first]
        # Rounding z² moves the exponential by up to u z² of itself, and exp is off by up to TINY.
        sizes: list[Real] = [0.0, first * (centre * centre + 1.0) + TINY / LIBRARY]
        for k in range(1, order + 1):
            terms.append((centre * terms[-1] + terms[-2]) * (-2 / k))
            sizes.append((abs(centre) * sizes[-1] + sizes[-2]) * (2 / k))
        near = nearest_to_zero(low, high)
        scale = 1.09 * cls._PEAK * math.sqrt(2 ** (order + 1) / math.factorial(order + 1))
        return terms[1 : order + 2], sizes[1 : order + 2], exp(near * near * (ULP - 0.5)) * scale

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        return lagrange(*self.expand(centre, low, high, order), radius)


class Erf(Function):
    increasing = True

    def value(self, z: Array) -> Array:
        from scipy.special import erf  # slow to import, and rarely needed

        return np.asarray(erf(z))

    def derivative(self, z: Symbol, result: Symbol) -> Symbol:
        return z.apply("erf_slope")

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        return rising(lambda z: z.library("erf"), low, high)

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        terms, sizes, steepest = Gauss.expand(centre, low, high, order - 1)
        integrated = [term * (1 / k) for k, term in enumerate(terms, 1)]
        first = centre.library("erf")
        return lagrange([first, *integrated], [abs(first), *sizes], steepest * (1 / (order + 1)), radius)
