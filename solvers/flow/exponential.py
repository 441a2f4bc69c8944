"""The response of x' = A x + f(t) to a polynomial f over one step, with rigorous error bounds from Arb.

With θ = t / span, the response from zero to f = Σ θᵏ fₖ is Σ Γₖ(θ) fₖ, where Γₖ(θ) = ∫ exp(A (t - s)) (s / span)ᵏ ds.
The row T(θ) = [exp(A t), Γ₀, Γ₁, ...] is the top of exp(M θ), for a matrix M that holds A and a chain of integrators.
Between the ends of the step, T is followed by cubics, on pieces that may be short where a stiff mode dies out.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np
from flint import arb, arb_mat, ctx

from solvers.graph import Array

_BITS = 160
_UP, _TINY = 1 + 2.0**-30, 1e-290  # cover the rounding of sums and products of fewer than a million positive floats
DEEPEST = 40  # halvings of the step
MOST_PIECES, HIGHEST_DEGREE = 256, 8


@dataclass(frozen=True, eq=False)
class LinearResponse:
    """Matrices that act on the coefficients of f, end to end, are [n, n (degree + 1)]. Errors bound each entry."""

    matrix: Array  # A
    span: float
    degree: int
    lengths: Array  # of the pieces, as shares of the step
    end: Array  # Γ at the end of the step
    end_error: Array
    cubics: Array  # [pieces, 3, ...]: Γ is the sum over pieces and j of cubics[piece, j] rʲ⁺¹, with r the share passed
    cubic_error: Array
    gain: Array  # at least ∫ |exp(A s)| ds over the step: how far a bounded f can move the state
    spread: Array  # at least ∫ |exp(A s) - end₀ / span| ds: the same, beyond what the mean of f does
    nodes: tuple[Array, ...]  # for each d up to the degree, about Γ at θ = 1/d, 2/d, ..., 1. Nothing rests on these.


def linear_response(matrix: Array, span: float, degree: int, depths: tuple[int, ...]) -> LinearResponse:
    """Piece k is 2^-depths[k] of the step. Raises ValueError unless the pieces fill the step and all is finite."""
    if not (np.isfinite(matrix).all() and 0 < span < math.inf and 0 <= degree <= HIGHEST_DEGREE):
        raise ValueError("a step needs a finite matrix, a positive span and a modest degree")
    if not (len(depths) <= MOST_PIECES and all(0 <= depth <= DEEPEST for depth in depths)):
        raise ValueError("a step has too many pieces, or too short ones")
    if sum(Fraction(1, 2**depth) for depth in depths) != 1:
        raise ValueError("the pieces of a step must fill it")
    with ctx.workprec(_BITS), np.errstate(all="ignore"):
        response = _response(_powers(matrix.tobytes(), len(matrix), span, degree), depths)
    bounds = (response.end_error, response.cubic_error, response.gain, response.spread)
    if not all(np.isfinite(one).all() for one in (response.end, response.cubics, *bounds)):
        raise ValueError("the linear part grows beyond the floats within one step")
    return response


def pieces_within(matrix: Array, span: float, scale: Array, tolerance: float) -> tuple[int, ...]:
    """Depths of pieces on which the cubics follow Γ₀ to this share of its size, for states of these sizes.

    This is a proposal: `linear_response` bounds the error of any pieces.
    """
    with ctx.workprec(_BITS), np.errstate(all="ignore"):
        powers, n = _powers(matrix.tobytes(), len(matrix), span, 0), len(matrix)
        row, depths, done = powers.first_row(), list[int](), Fraction(0)
        sizes = (powers.largest(0)[:n, n:] * scale / scale[:, None]).max(axis=0)
        while done < 1:
            depth = done.denominator.bit_length() - 1
            errors = (powers.cubic_error(row, one)[:, n:] * scale / scale[:, None] for one in range(depth, DEEPEST))
            depth += next((more for more, error in enumerate(errors) if (error <= tolerance * sizes).all()), 0)
            if len(depths) >= MOST_PIECES - DEEPEST:
                depth = done.denominator.bit_length() - 1
            row, done = row * powers.step(depth), done + Fraction(1, 2**depth)
            depths.append(depth)
    return tuple(depths)


class _Powers:
    """exp(M / 2^depth), and bounds on it."""

    def __init__(self, matrix: Array, span: float, degree: int) -> None:
        self.matrix, self.span, self.degree, self.n = matrix, span, degree, len(matrix)
        n, size = self.n, self.n * (degree + 2)
        self.generator = arb_mat(size, size)
        for i in range(n):
            for j in range(n):
                self.generator[i, j] = arb(matrix[i, j]) * span
            for k in range(degree + 1):
                self.generator[k * n + i, (k + 1) * n + i] = k or span
        self._fourth = self.generator**4
        self._steps: dict[int, arb_mat] = {}
        self._largest: dict[int, Array] = {}
        rate = float(np.abs(np.linalg.eigvals(np.abs(matrix))).max()) * span
        self._brief = min(math.ceil(math.log2(max(4 * rate, 1.0))), 200)  # from this depth on, |M| is as good as M

    def first_row(self) -> arb_mat:
        return arb_mat(np.eye(self.n, self.generator.ncols()).tolist())

    def step(self, depth: int) -> arb_mat:
        if depth not in self._steps:
            brief = depth >= self._brief
            self._steps[depth] = (self.generator / 2**depth).exp() if brief else self.step(depth + 1) ** 2
        return self._steps[depth]

    def largest(self, depth: int) -> Array:
        """At least |exp(M ξ)|, entry by entry, for all ξ from zero to 2^-depth.

        For a short time that is at most exp(|M| ξ), which rises with ξ. The second half of a longer time is the
        first, multiplied by the exponential of half that time.
        """
        if depth not in self._largest:
            if depth >= self._brief:
                bound = _size((arb_mat(_size(self.generator).tolist()) / 2**depth).exp())
            else:
                half = self.largest(depth + 1)
                bound = np.maximum(half, _size(self.step(depth + 1)) @ half * _UP + _TINY)
            self._largest[depth] = bound
        return self._largest[depth]

    def cubic_error(self, row: arb_mat, depth: int) -> Array:
        """Hermite's cubic on a piece of length l errs by at most l⁴ / 384 times the largest fourth derivative."""
        return np.asarray(_size(row * self._fourth) @ self.largest(depth) * (16.0**-depth / 384 * _UP) + _TINY)


@lru_cache(maxsize=32)
def _powers(matrix: bytes, n: int, span: float, degree: int) -> _Powers:
    return _Powers(np.frombuffer(matrix).reshape(n, n), span, degree)


def _response(powers: _Powers, depths: tuple[int, ...]) -> LinearResponse:
    n, span, row = powers.n, powers.span, powers.first_row()
    end, end_error = _floats(row * powers.step(0))
    mean = arb_mat(np.pad(end[:, n : 2 * n], ((0, 0), (0, end.shape[1] - n))).tolist()) / span
    cubics, stored, worst, gain, spread = [], 0 * end, 0 * end, 0 * end, 0 * end
    for depth in depths:
        after = row * powers.step(depth)
        first, last = (one * powers.generator / 2**depth for one in (row, after))
        rise, error = after - row, powers.cubic_error(row, depth)
        terms = [_floats(one) for one in (first, rise * 3 - first * 2 - last, first + last - rise * 2)]
        cubics.append([values[:, n:] for values, _ in terms])
        stored, worst = stored + sum(rounding for _, rounding in terms), np.maximum(worst, error)
        # A cubic is a mix of its four Bernstein coefficients, with weights whose integrals are a quarter each.
        bernstein, length = (row, row + first / 3, after - last / 3, after), span * 2.0**-depth
        gain = gain + (sum(map(_size, bernstein)) / 4 + error) * length
        spread = spread + (sum(_size(one - mean) for one in bernstein) / 4 + error) * length
        row = after
    return LinearResponse(
        powers.matrix,
        span,
        powers.degree,
        2.0 ** -np.array(depths),
        end[:, n:],
        end_error[:, n:],
        np.array(cubics),
        (stored + worst)[:, n:] * _UP + _TINY,
        gain[:, :n] * _UP + _TINY,
        spread[:, :n] * _UP + _TINY,
        tuple(_at_nodes(powers, count) for count in range(1, powers.degree + 1)),
    )


def _at_nodes(powers: _Powers, count: int) -> Array:
    step = (powers.generator / count).exp()
    return np.array([_floats(powers.first_row() * step**k)[0][:, powers.n :] for k in range(1, count + 1)])


def _floats(matrix: arb_mat) -> tuple[Array, Array]:
    """Floats near the entries, and bounds on how far they are from them."""
    values = np.array([float(entry) for entry in matrix.entries()]).reshape(matrix.nrows(), -1)
    values[np.abs(values) < 1e-100] = 0.0
    return values, _size(matrix - arb_mat(values.tolist()))


def _size(matrix: arb_mat) -> Array:
    """At least the absolute value of each entry."""
    sizes = np.array([float(entry.abs_upper()) for entry in matrix.entries()])
    return sizes.reshape(matrix.nrows(), -1) * _UP + _TINY
