"""The deployed loop at one instant or over one step, as nodes over all that may vary: state, parameters and errors."""

from collections.abc import Iterator
from dataclasses import dataclass

from certify.loop.closed import Sample
from certify.loop.hold import Hold, Stride, strides
from certify.loop.variables import Variables, scalar_block
from certify.specification.loop import LyapunovLoop, Response, respond
from solvers.difference import difference, is_exact
from solvers.graph import Node


@dataclass(frozen=True, eq=False)
class Motion:
    """In a sampled loop, the state among the variables is the one at the sample."""

    variables: Variables
    sampled_value: Node  # V at the state among the variables
    state: Node  # the plant's, now
    value: Node  # V now
    control: Node | None  # the command that drives the plant
    parameters: Node | None  # now; those that vary may have had any other values before
    age: Node | None  # of the acting command, since its sample
    flow: Node
    rate: Node
    successor: Node | None = None
    next_value: Node | None = None
    sample: Sample | None = None  # of a loop that moves in steps


@dataclass(frozen=True, eq=False)
class Instant:
    """The plant at any time within one stride of a hold, on a clock."""

    variables: Variables
    sampled_value: Node
    state: Node
    control: Node
    parameters: Node | None
    age: Node
    flow: Node


def continuous_motion(loop: LyapunovLoop) -> Motion:
    closed, variables = loop.closed, loop.closed.variables()
    state, varying = variables.state, variables.get("parameters")
    x, _, _, constants = closed.parts(state)
    if variables.input is loop.x and loop.system.deploy.precision is None:
        value, control, moved = loop.value, loop.control, Response(loop.flow, loop.rate)
    else:
        value, control = loop.function(state), closed.sample(state, variables.get("noise"), varying, True).acting
        moved = respond(closed, state, value, control, varying)
    parameters = closed.plant.joined(varying, constants)
    return Motion(variables, value, x, value, control, parameters, None, moved.flow, moved.rate)


def stepped_motion(loop: LyapunovLoop, hold: Hold | None) -> Motion:
    """One step of a [next] plant, or with a `hold`, from one sample of a clock to the next."""
    closed, variables = loop.closed, loop.closed.variables()
    variables = variables if hold is None else Variables(variables.blocks)
    state, varying = variables.state, variables.get("parameters")
    x, _, _, constants = closed.parts(state)
    # On a clock `varying` holds means over the hold, and what the controller is told is among the errors.
    now = varying if hold is None else None
    value, sample = loop.function(state), closed.sample(state, variables.get("noise"), now, rounded=True)
    step = closed.advance(state, sample, varying, hold)
    assert step.successor is not None
    if hold is not None and hold.brief and is_exact(value):
        rate = difference(value, {state: step.flow})
        after = value + rate
    else:
        after = loop.function(step.successor)
        rate = after - value
    parameters = closed.plant.joined(now, constants)
    return Motion(
        variables, value, x, value, sample.acting, parameters, None, step.flow, rate, step.successor, after, sample
    )


def held_strides(loop: LyapunovLoop, hold: Hold, variables: Variables) -> tuple[Node, list[Stride]]:
    """The command that acts after a sample, and the strides of its hold, for any course of the parameters."""
    closed = loop.closed
    x, _, _, constants = closed.parts(variables.state)
    acting = closed.sample(variables.state, variables.get("noise"), rounded=True).acting
    assert acting is not None
    return acting, strides(closed.plant, hold, x, acting, constants)[0]


def instants(loop: LyapunovLoop, hold: Hold) -> Iterator[Instant]:
    """One for each stride. The variable "time" runs from zero to one within it, though not evenly."""
    closed, plant = loop.closed, loop.closed.plant
    for index in range(hold.strides):
        variables = closed.variables(parameters=plant.varying, time=scalar_block("time", 0.0, 1.0))
        acting, taken = held_strides(loop, hold, variables)
        place = variables["time"] * float(len(hold.depths))
        x, age = taken[index].within(place), (taken[index].share(place) + index) * (hold.clock / hold.strides)
        parameters = plant.joined(variables.get("parameters"), variables.get("constants"))
        flow = plant.field(x, acting, parameters)
        yield Instant(variables, loop.function(variables.state), x, acting, parameters, age, flow)
