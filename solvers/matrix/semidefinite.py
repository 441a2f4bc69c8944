"""Looks for multipliers. Nothing here is trusted: the matrix that they give is checked afterwards.

It maximises m over θ ≥ 0, such that base + Σ θᵢ Aᵢ - m e₀e₀ᵀ is positive definite. The method is a primal-dual interior
point with Mehrotra's corrector and the direction of Helmberg, Kojima and Monteiro. It is written here since most Aᵢ
have rank two, which makes an iteration a few matrix products, and general solvers do not use that.
"""

from collections.abc import Callable, Sequence

import numpy as np

from solvers.claim import Budget
from solvers.graph import Array

_ITERATIONS = 60
_BACK_OFF = 0.8


class Pencil:
    """The Aᵢ: some dense ones, and then the symmetric part of left[j] right[j]ᵀ for each j. All get the norm 1."""

    def __init__(self, dense: Sequence[Array], left: Array, right: Array) -> None:
        corner = np.zeros_like(dense[0])
        corner[0, 0] = -1.0
        matrices = np.array([corner, *dense])
        sizes = [np.linalg.norm(one, axis=axis) + 1e-150 for one, axis in ((matrices, (1, 2)), (left, 1), (right, 1))]
        self._dense = matrices / sizes[0][:, None, None]
        self._left, self._right = left / sizes[1][:, None], right / sizes[2][:, None]
        self.scales = np.concatenate([sizes[0], sizes[1] * sizes[2]])

    def combined(self, weights: Array) -> Array:
        count = len(self._dense)
        half = (self._left.T * (weights[count:] / 2)) @ self._right
        return np.asarray(np.tensordot(weights[:count], self._dense, 1) + half + half.T)

    def traces(self, matrix: Array) -> Array:
        """Of each Aᵢ times the matrix."""
        pairs = ((self._left @ (matrix + matrix.T)) * self._right).sum(axis=1) / 2
        return np.concatenate([np.tensordot(self._dense, matrix, 2), pairs])

    def normal_matrix(self, x: Array, w: Array) -> Array:
        """The traces of Aᵢ x Aⱼ w."""
        left, right, count = self._left, self._right, len(self._dense)
        lx, lw = left @ x, left @ w
        mixed = (lx @ right.T) * (right @ lw.T)
        pairs = (lx @ left.T) * (right @ w @ right.T) + (right @ x @ right.T) * (lw @ left.T) + mixed + mixed.T
        normal = np.empty((len(self.scales),) * 2)
        normal[count:, count:] = pairs / 4
        normal[0] = normal[:, 0] = self.traces(-np.outer(x[0], w[0]))
        for index in range(1, count):
            normal[index] = normal[:, index] = self.traces(x @ self._dense[index] @ w)
        return normal


def maximise(
    base: Array, pencil: Pencil, settled: Callable[[float, float], bool], budget: Budget
) -> tuple[float, Array]:
    """The best m that was reached, and its θ. The first dense Aᵢ must be positive definite past its first row.

    It stops once `settled(m, an estimate of the most that m can be)`.
    """
    scale = float(np.linalg.norm(base)) + 1e-150
    base, size = base / scale, len(base)
    theta = np.full(len(pencil.scales), 0.1)
    theta[:2] = 0.0
    diagonal = 2 * float(np.abs(base + pencil.combined(theta)).sum(axis=1).max())
    unit = pencil.combined(np.eye(1, len(theta), 1)[0])
    theta[1] = diagonal / unit[-1, -1]
    theta[0] = theta[1] * unit[0, 0] - diagonal
    x, z, infeasibility = np.eye(size), diagonal / theta[1:], 1.0
    for _ in range(_ITERATIONS):
        slack = base + pencil.combined(theta)
        gap = float((x * slack).sum() + z @ theta[1:])
        most = max(float((x * base).sum()), theta[0] + gap) if infeasibility < 1e-2 else np.inf
        if budget.spent or settled(theta[0] * scale, most * scale) or gap < 1e-13:
            break
        try:
            x_step, z_step, step, primal, dual = _direction(pencil, x, z, slack, theta, gap)
        except np.linalg.LinAlgError:
            break
        if max(primal, dual) < 1e-3:
            break
        x, z, theta = x + primal * x_step, z + primal * z_step, theta + dual * step
        infeasibility *= 1 - primal
    return float(theta[0] * scale), (theta * scale / pencil.scales)[1:]


def _direction(
    pencil: Pencil, x: Array, z: Array, slack: Array, theta: Array, gap: float
) -> tuple[Array, Array, Array, float, float]:
    """The steps of x, z and θ, and how much of the primal and of the dual one may be taken."""
    inverse, positive = np.asarray(np.linalg.inv(slack), float), theta[1:]
    normal = pencil.normal_matrix(x, inverse) + np.diag([0.0, *z / positive])
    balance = 1 / np.sqrt(np.abs(np.diag(normal)) + 1e-300)
    normal = normal * balance * balance[:, None] + 1e-14 * np.eye(len(normal))
    x_aim, z_aim = np.zeros_like(x), np.zeros_like(z)
    for _ in ("predictor", "corrector"):
        step = balance * np.linalg.solve(normal, balance * (pencil.traces(x_aim) + np.array([1.0, *z_aim])))
        slack_step = pencil.combined(step)
        change = slack_step @ inverse
        x_step = x_aim - x - x @ change
        x_step, z_step = (x_step + x_step.T) / 2, z_aim - z - z * step[1:] / positive
        primal, dual = _length(x, x_step, z, z_step), _length(slack, slack_step, positive, step[1:])
        reached = ((x + primal * x_step) * (slack + dual * slack_step)).sum()
        reached += (z + primal * z_step) @ (positive + dual * step[1:])
        aim = min(max(reached / gap, 0.15), 1.0) ** 2 * gap / (len(x) + len(z))
        x_aim, z_aim = aim * inverse - x_step @ change, (aim - z_step * step[1:]) / positive
    return x_step, z_step, step, primal, dual


def _length(matrix: Array, matrix_step: Array, vector: Array, vector_step: Array) -> float:
    """The share of a step that keeps both well inside their cones."""
    length = 1 / max(float((-vector_step / vector).max()) * 1.001, 0.9)
    while length > 1e-4:
        try:
            np.linalg.cholesky(matrix + length * matrix_step)
        except np.linalg.LinAlgError:
            length *= _BACK_OFF
        else:
            return 0.9 * length if np.isfinite(matrix_step).all() else 0.0
    return 0.0
