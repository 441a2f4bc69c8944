"""That the plant keeps close to the curve of its `Hold`. The other claims about a loop on a clock rest on this one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from certify.loop.hold import Hold, Stride
from certify.loop.plant import Plant
from certify.loop.variables import Block, Variables, scalar_block
from certify.specification.base import Condition, Layout
from certify.specification.motion import held_strides
from solvers.claim import Box, Claim, Inequality
from solvers.graph import Array, concat


class HoldEnclosure(Condition):
    name, effort, refutes = "enclosure", 3, False
    statement = "each hold keeps to its curve"

    @property
    def applies(self) -> bool:
        return self.setting.clocked

    def make_claims(self) -> list[Claim]:
        """The bound on the defect holds for every stride that starts in the cover, and those from the region do."""
        hold = self.setting.tube
        if not is_proposed(hold, self.loop.closed.timing.period):
            return [self.false_claim(self.loop.domain)]
        assert isinstance(hold, Hold)
        return [*defect_claims(self.loop.closed.plant, hold), *self._covered(hold)]

    def _covered(self, hold: Hold) -> Iterator[Claim]:
        """`boundary` keeps each stride in Ω and each waiting command in its box, and the limits bound a new command.

        So a claim is needed only for each side on which the cover is narrower than those.
        """
        closed, domain = self.loop.closed, self.system.domain
        commands = closed.commands if self.system.deploy.delay_samples else self.system.widest_limits
        known = Box(np.append(domain.low, commands.low), np.append(domain.high, commands.high))
        if hold.strides > 1:  # nothing keeps an angle within its one turn after the first stride
            known.low[list(self.system.angles)], known.high[list(self.system.angles)] = -np.inf, np.inf
        variables = closed.variables(parameters=closed.plant.varying[:0])
        outside = Inequality(self.loop.function(variables.state), ">", self.levels.c2)
        for holds in _in_cover(self, hold, variables, known):
            yield self.claim_over(Layout(variables, variables.state), outside, holds)


def is_proposed(hold: object, clock: float) -> bool:
    return isinstance(hold, Hold) and hold.weights is not None and hold.clock == clock


def defect_claims(plant: Plant, hold: Hold) -> list[Claim]:
    """For each equation: |D| < d at every time of a stride, and anywhere in the tube that this bound gives."""
    system, n, cover = plant.system, len(plant.states), hold.cover
    rest = np.clip(np.append(system.state_at_rest, system.input_at_rest), cover.low, cover.high)
    blocks = {"start": Block((*system.states, *system.inputs), cover, rest), "constants": plant.constants}
    variables = Variables(blocks | {"parameters": plant.varying, "place": scalar_block("place", 0.0, 1.0)})
    stride = Stride(plant, hold, variables["start"][:n], variables["start"][n:], variables.get("constants"))
    rooms = (
        stride.room(variables["place"] * float(len(hold.depths)), variables.get("parameters"), axis)
        for axis in range(n)
    )
    return [
        Claim("defect", variables.input, (variables.ranges,), (Inequality(one, ">", 0.0),), variables.nominal)
        for both in rooms
        for one in both
    ]


def _in_cover(condition: Condition, hold: Hold, variables: Variables, known: Box) -> Iterator[Inequality]:
    """That each stride starts in the cover, on each side where the `known` box does not show that."""
    acting, taken = held_strides(condition.loop, hold, variables)
    for start in [concat([taken[0].start, acting]), *(stride.start for stride in taken[1:])]:
        for axis in range(start.size):
            if not hold.cover.low[axis] <= known.low[axis]:
                yield Inequality(start[axis], ">=", hold.cover.low[axis])
            if not hold.cover.high[axis] >= known.high[axis]:
                yield Inequality(start[axis], "<=", hold.cover.high[axis])


def hold_disproof(condition: Condition, index: int, point: Array, hold: Hold) -> list[Claim]:
    """Claims which together show that a real trajectory breaks one claim of a loop on a clock.

    The hold encloses the flow from this point, and each alternative is false for all that it encloses. The parameters
    stay fixed along that trajectory, so all copies of one must be equal.
    """
    condition = type(condition)(replace(condition.setting, tube=hold))
    broken, plant = condition.claims[index], condition.loop.closed.plant
    layout, here = condition.layout(broken), (Box(point, point),)
    if layout is None or not is_proposed(hold, condition.loop.closed.timing.period):
        raise ValueError("this hold encloses nothing")
    variables = layout.variables
    names = variables.blocks.get("parameters", plant.varying[:0]).names
    if len({*zip(names, variables.part("parameters", point).tolist(), strict=True)}) > len({*names}):
        raise ValueError("this scenario gives one parameter two values")
    anywhere = Box(*np.outer([-np.inf, np.inf], np.ones(len(hold.cover.low))))
    holds = [*_in_cover(condition, hold, variables, anywhere), *(one.opposite for one in broken.alternatives)]
    return [*defect_claims(plant, hold), *(replace(broken, regions=here, alternatives=(one,)) for one in holds)]
