"""Functions that are not smooth at zero."""

import math

import numpy as np

from solvers.functions.base import Array, Function, Series, Symbol, rising
from solvers.functions.elementary import Exp, exp, nearest_to_zero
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


def range_from_zero(slope: Lane, curvature: Lane, end: Lane) -> tuple[Lane, Lane]:
    """The range of slope z + curvature z² between zero and `end`, which is reached at an end or at the vertex."""
    vertex = smaller(larger(slope / (curvature * -2.0), smaller(end, 0.0)), larger(end, 0.0))
    at_end, at_vertex = ((slope + curvature * z) * z for z in (end, vertex))
    return smaller(smaller(at_end, at_vertex), 0.0), larger(larger(at_end, at_vertex), 0.0)


def _parabola(slope: Lane, curvature: Lane, centre: Lane, below: Lane, above: Lane, size: Lane) -> Series:
    """For an f with below ≤ f(z) - slope z - curvature z² ≤ above. `size` bounds all that was rounded."""
    terms: list[Real] = [(slope + curvature * centre) * centre + (below + above) * 0.5]
    terms += [slope + curvature * centre * 2.0, curvature]
    return Series(terms, (above - below) * 0.5 + size * (4 * ROUND) + TINY)


class Hinge(Function):
    """max(left z, z)."""

    nonnegative = True
    smooth = False
    left: float

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        return _two_slopes(self.left, centre, low, high, order)

    def bent_series(self, centre: Lane, low: Lane, high: Lane, price: Lane) -> Series:
        """The nearest parabola, or else the line, given that each unit of curvature adds `price` to the error later.

        Across the kink, a parabola is up to four times nearer. Its choice bears only on tightness: the distance to it
        is a quadratic on each side of zero, whose range is taken exactly.
        """
        line, jump = _two_slopes(self.left, centre, low, high, 1), 1.0 - self.left
        long = larger(-low, high)
        short = smaller(smaller(-low, high), long * 0.5)
        curvature = short * jump / (long * long * 0.25 + short * (long + short))
        slope = where(high < -low, self.left - curvature * low, 1.0 - curvature * high)
        left, right = (
            range_from_zero(self.left - slope, -curvature, low),
            range_from_zero(1.0 - slope, -curvature, high),
        )
        size = (abs(slope) + abs(curvature) * long + 1.0) * long
        bent = _parabola(slope, curvature, centre, smaller(left[0], right[0]), larger(left[1], right[1]), size)
        better = (low < 0.0) & (high > 0.0) & (curvature * price + bent.error < line.error)
        terms = zip(bent.terms, [*line.terms, 0.0], strict=True)
        return Series([where(better, *pair) for pair in terms], where(better, bent.error, line.error))


class Relu(Hinge):
    left = 0.0

    def value(self, z: Array) -> Array:
        return np.maximum(z, 0)

    def derivative(self, z: Symbol, result: Symbol) -> Symbol:
        return z.apply("step")

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        return larger(low, 0.0), larger(high, 0.0)


class Abs(Hinge):
    left = -1.0

    def value(self, z: Array) -> Array:
        return np.abs(z)

    def derivative(self, z: Symbol, result: Symbol) -> Symbol:
        return z.apply("step") * 2.0 - 1.0

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        return nearest_to_zero(low, high), larger(-low, high)


class Step(Function):
    """0 below zero, 1 above, and every value in [0, 1] at zero.

    Its derivative is taken as zero, which is true only away from the jump: a proof that uses it must rule the jump out.
    """

    nonnegative = True
    smooth = False

    def value(self, z: Array) -> Array:
        return np.heaviside(z, 0.5)

    def derivative(self, z: Symbol, result: Symbol) -> Symbol:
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

    def derivative(self, z: Symbol, result: Symbol) -> Symbol:
        return (-(-z).apply("relu")).apply("exp")

    @staticmethod
    def _at(z: Lane) -> Lane:
        return where(z > 0.0, z, exp(z) - 1.0)

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        return rising(self._at, low, high, absolute=LIBRARY)

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        """The exponential's series below zero, the line above it, and a parabola across it."""
        if order == 0:
            return Series([0.0], math.nan)
        curved = Exp("exp").series(centre, low, high, radius, order)
        below, across = high <= 0.0, (low < 0.0) & (high > 0.0)
        tangent: list[Real] = [self._at(centre), exp(smaller(centre, 0.0))]
        terms = tangent + [where(below, term, 0.0) for term in curved.terms[2:]]
        middle = self._across(centre, low, high) if order > 1 else Series(tangent, radius * radius * 0.5)
        terms[: len(middle.terms)] = [where(across, *pair) for pair in zip(middle.terms, terms, strict=False)]
        bend = where(below, curved.error, where(low >= 0.0, 0.0, middle.error))
        return Series(terms, bend + (radius + 1.0) * LIBRARY)

    @staticmethod
    def _across(centre: Lane, low: Lane, high: Lane) -> Series:
        """For low < 0 < high. Below zero f(z) = z + g(z) z², where g is convex, increases, and reaches ½ at zero.

        As g lies under its chord, 0 ≤ f(z) - z - g(low) z² ≤ (½ - g(low)) z² (1 - z / low) ≤ (½ - g(low)) low² 4/27.
        That leaves two quadratics, which a parabola meets at three Chebyshev nodes.
        """
        g = smaller(larger((exp(low) - 1.0 - low) / (low * low), 0.0), 0.5)
        middle, step = (low + high) * 0.5, (high - low) * 0.433
        before, at, after = (g * smaller(z, 0.0) * z for z in (middle - step, middle, middle + step))
        curvature = smaller(larger((before + after - at * 2.0) / (step * step * 2.0), 0.0), 0.5)
        tilt = smaller(larger((after - before) / (step * 2.0) - curvature * middle * 2.0, -1.0), 1.0)
        left, right = range_from_zero(-tilt, g - curvature, low), range_from_zero(-tilt, -curvature, high)
        above = larger(left[1] + (0.5 - g) * low * low * 0.14815, right[1])
        size = (high - low + 2.0) * (high - low) + 1.0
        return _parabola(tilt + 1.0, curvature, centre, smaller(left[0], right[0]), above, size)
