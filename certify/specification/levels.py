"""The levels of a check, as they were asked for and as they were settled."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from solvers.graph import Array


@dataclass(frozen=True)
class Request:
    """The levels that the user fixed. None leaves one to be chosen."""

    c1: float | None = None
    c2: float | Literal["max"] | None = None
    eps: float | str | None = None
    mu: float | None = None


@dataclass(frozen=True)
class Levels:
    """The inner level c1, the outer level c2, the ball's radius eps, and the margin mu by which V falls.

    c1 and c2 are NaN if the check was stopped before they were chosen.
    """

    c1: float
    c2: float
    eps: float
    mu: float | None
    half_axes: tuple[float, ...] | None = None  # by state, where the ball is an ellipsoid; eps is then the longest

    def radii(self, states: int) -> Array:
        """The ball's half-axis along each state."""
        return np.array(self.half_axes or (self.eps,) * states)
