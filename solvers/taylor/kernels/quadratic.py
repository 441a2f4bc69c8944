"""Lower bounds over the box of one inequality, or of one plus a multiple of another.

If g₀ + λ g₁ > 0 on the box for some λ ≥ 0, then at each point g₀ > 0 or g₁ > 0.
"""

import math
from collections.abc import Sequence

from solvers.native.kernel import Kernel, Pointer
from solvers.native.lanes import Lane, Real, add_up, larger, sizes_of, smaller, where
from solvers.native.rounding import ROUND, TINY, UP
from solvers.taylor.kernels.model import ERROR, SIZE, LaneModel, Polynomial, Space, fold, monomials


class Rows:
    """A goal in memory: a quadratic that lies below it on the box, and what steers the splitting."""

    BOUND, MULTIPLIER, FACTOR, SLACK, SPREAD = range(5)

    def __init__(self, variables: int) -> None:
        self.space = Space(variables, 2)
        self.blame, self.bend, self.point, self.terms = (5 + variables * i for i in range(4))
        self.count = self.terms + self.space.terms

    def load(self, goal: Pointer) -> Polynomial:
        return dict(zip(monomials(self.space), goal.rows(self.terms, self.space.terms), strict=True))


def goal(k: Kernel, space: Space) -> None:
    """For the inequality factor · sign · v > level with factor > 0, the goal is sign · v - level / min(factor).

    The level is negative only when the factor is exactly 1.
    """
    n, rows = space.variables, Rows(space.variables)
    result, record, ledger, factor_record = k.place(), k.place(), k.place(), k.place()
    sign, level, count, needs = k.number(), k.number(), k.integer(), k.array()
    poison = k.variable(record[ERROR] * 0.0)
    with k.loop(count) as i:
        poison[0] = poison[0] + k.at(needs, i)[ERROR] * 0.0
    factor = larger(LaneModel.load(factor_record, Space(0, 0)).low, 0.0)
    threshold = where(factor > 0.0, level / factor, where(level > 0.0, math.inf, 0.0))
    threshold = threshold + abs(threshold) * ROUND + poison[0]

    v = LaneModel.load(record, space)
    quadratic: dict[tuple[int, ...], Real] = {m: v.polynomial.get(m, 0.0) for m in monomials(rows.space)}
    blame: list[Real] = [*ledger.rows(1, n)]
    cuts = []
    for m, c in v.polynomial.items():
        if len(m) > 2:
            kept, distance = fold(m, 2)
            cuts.append(abs(c) * distance)
            for lower, weight in kept.items():
                quadratic[lower] = quadratic[lower] + c * weight
            for axis in m:
                blame[axis] = blame[axis] + cuts[-1] * (1 / len(m))
    slack = (smaller(ledger[0], v.error) + add_up(cuts)) * UP + (record[SIZE] + abs(threshold)) * (16 * ROUND)
    terms = [sign * c for c in quadratic.values()]
    terms[0] = terms[0] - threshold - slack
    result.fill(rows.terms, terms)
    result.fill(rows.blame, blame)
    result.fill(rows.bend, [add_up(sizes_of(quadratic[m] for m in quadratic if m[1:] and i in m)) for i in range(n)])
    result.fill(rows.point, [0.0] * n)
    result[Rows.BOUND] = smaller(sign * v.low, sign * v.high) - threshold
    result[Rows.FACTOR], result[Rows.SLACK] = factor, slack
    result[Rows.SPREAD] = add_up(abs(c) for c in terms[1:]) + slack + TINY


def choose_partner(k: Kernel, variables: int) -> None:
    """Copies whichever of two goals comes closer to holding at the main goal's lowest point."""
    rows = Rows(variables)
    result, main, one, two = k.place(), k.place(), k.place(), k.place()
    point = main.rows(rows.point, variables)
    first, second = (value_at(rows.load(g), point) / g[Rows.SPREAD] for g in (one, two))
    better = larger(first, -math.inf) > larger(second, -math.inf)
    with k.loop(rows.count) as row:
        result[row] = where(better, one[row], two[row])


def minimise(k: Kernel, variables: int, paired: bool) -> None:
    """Raises the first goal's BOUND. With a second goal, bisects on log λ, and writes the bound over the second's."""
    rows = Rows(variables)
    main, turns = k.place(), k.integer()
    other = k.place() if paired else main
    point = [k.variable(t) for t in main.rows(rows.point, variables)]
    best = k.variable(-math.inf)
    # Where the first goal is plainly false, the second must make up for its level, and not only for its spread.
    multiplier = k.variable(larger(-main[rows.terms], main[Rows.SPREAD]) / other[Rows.SPREAD])
    step = k.variable(16.0)
    with k.loop(turns):
        q, size = rows.load(main), main[Rows.SPREAD] + abs(main[rows.terms])
        if paired:
            second = rows.load(other)
            q = {m: c + multiplier[0] * second[m] for m, c in q.items()}
            size = size + multiplier[0] * (other[Rows.SPREAD] + abs(second[()]))
        bound, lowest = _complete_squares(q, descend(q, [t[0] for t in point], variables), size)
        best[0] = larger(bound, best[0])
        for cell, t in zip(point, lowest, strict=True):
            cell[0] = t
        if paired:
            multiplier[0] = where(value_at(second, lowest) > 0.0, multiplier[0] * step[0], multiplier[0] / step[0])
            step[0] = step[0].sqrt()
    other.fill(rows.point, [t[0] for t in point])
    other[Rows.MULTIPLIER] = multiplier[0]
    other[Rows.BOUND] = best[0] if paired else larger(best[0], other[Rows.BOUND])


def value_at(q: Polynomial, t: Sequence[Lane]) -> Lane:
    n = len(t)
    return q[()] + add_up(t[i] * (q[i,] + add_up(q[i, j] * t[j] for j in range(i, n))) for i in range(n))


def _clamp(t: Lane) -> Lane:
    return smaller(larger(t, -1.0), 1.0)


def _pull(q: Polynomial, t: Sequence[Lane], axis: int, others: range) -> Lane:
    """The coefficient of t[axis] when the other variables are fixed."""
    return q[axis,] + add_up(q[min(axis, j), max(axis, j)] * t[j] for j in others if j != axis)


def descend(q: Polynomial, t: list[Lane], count: int) -> list[Lane]:
    """One sweep of coordinate descent over the first variables."""
    for i in range(count):
        t[i] = _clamp(_pull(q, t, i, range(len(t))) * (-0.5 / larger(q[i, i], TINY)))
    return t


def _complete_squares(q: Polynomial, t: list[Lane], size: Lane) -> tuple[Lane, list[Lane]]:
    """A lower bound on the box, and where it is about reached."""
    left, reciprocals = eliminate(q, t, size, len(t))
    return left[()], follow(left, t, reciprocals)


def eliminate(q: Polynomial, t: list[Lane], size: Lane, count: int) -> tuple[Polynomial, list[Lane]]:
    """Terms in the other variables that lie below q wherever the first `count` are in the box, and 1 / 4p for each.

    The guess t only affects how tight that is.
    For any p ≥ a, p > 0 and |s| ≤ 1:  a s² + s ℓ ≥ p s² + s ℓ - (p - a) ≥ -ℓ² / 4p - (p - a).
    That removes one variable and leaves a quadratic in the rest. `size` gathers all that is rounded on the way.
    """
    n, q = len(t), dict(q)
    stiffness = [larger(abs(_pull(q, t, j, range(n))) * 0.5, larger(q[j, j], TINY)) for j in range(n)]
    give = [0.25 / value for value in stiffness]
    reciprocals = []
    for i in range(count):
        later = range(i + 1, n)
        # Exact if the guess is right, yet large enough to leave the later variables convex.
        pivot = larger(abs(_pull(q, t, i, later)) * 0.5, larger(q[i, i], size * ROUND + TINY))
        for j in later:
            pivot = larger(smaller(q[i, j] * q[i, j] * give[j], abs(q[i, j]) * 0.5), pivot)
        quarter = 0.25 / pivot
        reciprocals.append(quarter)
        line = abs(q[i,]) + add_up(abs(q[i, j]) for j in later)
        size = size + line * (line * quarter) + pivot
        q[()] = q[()] - q[i,] * (q[i,] * quarter) - (pivot - q[i, i])
        for j in later:
            scaled = q[i, j] * quarter
            q[j, j] = q[j, j] - scaled * q[i, j]
            doubled = scaled + scaled
            q[j,] = q[j,] - doubled * q[i,]
            for m in range(j + 1, n):
                q[j, m] = q[j, m] - doubled * q[i, m]
    q[()] = q[()] - size * (ROUND * (1 + n / 8)) - TINY
    return q, reciprocals


def follow(q: Polynomial, t: list[Lane], reciprocals: list[Lane]) -> list[Lane]:
    """Where the squares that `eliminate` completed are least, given the variables that it left."""
    for i in reversed(range(len(reciprocals))):
        t[i] = _clamp(_pull(q, t, i, range(i + 1, len(t))) * (reciprocals[i] * -2.0))
    return t
