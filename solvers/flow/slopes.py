"""How the flow of x' = F(x, u) over one step depends on its start x and its held input u.

Suppose that [∂F/∂x, ∂F/∂u] is within Δ of J = [A, B], entry by entry, on a box that the flow stays in. A move δ with
δ' = (A ± Δₓ) δ + f obeys sup |δ| ≤ gain (sup |f| + Δₓ sup |δ|). So sup |δ| ≤ S sup |f|, for any positive S with
gain (I + Δₓ S) < S. That has three uses.

- With f = F(x, u), the state moves at most S |F(x, u)| within the step.
- With f = (J ± Δ) w, two flows whose starts and inputs differ by w move by amounts that differ by Γ₀ J w ± G |w|,
  where G = gain (Δ + Δₓ S (|J| + Δ)).
- A flow moves by (Γ₀ ± gain Δₓ S) F(x, u). If no such matrix is singular, only a state at rest returns to itself.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.claim import Box
from solvers.graph import Array, Node, affine, apply, constant, select
from solvers.unknowns import anything_within

_UP, _TINY = 1 + 2.0**-30, 1e-290  # cover the rounding of sums and products of fewer than a million positive floats


@dataclass(frozen=True, eq=False)
class Slopes:
    """A proposal. Its maker must prove the supposition. Making one raises ValueError unless all three uses hold."""

    span: float
    depths: tuple[int, ...]  # of the pieces on which the gain is bounded
    box: Box  # of the states, then the inputs
    matrix: Array  # J
    spread: Array  # Δ

    def __post_init__(self) -> None:
        if not (np.isfinite([self.matrix, self.spread]).all() and (self.spread > 0).all()):
            raise ValueError("slopes are finite, and their spread is positive")
        with np.errstate(all="ignore"):
            if not np.isfinite(self._bounds[2]).all():
                raise ValueError("the slopes vary too much over one step")

    def reach(self, slope: Node) -> Node:
        """How far the state can move within the step, where F is `slope` at its start."""
        return affine(self._bounds[1], apply("abs", slope))

    def change(self, start: Node) -> Node:
        """A linear function of the state and the input, with unknown weights. It differs as the move does."""
        (end, _, error), (n, size) = self._bounds, self.matrix.shape
        unknown = anything_within(constant(error)) * select(start, np.tile(np.arange(size), n))
        return affine(end, affine(self.matrix, start)) + affine(np.repeat(np.eye(n), size, axis=1), unknown)

    @cached_property
    def _bounds(self) -> tuple[Array, Array, Array]:
        """Γ₀, S and G."""
        from solvers.flow.exponential import linear_response  # it loads Arb

        n, sizes = len(self.matrix), np.abs(self.matrix)
        response, own = linear_response(self.matrix[:, :n], self.span, 0, self.depths), self.spread[:, :n]
        gain, identity = response.gain + 1e-100, np.eye(n)
        try:
            reach = 1.01 * np.linalg.solve(identity - 1.01 * gain @ own, gain)
            inverse = np.linalg.inv(response.end)
            drift = _up(gain @ own @ reach) + response.end_error
            rounding = n * 2.0**-50 * (identity + np.abs(inverse) @ np.abs(response.end))
            left = _up(np.abs(identity - inverse @ response.end) + rounding + np.abs(inverse) @ drift)
            weights = np.linalg.solve(identity - 1.01 * left, self.box.high[:n] - self.box.low[:n])
        except np.linalg.LinAlgError:
            raise ValueError("the plant may swing between samples") from None
        if not ((reach > 0) & (_up(gain + gain @ own @ reach) < reach)).all():
            raise ValueError("the slopes vary too much over one step")
        if not ((weights > 0) & (_up(left @ weights) < weights)).all():  # so I - inverse M is a contraction for each M
            raise ValueError("the plant may swing between samples")
        error = gain @ (self.spread + own @ reach @ (sizes + self.spread)) + response.end_error @ sizes
        return response.end, reach, _up(error)


def _up(values: Array) -> Array:
    return values * _UP + _TINY
