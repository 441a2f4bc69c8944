"""What the convergence proof returns."""

from dataclasses import dataclass
from typing import Literal

from certify.specification.convergence import Funnel
from solvers.claim import Cover


@dataclass(frozen=True)
class Asymptotic:
    """When verified, every trajectory in the region has ‖x(t) - resting point‖ ≤ C exp(-rate t) for some C.

    In discrete time, t counts steps.
    """

    status: Literal["verified", "unknown"]
    equilibrium: tuple[float, ...] | None = None
    radius: float | None = None  # the true resting point is within this distance of `equilibrium`
    rate: float | None = None
    reason: str = ""  # when unknown: why
    seconds: float = 0.0


@dataclass(frozen=True, eq=False)
class ConvergenceProof:
    """What a certificate needs to replay it."""

    funnel: Funnel
    covers: tuple[Cover | None, ...]  # one for each claim, if they were kept


class NotProvedError(Exception):
    """One step of the proof did not go through. The message says why, in words for the user."""


class HopelessError(NotProvedError):
    """The obstacle is at a resting point, so no other chain of sets is worth a try."""
