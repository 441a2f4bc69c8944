"""That no trajectory leaves the domain: the region avoids its faces, the flow points inward, or steps land in it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from certify.specification.base import Condition, by_piece, level_first
from solvers.claim import Box, Claim, Inequality
from solvers.graph import Node, constant


def room(values: Node, box: Box, axis: int) -> Node:
    """Positive between the two faces of this axis, zero on them, and negative beyond."""
    return (values[axis] - box.low[axis]) * (box.high[axis] - values[axis])


class Boundary(Condition):
    name, effort, limits = "boundary", 1, "c2"

    @property
    def applies(self) -> bool:
        return not (self.setting.stepped or self.setting.inward)

    @property
    def statement(self) -> str:
        return "V > c2 on the domain's boundary"

    def make_claims(self) -> list[Claim]:
        """V > c2 on every face of Ω. Only the plant's states have faces, and no angle does."""
        loop, every = self.loop, self.loop.domain.faces()
        faces = tuple(face for axis in self.system.faced for face in every[2 * axis : 2 * axis + 2])
        return (
            [Claim(self.name, loop.x, faces, (Inequality(loop.value, ">", self.levels.c2),))]
            if faces
            else self._no_faces()
        )

    def _no_faces(self) -> list[Claim]:
        """Where every state is an angle, there is nothing to prove."""
        return [level_first(self.within_region(Inequality(constant(1.0), ">", 0.0)))]


class InwardBoundary(Boundary):
    @property
    def applies(self) -> bool:
        return self.setting.inward and not self.setting.stepped

    @property
    def statement(self) -> str:
        return "V > c2 or the flow points inward"

    def make_claims(self) -> list[Claim]:
        """On the two faces of each axis i: (xᵢ - x*ᵢ) Fᵢ < 0, which is inward since x* lies between them, or V > c2.

        A sampled loop may reach a face from any sample, so there the claim is about all of Ω.
        """
        motion, claims = self.setting.motion, []
        faces = motion.variables.ranges.faces()
        for axis in self.system.faced:
            inward = Inequality(
                (motion.state[axis] - self.system.state_at_rest[axis]) * motion.flow[axis],
                "<",
                0.0,
                (motion.sampled_value,),
            )
            if self.setting.sampled:
                inside = Inequality(room(motion.state, self.system.domain, axis), ">", 0.0)
                claims.append(self.within_region(inward, inside))
            else:
                # The first alternative steers the splitting, and a flow such as x' = v would have only v split.
                sides = faces[2 * axis : 2 * axis + 2]
                claims.append(replace(level_first(self.within_region(inward)), regions=sides, focus=None))
        return claims or self._no_faces()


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
        successor, domain = self.setting.motion.successor, self.system.domain
        assert successor is not None
        rooms = [Inequality(room(successor, domain, axis), ">=", 0.0) for axis in self.system.faced]
        return [level_first(self.within_region(one)) for one in [*rooms, *self._bounded_commands()]] or self._no_faces()

    def limit_claims(self) -> list[Claim]:
        """Unless more is asked for, the default c2 is the least V on the boundary, as in continuous time."""
        return self.claims if self.sets_default else super().make_claims()

    def _bounded_commands(self) -> Iterator[Inequality]:
        """A command that will wait is within the box of waiting commands. A limit keeps it so without a claim."""
        waiting, limits = self.loop.closed.state.blocks.get("waiting"), self.system.widest_limits
        if waiting is None:
            return
        sample, box = self.setting.motion.sample, waiting.ranges
        assert sample is not None and sample.command is not None
        for index in np.flatnonzero(box.low[: len(limits.low)] > limits.low):
            yield Inequality(sample.command[index], ">=", box.low[index])
        for index in np.flatnonzero(box.high[: len(limits.high)] < limits.high):
            yield Inequality(sample.command[index], "<=", box.high[index])


class ClockBoundary(StepBoundary):
    @property
    def applies(self) -> bool:
        return self.setting.clocked

    @property
    def sets_default(self) -> bool:
        return True

    @property
    def statement(self) -> str:
        return "no hold leaves the domain"

    def make_claims(self) -> list[Claim]:
        """Throughout each hold from the region, each state is strictly within its range, or else it moves inward."""
        claims, domain, pieces = [], self.system.domain, len(self.setting.hold.depths)
        for now in self.setting.instants:
            for axis in self.system.faced:
                inside = Inequality(room(now.state, domain, axis), ">", 0.0)
                inward = Inequality((now.state[axis] - self.system.state_at_rest[axis]) * now.flow[axis], "<", 0.0)
                claims.append(by_piece(level_first(self.within_region(inside, inward, at=now)), pieces))
        return [
            *claims,
            *(level_first(self.within_region(one)) for one in self._bounded_commands()),
        ] or self._no_faces()

    def limit_claims(self) -> list[Claim]:
        """Unless more is asked for, the default c2 is also below the least V on the boundary."""
        more = self.setting.inward or self.setting.request.c2 == "max"
        return self.claims if more else [*Boundary.make_claims(self), *self.claims]
