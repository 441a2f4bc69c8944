"""The conditions on the inner set {V ≤ c1}: it lies in the ball, and the region holds the equilibrium."""

from certify.specification.base import Condition, Layout, by_piece
from certify.specification.boundary import room
from certify.specification.starts import starts_in
from solvers.claim import Box, Claim, Inequality
from solvers.graph import Node, apply, constant, total


class Inner(Condition):
    name, limits = "inner", "c1"

    @property
    def statement(self) -> str:
        return "V > c1 outside the ellipsoid" if self.levels.half_axes else "V > c1 where |x - x*| >= eps"

    def make_claims(self) -> list[Claim]:
        """V > c1 wherever ‖x - x*‖ ≥ ε. On a clock, V > c1 at the sample wherever that is so within its hold."""
        loop, c1 = self.loop, self.levels.c1
        if not self.setting.clocked:
            x, _, _, constants = loop.closed.parts(loop.x)
            alternatives = (Inequality(loop.value, ">", c1), self._in_ball(x, constants))
            return [Claim(self.name, loop.x, (loop.domain,), alternatives, loop.equilibrium)]
        claims = [
            self.claim_over(
                Layout(now.variables, now.variables.state, now.age),
                Inequality(now.sampled_value, ">", c1),
                self._in_ball(now.state, now.variables.get("constants")),
            )
            for now in self.setting.instants
        ]
        pieces = len(self.setting.hold.depths)
        return [by_piece(one, pieces) for one in claims] if pieces > 1 else claims

    def _in_ball(self, x: Node, constants: Node | None) -> Inequality:
        """‖x - x*‖ < ε, or Σ ((x - x*) / half-axis)² < 1, about the equilibrium for these constants."""
        offset, radius = x - self.loop.closed.plant.rest(constants)[0], self.levels.eps
        if self.levels.half_axes:
            offset, radius = offset / constant(self.levels.half_axes), 1.0
        return Inequality(total(apply("square", offset)) - apply("square", constant(radius)), "<", 0.0)


class Nonempty(Condition):
    name, effort, at_samples = "nonempty", 0, True

    @property
    def statement(self) -> str:
        return "V(x*) <= c1 < c2" if self.loop.closed.plain else "V <= c2 at the start from x*, c1 < c2"

    def make_claims(self) -> list[Claim]:
        """V(x*) ≤ c1. That c1 < c2 is a comparison of two floats, which the verdict makes.

        With memory, waiting commands or constants, the start at x* need not be at rest. It must lie in the region.
        """
        loop, ranged = self.loop, self.system.uncertain
        if loop.closed.plain:
            point = Box(loop.equilibrium, loop.equilibrium)
            return [Claim(self.name, loop.x, (point,), (Inequality(loop.value, "<=", self.levels.c1),))]
        if self.system.entered:
            return [Claim(self.name, loop.x, (loop.domain,), (Inequality(constant(1.0), ">", 0.0),))]
        start, moves = starts_in(loop, None), ranged is not None and ranged.equilibrium is not None
        rooms = [room(start.state, self.system.domain, axis) for axis in self.system.faced if moves]
        holds = [
            Inequality(loop.function(start.state), "<=", self.levels.c2),
            *(Inequality(one, ">=", 0.0) for one in rooms),
        ]
        return [self.claim_over(start, one) for one in holds]
