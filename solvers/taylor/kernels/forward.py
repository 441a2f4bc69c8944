"""Taylor models of sums, products and functions, element by element."""

from math import comb

from solvers.functions import FUNCTIONS
from solvers.functions.base import Series
from solvers.functions.kinks import Hinge
from solvers.native.kernel import Kernel
from solvers.native.lanes import Lane, Real, add_up, horner, larger, sizes_of, smaller, where
from solvers.native.rounding import ROUND, SMALLEST_RADIUS, TINY, ULP, UP
from solvers.taylor.kernels.model import (
    OTHER_SLOPE,
    SIZE,
    SLOPE,
    LaneModel,
    Polynomial,
    Space,
    chebyshev,
    convolve,
    multiply,
    norms,
)

_SPARE_ORDERS = 3


def rescale(k: Kernel, space: Space) -> None:
    """factor v + shift, for exact constants."""
    count, results, arguments, factors, shifts = k.integer(), k.array(), k.array(), k.array(), k.array()
    with k.loop(count) as i:
        record, result, factor, shift = k.at(arguments, i), k.at(results, i), factors.number(i), shifts.number(i)
        v = LaneModel.load(record, space)
        polynomial = {m: c * factor for m, c in v.polynomial.items()}
        polynomial[()] += shift
        local = (abs(factor) * record[SIZE] + abs(shift)) * (2 * ULP)
        ends = v.low * factor, v.high * factor
        slack = (abs(ends[0]) + abs(ends[1])) * (2 * ULP)
        low, high = smaller(*ends) - slack + shift, larger(*ends) + slack + shift
        LaneModel(polynomial, abs(factor) * v.error + local, low, high).store(result, space, local)
        result[SLOPE] = factor


def add(k: Kernel, space: Space) -> None:
    count, results, lefts, rights = k.integer(), k.array(), k.array(), k.array()
    with k.loop(count) as i:
        left, right, result = k.at(lefts, i), k.at(rights, i), k.at(results, i)
        a, b = LaneModel.load(left, space), LaneModel.load(right, space)
        polynomial = {m: c + b.polynomial[m] for m, c in a.polynomial.items()}
        local = (left[SIZE] + right[SIZE]) * ULP
        LaneModel(polynomial, a.error + b.error + local, a.low + b.low, a.high + b.high).store(result, space, local)
        result[SLOPE] = result[OTHER_SLOPE] = 1.0


def product(k: Kernel, space: Space, left_degree: int, right_degree: int) -> None:
    """(A + e)(B + f) = AB + b₀e + a₀f + (B - b₀)e + (A - a₀)f + ef. What AB has above the degree joins the error."""
    count, results, lefts, rights = k.integer(), k.array(), k.array(), k.array()
    with k.loop(count) as i:
        left, right, result = k.at(lefts, i), k.at(rights, i), k.at(results, i)
        a, b = LaneModel.load(left, space.up_to(left_degree)), LaneModel.load(right, space.up_to(right_degree))
        a_norms, b_norms = norms(a.polynomial), norms(b.polynomial)
        cut = add_up(convolve(a_norms, b_norms)[space.degree + 1 :])
        crossed = a.error * (b.error + add_up(b_norms[1:])) + b.error * add_up(a_norms[1:])
        local = cut + crossed + left[SIZE] * right[SIZE] * ROUND
        error = local + a.error * b_norms[0] + b.error * a_norms[0]
        corners = [one * two for one in (a.low, a.high) for two in (b.low, b.high)]
        low = smaller(smaller(*corners[:2]), smaller(*corners[2:]))
        high = larger(larger(*corners[:2]), larger(*corners[2:]))
        LaneModel(multiply(a.polynomial, b.polynomial, space.degree), error, low, high).store(result, space, local)
        result[SLOPE], result[OTHER_SLOPE] = b.polynomial[()], a.polynomial[()]


def apply(k: Kernel, space: Space, degree: int, name: str, nonnegative: bool, bent: bool) -> None:
    """f(v), as a polynomial in v or as a plain interval, whichever has the smaller error."""
    function = FUNCTIONS[name]
    count, results, arguments = k.integer(), k.array(), k.array()
    with k.loop(count) as i:
        result = k.at(results, i)
        v = LaneModel.load(k.at(arguments, i), space.up_to(degree))
        centre, low, high = v.polynomial[()], v.low, v.high
        if degree:
            # The series is about the centre, and so must hold there too.
            low, high = smaller(centre, low), larger(centre, high)
        bottom, top = function.range(larger(low, 0.0) if nonnegative else low, high)
        middle, half = flat(bottom, top)
        polynomial: Polynomial = {(): middle}
        error, local, slope = half, half, k.lane(0.0)
        if degree:
            radius = larger(high - centre, centre - low) * UP + SMALLEST_RADIUS
            if bent and isinstance(function, Hinge):
                series = function.bent_series(centre, low, high, _price_of_curvature(v))
            else:
                series = function.series(centre, low, high, radius, space.degree + _SPARE_ORDERS * function.smooth)
            terms = economise(series, radius, space.degree)
            curved, own = _compose(terms, v, space.degree)
            first = k.lane(terms.terms[1] if terms.terms[1:] else 0.0)
            whole = own + abs(first) * v.error
            better = whole < half
            polynomial = {m: where(better, c, polynomial.get(m, 0.0)) for m, c in curved.items()}
            error, local, slope = where(better, whole, half), where(better, own, half), where(better, first, 0.0)
        LaneModel(polynomial, error + v.error * 0.0, bottom, top).store(result, space, local)
        result[SLOPE] = slope


def _price_of_curvature(v: LaneModel) -> Lane:
    """About what `_compose` adds to the error for each unit of a series' second term."""
    _, linear, *higher = norms(v.polynomial)
    return (v.error + add_up(higher)) * (v.error + add_up(higher) + linear) * 2.0


def flat(bottom: Lane, top: Lane) -> tuple[Lane, Lane]:
    """An interval as a constant and its error."""
    middle = (bottom + top) * 0.5
    return middle, larger(top - middle, middle - bottom)


def economise(series: Series, radius: Lane, degree: int) -> Series:
    """Drops the Chebyshev components above the degree. |Tⱼ| ≤ 1, so each costs no more than its coefficient."""
    top = len(series.terms) - 1
    if top <= degree:
        return series
    power, scaled = radius, [series.terms[0]]
    for term in series.terms[1:]:
        scaled.append(power * term)
        power = power * radius
    dropped = {
        j: add_up(scaled[n] * (comb(n, (n - j) // 2) / 2 ** (n - 1)) for n in range(j, top + 1, 2))
        for j in range(degree + 1, top + 1)
    }
    terms: list[Real] = []
    unit: Real = 1.0
    for n in range(degree + 1):
        change = add_up(c * chebyshev(j)[n] for j, c in dropped.items() if (j - n) % 2 == 0)
        terms.append(series.terms[n] - change * unit)
        unit = unit * (1.0 / radius)
    rounding = add_up(sizes_of(scaled)) * (2**top * ULP + ROUND)
    return Series(terms, series.error + add_up(sizes_of(dropped.values())) + rounding)


def _compose(series: Series, v: LaneModel, degree: int) -> tuple[Polynomial, Lane]:
    """p(D + e) = p(D) + p₁e + (p'(ξ) - p₁)e, with |ξ| ≤ |D| + |e|. Returns p(D), cut to the degree, and LOCAL."""
    offset = {m: c for m, c in v.polynomial.items() if m}
    first_norms = norms(offset)
    result: Polynomial = {(): v.error.code.lane(series.terms[0])}
    power, power_norms = offset, first_norms
    sizes = sizes_of(series.terms)
    cut: Real = 0.0
    for n, term in enumerate(series.terms[1:], 1):
        if n > 1:
            power, power_norms = multiply(power, offset, degree), convolve(power_norms, first_norms)
            cut = cut + add_up(power_norms[degree + 1 :]) * sizes[n]
        for m, c in power.items():
            result[m] = result[m] + c * term if m in result else c * term
    reach = v.error + add_up(first_norms)
    bend = reach * horner([size * n for n, size in enumerate(sizes)][2:], reach) * v.error
    rounding = horner(sizes, reach) * ROUND + add_up(sizes) * TINY
    return result, bend + cut + rounding + series.error
