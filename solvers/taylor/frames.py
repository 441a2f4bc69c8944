"""Proposes turned coordinates for a claim."""

import numpy as np

from solvers.branch.frame import Frame
from solvers.claim import Claim
from solvers.graph import Array
from solvers.search import landscape


def can_turn(claim: Claim) -> bool:
    region = claim.regions[0]
    return len(claim.regions) == 1 and claim.input.size > 1 and bool((region.low < region.high).all())


def _origin(claim: Claim) -> Array:
    return 0.5 * claim.regions[0].low + 0.5 * claim.regions[0].high if claim.focus is None else claim.focus


def principal_frame(claim: Claim) -> Frame | None:
    """The principal axes of the level sets near the focus, along which they are as round as boxes can make them."""
    land, origin = landscape(claim), _origin(claim)
    steps = np.diag(land.scale * 1e-4)
    level = 1 if len(claim.alternatives) > 2 else 0
    hessian = (land.slopes(origin + steps)[1] - land.slopes(origin - steps)[1])[:, level] * land.scale
    if not np.isfinite(hessian).all():
        return None
    return Frame.around(claim.regions[0], origin, land.scale[:, None] * np.linalg.eigh(hessian + hessian.T)[1])


def fitted_frame(claim: Claim, current: Frame | None, metrics: Array, weights: Array) -> Frame | None:
    """The axes that best diagonalise metrics [samples, n, n], each of which says which directions cause a box's error.

    A box with axes T that fits a metric M has a volume proportional to det T / Πᵢ √(Tᵢᵀ M Tᵢ). This lowers the mean
    logarithm of its reciprocal by Pham's quasi-Newton steps.
    """
    n = claim.input.size
    usable = np.isfinite(metrics).all(axis=(1, 2)) & (np.einsum("sii->si", metrics) > 0).all(axis=1)
    if not usable.any():
        return None
    metrics, weights = metrics[usable], weights[usable] / weights[usable].sum()
    metrics = metrics * (1 + 0.03 * np.eye(n))  # other errors take over once the largest is gone
    axes = np.eye(n)
    for _ in range(40):
        turned = axes @ metrics @ axes.T
        diagonal = np.einsum("sii->si", turned)
        slope = np.einsum("s,sij->ij", weights, turned / diagonal[:, :, None]) - np.eye(n)
        ratio = np.einsum("s,sij->ij", weights, diagonal[:, None, :] / diagonal[:, :, None])
        ratio *= 1.01  # damping: where all metrics are alike, many axes fit them and the step would be 0 / 0
        step = (slope * ratio.T - slope.T) / (ratio * ratio.T - 1)
        np.fill_diagonal(step, 0)
        axes = (np.eye(n) - step / max(2.0, 4 * np.sqrt(np.abs(step * step.T).sum()))) @ axes
    matrix = (current.matrix if current else np.eye(n)) @ axes.T
    return Frame.around(claim.regions[0], _origin(claim), matrix / np.linalg.norm(matrix, axis=0))
