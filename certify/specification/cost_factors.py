"""The two numbers that bound how far a controller's cost is from the least."""

import math
from dataclasses import dataclass
from fractions import Fraction


@dataclass(frozen=True)
class CostFactors:
    """V falls by at least 1/gamma of the cost under the controller, and by at most beta of it under any input."""

    gamma: float = 1.0
    beta: float = 1.0
    allowed: float = math.inf  # the largest gap that was asked for

    @property
    def gap(self) -> float:
        """gamma beta - 1, rounded up."""
        exact = Fraction(self.gamma) * Fraction(self.beta) - 1
        near = float(exact) if exact < 1e308 else math.inf
        return near if near >= exact else math.nextafter(near, math.inf)
