"""The deployed loop at one instant, as nodes over all that may vary: state, parameters, errors and time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from certify.specification.controller import saturate
from certify.specification.float32 import rounding_error
from certify.specification.loop import ClosedLoop, Response, respond
from certify.specification.plant import anything_within, with_own_steps
from certify.specification.tube import Tube, curve, longest_age
from solvers.claim import Box
from solvers.graph import Array, Graph, Input, Node, affine, constant, select, variable

# Up to this many states, the place in the tube is a variable, which a proof can split. Beyond, it is a bounded error.
_MOST_PLACE_AXES = 3
_PIECES = 4
_SCENARIO = ("parameters", "noise", "time")


@dataclass(frozen=True, eq=False)
class Block:
    names: tuple[str, ...]
    ranges: Box
    nominal: Array


class Variables:
    """Named blocks of variables, end to end in one input."""

    def __init__(self, blocks: dict[str, Block], source: Input | None = None) -> None:
        self.blocks = blocks = {name: block for name, block in blocks.items() if block.names}
        self.nominal = np.concatenate([block.nominal for block in blocks.values()])
        low, high = np.hstack([(block.ranges.low, block.ranges.high) for block in blocks.values()])
        self.ranges = Box(low, high)
        self.input = source if source is not None and source.size == len(low) else variable(len(low))
        ends = np.cumsum([len(block.names) for block in blocks.values()])
        self.slices = {name: slice(end - len(blocks[name].names), end) for name, end in zip(blocks, ends, strict=True)}

    @staticmethod
    def of(loop: ClosedLoop, **more: Block) -> Variables:
        """Those of the deployed loop. With no imperfection, the input is the loop's own x."""
        system, empty = loop.system, Block((), loop.domain, np.zeros(0))
        uncertain, controlled = system.uncertain, loop.command is not None
        sampled = controlled and system.deploy.period is not None
        blocks = {
            "state": Block(system.states, loop.domain, loop.equilibrium),
            "parameters": Block(uncertain.names, uncertain.ranges, uncertain.nominal) if uncertain else empty,
            "noise": noise_block(loop) if controlled else empty,
            "lateness": share_block(system.inputs) if controlled and system.deploy.delay else empty,
            "place": share_block(system.states) if sampled and len(system.states) <= _MOST_PLACE_AXES else empty,
            "time": time_block(0.0, longest_age(system)) if sampled else empty,
        }
        return Variables(blocks | more, loop.x)

    def get(self, name: str, source: Node | None = None) -> Node | None:
        return (source or self.input)[self.slices[name]] if name in self.slices else None

    def __getitem__(self, name: str) -> Node:
        return self.input[self.slices[name]]

    def named(self, point: Array) -> dict[str, dict[str, float] | float]:
        """What a user needs, beside the state, to play a scenario through."""
        values = {name: point[where].tolist() for name, where in self.slices.items() if name in _SCENARIO}
        return {
            name: numbers[0] if name == "time" else dict(zip(self.blocks[name].names, numbers, strict=True))
            for name, numbers in values.items()
        }


def noise_block(loop: ClosedLoop) -> Block:
    noise = loop.system.deploy.noise
    noisy = np.flatnonzero([] if noise is None else noise)
    sizes = np.zeros(0) if noise is None else noise[noisy]
    return Block(tuple(loop.system.states[axis] for axis in noisy), Box(-sizes, sizes), 0 * sizes)


def share_block(names: tuple[str, ...]) -> Block:
    """For each name, a share of some bound, of either sign."""
    ones = np.ones(len(names))
    return Block(names, Box(-ones, ones), 0 * ones)


def time_block(start: float, end: float) -> Block:
    return Block(("time",), Box(np.array([start]), np.array([end])), np.array([(start + end) / 2]))


@dataclass(frozen=True, eq=False)
class Motion:
    """With a period, the state among the variables is the sample that the acting command came from."""

    variables: Variables
    sampled_value: Node  # V at the state among the variables
    state: Node  # now
    value: Node  # V now
    control: Node | None  # the input that acts
    parameters: Node | None  # now; they may have had any other values before
    age: Node | None  # of the acting command, since its sample
    flow: Node
    rate: Node
    successor: Node | None
    next_value: Node | None


def deployed_control(loop: ClosedLoop, state: Node, errors: Node | None) -> Node | None:
    """The input from a measurement of the state. It is defined only if the controller is, outside Ω too."""
    system = loop.system
    if loop.command is None:
        return None
    seen = state
    if errors is not None and system.deploy.noise is not None:
        seen = state + affine(np.eye(state.size)[:, np.flatnonzero(system.deploy.noise)], errors)
    # Each evaluation of the controller may take its own side of a jump.
    control = saturate(system, with_own_steps(loop.command.output, {loop.command.input: seen}))
    if system.deploy.precision is None:
        return control
    if system.deploy.precision != "float32":
        raise ValueError(f"no bound is known for the precision {system.deploy.precision!r}")
    return control + anything_within(rounding_error(loop.command, system.limits, seen))


def deployed_motion(loop: ClosedLoop, tube: Tube | None) -> Motion:
    """With no tube, a sampled loop is taken to follow a curve exactly. That serves searches, and proves nothing."""
    system, variables = loop.system, Variables.of(loop)
    if variables.input is loop.x and system.deploy.precision is None and not system.discrete:
        ideal = Response(loop.flow, loop.rate)
        return Motion(variables, loop.value, loop.x, loop.value, loop.control, None, None, **vars(ideal))
    return motion_over(loop, variables, tube)


def motion_over(loop: ClosedLoop, variables: Variables, tube: Tube | None) -> Motion:
    system, sample, age = loop.system, variables["state"], variables.get("time")
    control, state = deployed_control(loop, sample, variables.get("noise")), sample
    if age is not None and control is not None:
        # A tube is around the nominal curve, since the parameters may have changed during the hold.
        constants = variables.get("parameters") if tube is None else None
        state = curve(system, sample, control, age, longest_age(system), constants)[0]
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
    def at(loop: ClosedLoop, point: Array) -> Scenario:
        variables, fixed = Variables.of(loop), constant(point)
        if point.shape != variables.nominal.shape or not variables.ranges.contains(point) or not point[-1] > 0:
            raise ValueError("this scenario is not one that the loop allows")
        sample = select(fixed, np.arange(loop.x.size))
        control = deployed_control(loop, sample, variables.get("noise", fixed))
        assert control is not None
        return Scenario(sample, variables.get("parameters", fixed), control, float(point[-1]))

    def pieces(self, loop: ClosedLoop, age: Node) -> Iterator[tuple[float, float, Node, Node]]:
        """One unbroken curve in several cubics: the first and last age of each, and its position and velocity."""
        start = self.sample
        for first, last in pairwise(np.linspace(0.0, self.age, _PIECES + 1).tolist()):
            piece = partial(curve, loop.system, start, self.control, span=last - first, parameters=self.parameters)
            yield first, last, *piece(age - first)
            start = piece(constant(last) - first)[0]


def scenario_motion(loop: ClosedLoop, tube: Tube | None, point: Array) -> Motion:
    """The end of one scenario. Its variables say where in the tube the state is."""
    assert tube is not None
    scenario = Scenario.at(loop, point)
    variables, age = Variables({"place": share_block(loop.system.states)}), constant(scenario.age)
    state = [*scenario.pieces(loop, age)][-1][2] + tube.radius(constant(1.0), age, 0.0) * variables.input
    return _motion(loop, variables, scenario.sample, state, scenario.control, scenario.parameters, age)


def _motion(
    loop: ClosedLoop,
    variables: Variables,
    sample: Node,
    state: Node,
    control: Node | None,
    parameters: Node | None,
    age: Node | None,
) -> Motion:
    function = Graph(loop.x, loop.value)
    sampled_value = function(sample)
    value = sampled_value if state is sample else function(state)
    moved = respond(loop.system, function, state, value, control, parameters)
    return Motion(variables, sampled_value, state, value, control, parameters, age, **vars(moved))
