"""That the flow between samples keeps to its tube. The other claims about a sampled loop rest on this one."""

from dataclasses import replace

import numpy as np

from certify.loop.variables import Variables, scalar_block, share_block
from certify.specification.base import Condition
from certify.specification.jitter import Scenario, deployed_control, error_block, hold_variables, tube_motion
from certify.specification.tube import Tube, curve, longest_age
from solvers.claim import Claim, Inequality
from solvers.graph import Array, Node, affine, apply, concat, constant, total, variable
from solvers.unknowns import anything_within


class Enclosure(Condition):
    """Let e = x - curve - push η. If |eᵢ'| < radiusᵢ' at every point of the tube, no |eᵢ| can outgrow radiusᵢ.

    That needs no derivative of F, so it covers kinks, sliding, and parameters that change while a command is held.
    """

    name, effort, refutes = "enclosure", 3, False
    statement = "the held flow stays in its tube"

    @property
    def applies(self) -> bool:
        return self.setting.jitters

    def make_claims(self) -> list[Claim]:
        tube, delay, loop = self.setting.tube, self.system.deploy.delay, self.loop
        if not isinstance(tube, Tube):
            return [self.false_claim(loop.domain)]
        claims = [self._commands(tube), self._drift(tube, delay, longest_age(self.system), late=False)]
        return [*claims, self._drift(tube, 0.0, delay, late=True), *self._spread(tube)] if delay else claims

    def _commands(self, tube: Tube) -> Claim:
        """Every command from the region is within `reach` of the usual one."""
        variables = Variables({"state": self.loop.closed.plant.states, "noise": error_block(self.loop)})
        control = deployed_control(self.loop, variables["state"], variables.get("noise"))
        unusual = control - tube.usual_command(self.system, variables["state"])
        return self._from_region(variables, _smaller(unusual, constant(tube.reach)))

    def _drift(self, tube: Tube, start: float, end: float, late: bool) -> Claim:
        """The tube holds the flow over these ages, for any such command. While `late`, earlier commands may act."""
        system, delay, shares = self.system, self.system.deploy.delay, share_block(self.system.inputs)
        plant = self.loop.closed.plant
        blocks = {"state": plant.states, "parameters": plant.varying}
        blocks |= {"command": shares, "time": scalar_block("time", start, end)} | ({"earlier": shares} if late else {})
        variables = Variables(blocks)
        sample, age = variables["state"], variables["time"]
        acting = command = tube.usual_command(system, sample) + variables["command"] * tube.reach
        weight, (state, velocity) = (
            tube.weight(system, sample),
            curve(system, sample, command, age, longest_age(system)),
        )
        if delay:
            state = state + tube.pushed(weight, anything_within(constant(np.ones(command.size))), delay)
        if late:
            difference = weight * variables["earlier"] * tube.spread  # this is also the derivative of η
            acting, velocity = command + difference, velocity + affine(tube.push, difference)
        state = state + anything_within(tube.radius(weight, age, age if late else delay))
        defect = plant.field(state, acting, variables.get("parameters")) - velocity
        return self._from_region(variables, _smaller(defect, tube.widening(weight, age, None if late else delay)))

    def _spread(self, tube: Tube) -> list[Claim]:
        """A sample that is taken while a command may still act gives a command within w `spread` of that one."""
        variables = hold_variables(self.loop, later_noise=error_block(self.loop))
        motion = tube_motion(self.loop, variables, tube)
        later = deployed_control(self.loop, motion.state, variables.get("later_noise"))
        assert motion.control is not None
        allowed, change = tube.weight(self.system, motion.state) * tube.spread, later - motion.control
        room = concat([allowed - change, allowed + change])  # linear, so that the errors in a network can cancel
        return [self._from_region(variables, Inequality(room[side], ">", 0.0)) for side in range(room.size)]

    def _from_region(self, variables: Variables, holds: Inequality) -> Claim:
        outside = Inequality(self.loop.function(variables["state"]), ">", self.levels.c2)
        return Claim(self.name, variables.input, (variables.ranges,), (holds, outside), variables.nominal)


def _smaller(values: Node, bounds: Node) -> Inequality:
    """Σ (value / bound)⁴ < 1, from which each |value| < |bound|."""
    return Inequality(total(apply("square", apply("square", values / bounds))), "<", 1.0)


def tube_disproof(condition: Condition, index: int, point: Array, tube: Tube) -> list[Claim]:
    """Claims which together show that a real trajectory breaks one claim of a loop with a period.

    The first few say that the trajectory of this scenario keeps to the tube. Each of the others says that one
    alternative is false everywhere at the tube's end.
    """
    loop, scenario = condition.loop, Scenario.at(condition.loop, point)
    claims, weight, age = [], constant(1.0), variable(1)
    for first, last, centre, velocity in scenario.pieces(loop, age):
        state = centre + anything_within(tube.radius(weight, age, 0.0))
        defect = loop.closed.plant.field(state, scenario.control, scenario.parameters) - velocity
        keeps = _smaller(defect, tube.widening(weight, age, 0.0))
        claims.append(Claim("trajectory", age, (scalar_block("time", first, last).ranges,), (keeps,)))
    broken = type(condition)(replace(condition.setting, tube=tube, scenario=point)).claims[index]
    return [*claims, *(replace(broken, alternatives=(one.opposite,)) for one in broken.alternatives)]
