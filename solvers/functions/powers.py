"""Fractional powers that reach zero, where exp(p log z) is undefined. Each exponent is a function of its own."""

import math
from fractions import Fraction

import numpy as np

from solvers.functions.base import Array, Function, Series, Symbol, lagrange
from solvers.functions.elementary import exp
from solvers.native.lanes import Lane, Real, larger, where
from solvers.native.rounding import TINY

PREFIX = "power "
# t = q log z is computed to within 35u |t|. Wherever exp(t) is finite and above TINY, |t| < 710, so that moves it by
# less than 25,000u of itself. This is 65,536u.
_SLACK = 2.0**-37


def power_name(exponent: Fraction) -> str:
    return f"{PREFIX}{exponent}"


def _raised(z: Lane, exponent: Fraction) -> Lane:
    """For z > 0, to within _SLACK of itself plus TINY."""
    return exp(z.library("log") * float(exponent))


class Power(Function):
    """max(z, 0)ᵖ, for a rational p > 0 that is not whole. It never falls, and is defined on all the reals."""

    nonnegative = True

    def __init__(self, exponent: Fraction) -> None:
        if exponent <= 0 or exponent.denominator == 1:
            raise ValueError(f"{exponent} is not a positive fraction")
        super().__init__(power_name(exponent))
        self.exponent = exponent

    def value(self, z: Array) -> Array:
        return np.power(np.maximum(z, 0), float(self.exponent))

    def derivative(self, z: Symbol, result: Symbol) -> Symbol:
        p = self.exponent
        lowered = z.apply(power_name(p - 1)) if p > 1 else result / z
        return lowered * float(p) if p == float(p) else lowered * float(p.numerator) / float(p.denominator)

    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        bottom, top = (where(z <= 0.0, 0.0, _raised(z, self.exponent)) for z in (low, high))
        return larger(bottom * (1 - _SLACK) - TINY, 0.0), top * (1 + _SLACK) + TINY

    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        """Term k is binomial(p, k) zᵖ⁻ᵏ, which is monotone in z > 0. There is no series across zero."""
        p = self.exponent
        binomials = [float(math.prod((p - j) / (j + 1) for j in range(k))) for k in range(order + 2)]
        powers = [_raised(centre, p - k) for k in range(order + 1)]
        terms: list[Real] = [power * binomials[k] for k, power in enumerate(powers)]
        sizes: list[Real] = [(power + TINY / _SLACK) * abs(binomials[k]) for k, power in enumerate(powers)]
        steepest = (_raised(high if p > order + 1 else low, p - order - 1) + TINY) * abs(binomials[-1])
        return lagrange(terms, sizes, where(low > 0.0, steepest, math.nan), radius, _SLACK)
