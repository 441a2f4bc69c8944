"""The Taylor series of f(w·y + b) for each neuron of a first layer."""

from solvers.functions import FUNCTIONS
from solvers.native.kernel import Kernel, Sheet
from solvers.native.lanes import add_up, horner, sizes_of, where
from solvers.native.rounding import SMALLEST_RADIUS, TINY, ULP, UP
from solvers.taylor.kernels.forward import flat


def series(k: Kernel, variables: int, name: str, order: int, integral: str | None) -> None:
    """Each turn is one neuron z = w·y + b ± doubt. After the boxes, the sheet gets [term or error, neuron] rows.

    With d the linear part of z about the box's centre, |f(z) - Σ termₖ dᵏ| ≤ error. That includes |p'| doubt,
    and γ Σ|termₖ| radiusᵏ for the rounding of the sums over neurons that follow.

    If f is the derivative of `integral`, F, two more rows hold a start and an error for F. By integrating the above,
    |F(z) - F(centre) - Σ termₖ dᵏ⁺¹ / (k + 1)| ≤ error radius + max|f| doubt, where the Lagrange part of the
    error counts only 1 / (order + 2) times.
    """
    function = FUNCTIONS[name]
    neurons, table, gamma = k.integer(), k.array(), k.number()
    *weights, bias, doubt = (table.number(k.packet * (variables + 2) + i) for i in range(variables + 2))
    with k.loop(k.sheet().packets) as packet:
        sheet = Sheet(k.workspace, packet)
        centre = bias + add_up(w * sheet[i] for i, w in enumerate(weights))
        reach = doubt + add_up(abs(w) * sheet[variables + i] for i, w in enumerate(weights))
        radius = reach * UP + (abs(centre) * (2 * ULP) + SMALLEST_RADIUS)
        low, high = centre - radius, centre + radius
        middle, half = flat(*function.range(low, high))
        curve = function.series(centre, low, high, radius, order)
        sizes = sizes_of(curve.terms)
        steepest = horner([size * n for n, size in enumerate(sizes)][1:], radius)
        error = doubt * steepest + horner(sizes, radius) * gamma + curve.error
        better = error + half * 0.0 < half * 0.5  # the series also costs its high terms, once they are summed
        terms = [where(better, term, 0.0 if n else middle) for n, term in enumerate(curve.terms)]
        error = where(better, error, half + abs(middle) * gamma) + TINY
        rows = [*terms, error * UP]
        if integral:
            start, off = flat(*FUNCTIONS[integral].range(centre, centre))
            level, spread = flat(*FUNCTIONS[integral].range(low, high))
            largest = abs(middle) + half
            summed = (error - where(better, curve.tail, 0.0) * (0.999 - 1 / (order + 2))) * radius
            steep = summed > spread  # F's plain range is better, and needs the shared terms to be zero
            start = where(steep, level, start)
            off = where(steep, spread, off + summed + largest * doubt) + abs(start) * gamma
            rows = [*(where(steep, 0.0, term) for term in terms), where(steep, largest, error) * UP + TINY]
            rows += [start, off * UP + TINY]
        for n, row in enumerate(rows):
            sheet[neurons * n + k.packet + 2 * variables] = row
