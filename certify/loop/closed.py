"""A plant, its controller and their timing as one system, with one way to advance, to linearise and to find rest.

The loop's state is the plant's x, the controller's memory z, the waiting commands q₁ ... q_d and the constants c. At
a sample, from the readings r of x and z:

    u = output(r),   z⁺ = update(r, u),   q⁺ = (q₂, ..., q_d, u),   and q₁ (or with none, u) drives the plant.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from certify.loop.controller import Controller
from certify.loop.hold import Hold, parameter_copies, strides
from certify.loop.hold_fitting import fitter_for
from certify.loop.plant import Plant
from certify.loop.timing import Clock, timing_of
from certify.loop.variables import NOTHING, STATE_BLOCKS, Block, Variables
from certify.systems.deployment import require_timing
from certify.systems.linear import decay_rate
from certify.systems.system import System
from solvers.claim import Box
from solvers.errors import InputError
from solvers.evaluate import Evaluator
from solvers.graph import Array, Graph, Node, concat, constant
from solvers.linearise import jacobian_at, newton
from solvers.spread import evenly


@dataclass(frozen=True, eq=False)
class Sample:
    """What the controller does at one sample."""

    command: Node | None  # the new one, within its limits
    acting: Node | None  # the one that drives the plant now
    kept: list[Node]  # the next memory and the next waiting commands, where the loop has them


@dataclass(frozen=True, eq=False)
class Advance:
    sample: Sample
    flow: Node  # the derivative of the loop's state, or its change over one step
    successor: Node | None  # the state after a step


class ClosedLoop:
    """`command` is the controller before its limits, as a function of its readings; None for a plant with no inputs."""

    def __init__(self, system: System, command: Graph | None) -> None:
        require_timing(system)
        self.command = command
        self.system, self.plant, self.timing = system, Plant(system), timing_of(system)
        self.controller = None if command is None else Controller(self.plant, command, self.timing.sampled)
        memory = NOTHING if self.controller is None else self.controller.memory
        blocks = (self.plant.states, memory, self._waiting(), self.plant.constants)
        # A controller that is derived from V shares V's nodes, and so must share its input too.
        shared = command.input if command is not None and system.readings == system.loop_states else None
        self.state = Variables(dict(zip(STATE_BLOCKS, blocks, strict=True)), shared)
        self.domain, self.size = self.state.ranges, self.state.input.size
        self.equilibrium = self.state.nominal  # the start at x*, for the nominal constants

    @property
    def plain(self) -> bool:
        """Whether the loop's state is the plant's alone."""
        return self.size == len(self.plant.states)

    def variables(self, **more: Block) -> Variables:
        """The state, and all else that one advance depends on. With nothing else, the input is that of `state`."""
        varying = parameter_copies(self.plant) if isinstance(self.timing, Clock) else self.plant.varying
        errors = NOTHING if self.controller is None else self.controller.errors
        return Variables(self.state.blocks | {"parameters": varying, "noise": errors} | more, self.state.input)

    def parts(self, state: Node) -> tuple[Node, Node | None, Node | None, Node | None]:
        """The plant's state, the memory, the waiting commands and the constants."""
        memory, waiting, constants = (self.state.get(name, state) for name in STATE_BLOCKS[1:])
        return state[: len(self.plant.states)], memory, waiting, constants

    def sample(
        self,
        state: Node,
        errors: Node | None = None,
        varying: Node | None = None,
        rounded: bool = False,
        command: Node | None = None,
    ) -> Sample:
        """With `rounded`, float32's errors are included. A `command` opens the loop, in the controller's place."""
        (x, memory, waiting, constants), controller = self.parts(state), self.controller
        if controller is None:
            return Sample(None, None, [])
        readings = controller.readings(x, memory, errors, varying, constants)
        command = command or controller.output(readings, errors, rounded)
        kept = [] if memory is None else [controller.update(readings, command, rounded)]
        if waiting is None:
            return Sample(command, command, kept)
        queue = command if waiting.size == command.size else concat([waiting[command.size :], command])
        return Sample(command, waiting[: command.size], [*kept, queue])

    def advance(self, state: Node, sample: Sample, varying: Node | None = None, hold: Hold | None = None) -> Advance:
        """On a clock, `varying` holds the copies of `variables`, and the flow is enclosed only if a `hold` is given."""
        x, memory, waiting, constants = self.parts(state)
        fixed = [] if constants is None else [constants]
        if isinstance(self.timing, Clock):
            assert sample.acting is not None
            change = strides(self.plant, hold or self.curve, x, sample.acting, constants, varying)[1]
            after = x + change
        else:
            change = after = self.plant.field(x, sample.acting, self.plant.joined(varying, constants))
            change = after - x if self.timing.stepped else change
        changes = (new - old for new, old in zip(sample.kept, filter(None, (memory, waiting)), strict=True))
        flow = concat([change, *changes, *(np.zeros(one.size) for one in fixed)])
        return Advance(sample, flow, concat([after, *sample.kept, *fixed]) if self.timing.stepped else None)

    def start(
        self,
        x: Node,
        constants: Node | None,
        errors: Node | None = None,
        varying: Node | None = None,
        rounded: bool = False,
    ) -> Node:
        """The loop's state when the plant starts at x: the memory is at its start, and the nominal u* is waiting."""
        parts: list[Node | None] = [x, None, None, constants]
        if self.controller is not None and "memory" in self.state.blocks:
            parts[1] = self.controller.start(self.controller.readings(x, None, errors, varying, constants), rounded)
        if "waiting" in self.state.blocks:
            parts[2] = constant(self.state.blocks["waiting"].nominal)
        return concat(filter(None, parts))

    @cached_property
    def starts(self) -> Variables:
        """What tells one start from another: the plant's state and the constants."""
        return Variables({"state": self.plant.states, "constants": self.plant.constants}, self.state.input)

    @cached_property
    def from_start(self) -> Graph:
        """The loop's state, for an exact reading of one of `starts`."""
        starts = self.starts
        whole = (
            starts.input if starts.input is self.state.input else self.start(starts["state"], starts.get("constants"))
        )
        return Graph(starts.input, whole)

    @cached_property
    def readings(self) -> Node:
        """What the controller reads at `state`, with no error."""
        assert self.controller is not None
        x, memory, _, constants = self.parts(self.state.input)
        return self.controller.readings(x, memory, constants=constants)

    @cached_property
    def ideal(self) -> Advance:
        """Of `state`, with nominal parameters and exact readings. Under a period, control is continuous."""
        return self.advance(self.state.input, self.sample(self.state.input))

    @cached_property
    def curve(self) -> Hold:
        """How searches and training follow one hold of a clock."""
        return fitter_for(self.plant, self.timing.period, self.cover).curve()

    @cached_property
    def cover(self) -> Box:
        """The plant's domain, with room for an angle to pass its end during a hold, and then the `commands`."""
        domain, commands = self.system.domain, self.commands
        room = np.isin(np.arange(len(domain.low)), self.system.angles) * 1.5
        return Box(np.append(domain.low - room, commands.low), np.append(domain.high + room, commands.high))

    def linearise(self, point: Array, steps: Array | None = None) -> Array:
        """The Jacobian of the ideal flow, or of the step's change, without the constants."""
        moving = self.size - len(self.plant.constants)
        return jacobian_at(Graph(self.state.input, self.ideal.flow), point, steps)[:moving, :moving]

    def decay_rate(self, point: Array, steps: Array | None = None) -> float:
        """Of the slowest mode of that linearisation, for each unit of time. It is negative if a mode grows."""
        change, stepped = self.linearise(point, steps), self.timing.stepped
        return decay_rate(change + stepped * np.eye(len(change)), stepped) / (self.timing.period if stepped else 1.0)

    @property
    def scale(self) -> Array:
        """The half-width of each range of the loop's state."""
        return (self.domain.high - self.domain.low) / 2

    def find_rest(self, near: Array) -> Array | None:
        """A state at which the ideal loop stands still, by Newton's method. The constants stay as they are."""
        scale = self.scale
        self.state.part("constants", scale)[:] = 0.0
        return newton(Graph(self.state.input, self.ideal.flow), near, scale)

    @cached_property
    def commands(self) -> Box:
        """The limits, or where there are none, a little more than the controller seems to ask for in the domain.

        Nothing rests on that estimate: a claim shows that the commands keep to it.
        """
        system, controller, limits = self.system, self.controller, self.system.widest_limits
        if controller is None or np.isfinite([limits.low, limits.high]).all():
            return limits
        if (asked := system.deploy.commands) is None:
            blocks = {"state": self.plant.states, "memory": controller.memory, "constants": self.plant.constants}
            variables = Variables(blocks | {"parameters": self.plant.varying, "noise": controller.errors})
            readings = controller.readings(
                variables["state"], *map(variables.get, ("memory", "noise", "parameters", "constants"))
            )
            low, high = variables.ranges.low, variables.ranges.high
            points = low + (high - low) * np.clip(evenly(2048, len(low)) * 2 - 0.5, 0, 1)
            efforts = Evaluator([controller.output(readings, variables.get("noise"))])(points)[0] - system.input_at_rest
            most = np.abs(np.nan_to_num(efforts, posinf=0.0, neginf=0.0)).max(axis=0)
            reach = np.array([float(f"{1.12 * one:.2g}") or 1.0 for one in most])
            asked = Box(system.input_at_rest - reach, system.input_at_rest + reach)
        pairs = ((limits.low, asked.low), (limits.high, asked.high))
        return Box(*(np.where(np.isfinite(limit), limit, guess) for limit, guess in pairs))

    def _waiting(self) -> Block:
        system, count = self.system, self.system.deploy.delay_samples
        if self.controller is None or not count:
            return NOTHING
        if not (commands := self.commands).contains(system.input_at_rest):
            raise InputError(f"{system.name}: the box of waiting commands leaves out u*, with which every run starts.")
        ranges = Box(np.tile(commands.low, count), np.tile(commands.high, count))
        return Block(system.waiting_names, ranges, np.tile(system.input_at_rest, count))
