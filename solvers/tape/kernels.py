"""The machine code behind a `FloatTape`. It serves training only, so nothing here is rigorous.

A slot holds one number for each of the `POINTS` points that are worked on together. Kernels take slots as offsets
into the workspace.
"""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from solvers.functions import FUNCTIONS
from solvers.native.compiler import registers
from solvers.native.kernel import ROW_BYTES, Kernel
from solvers.native.lanes import WIDTH, Lane, Real, horner, larger, smaller, where
from solvers.native.routine import Writer

ROWS = 4
POINTS = ROWS * WIDTH
_HUGE = 1e30
_SOURCE = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()


def kernel(writer: Callable[..., None], *parameters: Any) -> Writer:
    """Machine code is kept between runs under its parameters, so the hash of this file is made one of them."""
    named: tuple[Any, ...] = (_SOURCE, writer.__name__, *parameters)
    return (_write, *named)


def _write(k: Kernel, _source: str, name: str, *parameters: Any) -> None:
    globals()[name](k, *parameters)


def transfer(k: Kernel, inward: bool) -> None:
    """Copies between rows of the sheet and slots."""
    first, count, slots = k.integer(), k.integer(), k.array()
    sheet, packets = k.workspace.pointer(0).moved(k.packet, ROWS * ROW_BYTES), k.workspace.integer(1)
    with k.loop(count) as i:
        outer, inner = sheet.moved((first + i) * packets, ROW_BYTES), k.at(slots, i)
        (inner if inward else outer).fill(0, (outer if inward else inner).rows(0, ROWS))


def elementwise(k: Kernel, name: str, operands: int, accumulate: bool) -> None:
    count, results, tables = k.integer(), k.array(), [k.array() for _ in range(operands)]
    with k.loop(count) as i:
        result, args = k.at(results, i), [k.at(table, i).rows(0, ROWS) for table in tables]
        values = [_operation(name, *(arg[row] for arg in args)) for row in range(ROWS)]
        result.fill(0, [result[row] + value if accumulate else value for row, value in enumerate(values)])


def multiply(k: Kernel, height: int, accumulate: bool) -> None:
    """result[i] = Σⱼ weight[i, j] argument[j], for tiles of `height` results. The weights lie row after row."""
    tiles, results, count, arguments, weights = k.integer(), k.array(), k.integer(), k.array(), k.array()
    rows = ROWS if height * ROWS < registers() else 1  # at a time, so that the sums stay in registers
    with k.loop(ROWS // rows) as part, k.loop(tiles) as tile:
        base = k.workspace.moved(part, rows * ROW_BYTES)
        sums = [[k.variable(0.0) for _ in range(rows)] for _ in range(height)]
        lines = [weights.moved((tile * height + i) * count, 8) for i in range(height)]
        with k.loop(count) as j:
            values = base.moved(arguments.integer(j)).rows(0, rows)
            for line, totals in zip(lines, sums, strict=True):
                weight = line.number(j)
                for total, value in zip(totals, values, strict=True):
                    total[0] = total[0] + weight * value
        for i, totals in enumerate(sums):
            result = base.moved(results.integer(tile * height + i))
            result.fill(0, [result[row] + total[0] if accumulate else total[0] for row, total in enumerate(totals)])


def correlate(k: Kernel, height: int) -> None:
    """sums[i, j] += left[i] right[j], over the points. Each sum is a row, whose lanes are still to be added up."""
    tiles, lefts, count, rights, sums = k.integer(), k.array(), k.integer(), k.array(), k.array()
    with k.loop(tiles) as tile:
        held = [k.at(lefts, tile * height + i).rows(0, ROWS) for i in range(height)]
        lines = [sums.moved((tile * height + i) * count, ROW_BYTES) for i in range(height)]
        with k.loop(count) as j:
            right = k.at(rights, j).rows(0, ROWS)
            for line, left in zip(lines, held, strict=True):
                line[j] = sum((a * b for a, b in zip(left, right, strict=True)), line[j])


def _operation(name: str, *args: Lane) -> Real:
    if name in _OPERATIONS:
        return _OPERATIONS[name](*args)
    (z,) = args
    # One undefined point must not spoil the gradient of a whole batch, so NaN becomes a large number.
    return larger(smaller(z.code.lane(FUNCTIONS[name].series(z, z, z, z * 0.0, 1).terms[0]), _HUGE), -_HUGE)


def _tanh(z: Lane) -> Lane:
    """Lambert's continued fraction for z / 4, and the doubling formula twice. The error is below 1e-9."""
    quarter = larger(smaller(z, 12.0), -12.0) * 0.25
    square = quarter * quarter
    top = quarter * horner([2027025.0, 270270.0, 6930.0, 36.0], square)
    bottom = z.code.lane(horner([2027025.0, 945945.0, 51975.0, 630.0, 1.0], square))
    for _ in range(2):
        top, bottom = top * bottom * 2.0, top * top + bottom * bottom
    return top / bottom


def _sin(z: Lane) -> Lane:
    turns = z * (0.5 / math.pi)
    turns = turns - turns.nearest_integer()
    angle = where(turns > 0.25, 0.5 - turns, where(turns < -0.25, -0.5 - turns, turns)) * (2 * math.pi)
    return angle * horner([(-1) ** k / math.factorial(2 * k + 1) for k in range(9)], angle * angle)


_OPERATIONS: dict[str, Callable[..., Real]] = {
    "zero": lambda: 0.0,
    "copy": lambda z: z,
    "sum": lambda a, b: a + b,
    "product": lambda a, b: a * b,
    "square": lambda z: z * z,
    "one_minus_square": lambda z: 1.0 - z * z,
    "relu": lambda z: larger(z, 0.0),
    "abs": abs,
    "step": lambda z: where(z > 0.0, 1.0, where(z < 0.0, 0.0, 0.5)),
    "sqrt": lambda z: larger(z, 1 / _HUGE).sqrt(),
    "log": lambda z: larger(z, 1 / _HUGE).library("log"),
    "tanh": _tanh,
    "sin": _sin,
    "cos": lambda z: _sin(z + math.pi / 2),
}
