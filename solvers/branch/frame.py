"""Turned coordinates, in which boxes fit a claim better than they do along the states."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from solvers.claim import Box
from solvers.graph import Array
from solvers.native.rounding import TINY, ULP, UP


@dataclass(frozen=True, eq=False)
class Frame:
    """x = origin + matrix @ y. The box `root` holds every y whose x is in the region that the frame was made for."""

    origin: Array
    matrix: Array
    root: Box

    @staticmethod
    def around(region: Box, origin: Array, axes: Array) -> Frame | None:
        """None if the axes are too close to dependent.

        For R near the inverse of the matrix and E = I - R matrix, y = R (x - origin) + E y. So with ‖E‖ < 1,
        |y| ≤ |R| |x - origin| + ‖E‖ ‖y‖ and ‖y‖ ≤ ‖R (x - origin)‖ / (1 - ‖E‖), in the maximum norm.
        """
        if not np.isfinite(axes).all() or not np.linalg.cond(axes) < 1e9:
            return None
        n = len(origin)
        offset = np.maximum(region.high - origin, origin - region.low)
        matrix = axes * (np.abs(np.linalg.inv(axes)) @ offset)  # so that the root is about [-1, 1]ⁿ
        inverse = np.linalg.inv(matrix)
        miss = np.abs(np.eye(n) - inverse @ matrix) + np.abs(inverse) @ np.abs(matrix) * (n + 2) * ULP
        norm = miss.sum(axis=1).max() * UP
        if not norm < 1e-3:
            return None
        reach = np.abs(inverse) @ offset * UP + TINY
        reach = np.ceil((reach + 2 * norm * reach.max()) * (UP * 64)) / 64
        return Frame(origin, matrix, Box(-reach, reach))

    def excess(self, region: Box) -> float:
        """The root's volume, as a multiple of the region's."""
        sides = np.log(self.root.high - self.root.low) - np.log(region.high - region.low)
        return float(np.exp(np.linalg.slogdet(self.matrix)[1] + sides.sum()))

    def to_states(self, y: Array) -> Array:
        return self.origin + y @ self.matrix.T

    def from_states(self, x: Array) -> Array:
        return np.asarray(np.linalg.solve(self.matrix, (x - self.origin).T).T)

    def hull(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Boxes in x that hold the given boxes in y. A dot product errs by at most n ULP Σ|terms|."""
        size = np.abs(self.matrix.T)
        rounding = (np.maximum(-low, high) @ size + np.abs(self.origin)) * (len(size) + 8) * ULP + TINY
        centre, half = self.to_states(0.5 * low + 0.5 * high), (0.5 * high - 0.5 * low) @ size * UP + rounding
        return centre - half, centre + half
