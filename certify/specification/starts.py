"""Starts: a state of the plant, with the memory at its `start` and the nominal u* waiting."""

from dataclasses import replace

import numpy as np

from certify.loop.variables import Variables
from certify.specification.base import Condition, Layout
from certify.specification.loop import LyapunovLoop
from solvers.claim import Box, Claim, Inequality


def starts_in(loop: LyapunovLoop, box: Box | None) -> Layout:
    """Those in a box of the plant's states, or with None those at x*, for every constant and every error."""
    closed, plant, rest = loop.closed, loop.closed.plant, loop.system.state_at_rest
    ranges = box or Box(rest, rest)
    states = replace(plant.states, ranges=ranges, nominal=np.clip(rest, ranges.low, ranges.high))
    blocks = {"state": states, "constants": plant.constants}
    if closed.controller is not None and closed.controller.memory:
        blocks |= {"noise": closed.controller.errors} | ({} if closed.timing.sampled else {"parameters": plant.varying})
    variables = Variables(blocks, loop.x if closed.plain else None)
    constants = variables.get("constants")
    x = plant.rest(constants)[0] if box is None else variables["state"]
    return Layout(variables, closed.start(x, constants, variables.get("noise"), variables.get("parameters"), True))


class Contains(Condition):
    name, corollary, at_samples = "contains", True, True
    statement = "the given boxes lie in the region"

    @property
    def boxes(self) -> tuple[Box, ...]:
        return self.setting.contains

    @property
    def applies(self) -> bool:
        return bool(self.boxes)

    def make_claims(self) -> list[Claim]:
        return [self._claim(box) for box in self.boxes]

    def _claim(self, box: Box) -> Claim:
        """The box lies in Ω, which two of its corners decide, and every start in it has V ≤ c2."""
        domain, faced = self.system.domain, self.system.faced
        for corner in (box.low, box.high):
            if not Box(domain.low[faced], domain.high[faced]).contains(corner[faced]):
                outside = np.append(corner, self.loop.equilibrium[len(corner) :])
                return self.false_claim(Box(outside, outside))
        starts = starts_in(self.loop, box)
        claim = self.claim_over(starts, Inequality(self.loop.function(starts.state), "<=", self.levels.c2))
        return replace(claim, focus=None)


class StartInRegion(Contains):
    name = "start"
    statement = "[start] lies in the region"

    @property
    def boxes(self) -> tuple[Box, ...]:
        return () if self.system.starts is None else (self.system.starts,)
