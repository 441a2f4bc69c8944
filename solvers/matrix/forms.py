"""Affine and quadratic forms in unknowns ξ, with ξ₀ = 1 and every |ξⱼ| ≤ 1. Each accounts for its own rounding."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.graph import Array
from solvers.native.rounding import TINY, ULP, UP


@dataclass(frozen=True, eq=False)
class AffineForm:
    """Real numbers that are within `error` of rows @ ξ. The rows end where their last unknown does."""

    rows: Array  # [count, unknowns]
    error: Array  # [count]

    @staticmethod
    def exactly(values: Array) -> AffineForm:
        return AffineForm(values[:, None], np.zeros(len(values)))

    @staticmethod
    def between(low: Array, high: Array) -> AffineForm:
        middle = 0.5 * low + 0.5 * high
        return AffineForm(middle[:, None], np.maximum(high - middle, middle - low) * UP)

    @staticmethod
    def joined(parts: Sequence[AffineForm]) -> AffineForm:
        width = max(part.width for part in parts)
        return AffineForm(np.vstack([part.padded(width) for part in parts]), np.hstack([part.error for part in parts]))

    @property
    def width(self) -> int:
        return int(self.rows.shape[1])

    @property
    def centre(self) -> Array:
        return self.rows[:, 0]

    @property
    def size(self) -> Array:
        """A bound on the numbers."""
        return np.asarray((np.abs(self.rows).sum(axis=1) + self.error) * UP)

    def padded(self, width: int) -> Array:
        if width == self.width:
            return self.rows
        rows = np.zeros((len(self.rows), width))
        rows[:, : self.width] = self.rows
        return rows

    def offset(self) -> AffineForm:
        """The numbers less their centres."""
        rows = self.rows.copy()
        rows[:, 0] = 0.0
        return AffineForm(rows, self.error)

    def widened(self, error: Array) -> AffineForm:
        return AffineForm(self.rows, (self.error + error) * UP + TINY)

    def __getitem__(self, key: Any) -> AffineForm:
        return AffineForm(self.rows[key], self.error[key])

    def __neg__(self) -> AffineForm:
        return AffineForm(-self.rows, self.error)

    def __add__(self, other: AffineForm) -> AffineForm:
        width = max(self.width, other.width)
        rows = self.padded(width) + other.padded(width)
        return AffineForm(rows, self.error).widened(other.error + np.abs(rows).sum(axis=1) * ULP)

    def __sub__(self, other: AffineForm) -> AffineForm:
        return self + -other

    def times(self, factors: Array) -> AffineForm:
        return AffineForm(self.rows * factors[:, None], self.error * np.abs(factors)).widened(
            self.size * np.abs(factors) * ULP
        )

    def times_constant(self, other: AffineForm) -> AffineForm:
        """`other` has no unknowns."""
        return self.times(other.centre).widened(self.size * other.error)

    def mapped(self, weight: Array) -> AffineForm:
        error = np.abs(weight) @ (self.error + self.size * ((weight.shape[1] + 1) * ULP))
        return AffineForm(weight @ self.rows, error * UP + TINY)


def one(count: int = 1) -> AffineForm:
    return AffineForm.exactly(np.ones(count))


@dataclass(frozen=True, eq=False)
class QuadraticForm:
    """Σ weights · left · right. Each weight may be off by a few roundings."""

    weights: Array
    left: AffineForm
    right: AffineForm

    @staticmethod
    def total(parts: Sequence[QuadraticForm]) -> QuadraticForm:
        left, right = (AffineForm.joined([getattr(part, side) for part in parts]) for side in ("left", "right"))
        width = max(left.width, right.width)
        left, right = (AffineForm(side.padded(width), side.error) for side in (left, right))
        return QuadraticForm(np.hstack([part.weights for part in parts]), left, right)

    def times(self, factors: np.ndarray | float) -> QuadraticForm:
        """Terms whose factor is zero are left out."""
        kept = np.broadcast_to(np.not_equal(factors, 0), self.weights.shape)
        return QuadraticForm((self.weights * factors)[kept], self.left[kept], self.right[kept])

    def unknowns(self) -> np.ndarray:
        """Those that it depends on."""
        return np.union1d(*(np.flatnonzero(side.rows.any(axis=0)) for side in (self.left, self.right)))

    def factors(self, unknowns: np.ndarray) -> tuple[Array, Array]:
        width = max(self.left.width, self.right.width, int(unknowns[-1]) + 1)
        return self.left.padded(width)[:, unknowns] * self.weights[:, None], self.right.padded(width)[:, unknowns]

    def matrix(self, unknowns: np.ndarray) -> Array:
        left, right = self.factors(unknowns)
        product = left.T @ right
        return np.asarray(0.5 * product + 0.5 * product.T)

    def least(self) -> float:
        """A lower bound, which is near the minimum over all real ξ if the matrix is positive definite past ξ₀.

        For any F, ξᵀQξ ≥ ξᵀ(Q - FFᵀ)ξ, and that rest is bounded entry by entry. F is Cholesky's factor of Q, without
        the last pivot. With errors e and f, a product moves by at most e |right| + f |left|.
        """
        unknowns = np.union1d([0], self.unknowns()).astype(np.intp)
        matrix, left, right = self.matrix(unknowns), self.left.size, self.right.size
        errors = self.left.error * right + self.right.error * left + left * right * ((len(left) + 16) * ULP)
        try:
            lower = np.linalg.cholesky(matrix[1:, 1:])
            factor = np.vstack([np.linalg.solve(lower, matrix[1:, 0]), lower])
        except np.linalg.LinAlgError:
            return -np.inf
        rest = matrix - factor @ factor.T
        constant, rest[0, 0] = float(rest[0, 0]), 0.0
        rounding = np.square(np.abs(factor).sum(axis=0)).sum() * ((len(factor) + 2) * ULP) + abs(constant) * 4 * ULP
        return float(constant - ((np.abs(rest).sum() + np.abs(self.weights) @ errors + rounding) * UP + TINY))


def spectral_norm(matrix: Array, squarings: int = 4) -> float:
    """An upper bound, from ‖M‖₂² = ‖MMᵀ‖₂ and ‖M‖₂ ≤ ‖M‖ in Frobenius's norm. Each squaring tightens it."""
    squares = float(np.square(matrix).sum()) * UP + TINY
    if squarings and squares < 1e100:
        gram = matrix @ matrix.T if len(matrix) <= matrix.shape[1] else matrix.T @ matrix
        squares = spectral_norm(gram, squarings - 1) + squares * ((max(matrix.shape) + 1) * ULP)
    return float(np.sqrt(squares)) * UP
