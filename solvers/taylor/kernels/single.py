"""The matrix product of a dense layer in float32, which does two rows of a record in the time of one.

Only the terms that vary over the box go through it, so its error shrinks with the box. With n inputs and u = 2⁻²⁴, a
result errs by at most 1.01 (n + 2) u Σⱼ |weight[i, j]| |term[j]|: one rounding of each factor, and n of the sum. An
overflow makes a term infinite or NaN, and so the record undefined.
"""

from solvers.native.kernel import ROW_BYTES, Kernel, Pointer
from solvers.native.lanes import VECTOR, WIDTH, Lane, add_up
from solvers.taylor.kernels.model import TERMS

ROUNDOFF = 1.01 * 2.0**-24
MOST_INPUTS = 1 << 14  # for that factor of 1.01 to cover the second order
SMALLEST_SCALE = 1e-15  # of a row or a column of weights, so that the allowance covers a weight that underflows
UNDERFLOW = 1e-30  # covers 10⁷ numbers that are flushed to zero, and u times it covers one

_HALF, _PAIR = f"<{WIDTH} x float>", f"<{2 * WIDTH} x float>"


def _picks(first: int, count: int) -> str:
    return f"<{count} x i32> <{', '.join(f'i32 {first + index}' for index in range(count))}>"


def _load(k: Kernel, place: Pointer, kind: str = _PAIR) -> str:
    return k.emit(f"load {kind}, ptr {place.name}, align 4", pure=False)


def _store(k: Kernel, place: Pointer, pair: str) -> None:
    k.lines.append(f"store {_PAIR} {pair}, ptr {place.name}, align 4")


def pack(k: Kernel, pairs: int) -> None:
    """Rounds the terms to a buffer [pair, input]. Its first row gets Σⱼ cⱼ Σ |terms[j]|, for the columns' scales c."""
    buffer, count, arguments, column_scales = k.place(), k.integer(), k.array(), k.array()
    total = k.variable(0.0)
    with k.loop(count) as j:
        record, sizes = k.at(arguments, j), []
        for pair in range(pairs):
            terms = record.rows(TERMS + 1 + 2 * pair, 2)
            sizes.append(abs(terms[0]) + abs(terms[1]))
            one, two = (k.emit(f"fptrunc {VECTOR} {term.name} to {_HALF}") for term in terms)
            both = k.emit(f"shufflevector {_HALF} {one}, {_HALF} {two}, {_picks(0, 2 * WIDTH)}")
            _store(k, buffer.moved(count * pair + j + 1, ROW_BYTES), both)
        total[0] = total[0] + column_scales.number(j) * (add_up(sizes) + 2 * pairs * UNDERFLOW)
    buffer[0] = total[0]


def single_product(k: Kernel, outputs: int, pairs: int) -> None:
    """As `linear.matrix_product`, from that buffer. The weights are float32, packed as [tile, j, output]."""
    tiles, results, count, buffer, weights = k.integer(), k.array(), k.integer(), k.place(), k.array()
    first_pair, pair_tiles = k.integer(), k.integer()
    with k.loop(pair_tiles) as pair_tile, k.loop(tiles) as tile:
        start, packed = pair_tile * pairs + first_pair, weights.moved(tile * count, 4 * outputs)
        sums = [[k.variable(0.0) for _ in range(pairs)] for _ in range(outputs)]
        with k.loop(count) as j:
            values = [_load(k, buffer.moved((start + pair) * count + j + 1, ROW_BYTES)) for pair in range(pairs)]
            for i, line in enumerate(sums):
                weight = _load(k, packed.moved(j * outputs + i, 4), "float")
                weight = k.emit(f"insertelement {_PAIR} poison, float {weight}, i32 0")
                weight = k.emit(f"shufflevector {_PAIR} {weight}, {_PAIR} poison, <{2 * WIDTH} x i32> zeroinitializer")
                for total, value in zip(line, values, strict=True):
                    term = k.emit(f"fmul contract {_PAIR} {weight}, {value}")
                    _store(k, total, k.emit(f"fadd contract {_PAIR} {_load(k, total)}, {term}"))
        for i, line in enumerate(sums):
            result = k.at(results, tile * outputs + i).moved(start * 2 + (TERMS + 1), ROW_BYTES)
            for pair, total in enumerate(line):
                both = _load(k, total)
                for side in range(2):
                    half = k.emit(f"shufflevector {_PAIR} {both}, {_PAIR} poison, {_picks(side * WIDTH, WIDTH)}")
                    result[2 * pair + side] = Lane(k, k.emit(f"fpext {_HALF} {half} to {VECTOR}"))
