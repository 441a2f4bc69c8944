"""Functions that are not smooth at zero."""

import math

import numpy as np

from solvers.functions.base import Function, Series, rising
from solvers.functions.elementary import Exp, exp, nearest_to_zero
from solvers.graph import Array, Node, apply
from solvers.native.lanes import Lane, Real, larger, smaller, where
from solvers.native.rounding import LIBRARY, ROUND, TINY


def _two_slopes(left: float, centre: Lane, low: Lane, high: Lane, order: int) -> Series:
    """A line for f(z) = max(left z, z). For any slope s in [left, 1], f(z) - s z is convex and zero at zero.

    So across the kink it lies between zero and the larger of its values at the two ends.
    """
    chord = smaller(larger((high - low * left) / (high - low), left), 1.0)
    slope = where(low >= 0.0, 1.0, where(high <= 0.0, left, chord))
    gap = larger((1.0 - slope) * high, (left - slope) * low) * 0.5
    error = gap * (1 + ROUND) + abs(slope * centre) * ROUND + TINY
    return Series([slope * centre + gap, slope], error) if order else Series([0.0], math.nan)


class Relu(Function):
    nonnegative = True
    smooth = False

    def value(self, z: Array) -> Array:
        return np.maximum(z, 0)

    def derivative(self, z: Node, result: Node) -> Node:
        return apply("step", z)

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        return larger(low, 0.0), larger(high, 0.0)

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        return _two_slopes(0.0, centre, low, high, order)


class Abs(Function):
    nonnegative = True
    smooth = False

    def value(self, z: Array) -> Array:
        return np.abs(z)

    def derivative(self, z: Node, result: Node) -> Node:
        return apply("step", z) * 2.0 - 1.0

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        return nearest_to_zero(low, high), larger(-low, high)

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        return _two_slopes(-1.0, centre, low, high, order)


class Step(Function):
    """0 below zero, 1 above, and every value in [0, 1] at zero.

    Its derivative is taken as zero, which is true only away from the jump: a proof that uses it must rule the jump out.
    """

    nonnegative = True
    smooth = False

    def value(self, z: Array) -> Array:
        return np.heaviside(z, 0.5)

    def derivative(self, z: Node, result: Node) -> Node:
        return z * 0.0

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        return where(low > 0.0, 1.0, 0.0), where(high < 0.0, 0.0, 1.0)

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        return Series([0.0], math.nan)


class Elu(Function):
    """eᶻ - 1 below zero and z above. Its slope is continuous, and its second derivative lies in [0, 1]."""

    increasing = True

    def value(self, z: Array) -> Array:
        return np.where(z > 0, z, np.expm1(np.minimum(z, 0)))

    def derivative(self, z: Node, result: Node) -> Node:
        return apply("exp", -apply("relu", -z))

    @staticmethod
    def _at(z: Lane) -> Lane:
        return where(z > 0.0, z, exp(z) - 1.0)

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        return rising(self._at, low, high, absolute=LIBRARY)

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        """The exponential's series below zero; elsewhere the tangent, which is off by at most radius² / 2."""
        if order == 0:
            return Series([0.0], math.nan)
        curved = Exp("exp").series(centre, low, high, radius, order)
        below = high <= 0.0
        terms: list[Real] = [self._at(centre), exp(smaller(centre, 0.0))]
        terms += [where(below, term, 0.0) for term in curved.terms[2:]]
        bend = where(below, curved.error, where(low >= 0.0, 0.0, radius * radius * 0.5))
        return Series(terms, bend + (radius + 1.0) * LIBRARY)
