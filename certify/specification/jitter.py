"""The loop while one command is held, when samples are at most a period apart and commands at most a delay late."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from certify.loop.variables import NOTHING, Block, Variables, scalar_block, share_block
from certify.specification.loop import LyapunovLoop, respond
from certify.specification.motion import Motion
from certify.specification.tube import Tube, curve, longest_age
from solvers.graph import Array, Node, constant, select
from solvers.unknowns import anything_within

# Up to this many states, the place in the tube is a variable, which a proof can split. Beyond, it is a bounded error.
_MOST_PLACE_AXES = 3
_PIECES = 4


def hold_variables(loop: LyapunovLoop, **more: Block) -> Variables:
    system = loop.system
    blocks = {
        "lateness": share_block(system.inputs) if system.deploy.delay else NOTHING,
        "place": share_block(system.states) if len(system.states) <= _MOST_PLACE_AXES else NOTHING,
        "time": scalar_block("time", 0.0, longest_age(system)),
    }
    return loop.closed.variables(**blocks | more)


def error_block(loop: LyapunovLoop) -> Block:
    assert loop.closed.controller is not None
    return loop.closed.controller.errors


def deployed_control(loop: LyapunovLoop, state: Node, errors: Node | None) -> Node:
    """The command from a measurement of the state."""
    command = loop.closed.sample(state, errors, rounded=True).command
    assert command is not None
    return command


def tube_motion(loop: LyapunovLoop, variables: Variables, tube: Tube | None) -> Motion:
    """With no tube, the plant is taken to follow a curve exactly. That serves searches, and proves nothing."""
    system, sample, age = loop.system, variables["state"], variables["time"]
    control = deployed_control(loop, sample, variables.get("noise"))
    # A tube is around the nominal curve, since the parameters may have changed during the hold.
    fixed = variables.get("parameters") if tube is None else None
    state = curve(system, sample, control, age, longest_age(system), fixed)[0]
    if tube is not None:
        weight, delay = tube.weight(system, sample), system.deploy.delay
        state = state + tube.pushed(weight, variables["lateness"], delay) if delay else state
        radius, place = tube.radius(weight, age, delay), variables.get("place")
        state = state + (anything_within(radius) if place is None else radius * place)
    return _motion(loop, variables, sample, state, control, variables.get("parameters"), age)


@dataclass(frozen=True, eq=False)
class Scenario:
    """One trajectory of a sampled loop: the first command is held from the start, and the parameters stay fixed."""

    sample: Node
    parameters: Node | None
    control: Node
    age: float

    @staticmethod
    def at(loop: LyapunovLoop, point: Array) -> Scenario:
        variables, fixed = hold_variables(loop), constant(point)
        if point.shape != variables.nominal.shape or not variables.ranges.contains(point) or not point[-1] > 0:
            raise ValueError("this scenario is not one that the loop allows")
        sample = select(fixed, np.arange(loop.x.size))
        control = deployed_control(loop, sample, variables.get("noise", fixed))
        return Scenario(sample, variables.get("parameters", fixed), control, float(point[-1]))

    def pieces(self, loop: LyapunovLoop, age: Node) -> Iterator[tuple[float, float, Node, Node]]:
        """One unbroken curve in several cubics: the first and last age of each, and its position and velocity."""
        start = self.sample
        for first, last in pairwise(np.linspace(0.0, self.age, _PIECES + 1).tolist()):
            piece = partial(curve, loop.system, start, self.control, span=last - first, parameters=self.parameters)
            yield first, last, *piece(age - first)
            start = piece(constant(last) - first)[0]


def scenario_motion(loop: LyapunovLoop, tube: Tube, point: Array) -> Motion:
    """The end of one scenario. Its variables say where in the tube the state is."""
    scenario = Scenario.at(loop, point)
    variables, age = Variables({"place": share_block(loop.system.states)}), constant(scenario.age)
    state = [*scenario.pieces(loop, age)][-1][2] + tube.radius(constant(1.0), age, 0.0) * variables.input
    return _motion(loop, variables, scenario.sample, state, scenario.control, scenario.parameters, age)


def _motion(
    loop: LyapunovLoop, variables: Variables, sample: Node, state: Node, control: Node, varying: Node | None, age: Node
) -> Motion:
    sampled_value, value = loop.function(sample), loop.function(state)
    moved = respond(loop.closed, state, value, control, varying)
    return Motion(variables, sampled_value, state, value, control, varying, age, moved.flow, moved.rate)
