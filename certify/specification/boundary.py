"""That no trajectory leaves the domain: the region avoids its faces, the flow points inward, or steps land in it."""

from dataclasses import replace

from certify.specification.base import Condition
from solvers.claim import Claim, Inequality
from solvers.graph import Node


class Boundary(Condition):
    name, effort, limits = "boundary", 1, "c2"

    @property
    def applies(self) -> bool:
        return not (self.system.discrete or self.setting.inward)

    @property
    def statement(self) -> str:
        return "V > c2 on the domain's boundary"

    def make_claims(self) -> list[Claim]:
        """V > c2 on every face of Ω."""
        loop = self.loop
        return [Claim(self.name, loop.x, loop.domain.faces(), (Inequality(loop.value, ">", self.levels.c2),))]

    def _room(self, state: Node, axis: int) -> Node:
        """Positive between the two faces of this axis, zero on them, and negative beyond."""
        return (state[axis] - self.loop.domain.low[axis]) * (self.loop.domain.high[axis] - state[axis])


class InwardBoundary(Boundary):
    @property
    def applies(self) -> bool:
        return self.setting.inward and not self.system.discrete

    @property
    def statement(self) -> str:
        return "V > c2 or the flow points inward"

    def make_claims(self) -> list[Claim]:
        """On the two faces of each axis i: (xᵢ - x*ᵢ) Fᵢ < 0, which is inward since x* lies between them, or V > c2.

        A sampled loop may reach a face from any sample, so there the claim is about all of Ω.
        """
        motion, claims = self.setting.motion, []
        faces = motion.variables.ranges.faces()
        for axis, rest in enumerate(self.loop.equilibrium):
            inward = Inequality((motion.state[axis] - rest) * motion.flow[axis], "<", 0.0, (motion.sampled_value,))
            if self.setting.sampled:
                claims.append(self.within_region(inward, Inequality(self._room(motion.state, axis), ">", 0.0)))
            else:
                # The first alternative steers the splitting, and a flow such as x' = v would have only v split.
                claim, sides = self.within_region(inward), faces[2 * axis : 2 * axis + 2]
                claims.append(replace(claim, regions=sides, alternatives=claim.alternatives[::-1], focus=None))
        return claims


class StepBoundary(Boundary):
    @property
    def applies(self) -> bool:
        return self.system.discrete

    @property
    def sets_default(self) -> bool:
        return self.setting.inward or self.setting.request.c2 == "max"

    @property
    def statement(self) -> str:
        return "x+ is in the domain where V <= c2"

    def make_claims(self) -> list[Claim]:
        """Each coordinate of x⁺ is within the domain's range wherever V(x) ≤ c2."""
        successor, axes = self.setting.motion.successor, range(self.loop.x.size)
        assert successor is not None
        claims = [self.within_region(Inequality(self._room(successor, axis), ">=", 0.0)) for axis in axes]
        return [replace(claim, alternatives=claim.alternatives[::-1]) for claim in claims]  # V steers the splitting

    def limit_claims(self) -> list[Claim]:
        """Unless more is asked for, the default c2 is the least V on the boundary, as in continuous time."""
        return self.claims if self.sets_default else super().make_claims()
