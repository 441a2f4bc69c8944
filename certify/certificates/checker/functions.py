"""The elementwise functions: for each, its range on an interval, and a polynomial with a bound on its error.

A smooth function is interpolated at Chebyshev points. That needs only its values and a bound on one derivative.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np
from flint import fmpq, fmpq_mat

from certify.certificates.checker.polynomials import TINY, UP, U, above, below, combine
from solvers.graph import Array

LIBRARY = 32 * U  # the relative error that is allowed for a value from NumPy, whose own tests allow at most 8 U
Bound = Callable[[int, Array, Array], Array | float]

POSITIVE = ("exp", "sigmoid", "softplus", "tanh_slope", "sigmoid_slope", "erf_slope")
INCREASING = ("exp", "sigmoid", "softplus", "tanh", "atan", "erf", "elu")  # strictly, on all the reals


class UnknownRuleError(Exception):
    """The claim holds a function or a kind of node for which the checker has no rule."""


@dataclass(frozen=True)
class Rule:
    value: Callable[[Array], Array]  # within accuracy |f| + TINY; not finite where f is undefined
    term: Bound | None = None  # term(k, low, high) ≥ |f⁽ᵏ⁾| / k! on [low, high] for k ≥ 1; not finite if there is none
    accuracy: float = LIBRARY


def _distance(low: Array, high: Array) -> Array:
    return np.maximum(np.maximum(low, -high), 0.0)


def _like_tanh(a: float, s: float, m: int) -> Bound:
    """For f(z) = a tanh⁽ᵐ⁾(s z) plus a line, where m = -1 is the integral. None of these has a slope above 1.

    tanh z = Σ 1 / (z - p) over its poles p = iπ (j + ½), so |tanh⁽ᵏ⁾(z)| / k! ≤ Σ |z - p|⁻ᵏ⁻¹. Each
    |z - p|² ≥ z² + π² / 4, and Σ |z - p|⁻² = tanh(z) / z ≤ 1 / max(1, |z|).
    """

    def term(k: int, low: Array, high: Array) -> Array | float:
        if k == 1:
            return 1.0
        z = _distance(low, high) * s
        scale = a * s**k * math.factorial(k + m) / math.factorial(k)
        return np.asarray(scale / (np.sqrt(z * z + 2.467) ** (k + m - 1) * np.maximum(z, 1.0)))

    return term


def _like_erf(m: int) -> Bound:
    """For erf⁽ᵐ⁾. By Cramér's inequality for Hermite polynomials, |erf⁽ʲ⁺¹⁾(z)| ≤ 1.23 √(2ʲ j!) exp(-z² / 2)."""

    def term(k: int, low: Array, high: Array) -> Array:
        scale = 1.23 * math.sqrt(2 ** (k + m - 1) * math.factorial(k + m - 1)) / math.factorial(k)
        return scale * np.exp(-np.minimum(_distance(low, high) ** 2 / 2, 300.0))

    return term


def _like_power(p: Fraction) -> Bound:
    """For zᵖ with z > 0, whose term k is binomial(p, k) zᵖ⁻ᵏ."""

    def term(k: int, low: Array, high: Array) -> Array:
        binomial = abs(float(math.prod((p - j) / (j + 1) for j in range(k))))
        return np.where(low > 0, binomial * ((high if p > k else low) ** float(p - k) + TINY), np.nan)

    return term


def _exp_term(k: int, low: Array, high: Array) -> Array:
    return (np.exp(high) + TINY) / math.factorial(k)


def _elu_term(k: int, low: Array, high: Array) -> Array | float:
    return 1.0 if k == 1 else np.where(low >= 0, 0.0, np.where(high <= 0, 1 / math.factorial(k), np.nan))


def _erf(z: Array) -> Array:
    from scipy.special import erf  # slow to import, and seldom needed

    return np.asarray(erf(z))


_RULES = {
    "tanh": Rule(np.tanh, _like_tanh(1, 1, 0)),
    "tanh_slope": Rule(lambda z: 1 / np.cosh(z) ** 2, _like_tanh(1, 1, 1)),
    "sigmoid": Rule(lambda z: 1 / (1 + np.exp(-z)), _like_tanh(0.5, 0.5, 0)),
    "sigmoid_slope": Rule(lambda z: 0.25 / np.cosh(z / 2) ** 2, _like_tanh(0.25, 0.5, 1)),
    "softplus": Rule(lambda z: np.logaddexp(0, z), _like_tanh(1, 0.5, -1)),
    "sin": Rule(np.sin, lambda k, low, high: 1 / math.factorial(k)),
    "cos": Rule(np.cos, lambda k, low, high: 1 / math.factorial(k)),
    "exp": Rule(np.exp, _exp_term),
    "log": Rule(np.log, lambda k, low, high: np.where(low > 0, (low**-k + TINY) / k, np.nan)),
    "sqrt": Rule(np.sqrt, _like_power(Fraction(1, 2))),
    "reciprocal": Rule(np.reciprocal, lambda k, low, high: _distance(low, high) ** (-k - 1) + TINY),
    "atan": Rule(np.arctan, lambda k, low, high: ((1 + _distance(low, high) ** 2) ** (-k / 2) + TINY) / k),
    "erf": Rule(_erf, _like_erf(0)),
    "erf_slope": Rule(lambda z: np.exp(-z * z) * (2 / math.sqrt(math.pi)), _like_erf(1), 1024 * U),
    "elu": Rule(lambda z: np.where(z > 0, z, np.expm1(z)), _elu_term),
    "square": Rule(np.square),
    "relu": Rule(lambda z: np.maximum(z, 0.0)),
    "abs": Rule(np.abs),
}


def exponent(name: str) -> Fraction:
    """Of "power p", which is max(z, 0)ᵖ for a rational p > 0."""
    if not name.startswith("power ") or (p := Fraction(name.removeprefix("power "))) <= 0:
        raise UnknownRuleError(f"the function `{name}`")
    return p


@cache
def _rule(name: str) -> Rule:
    if name in _RULES:
        return _RULES[name]
    p = exponent(name)  # Rounding it changes the value by at most |p log z| U of itself, which is below 750 U.
    return Rule(lambda z: np.maximum(z, 0.0) ** float(p), _like_power(p), 1024 * U)


def is_nonnegative(name: str) -> bool:
    return name in (*POSITIVE, "sqrt", "square", "relu", "abs", "step") or name.startswith("power ")


def extent(name: str, low: Array, high: Array) -> tuple[Array, Array]:
    """Bounds on f over [low, high], which are not both finite unless f is defined on all of it."""
    if name == "step":  # any value in [0, 1] at zero
        return np.where(low > 0, 1.0, 0.0), np.where(high < 0, 0.0, 1.0)
    rule = _rule(name)
    values = rule.value(np.array([low, high, np.clip(0.0, low, high)]))  # the others are monotone on each side of zero
    bottom, top = values.min(axis=0), values.max(axis=0)
    if name in ("sin", "cos"):  # within 3, an extreme needs a slope that changes its sign, and an end on its side
        first, last = np.cos([low, high]) if name == "sin" else -np.sin([low, high])
        bottom = np.where((high - low > 3) | ((first < 1e-9) & (last > -1e-9) & (bottom < 0)), -1.0, bottom)
        top = np.where((high - low > 3) | ((first > -1e-9) & (last < 1e-9) & (top > 0)), 1.0, top)
    return below(bottom - np.abs(bottom) * rule.accuracy), above(top + np.abs(top) * rule.accuracy)


def approximation(name: str, centre: Array, radius: Array, order: int) -> tuple[Array, Array]:
    """Terms and an error, with |f(centre + radius s) - Σ terms[k] sᵏ| ≤ error for |s| ≤ 1. NaN if there are none."""
    if name == "square":
        terms = np.array([centre * centre, 2 * centre * radius, radius * radius])
        return terms, np.abs(terms).sum(axis=0) * U
    terms, error = _interpolation(_rule(name), centre, radius, order)
    if name == "elu":
        across = np.isnan(error)
        error[across] = _distance_to_elu(terms[:, across], centre[across], radius[across])
    return terms, error


def _distance_to_elu(terms: Array, centre: Array, radius: Array) -> Array:
    """Between grid points that are 1 / 16 apart, a gap g exceeds its values there by at most max |g''| / 2048.

    The slope of elu is continuous and at most 1, and its second derivative lies in [0, 1].
    """
    grid, k = np.linspace(-1, 1, 33), np.arange(len(terms))
    gaps = _RULES["elu"].value(centre + np.multiply.outer(grid, radius)) - combine(grid[:, None] ** k, terms)
    rounding = (np.abs(centre) + radius + np.abs(terms).sum(axis=0)) * (2 * LIBRARY)
    return np.asarray(np.abs(gaps).max(axis=0) + (radius**2 + combine(k * (k - 1.0), np.abs(terms))) / 2048 + rounding)


def _interpolation(rule: Rule, centre: Array, radius: Array, order: int) -> tuple[Array, Array]:
    """At k Chebyshev points, the error is at most 2 (radius / 2)ᵏ max |f⁽ᵏ⁾| / k!.

    An error in the values grows by at most the Lebesgue constant, which is below 3 for k ≤ 16. The factor 2.002 in
    place of 2 covers the rounding of the points and of `term`.
    """
    assert rule.term is not None and order < 16
    points, inverse = _chebyshev_points(count := order + 1)
    low, high = below(centre - radius * UP), above(centre + radius * UP)
    values = rule.value(centre + np.multiply.outer(points, radius))
    doubt = np.abs(values).max(axis=0) * (rule.accuracy + U) + TINY
    doubt += rule.term(1, low, high) * (np.abs(centre) + radius) * (2 * U)  # from rounding the arguments
    changes = values - values[0]  # smaller than the values, and so is the rounding in the next line
    terms = combine(inverse, changes)
    terms[0] += values[0]
    rounding = combine(np.abs(inverse).sum(axis=0) * (count + 3) * U, np.abs(changes))
    remainder = 2.002 * np.maximum((radius / 2) ** count, 1e-300) * rule.term(count, low, high)
    return terms, remainder + 3 * doubt + rounding


@cache
def _chebyshev_points(count: int) -> tuple[Array, Array]:
    """The points, and the matrix from values to terms. It is inverted in rationals and then rounded once."""
    points = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    inverse = fmpq_mat([[fmpq(*s.as_integer_ratio()) ** k for k in range(count)] for s in points.tolist()]).inv()
    return points, np.array([[int(entry.p) / int(entry.q) for entry in row] for row in inverse.tolist()])


def hinge(name: str, centre: Array, radius: Array, low: Array, high: Array, bend: Array) -> tuple[Array, Array]:
    """Like `approximation`, for relu and abs on [low, high]: by a parabola where `bend` is true, and else by the chord.

    Let the range be [-a, b] with W = a + b, and let q = chord + θ (z + a) (z - b) / W with θ = 2 min(a, b) / W or 0.
    relu - q is concave on each side of zero and vanishes at both ends. So it is at least its value -(1 - θ) a b / W at
    zero. It is at most 0 for the chord, and for the parabola min(a, b) / 8, the value at the higher vertex.
    """
    a, b = np.maximum(-low, 0.0), np.maximum(high, 0.0) + TINY
    width, short = a + b, np.minimum(a, b) * bend
    theta = 2 * short / width
    dip, rise, curvature = (1 - theta) * a * (b / width), short / 8, theta / width
    value = (b / width + curvature * (centre - b)) * (centre + a) + (rise - dip) / 2
    slope = b / width + curvature * (2 * centre + a - b)
    terms = np.array([value, slope * radius, curvature * radius * radius])
    error = (dip + rise) / 2 + (width + radius) * (64 * U)  # for a centre in the range, and a radius up to its width
    if name == "abs":  # 2 relu(z) - z
        terms, error = 2 * terms - np.array([centre, radius, 0 * radius]), 2 * error
    return (terms if bend.any() else terms[:2]), error
