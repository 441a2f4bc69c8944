"""The specification. The verdict, and every account of it, follows from this list."""

from certify.specification.ball import Inner, Nonempty
from certify.specification.base import Condition, Setting
from certify.specification.boundary import Boundary, InwardBoundary, StepBoundary
from certify.specification.contains import Contains
from certify.specification.convergence import Convergence
from certify.specification.decrease import Decrease, SampledDecrease, StepDecrease
from certify.specification.enclosure import Enclosure
from certify.specification.safe import Safe

CONDITIONS: list[type[Condition]] = [
    *(Decrease, StepDecrease, SampledDecrease),
    *(Boundary, InwardBoundary, StepBoundary),
    *(Inner, Nonempty, Safe, Enclosure),
    *(Contains, Convergence),
]
ALWAYS = ("decrease", "boundary", "inner", "nonempty")


def specify(setting: Setting) -> list[Condition]:
    """Every condition that this setting calls for, optional ones too, in the order in which they are reported."""
    conditions = [condition for kind in CONDITIONS if (condition := kind(setting)).applies]
    names = {condition.name for condition in conditions}
    if len(names) < len(conditions) or not names.issuperset(ALWAYS):
        raise RuntimeError(f"this is not a whole specification: {[condition.name for condition in conditions]}")
    return conditions
