"""Affine maps of Taylor models: matrix products over the rows of records, then their rounding."""

from solvers.native.kernel import ROW_BYTES, Kernel
from solvers.native.rounding import ULP, UP
from solvers.taylor.kernels.model import OTHER_SLOPE, RADIUS, SIZE, SLOPE, LaneModel, Space
from solvers.taylor.kernels.single import UNDERFLOW


def matrix_product(k: Kernel, outputs: int, rows: int, accumulate: bool) -> None:
    """result[i][row] = Σⱼ weight[i, j] argument[j][row], in tiles of outputs by rows that stay in registers.

    The weights are packed as [tile, j, output].
    """
    tiles, results, count, arguments, weights = k.integer(), k.array(), k.integer(), k.array(), k.array()
    first_row, row_tiles = k.integer(), k.integer()
    with k.loop(row_tiles) as row_tile, k.loop(tiles) as tile:
        base = k.workspace.moved(row_tile * rows + first_row, ROW_BYTES)
        packed = weights.moved(tile * count, 8 * outputs)
        sums = [[k.variable(0.0) for _ in range(rows)] for _ in range(outputs)]
        with k.loop(count) as j:
            values = base.moved(arguments.integer(j)).rows(0, rows)
            column = packed.moved(j, 8 * outputs)
            for i, line in enumerate(sums):
                weight = column.number(i)
                for total, value in zip(line, values, strict=True):
                    total[0] = total[0] + weight * value
        for i, line in enumerate(sums):
            result = base.moved(results.integer(tile * outputs + i))
            for row, total in enumerate(line):
                result[row] = result[row] + total[0] if accumulate else total[0]


def finish_affine(k: Kernel, space: Space, single: bool) -> None:
    """Adds the bias, and the rounding: with |weight[i, j]| ≤ rᵢ cⱼ, at most γ (rᵢ Σⱼ cⱼ SIZEⱼ + |bias|).

    After a product in float32, there is also rᵢ times the sum that `pack` left, times its own γ.
    """
    count, results, row_scales, biases = k.integer(), k.array(), k.array(), k.array()
    width, arguments, column_scales, gamma = k.integer(), k.array(), k.array(), k.number()
    coarse = k.place()[0] * k.number() if single else None
    size = k.variable(0.0)
    with k.loop(width) as j:
        size[0] = size[0] + column_scales.number(j) * k.at(arguments, j)[SIZE]
    with k.loop(count) as i:
        result, bias = k.at(results, i), biases.number(i)
        v = LaneModel.load(result, space)
        local = row_scales.number(i) * size[0] * gamma + abs(bias) * ULP
        if coarse is not None:
            local = local + (row_scales.number(i) * coarse + UNDERFLOW)
        result[SLOPE], result[OTHER_SLOPE] = result[RADIUS], 0.0  # it has no slopes; `backward` keeps blame there
        slack = local * 2.0 + result[RADIUS] * (UP - 1)
        v.polynomial[()] += bias
        LaneModel(v.polynomial, v.error + local, v.low - slack + bias, v.high + slack + bias).store(
            result, space, local
        )
