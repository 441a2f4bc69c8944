"""The specification. The verdict, and every account of it, follows from this list."""

from certify.loop.hold import Hold
from certify.specification.ball import Inner, Nonempty
from certify.specification.base import Condition, Setting
from certify.specification.boundary import Boundary, ClockBoundary, InwardBoundary, StepBoundary
from certify.specification.convergence import Convergence
from certify.specification.decrease import Decrease, SampledDecrease, StepDecrease
from certify.specification.enclosure import Enclosure, tube_disproof
from certify.specification.gap import Gap
from certify.specification.held import HoldEnclosure, hold_disproof
from certify.specification.memory import MemoryRange
from certify.specification.safe import Safe
from certify.specification.setpoints import SetpointStep
from certify.specification.starts import Contains, StartInRegion
from certify.specification.tube import Tube
from solvers.claim import Claim
from solvers.graph import Array

CONDITIONS: list[type[Condition]] = [
    *(Decrease, StepDecrease, SampledDecrease),
    *(Boundary, InwardBoundary, StepBoundary, ClockBoundary),
    *(Inner, Nonempty, MemoryRange, Safe, Enclosure, HoldEnclosure),
    *(StartInRegion, Contains, SetpointStep, Gap, Convergence),
]
ALWAYS = ("decrease", "boundary", "inner", "nonempty")


def specify(setting: Setting) -> list[Condition]:
    """Every condition that this setting calls for, optional ones too, in the order in which they are reported."""
    conditions = [condition for kind in CONDITIONS if (condition := kind(setting)).applies]
    names = {condition.name for condition in conditions}
    if len(names) < len(conditions) or not names.issuperset(ALWAYS) or setting.sampled != ("enclosure" in names):
        raise RuntimeError(f"this is not a whole specification: {[condition.name for condition in conditions]}")
    return conditions


def disproof(condition: Condition, index: int, point: Array, tube: Tube | Hold) -> list[Claim]:
    """Claims which together show that a real trajectory breaks a claim about enclosed states at this point.

    Raises ValueError if the point and the tube can show no such thing.
    """
    if isinstance(tube, Hold) and condition.setting.clocked:
        return hold_disproof(condition, index, point, tube)
    if isinstance(tube, Tube) and condition.setting.jitters:
        return tube_disproof(condition, index, point, tube)
    raise ValueError("this tube is not one for this loop")
