"""What a condition is, and what it is about."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import ClassVar, Literal

import numpy as np

from certify.loop.hold import Hold
from certify.loop.timing import Clock, Jitter
from certify.loop.variables import Variables
from certify.specification.cost_factors import CostFactors
from certify.specification.funnel import Funnel
from certify.specification.jitter import hold_variables, scenario_motion, tube_motion
from certify.specification.levels import Levels, Request
from certify.specification.loop import LyapunovLoop
from certify.specification.motion import Instant, Motion, continuous_motion, instants, stepped_motion
from certify.specification.tube import Tube
from solvers.claim import Box, Claim, Inequality
from solvers.exact_range import upper_bound
from solvers.graph import Array, Input, Node, constant


@dataclass(frozen=True, eq=False)
class Setting:
    """All that the claims depend on. `request` bears only on how the levels are chosen."""

    loop: LyapunovLoop
    levels: Levels
    request: Request = field(default_factory=Request)
    inward: bool = False  # whether the region may touch the boundary where the flow points inward
    tube: Tube | Hold | None = None  # for a period or a clock: a proposal, which the condition `enclosure` proves
    scenario: Array | None = None  # narrows a loop with a period to the one trajectory of this witness
    contains: tuple[Box, ...] = ()  # boxes of states that must lie in the region
    require_asymptotic: bool = False
    funnel: Funnel | None = None  # a proposal, which the condition `asymptotic` proves
    steps: tuple[float, ...] = ()  # for each constant, the largest step that a settled loop must be able to take
    cost_factors: CostFactors | None = None  # a proposal, which the condition `gap` proves

    @property
    def sampled(self) -> bool:
        return self.loop.closed.timing.sampled

    @property
    def stepped(self) -> bool:
        return self.loop.closed.timing.stepped

    @property
    def clocked(self) -> bool:
        return isinstance(self.loop.closed.timing, Clock)

    @property
    def jitters(self) -> bool:
        return isinstance(self.loop.closed.timing, Jitter)

    @property
    def hold(self) -> Hold:
        """On a clock. With no proposal it has no bound on its error, which serves searches and proves nothing."""
        return self.tube if isinstance(self.tube, Hold) else self.loop.closed.curve

    @cached_property
    def motion(self) -> Motion:
        if self.stepped:
            return stepped_motion(self.loop, self.hold if self.clocked else None)
        if not self.jitters:
            return continuous_motion(self.loop)
        tube = self.tube if isinstance(self.tube, Tube) else None
        if self.scenario is None or tube is None:
            return tube_motion(self.loop, hold_variables(self.loop), tube)
        return scenario_motion(self.loop, tube, self.scenario)

    @cached_property
    def instants(self) -> list[Instant] | list[Motion]:
        """Together these hold the plant's state at every time."""
        return list(instants(self.loop, self.hold)) if self.clocked else [self.motion]


@dataclass(frozen=True, eq=False)
class Layout:
    """What the variables of a claim stand for."""

    variables: Variables
    state: Node  # the loop's
    age: Node | None = None


class Condition(ABC):
    """One part of a specification. It holds when all of its claims do."""

    name: ClassVar[str]
    effort: ClassVar[int] = 2  # the cheapest conditions are proved first
    limits: ClassVar[Literal["c1", "c2"] | None] = None  # the level that can be lowered to make it hold
    refutes: ClassVar[bool] = True  # False if its failure shows only that this way of proving failed
    corollary: ClassVar[bool] = False  # True if it speaks of the proved region, and so counts only once that is proved
    at_samples: ClassVar[bool] = False  # True if it says nothing of the flow between samples

    def __init__(self, setting: Setting) -> None:
        self.setting, self.loop, self.levels, self.system = setting, setting.loop, setting.levels, setting.loop.system
        self._layouts: dict[Input, Layout] = {}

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

    def claim_over(self, layout: Layout, *alternatives: Inequality) -> Claim:
        """One of the alternatives holds, for all values of these variables."""
        variables = layout.variables
        self._layouts[variables.input] = layout
        return Claim(self.name, variables.input, (variables.ranges,), alternatives, variables.nominal)

    def within_region(self, *alternatives: Inequality, at: Motion | Instant | None = None) -> Claim:
        """One of the alternatives holds, whatever varies, unless the state (or else its sample) has V > c2."""
        motion, (first, *others) = at or self.setting.motion, alternatives
        outside = Inequality(motion.sampled_value, ">", self.levels.c2)
        return self.claim_over(Layout(motion.variables, motion.variables.state, motion.age), first, outside, *others)

    def layout(self, claim: Claim) -> Layout | None:
        """None where the variables start with the loop's state, and the rest say nothing to a user."""
        return self._layouts.get(claim.input)

    def rests_on_tube(self, claim: Claim) -> bool:
        """Whether the claim is about enclosed states, so that a point against it needs a disproof to count."""
        return self.setting.sampled and not self.at_samples and claim.input is not self.loop.x

    def false_claim(self, box: Box) -> Claim:
        """Stands where a condition cannot hold, or cannot be stated for want of a proposal."""
        return Claim(self.name, self.loop.x, (box,), (Inequality(constant(0.0), ">", 1.0),))


def level_first(claim: Claim) -> Claim:
    """A claim of `within_region` with V > c2 as its first alternative, which then steers the splitting."""
    main, outside, *others = claim.alternatives
    return replace(claim, alternatives=(outside, main, *others))


def by_piece(claim: Claim, pieces: int) -> Claim:
    """The same claim about an `Instant`, with its time cut where the enclosure of a stride has kinks."""
    (box,), cuts = claim.regions, [0.0, 0.25 / pieces, *(index / pieces for index in range(1, pieces)), 1.0]
    regions = (Box(np.append(box.low[:-1], start), np.append(box.high[:-1], end)) for start, end in pairwise(cuts))
    return replace(claim, regions=tuple(regions))


def with_exact_bound(claim: Claim, holds: Inequality) -> Claim:
    """A bound that equals a clip holds with no room for rounding. If it holds exactly, it need only be defined."""
    assert holds.sign < 0 and holds.bound == 0
    highest = upper_bound(holds.term, *claim.regions)
    if highest < 0 or (highest == 0 and not holds.strict):
        return replace(claim, alternatives=(*claim.alternatives, Inequality(constant(0.0), "<", 1.0, (holds.term,))))
    return claim
