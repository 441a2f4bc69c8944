"""The sets that a proof of convergence leads each trajectory through."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from certify.loop.hold import Hold
from solvers.claim import Box
from solvers.flow.slopes import Slopes
from solvers.graph import Array, Input, Node, affine, apply, total, variable

_MISMATCH = Fraction(1, 1024)
REACH = 1 + 2.0**-9  # above 1 / (1 - _MISMATCH)


def _nearly_inverse(one: np.ndarray, two: np.ndarray) -> bool:
    """Whether Σ |one two - I| ≤ _MISMATCH. Exact rationals decide if the rounding of floats may matter."""
    identity, exact = np.eye(len(one), dtype=int), np.frompyfunc(Fraction, 1, 1)
    rounding = (np.abs(one) @ np.abs(two)).sum() * (len(one) + 2) * 2.0**-52
    if float(np.abs(one @ two - identity).sum() + rounding) < float(_MISMATCH) / 2:
        return True
    return bool(np.abs(np.matmul(exact(one), exact(two)) - identity).sum() <= _MISMATCH)


class Ellipsoid:
    """W(x) = ‖metric (x - centre)‖² ≤ 1. It lies inside the cube |y| < REACH, for x = centre + axes y."""

    def __init__(self, centre: Array, metric: Array) -> None:
        """Raises ValueError unless ‖metric axes - I‖₂ ≤ _MISMATCH."""
        self.centre, self.metric, self.axes = centre, metric, np.linalg.inv(metric)
        if not np.isfinite([metric, self.axes]).all() or not _nearly_inverse(metric, self.axes):
            raise ValueError("an ellipsoid is too thin to be inverted")

    def cube(self) -> tuple[Input, Node, Box]:
        """The variables y, the state at y, and the cube."""
        y, sides = variable(len(self.centre)), np.full(len(self.centre), REACH)
        return y, affine(self.axes, y, self.centre), Box(-sides, sides)

    def scaled(self, x: Node) -> Node:
        return affine(self.metric, x - self.centre)

    def size(self, x: Node) -> Node:
        return total(apply("square", self.scaled(x)))


@dataclass(frozen=True, eq=False)
class Funnel:
    """Trajectories end in {V ≤ level}, then in each ellipsoid in turn, and in the last they converge at `rate`."""

    level: float
    ellipsoids: tuple[Ellipsoid, ...]
    rate: float  # for each unit of time, or for each step or sample
    radius: float  # the resting point is within this distance of the last centre
    by_directions: bool = False  # whether contraction is claimed of each direction, and not of a matrix's pivots
    hold: Hold | None = None  # on a clock: it encloses the flow from {V ≤ c1}
    slopes: Slopes | None = None  # on a clock: of the plant, around the last ellipsoid

    def __post_init__(self) -> None:
        if not (self.ellipsoids and 0 < self.rate < math.inf and 0 < self.radius < math.inf):
            raise ValueError("a proof of convergence needs an ellipsoid, and a positive rate and radius")
