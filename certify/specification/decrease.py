"""That V falls: in continuous time, from step to step, or between samples."""

from dataclasses import replace

from certify.specification.base import Condition
from certify.specification.tube import longest_age
from solvers.claim import Claim, Inequality
from solvers.graph import Node


class Decrease(Condition):
    name, effort, limits = "decrease", 4, "c2"
    sets_default = False

    @property
    def applies(self) -> bool:
        return not (self.setting.stepped or self.setting.sampled)

    @property
    def statement(self) -> str:
        return f"dV/dt {self._bound} where c1 <= V <= c2"

    def make_claims(self) -> list[Claim]:
        """∇V·F ≤ -μ (or < 0) wherever c1 ≤ V ≤ c2; V is defined on Ω, and F and κ wherever V ≤ c2."""
        arrived = Inequality(self.setting.motion.value, "<", self.levels.c1, needs=self._moving)
        return [self.within_region(self._falls, arrived)]

    @property
    def _bound(self) -> str:
        return "<= -mu" if self.levels.mu else "< 0"

    @property
    def _moving(self) -> tuple[Node, ...]:
        """What must be defined throughout the region."""
        motion = self.setting.motion
        return (motion.flow,) if motion.control is None else (motion.flow, motion.control)

    @property
    def _falls(self) -> Inequality:
        motion, mu = self.setting.motion, self.levels.mu
        needs = (*dict.fromkeys([motion.value, motion.sampled_value]), *self._moving)
        return Inequality(motion.rate, "<=" if mu else "<", -mu if mu else 0.0, needs)


class StepDecrease(Decrease):
    @property
    def applies(self) -> bool:
        return self.setting.stepped

    @property
    def statement(self) -> str:
        return f"V(x+) - V(x) {self._bound} or V(x+) <= c1"

    def make_claims(self) -> list[Claim]:
        """V(x⁺) - V(x) ≤ -μ (or < 0) or V(x⁺) ≤ c1 wherever V(x) ≤ c2. A step can leave the inner set, too."""
        motion = self.setting.motion
        assert motion.next_value is not None
        arrives = Inequality(motion.next_value, "<=", self.levels.c1, needs=(motion.value, *self._moving))
        return [self.within_region(self._falls, arrives)]


class SampledDecrease(Decrease):
    @property
    def applies(self) -> bool:
        return self.setting.jitters

    @property
    def statement(self) -> str:
        return "V falls, or is below its sample"

    def make_claims(self) -> list[Claim]:
        """At each age t of a command from a sample x₀ with V(x₀) ≤ c2: ∇V·F ≤ -μ, or V < V(x₀) - μt, or V < c1.

        So V cannot rise through c2, nor stay above c1. That is Razumikhin's argument; docs/guarantee.md gives it.
        `ahead` adds the first two with a weight that is not negative, so it holds only where one of them does. It
        changes little with the age, and so takes far fewer boxes than either.
        """
        motion, mu = self.setting.motion, self.levels.mu
        assert motion.age is not None
        gain = motion.value - motion.sampled_value
        gain, rate = (gain + motion.age * mu, motion.rate + mu) if mu else (gain, motion.rate)
        lower = Inequality(gain, "<", 0.0, needs=self._moving)
        ahead = replace(lower, term=gain + (longest_age(self.system) - motion.age) * rate)
        arrived = Inequality(motion.value, "<", self.levels.c1, needs=(motion.sampled_value, *self._moving))
        return [self.within_region(ahead, arrived, self._falls, lower)]
