"""Proves that a flow contracts on an ellipsoid: PJ + JᵀP ⪯ -2 rate P throughout, for P = LᵀL and L its metric.

The work is done in coordinates x = centre + T y with T close to L⁻¹, where the ellipsoid is close to the unit ball.
"""

import numpy as np

from certify.specification.loop import ClosedLoop
from certify.verification.convergence.outcome import NotProvedError
from certify.verification.convergence.proposal import Ellipsoid
from solvers.claim import Budget
from solvers.differentiate import jacobian
from solvers.graph import Apply, Array, affine, substitute, variable, walk
from solvers.native.rounding import TINY, ULP
from solvers.witness import enclose, encloser

_MISMATCH = 1e-5  # the most that ‖LT - I‖₂ may be
_SLACK = 1.001  # covers that mismatch squared, and the rounding of a few sums of positive terms
_GOOD_ENOUGH = 0.7  # of the rate seen on samples
_BATCH = 64
_NARROWEST = 2.0**-10


class Contraction:
    def __init__(self, loop: ClosedLoop, ellipsoid: Ellipsoid) -> None:
        self._loop, self._ellipsoid, self._n = loop, ellipsoid, loop.x.size
        metric, n = ellipsoid.metric, self._n
        self._axes = axes = np.linalg.inv(metric)
        mismatch = np.abs(metric @ axes - np.eye(n)) + np.abs(metric) @ np.abs(axes) * (n + 2) * ULP
        if not mismatch.sum() < _MISMATCH / 2:
            raise NotProvedError("the states differ too much in scale")
        y = variable(n)
        (flow,) = substitute([loop.flow], {loop.x: affine(axes, y, ellipsoid.centre)})
        slopes = jacobian(affine(axes.T, affine(metric.T, affine(metric, flow))), y)  # TᵀPJT
        twice_symmetric = slopes + slopes[np.arange(n * n).reshape(n, n).T.ravel()]
        # A step counts as flat in the Jacobian, which is true only where its argument keeps its sign.
        switches = [node.args[0] for node in walk([flow]) if isinstance(node, Apply) and node.function.name == "step"]
        self._enclose = encloser([twice_symmetric, flow, *switches], y, np.full(n, _SLACK))

    def rate(self, budget: Budget) -> float:
        """Bisects the cube around the ball ‖y‖ ≤ _SLACK, which holds the ellipsoid, depth first."""
        low, high = np.full((1, self._n), -_SLACK), np.full((1, self._n), _SLACK)
        rate = np.inf
        while len(low):
            bounds, may_jump = self._bounds(low[-_BATCH:], high[-_BATCH:])
            widths = (high[-_BATCH:] - low[-_BATCH:]).max(axis=1)
            # A smaller box settles for less: on a kink, no halving brings the bound up to the sampled rate.
            wanted = np.minimum(_GOOD_ENOUGH * self._ellipsoid.rate * np.minimum(1.0, 8 * widths), rate)
            closed = (bounds >= wanted) & (bounds > 0) & ~may_jump
            rate = min(rate, bounds[closed].min(initial=np.inf))
            if (~closed & (widths < _NARROWEST)).any():
                cause = "may jump" if may_jump.any() else "was not shown to contract"
                raise NotProvedError(f"the flow {cause} near the resting point")
            new_low, new_high = _halves_in_ball(low[-_BATCH:][~closed], high[-_BATCH:][~closed])
            low, high = np.concatenate([low[:-_BATCH], new_low]), np.concatenate([high[:-_BATCH], new_high])
            if len(low) and budget.spent:
                raise NotProvedError("time ran out")
        # vᵀPJv ≤ -rate ‖w‖² for v = Tw, and ‖Lv‖ ≤ (1 + mismatch) ‖w‖.
        return float(rate / _SLACK)

    def radius(self, rate: float) -> float:
        """How far from the centre the resting point can be.

        With d = ‖L (x - centre)‖, d' ≤ ‖L f(centre)‖ - rate d. So every ball d ≤ r with ‖L f(centre)‖ / rate ≤ r ≤ 1
        is invariant. The flow contracts it, so it holds exactly one resting point, which attracts all of it.
        """
        centre, loop = self._ellipsoid.centre, self._loop
        ((low, high),) = enclose([affine(self._ellipsoid.metric, loop.flow)], loop.x, centre, centre)
        reach = (np.maximum(-low, high).sum() + TINY) * _SLACK / rate
        if not reach < 1:
            raise NotProvedError("no resting point was found near the equilibrium")
        return float(reach * np.abs(self._axes).sum() * _SLACK)

    def _bounds(self, low: Array, high: Array) -> tuple[Array, np.ndarray]:
        """For each box, a rate that holds on it (-inf if the flow may be undefined), and whether the flow may jump."""
        (bottom, top), (flow, _), *switches = self._enclose(low, high)
        may_jump = np.zeros(len(low), dtype=bool)
        for below, above in switches:
            may_jump |= ~((below > 0) | (above < 0)).all(axis=1)
        shape = (-1, self._n, self._n)
        rates = least_eigenvalue(-top.reshape(shape), -bottom.reshape(shape)) / 2
        return np.where(np.isfinite(flow).all(axis=1), rates, -np.inf), may_jump


def least_eigenvalue(low: Array, high: Array) -> Array:
    """For each pair [count, n, n], a lower bound on the eigenvalues of every symmetric M with low ≤ M ≤ high.

    M ⪰ M - BBᵀ for any B, and Gershgorin's theorem bounds the difference. B is chosen to make that bound tight.
    The discs are those of the similar matrix W⁻¹ (M - BBᵀ) W, for a diagonal W that spares the smallest entries.
    """
    n, usable = low.shape[1], np.asarray((np.abs(low) + np.abs(high) < 1e100).all(axis=(1, 2)))
    low, high = (np.where(usable[:, None, None], side, 0.0) for side in (low, high))
    diagonal = np.diagonal(low, axis1=1, axis2=2)
    diagonal = np.where((diagonal > 1e-30).all(axis=1, keepdims=True), diagonal, 1.0)
    weights = np.exp2(np.round(-np.log2(diagonal - 0.75 * diagonal.min(axis=1, keepdims=True)) / 2))
    ratios = weights[:, None, :] / weights[:, :, None]  # powers of two, so they add no rounding
    radii = ((high - low) / 2 * ratios).sum(axis=2, keepdims=True)
    values, vectors = np.linalg.eigh((low + high) / 2 - np.eye(n) * radii)
    factor = vectors * np.sqrt(values - values[:, :1])[:, None]
    square = factor @ factor.transpose(0, 2, 1)
    sizes = np.abs(factor) @ np.abs(factor).transpose(0, 2, 1) + np.maximum(-low, high)
    rounding = ((sizes * (4 * n + 8) * ULP + TINY) * ratios).sum(axis=2)
    off_diagonal = (np.maximum(square - low, high - square) * (ratios - np.eye(n))).sum(axis=2)
    discs = np.diagonal(low - square, axis1=1, axis2=2) - off_diagonal - rounding
    return np.where(usable, discs.min(axis=1), -np.inf)


def _halves_in_ball(low: Array, high: Array) -> tuple[Array, Array]:
    """Halves each box across its widest side, and drops the halves that miss the ball."""
    widest = np.eye(low.shape[1], dtype=bool)[(high - low).argmax(axis=1)]
    middle = 0.5 * low + 0.5 * high
    low, high = np.vstack([low, np.where(widest, middle, low)]), np.vstack([np.where(widest, middle, high), high])
    keep = np.square(np.clip(0.0, low, high)).sum(axis=1) <= _SLACK**3
    return low[keep], high[keep]
