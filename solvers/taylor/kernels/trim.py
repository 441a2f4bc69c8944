"""Trims from each face of a box the slice on which the claim already holds.

Completing squares in all variables but one, s, leaves a quadratic φ(s) that lies below g₀ + λ g₁ on the box. So the
claim holds on any slice of s where φ > 0. An edge e of a face says that it holds wherever ±tᵢ > e.
"""

import numpy as np

from solvers.functions.kinks import range_from_zero
from solvers.native.kernel import ROW_BYTES, Kernel
from solvers.native.lanes import Lane, larger, smaller, where
from solvers.native.rounding import ROUND
from solvers.taylor.kernels.model import monomials
from solvers.taylor.kernels.quadratic import Rows, descend, eliminate, follow, value_at

SPARE = 2.0**-10  # of the first goal's slack: by this much it holds on a slice, which keeps the margin positive


def orders(variables: int) -> np.ndarray:
    """For each face, the byte offsets of a goal's point and terms once that face's axis is put last."""
    rows = Rows(variables)
    position = {m: rows.terms + index for index, m in enumerate(monomials(rows.space))}
    table = []
    for axis in range(variables):
        old = [*range(axis), *range(axis + 1, variables), axis]
        terms = [position[tuple(sorted(old[i] for i in m))] for m in monomials(rows.space)]
        table += [[rows.point + i for i in old] + terms] * 2
    return np.array(table) * ROW_BYTES


def untrimmed(k: Kernel, variables: int) -> None:
    k.place().fill(0, [1.0] * (2 * variables))


def trim(k: Kernel, variables: int, paired: bool) -> None:
    """Lowers the edges: of the upper and then the lower face, for each axis. Each turn starts from the last edge."""
    n, rows = variables, Rows(variables)
    edges, table, signs, turns, spare = k.place(), k.array(), k.array(), k.integer(), k.number()
    main = k.place()
    other = k.place() if paired else main
    with k.loop(2 * n) as face:
        offsets, sign = table.moved(face, 8 * (n + rows.space.terms)), signs.number(face)
        point = [k.variable(other.moved(offsets.integer(i))[0]) for i in range(n - 1)]
        multiplier, step = k.variable(other[Rows.MULTIPLIER]), k.variable(6.0)
        with k.loop(turns):
            q, second = (
                {m: goal.moved(offsets.integer(n + i))[0] for i, m in enumerate(monomials(rows.space))}
                for goal in (main, other)
            )
            size = main[Rows.SPREAD] + abs(q[()])
            q[()] = q[()] - main[Rows.SLACK] * spare
            if paired:
                q = {m: c + multiplier[0] * second[m] for m, c in q.items()}
                size = size + multiplier[0] * (other[Rows.SPREAD] + abs(second[()]))
            guess = descend(q, [*(t[0] for t in point), edges[face] * sign], n - 1)
            left, reciprocals = eliminate(q, guess, size, n - 1)
            edges[face] = _lowered(edges[face], left[()], left[n - 1,] * sign, left[n - 1, n - 1])
            guess = follow(left, [*guess[:-1], edges[face] * sign], reciprocals)
            for cell, t in zip(point, guess, strict=False):
                cell[0] = t
            if paired:
                larger_helps = value_at(second, guess) > 0.0
                multiplier[0] = where(larger_helps, multiplier[0] * step[0], multiplier[0] / step[0])
                step[0] = step[0].sqrt()


def _lowered(edge: Lane, a: Lane, b: Lane, c: Lane) -> Lane:
    """A new edge s, only if a + b t + c t² > 0 is shown for s ≤ t ≤ edge. It is guessed from the nearest root."""
    height, slope = a + (b + c * edge) * edge, b + c * edge * 2.0
    distance = height * 1.998 / (slope + (slope * slope - c * height * 4.0).sqrt())
    new = larger(edge - where(distance > 0.0, distance, 4.0), -1.25)
    least = height + range_from_zero(slope, c, new - edge)[0]
    return where(least > (abs(a) + abs(b) + abs(c)) * (4 * ROUND), smaller(new, edge), edge)
