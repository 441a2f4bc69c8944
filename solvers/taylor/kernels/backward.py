"""A second, tighter bound on the error of one scalar, and which axes of the box are to blame for it.

Each record's error is a known linear function of its arguments' errors, plus at most LOCAL. Unrolled, the error of the
goal is Σ ADJOINT l over all records, where ADJOINT is the product of those linear maps, signs and all. So it is at most
Σ |ADJOINT| LOCAL. For each record, rounding in the adjoints adds at most (UP - 1) |ADJOINT| ERROR, and underflow at
most TINY ERROR.

Errors cancel only along paths that meet in one record. That is sound because a record is one scalar function of the
point and of the steps' unknowns: `Program` gives two nodes one record only where they are the same such function.

A ledger holds that sum in row 0, and the blame on each axis after it. Blame only steers the splitting. A record's BLAME
is for each unit of its RADIUS.
"""

from solvers.native.kernel import Kernel, Pointer
from solvers.native.lanes import Lane, add_up, smaller
from solvers.native.rounding import TINY, UP
from solvers.taylor.kernels.model import (
    ADJOINT,
    BLAME,
    ERROR,
    LOCAL,
    OTHER_SLOPE,
    RADIUS,
    SLOPE,
    TERMS,
    LaneModel,
    Space,
)


def seed(k: Kernel, variables: int) -> None:
    ledger, goal = k.place(), k.place()
    ledger.fill(0, [0.0] * (variables + 1))
    goal[ADJOINT] = 1.0


def _charge(record: Pointer, total: Pointer) -> tuple[Lane, Lane]:
    """Adds the record's part to the total. Returns that part, and the blame passed to it."""
    error = record[ERROR]
    own = abs(record[ADJOINT]) * (record[LOCAL] + error * (UP - 1))
    total[0] = total[0] + (own + error * TINY)
    return own, record[BLAME] * record[RADIUS]


def elementwise(k: Kernel, arity: int, multiplied: bool) -> None:
    """Blame for the width goes to the arguments as they add to it. A product's own error needs both factors alike."""
    ledger, count, results = k.place(), k.integer(), k.array()
    tables = [k.array() for _ in range(arity)]
    total = k.variable(ledger[0])
    with k.loop(count) as i:
        result, arguments = k.at(results, i), [k.at(table, i) for table in tables]
        own, passed = _charge(result, total)
        widths, slopes = [argument[RADIUS] for argument in arguments], result.rows(SLOPE, arity)
        if multiplied:
            left, right = abs(slopes[0]) + widths[1], abs(slopes[1]) + widths[0]
            each, even = (
                passed / (left * widths[0] + right * widths[1] + TINY),
                own * 0.5 / (widths[0] * widths[1] + TINY),
            )
            blames = [each * left + even * widths[1], each * right + even * widths[0]]
        else:
            blames = [(own + passed) / (add_up(widths) + TINY)] * arity
        for argument, slope, blame in zip(arguments, slopes, blames, strict=True):
            argument[ADJOINT] = argument[ADJOINT] + result[ADJOINT] * slope
            argument[BLAME] = argument[BLAME] + blame
        result[ADJOINT] = result[BLAME] = 0.0
    ledger[0] = total[0]


def affine(k: Kernel, variables: int, source: bool) -> None:
    """Blames the axes for the linear part of each record's width, and leaves the rest for the matrix products.

    A source has no arguments. The blame for its own error follows the given shares.
    """
    ledger, count, results = k.place(), k.integer(), k.array()
    shares = k.array() if source else None
    sums = [k.variable(row) for row in ledger.rows(0, variables + 1)]
    with k.loop(count) as i:
        result = k.at(results, i)
        own, passed = _charge(result, sums[0])
        slopes = [abs(slope) for slope in result.rows(TERMS + 1, variables)]
        linear = k.lane(add_up(slopes)) + TINY
        part = smaller(linear / result[RADIUS], 1.0)
        each = passed * part / linear
        for axis, slope in enumerate(slopes):
            direct = own * k.at(shares, i)[axis] if shares else 0.0
            sums[axis + 1][0] = sums[axis + 1][0] + each * slope + direct
        result[BLAME] = 0.0 if source else passed * (1.0 - part) / (result[SLOPE] + TINY)
        if source:
            result[ADJOINT] = 0.0
        else:
            result[OTHER_SLOPE] = result[OTHER_SLOPE] + each / linear  # its weight in the metric of `frames`
    ledger.fill(0, [total[0] for total in sums])


def tighten(k: Kernel, space: Space) -> None:
    """Lowers a record's ERROR to its ledger's total. LOCAL keeps the allowance for adjoints that the old one gave."""
    record, ledger = k.place(), k.place()
    v = LaneModel.load(record, space)
    local = record[LOCAL] + v.error * (UP - 1)
    v.error = smaller(ledger[0] * UP, v.error) + v.error * 0.0
    v.store(record, space, local)


def clear(k: Kernel) -> None:
    count, results = k.integer(), k.array()
    with k.loop(count) as i:
        result = k.at(results, i)
        result[ADJOINT] = result[BLAME] = 0.0
