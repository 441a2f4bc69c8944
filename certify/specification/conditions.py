"""The conditions of the guarantee. The verdict, and every account of it, follows from the list at the end."""

import numpy as np

from certify.specification.base import Condition, Setting, number_at
from solvers.claim import Box, Claim, Inequality
from solvers.graph import Array, apply, constant, total


class Decrease(Condition):
    name, effort, limits, sets_default = "decrease", 3, "c2", False

    @property
    def statement(self) -> str:
        return f"dV/dt {'<= -mu' if self.levels.mu else '< 0'} where c1 <= V <= c2"

    def make_claims(self) -> list[Claim]:
        """∇V·F ≤ -μ (or < 0) wherever c1 ≤ V ≤ c2; V is defined on Ω, and F and κ wherever V ≤ c2."""
        loop, mu = self.loop, self.levels.mu
        motion = (loop.flow,) if loop.control is None else (loop.flow, loop.control)
        falls = Inequality(loop.rate, "<=" if mu else "<", -mu if mu else 0.0, needs=(loop.value, *motion))
        outside = Inequality(loop.value, ">", self.levels.c2)
        arrived = Inequality(loop.value, "<", self.levels.c1, needs=motion)
        return [Claim(self.name, loop.x, (loop.domain,), (falls, outside, arrived), loop.equilibrium)]

    def explain(self, index: int, witness: Array) -> str:
        levels, rate = self.levels, number_at(self.loop.rate, witness)
        remedy = "Try --c2 max for the largest region that does verify, or retrain the model."
        if rate < 0 and levels.mu:
            remedy = "V does fall there, but more slowly than asked. Lower --mu, or leave it out."
        elif self.setting.request.c2 == "max":
            remedy = "No lower c2 was found that helps. Try a larger --eps and --c1, or retrain the model."
        elif number_at(self.loop.value, witness) - levels.c1 < 0.05 * (levels.c2 - levels.c1):
            remedy = "That is close to the inner level. Try a larger --eps and --c1, or retrain the model."
        needed = f"at most {-levels.mu:g}" if levels.mu else "negative"
        return f"{self.place(witness)} and dV/dt = {rate:.6g}, which must be {needed}. {remedy}"


class Boundary(Condition):
    name, effort, limits = "boundary", 1, "c2"
    statement = "V > c2 on the domain's boundary"

    def make_claims(self) -> list[Claim]:
        """V > c2 on every face of Ω."""
        loop = self.loop
        return [Claim(self.name, loop.x, loop.domain.faces(), (Inequality(loop.value, ">", self.levels.c2),))]

    def explain(self, index: int, witness: Array) -> str:
        both = number_at(self.loop.value, witness) <= self.levels.c1 or self.setting.request.c2 is None
        flags = "--c1 and --c2" if both else "--c2"
        return _no_bowl(self, witness) or (
            f"{self.place(witness)}, not above c2, so the region reaches the domain's boundary. Lower {flags} below "
            f"that value, or leave out {flags} to have the largest that fits."
        )


class Inner(Condition):
    name, limits = "inner", "c1"
    statement = "V > c1 where |x - x*| >= eps"

    def make_claims(self) -> list[Claim]:
        """V > c1 wherever ‖x - x*‖ ≥ ε."""
        loop = self.loop
        excess = total(apply("square", loop.x - loop.equilibrium)) - apply("square", constant(self.levels.eps))
        alternatives = (Inequality(loop.value, ">", self.levels.c1), Inequality(excess, "<", 0.0))
        return [Claim(self.name, loop.x, (loop.domain,), alternatives, loop.equilibrium)]

    def explain(self, index: int, witness: Array) -> str:
        distance = np.linalg.norm(witness - self.loop.equilibrium)
        return _no_bowl(self, witness) or (
            f"{self.place(witness)}, not above c1, at a distance of {distance:.3g} from the equilibrium. "
            "Lower --c1 below that value, leave it out to have the largest that fits, or raise --eps."
        )


class Nonempty(Condition):
    name, effort = "nonempty", 0
    statement = "V(x*) <= c1 < c2"

    def make_claims(self) -> list[Claim]:
        """V(x*) ≤ c1. That c1 < c2 is a comparison of two floats, which the verdict makes."""
        point = Box(self.loop.equilibrium, self.loop.equilibrium)
        return [Claim(self.name, self.loop.x, (point,), (Inequality(self.loop.value, "<=", self.levels.c1),))]

    def explain(self, index: int, witness: Array) -> str:
        return (
            f"{self.place(witness)}, which is above c1, so the equilibrium is outside the inner set. Raise the levels "
            "above it, or leave out --c1 and --c2; check [equilibrium] too."
        )


def _no_bowl(condition: Condition, witness: Array) -> str | None:
    loop = condition.loop
    if not number_at(loop.value, witness) <= (at_rest := number_at(loop.value, loop.equilibrium)):
        return None
    return (
        f"{condition.place(witness)}, no higher than V = {at_rest:.6g} at the equilibrium, so no choice of levels can "
        "work. Check the sign of V (a critic trained on rewards has the opposite one) and [equilibrium], or retrain V."
    )


CONDITIONS: list[type[Condition]] = [Decrease, Boundary, Inner, Nonempty]


def specify(setting: Setting) -> list[Condition]:
    """The specification: every condition that this setting calls for, in the order in which they are reported."""
    return [condition for kind in CONDITIONS if (condition := kind(setting)).applies]
