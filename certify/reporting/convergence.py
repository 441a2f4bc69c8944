"""The condition `asymptotic` has a record of its own, in Python and in the JSON."""

from dataclasses import dataclass
from decimal import ROUND_FLOOR, Context, Decimal
from typing import Literal

from certify.verification.outcome import Verification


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


def asymptotic(result: Verification) -> Asymptotic | None:
    """None unless it was tried, which it is once the region is proved."""
    finding, funnel = result.findings.get("asymptotic"), result.setting.funnel
    if finding is None or not result.conditions_hold:
        return None
    if finding.status != "verified" or funnel is None:
        return Asymptotic("unknown", reason=finding.ruling.answer.reason, seconds=finding.seconds)
    centre, rate = tuple(funnel.ellipsoids[-1].centre[: len(result.problem.system.states)].tolist()), funnel.rate
    if result.setting.clocked:  # from each sample to each second, rounded down
        rate = float(Context(3, ROUND_FLOOR).divide(Decimal(rate), Decimal(result.setting.hold.clock)))
    return Asymptotic("verified", centre, funnel.radius, rate, seconds=finding.seconds)
