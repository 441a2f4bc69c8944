"""The conditions on the inner set {V ≤ c1}: it holds the equilibrium, and lies in the ball."""

from certify.specification.base import Condition
from solvers.claim import Box, Claim, Inequality
from solvers.graph import apply, constant, total


class Inner(Condition):
    name, limits = "inner", "c1"

    @property
    def statement(self) -> str:
        return "V > c1 outside the ellipsoid" if self.levels.half_axes else "V > c1 where |x - x*| >= eps"

    def make_claims(self) -> list[Claim]:
        """V > c1 wherever ‖x - x*‖ ≥ ε, or wherever Σ ((x - x*) / half-axis)² ≥ 1."""
        loop, levels = self.loop, self.levels
        offset, radius = loop.x - loop.equilibrium, levels.eps
        if levels.half_axes:
            offset, radius = offset / constant(levels.half_axes), 1.0
        excess = total(apply("square", offset)) - apply("square", constant(radius))
        alternatives = (Inequality(loop.value, ">", levels.c1), Inequality(excess, "<", 0.0))
        return [Claim(self.name, loop.x, (loop.domain,), alternatives, loop.equilibrium)]


class Nonempty(Condition):
    name, effort = "nonempty", 0
    statement = "V(x*) <= c1 < c2"

    def make_claims(self) -> list[Claim]:
        """V(x*) ≤ c1. That c1 < c2 is a comparison of two floats, which the verdict makes."""
        point = Box(self.loop.equilibrium, self.loop.equilibrium)
        return [Claim(self.name, self.loop.x, (point,), (Inequality(self.loop.value, "<=", self.levels.c1),))]
