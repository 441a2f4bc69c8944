"""Forms of sums, products and functions, for eight parts at once.

A form describes a scalar v in terms of the start t in [-1, 1]ᵏ, and of unknowns w in [-1, 1]ᵐ for earlier errors:

    v = c + Σ aᵢ tᵢ + Σ bᵢ (2 tᵢ² - 1) + Σ bᵢⱼ tᵢ tⱼ + Σ gⱼ wⱼ + e,   |e| ≤ ERROR,   LOW ≤ v ≤ HIGH.

Every factor of a coefficient lies in [-1, 1]. A layout may leave out the terms of second degree. Below, v - c = L + ρ,
where L is the part that is linear in t if those terms are kept, and else zero. |L| ≤ LINEAR and |ρ| ≤ REST + ERROR.

Each operation also leaves a trace, which says that e = SLOPE e(left) + OTHER_SLOPE e(right) + l with |l| ≤ LOCAL.
An ERROR that is NaN means that v may be undefined, and every kernel passes that on.
"""

import math

from solvers.functions import FUNCTIONS
from solvers.functions.kinks import Hinge
from solvers.native.kernel import ROW_BYTES, Integer, Kernel, Pointer
from solvers.native.lanes import Lane, Real, add_up, larger, smaller, where
from solvers.native.rounding import ROUND, SMALLEST_RADIUS, TINY, ULP, UP
from solvers.taylor.kernels.forward import economise, flat

# The rows of a record. SIZE bounds |c| + Σ|coefficients| + ERROR. Those from LOW on are what enters and leaves.
LINEAR, REST, SIZE, ERROR, LOW, HIGH, CENTRE = range(7)
# The rows of a trace. Each share says how much of the arguments' width comes from one coordinate of the start.
LOCAL, SLOPE, OTHER_SLOPE, SHARES = range(4)
# The columns of a table of operations, which hold offsets into the workspace.
RESULT, LEFT, RIGHT, TRACE, COLUMNS = range(5)
BLOCK = 4  # the centre and the coefficients fill whole blocks of rows
HUGE = 1e100
_SERIES_ORDER = 5


class Operations:
    """The arguments that every kernel here starts with: the layout of a form, and a table of operations."""

    def __init__(self, k: Kernel) -> None:
        self.k, layout = k, k.array()
        self.blocks, self.axes, self.curved, self.crosses = (layout.integer(i) for i in range(4))
        self._pairs = layout.moved(4, 8)
        self.count, self._table, self.numbers = k.integer(), k.array(), k.array()

    def records(self, i: Integer) -> list[Pointer]:
        return [self.k.at(self._table, i * COLUMNS + column) for column in range(COLUMNS)]

    def mix(self, result: Pointer, *parts: tuple[Pointer, Lane]) -> None:
        """Sets the centre and the coefficients to a weighted sum of those of other records."""
        with self.k.loop(self.blocks) as block:
            for row in range(BLOCK):
                place = block * BLOCK + (CENTRE + row)
                result[place] = add_up(record[place] * weight for record, weight in parts)

    def add_product_of_lines(self, result: Pointer, a: Pointer, b: Pointer, factor: Real) -> Lane:
        """Adds factor L(a) L(b) to the coefficients, and returns its constant: tᵢ² = ½ + ½ (2 tᵢ² - 1)."""
        k, squares = self.k, self.axes + (CENTRE + 1)
        constant = k.variable(0.0)
        with k.loop(self.curved) as i:
            half = a[i + (CENTRE + 1)] * b[i + (CENTRE + 1)] * factor * 0.5
            result[squares + i] = result[squares + i] + half
            constant[0] = constant[0] + half
        with k.loop(self.crosses) as pair:
            i, j, place = self._pairs.integer(pair * 2), self._pairs.integer(pair * 2 + 1), squares + self.curved + pair
            result[place] = result[place] + (a[i] * b[j] + a[j] * b[i]) * factor
        return constant[0]

    def note_shares(self, trace: Pointer, *arguments: Pointer) -> None:
        scales = [1.0 / (one[LINEAR] + one[REST] + one[ERROR] + TINY) for one in arguments]
        with self.k.loop(self.axes) as i:
            parts = zip(arguments, scales, strict=True)
            trace[i + SHARES] = add_up(abs(one[i + (CENTRE + 1)]) * scale for one, scale in parts)

    def finish(self, result: Pointer, trace: Pointer, local: Lane, carried: Real, low: Real, high: Real) -> None:
        """`carried` bounds what the arguments' errors add. Its share of LOCAL pays for rounding in the pass back."""
        k, centre = self.k, result[CENTRE]
        sums = [k.variable(abs(result[CENTRE + row]) if row else 0.0) for row in range(BLOCK)]
        with k.loop(self.blocks + -1) as block:
            for row, one in enumerate(sums):
                one[0] = one[0] + abs(result[block * BLOCK + (CENTRE + BLOCK + row)])
        linear = k.variable(0.0)
        with k.loop(self.curved) as i:
            linear[0] = linear[0] + abs(result[i + (CENTRE + 1)])
        total = ((sums[0][0] + sums[1][0]) + (sums[2][0] + sums[3][0])) * UP
        local = (local + carried * (UP - 1)) * UP + TINY
        error = (local + carried) * UP
        radius = (total + error) * UP + abs(centre) * (2 * ULP)
        size, low, high = abs(centre) + radius, larger(centre - radius, low), smaller(centre + radius, high)
        result[LINEAR], result[REST], result[SIZE] = linear[0] * UP, total - linear[0], size
        result[ERROR] = where((size < HUGE) & (low <= high), error, math.nan)
        result[LOW], result[HIGH], trace[LOCAL] = low, high, local


def enter(k: Kernel) -> None:
    """Reads forms from the sheet. Each is its ERROR, LOW, HIGH, centre and coefficients, from the row in `numbers`."""
    ops, sheet = Operations(k), k.sheet()
    with k.loop(ops.count) as i:
        result, _, _, trace = ops.records(i)
        first = ops.numbers.integer(i)
        with k.loop(ops.blocks * BLOCK) as row:
            result[row + CENTRE] = sheet[first + row + (CENTRE - ERROR)]
        ops.finish(result, trace, sheet[first], 0.0, sheet[first + (LOW - ERROR)], sheet[first + (HIGH - ERROR)])


def number(k: Kernel) -> None:
    ops = Operations(k)
    with k.loop(ops.count) as i:
        result, _, _, trace = ops.records(i)
        with k.loop(ops.blocks * BLOCK) as row:
            result[row + CENTRE] = 0.0
        result[CENTRE] = value = ops.numbers.number(i)
        ops.finish(result, trace, k.lane(0.0), 0.0, value, value)


def combine(k: Kernel) -> None:
    """p a + q b + r, for exact numbers p, q and r."""
    ops = Operations(k)
    with k.loop(ops.count) as i:
        result, a, b, trace = ops.records(i)
        p, q, r = (ops.numbers.number(i * 3 + j) for j in range(3))
        ops.mix(result, (a, p), (b, q))
        result[CENTRE] = result[CENTRE] + r
        local = (abs(p) * a[SIZE] + abs(q) * b[SIZE] + abs(r)) * (2 * ULP)
        first, second = (a[LOW] * p, a[HIGH] * p), (b[LOW] * q, b[HIGH] * q)
        slack = local * 2.0 + TINY
        low, high = smaller(*first) + smaller(*second) + r - slack, larger(*first) + larger(*second) + r + slack
        trace[SLOPE], trace[OTHER_SLOPE] = p, q
        ops.finish(result, trace, local, abs(p) * a[ERROR] + abs(q) * b[ERROR], low, high)


def multiply(k: Kernel) -> None:
    """(a₀ + L + ρ)(b₀ + M + σ) = b₀ a + a₀ b - a₀ b₀ + L M + (L σ + M ρ + ρ σ). The last part joins the error."""
    ops = Operations(k)
    with k.loop(ops.count) as i:
        result, a, b, trace = ops.records(i)
        a0, b0, rho, sigma = a[CENTRE], b[CENTRE], a[REST] + a[ERROR], b[REST] + b[ERROR]
        ops.mix(result, (a, b0), (b, a0))
        result[CENTRE] = a0 * b0 + ops.add_product_of_lines(result, a, b, 1.0)
        local = a[LINEAR] * sigma + (b[LINEAR] + sigma) * rho + a[SIZE] * b[SIZE] * ROUND
        corners = [a[one] * b[two] for one in (LOW, HIGH) for two in (LOW, HIGH)]
        low = smaller(smaller(*corners[:2]), smaller(*corners[2:]))
        high = larger(larger(*corners[:2]), larger(*corners[2:]))
        low, high = low - (abs(low) * (2 * ULP) + TINY), high + (abs(high) * (2 * ULP) + TINY)
        trace[SLOPE], trace[OTHER_SLOPE] = b0, a0
        ops.note_shares(trace, a, b)
        ops.finish(result, trace, local, abs(b0) * a[ERROR] + abs(a0) * b[ERROR], low, high)


def apply(k: Kernel, name: str) -> None:
    """f(v) ≈ s₀ + s₁ (v - c) + s₂ (v - c)², or a plain interval where that has the smaller error.

    (L + ρ)² = L² + ρ (2 L + ρ). With |L| ≤ l and |ρ| ≤ r, the last term is at most r (2 l + r), and at least
    -m (2 l - m) for m = min(l, r). The operation's number is a known lower bound on v.
    """
    ops, function = Operations(k), FUNCTIONS[name]
    with k.loop(ops.count) as i:
        result, v, _, trace = ops.records(i)
        centre, line, rho = v[CENTRE], v[LINEAR], v[REST] + v[ERROR]
        bottom, top = function.range(larger(v[LOW], ops.numbers.number(i)), v[HIGH])
        middle, half = flat(bottom, top)
        low, high = smaller(centre, v[LOW]), larger(centre, v[HIGH])  # the series must hold at its centre too
        radius = larger(high - centre, centre - low) * UP + SMALLEST_RADIUS
        least = smaller(line, rho)
        over, under = rho * (line * 2.0 + rho), least * (line * 2.0 - least)
        if isinstance(function, Hinge):
            series = function.bent_series(centre, low, high, (over + under) * 0.5)
        else:
            series = function.series(centre, low, high, radius, _SERIES_ORDER if function.smooth else 2)
        series = economise(series, radius, 2)
        s0, s1, s2 = (k.lane(term) for term in [*series.terms, 0.0, 0.0][:3])
        rounding = (abs(s0) + (abs(s1) + abs(s2) * (line + rho)) * (line + rho)) * ROUND + (abs(s1) + abs(s2)) * TINY
        own = abs(s2) * (over + under) * 0.5 + rounding + series.error
        better = own < half
        s0, s1, s2 = where(better, s0, middle), where(better, s1, 0.0), where(better, s2, 0.0)
        ops.mix(result, (v, s1))
        result[CENTRE] = s0 + (s2 * (over - under) * 0.5 + ops.add_product_of_lines(result, v, v, s2))
        trace[SLOPE] = s1
        ops.note_shares(trace, v)
        ops.finish(result, trace, where(better, own, half), abs(s1) * v[ERROR], bottom, top)


def finish_dense(k: Kernel) -> None:
    """Adds a bias and the rounding. SIZE and ERROR hold the sums of the arguments' own, times the absolute weights."""
    ops, gamma = Operations(k), k.number()
    with k.loop(ops.count) as i:
        result, _, _, trace = ops.records(i)
        bias = ops.numbers.number(i)
        result[CENTRE] = result[CENTRE] + bias
        ops.finish(result, trace, (result[SIZE] + abs(bias)) * gamma, result[ERROR], -math.inf, math.inf)


def rows_after(record: Pointer, count: Integer) -> Pointer:
    return record.moved(count, ROW_BYTES)
