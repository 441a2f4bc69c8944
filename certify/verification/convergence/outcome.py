"""What the convergence proof returns."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Asymptotic:
    """When verified, every trajectory in the region has ‖x(t) - resting point‖ ≤ C exp(-rate t) for some C."""

    status: Literal["verified", "unknown"]
    equilibrium: tuple[float, ...] | None = None
    radius: float | None = None  # the true resting point is within this distance of `equilibrium`
    rate: float | None = None
    reason: str = ""  # when unknown: why
    seconds: float = 0.0


class NotProvedError(Exception):
    """One step of the proof did not go through. The message says why, in words for the user."""
