"""The pass back through the traces, in which errors that reach an output by several ways cancel.

Unrolled, an output's error is Σ adjoint · l over all operations, where an adjoint is a sum of products of slopes, with
their signs. So it is at most Σ |adjoint| LOCAL. A record's adjoints, one for each output, follow its coefficients, and
are zero except during this pass.
"""

from solvers.native.kernel import Kernel, Pointer
from solvers.native.lanes import larger, smaller, where
from solvers.native.rounding import TINY, ULP, UP
from solvers.reach.kernels.forms import (
    BLOCK,
    CENTRE,
    ERROR,
    HIGH,
    LINEAR,
    LOCAL,
    LOW,
    OTHER_SLOPE,
    REST,
    SHARES,
    SLOPE,
    Operations,
    rows_after,
)


class _Pass(Operations):
    """For each output there is a sum of errors and a scale. Each coordinate of the start collects blame for them."""

    def __init__(self, k: Kernel) -> None:
        super().__init__(k)
        self.outputs, self.sums = k.integer(), k.place()
        self.scales = rows_after(self.sums, self.outputs)
        self.blame = rows_after(self.scales, self.outputs)

    def adjoints(self, record: Pointer) -> Pointer:
        return rows_after(record, self.blocks * BLOCK + CENTRE)


def seed(k: Kernel) -> None:
    ops = _Pass(k)
    with k.loop(ops.count) as i:
        record = ops.records(i)[0]
        ops.adjoints(record)[i], ops.sums[i] = 1.0, 0.0
        ops.scales[i] = 1.0 / (record[LINEAR] + record[REST] + record[ERROR] + TINY)
    with k.loop(ops.axes) as axis:
        ops.blame[axis] = 0.0


def pull(k: Kernel, arguments: int, blamed: bool) -> None:
    """Hands each result's adjoints on to its arguments."""
    ops = _Pass(k)
    with k.loop(ops.count) as i:
        result, left, right, trace = ops.records(i)
        links = [(ops.adjoints(left), trace[SLOPE]), (ops.adjoints(right), trace[OTHER_SLOPE])][:arguments]
        own, local, weight = ops.adjoints(result), trace[LOCAL], k.variable(0.0)
        with k.loop(ops.outputs) as output:
            adjoint, own[output] = own[output], 0.0
            ops.sums[output] = ops.sums[output] + abs(adjoint) * local
            for theirs, slope in links:
                theirs[output] = theirs[output] + adjoint * slope
            if blamed:
                weight[0] = weight[0] + abs(adjoint) * local * ops.scales[output]
        if blamed:
            with k.loop(ops.axes) as axis:
                ops.blame[axis] = ops.blame[axis] + larger(weight[0] * trace[axis + SHARES], 0.0)


def leave(k: Kernel) -> None:
    """Writes each output to the sheet with the smaller of its two errors, and then the blame."""
    ops, blame_row, sheet = _Pass(k), k.integer(), k.sheet()
    with k.loop(ops.count) as i:
        record, first = ops.records(i)[0], ops.numbers.integer(i)
        error = smaller(ops.sums[i] * UP + TINY, record[ERROR])
        centre = record[CENTRE]
        radius = (record[LINEAR] + record[REST] + error) * UP + abs(centre) * (2 * ULP)
        sheet[first], defined = error, error >= 0.0
        sheet[first + (LOW - ERROR)] = where(defined, larger(centre - radius, record[LOW]), error)
        sheet[first + (HIGH - ERROR)] = where(defined, smaller(centre + radius, record[HIGH]), error)
        with k.loop(ops.blocks * BLOCK) as row:
            sheet[first + row + (CENTRE - ERROR)] = record[row + CENTRE]
    with k.loop(ops.axes) as axis:
        sheet[blame_row + axis] = ops.blame[axis]
