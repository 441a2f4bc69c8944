"""What a condition is, and what it is about."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Literal

from certify.specification.funnel import Funnel
from certify.specification.levels import Levels, Request
from certify.specification.loop import ClosedLoop
from certify.specification.motion import Motion, Variables, deployed_motion, scenario_motion
from certify.specification.tube import Tube
from solvers.claim import Box, Claim, Inequality
from solvers.graph import Array, constant


@dataclass(frozen=True, eq=False)
class Setting:
    """All that the claims depend on. `request` bears only on how the levels are chosen."""

    loop: ClosedLoop
    levels: Levels
    request: Request = field(default_factory=Request)
    inward: bool = False  # whether the region may touch the boundary where the flow points inward
    tube: Tube | None = None  # for a sampled loop: a proposal, which the condition `enclosure` proves
    scenario: Array | None = None  # narrows a sampled loop to the one trajectory of this witness
    contains: tuple[Box, ...] = ()  # boxes of states that must lie in the region
    require_asymptotic: bool = False
    funnel: Funnel | None = None  # a proposal, which the condition `asymptotic` proves

    @property
    def sampled(self) -> bool:
        return self.loop.system.deploy.period is not None and self.loop.command is not None

    @cached_property
    def motion(self) -> Motion:
        if self.scenario is None:
            return deployed_motion(self.loop, self.tube)
        return scenario_motion(self.loop, self.tube, self.scenario)


class Condition(ABC):
    """One part of a specification. It holds when all of its claims do. The variables of each start with the state."""

    name: ClassVar[str]
    effort: ClassVar[int] = 2  # the cheapest conditions are proved first
    limits: ClassVar[Literal["c1", "c2"] | None] = None  # the level that can be lowered to make it hold
    refutes: ClassVar[bool] = True  # False if its failure shows only that this way of proving failed
    corollary: ClassVar[bool] = False  # True if it speaks of the proved region, and so counts only once that is proved

    def __init__(self, setting: Setting) -> None:
        self.setting, self.loop, self.levels, self.system = setting, setting.loop, setting.levels, setting.loop.system

    @property
    def applies(self) -> bool:
        return True

    @property
    def required(self) -> bool:
        """Whether the verdict needs it. Only a corollary may be optional."""
        return True

    @property
    def sets_default(self) -> bool:
        """Whether a chosen level is lowered for it, or only one that `--c2 max` asks for."""
        return True

    @property
    @abstractmethod
    def statement(self) -> str:
        """What it says, in a few words."""

    @abstractmethod
    def make_claims(self) -> list[Claim]: ...

    @cached_property
    def claims(self) -> list[Claim]:
        """At least one, each with a name of its own."""
        first, *more = self.make_claims()
        return [replace(one, name=f"{self.name}_{i}") for i, one in enumerate([first, *more], 1)] if more else [first]

    def limit_claims(self) -> list[Claim]:
        """The claims that the default level must satisfy."""
        return self.claims if self.limits and self.sets_default else []

    def within_region(self, *alternatives: Inequality) -> Claim:
        """One of the alternatives holds, whatever varies, unless the state (or else its sample) has V > c2."""
        motion, (first, *others) = self.setting.motion, alternatives
        outside = Inequality(motion.sampled_value, ">", self.levels.c2)
        variables = motion.variables
        return Claim(self.name, variables.input, (variables.ranges,), (first, outside, *others), variables.nominal)

    def rests_on_tube(self, claim: Claim) -> bool:
        """Whether the claim is about enclosed states, so that a point against it needs a disproof to count."""
        return self.setting.sampled and claim.input is not self.loop.x

    def false_claim(self, box: Box) -> Claim:
        """Stands where a condition cannot hold, or cannot be stated for want of a proposal."""
        return Claim(self.name, self.loop.x, (box,), (Inequality(constant(0.0), ">", 1.0),))

    def scenario(self, witness: Array) -> dict[str, dict[str, float] | float]:
        """What a witness holds beside the state."""
        return {} if len(witness) == self.loop.x.size else Variables.of(self.loop).named(witness)
