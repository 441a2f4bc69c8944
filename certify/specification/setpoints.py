"""That a loop which has settled can take a step of its constants, such as a new setpoint or a new load."""

import numpy as np

from certify.loop.variables import Block, Variables
from certify.specification.base import Condition, Layout
from certify.specification.boundary import room
from solvers.claim import Box, Claim, Inequality
from solvers.graph import affine, concat


class SetpointStep(Condition):
    name, corollary, at_samples = "step", True, True
    statement = "a settled loop can take the step"

    @property
    def applies(self) -> bool:
        return bool(self.setting.steps)

    def make_claims(self) -> list[Claim]:
        """Every run ends in {V ≤ c1}. From there, V ≤ c2 for all constants in range and within a step of the old."""
        closed, sizes = self.loop.closed, np.array(self.setting.steps)
        constants, stepping = closed.plant.constants, np.flatnonzero(sizes).tolist()
        variables = Variables(
            closed.state.blocks | {"step": Block(constants.names, Box(-sizes, sizes), 0 * sizes)[stepping]}
        )
        state, new = (
            variables.state,
            variables["constants"] + affine(np.eye(len(sizes))[:, stepping], variables["step"]),
        )
        inside = Inequality(self.loop.function(concat([state[: -new.size], new])), "<=", self.levels.c2)
        unsettled = Inequality(self.loop.function(state), ">", self.levels.c1)
        out_of_range = (Inequality(room(new, constants.ranges, axis), "<", 0.0) for axis in stepping)
        return [self.claim_over(Layout(variables, state), inside, unsettled, *out_of_range)]
