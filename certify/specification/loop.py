"""A closed loop with its V: how V changes along the loop."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from certify.loop.closed import ClosedLoop
from certify.loop.controller import saturate
from certify.loop.plant import Plant
from certify.loop.wiring import command, is_derived, optimal, require_value
from certify.systems.system import System
from solvers.claim import Box
from solvers.differentiate import gradient, pullback
from solvers.errors import InputError
from solvers.graph import (
    Apply,
    Array,
    Graph,
    Input,
    Node,
    Select,
    concat,
    constant,
    independent_copy,
    substitute,
    total,
    variable,
)
from solvers.structure import is_affine


@dataclass(frozen=True, eq=False)
class Response:
    """How the loop's state and V move. From step to step, `flow` and `rate` are their changes."""

    flow: Node
    rate: Node
    successor: Node | None = None
    next_value: Node | None = None


@dataclass(frozen=True, eq=False)
class LyapunovLoop:
    """Its nodes are those of the ideal loop, with nominal parameters and exact readings, over the loop's state x."""

    closed: ClosedLoop
    function: Graph  # V
    originals: dict[Node, Node] = field(default_factory=dict)  # what the controller's own ∇V is a copy of
    factors: tuple[Node | None, Node] | None = None  # of ∇V, where a derived controller shares them

    @property
    def system(self) -> System:
        return self.closed.system

    @property
    def x(self) -> Input:
        return self.closed.state.input

    @property
    def domain(self) -> Box:
        return self.closed.domain

    @property
    def equilibrium(self) -> Array:
        """The loop's state when it starts at x*."""
        return self.closed.equilibrium

    @property
    def command(self) -> Graph | None:
        """The controller before its limits. None for a plant with no inputs."""
        return self.closed.command

    @cached_property
    def value(self) -> Node:
        return self.function(self.x)

    @cached_property
    def start_value(self) -> Graph:
        """V at a start, as a function of the plant's state and the constants."""
        start = self.closed.from_start
        return Graph(start.input, self.function(start.output))

    @cached_property
    def control(self) -> Node | None:
        """The input that acts."""
        if self.originals and self.command is not None:
            return saturate(self.system.widest_limits, self.command.output)
        return self.closed.sample(self.x).acting

    @property
    def flow(self) -> Node:
        return self._ideal.flow

    @property
    def rate(self) -> Node:
        return self._ideal.rate

    @cached_property
    def _ideal(self) -> Response:
        closed = self.closed
        if closed.timing.stepped:
            successor = closed.ideal.successor
            assert successor is not None
            after = self.function(successor)
            return Response(closed.ideal.flow, after - self.value, successor, after)
        factors = self.factors or _factored_gradient(self.value, self.x)
        return _along(closed, self.x, factors, self.control, None, apart=not self.originals)

    def under(self, system: System) -> "LyapunovLoop":
        """The same V and controller, on a system that differs only in its ranges or its deployment."""
        closed = ClosedLoop(system, self.command)
        return replace(self, closed=closed) if closed.state.input is self.x else LyapunovLoop(closed, self.function)


def close_loop(system: System, value: Graph, controller: Graph | None) -> LyapunovLoop:
    """The plant under `controller`, or else under the system's law, or else under the controller derived from V."""
    if system.stand_in_domain:
        raise InputError(f"{system.name}: {system.stand_in_domain} Only `certify reach` does without.")
    require_value(system, value)
    if not (is_derived(system, controller) and system.states == system.readings == system.loop_states):
        return LyapunovLoop(ClosedLoop(system, command(system, value, controller)), value)
    x, u = variable(len(system.states)), variable(len(system.inputs))
    level = value(x)
    slope, direction = factors = _factored_gradient(level, x)
    whole = direction if slope is None else slope * direction
    # On a kink the flow is any mix of those on its sides, whichever side the gradient in the rate is taken from.
    (own,) = independent_copy([whole], {})
    asked = Graph(x, optimal(system, Plant(system).equations(x, u), u, own))
    return LyapunovLoop(ClosedLoop(system, asked), Graph(x, level), {own: whole}, factors)


def respond(closed: ClosedLoop, state: Node, level: Node, control: Node | None, varying: Node | None) -> Response:
    """In continuous time. `level` is V at the node `state`, and `control` is what the controller sends."""
    return _along(closed, state, _factored_gradient(level, state), control, varying, apart=True)


def _along(
    closed: ClosedLoop,
    state: Node,
    factors: tuple[Node | None, Node],
    control: Node | None,
    varying: Node | None,
    apart: bool,
) -> Response:
    plant, rest, (x, _, _, constants) = closed.plant, closed.system.input_at_rest, closed.parts(state)
    slope, direction, u = factors[0], factors[1][: x.size], variable(len(rest))
    parameters = plant.joined(varying, constants)
    open_flow, acting = plant.equations(x, u, parameters), plant.acting(control, parameters)
    flow = open_flow if acting is None else substitute([open_flow], {u: acting})[0]
    along = total(direction * flow)
    if apart and acting is not None and is_affine(open_flow, u):
        # ∇V·F = ∇V·F(x, u*) + (gᵀ∇V)·(κ - u*). A steep κ then multiplies one small factor, not several large ones.
        (drift,) = substitute([open_flow], {u: constant(rest)})
        along = total(direction * drift) + total(pullback(open_flow, u, direction) * (acting - rest))
    flow = flow if constants is None else concat([flow, np.zeros(constants.size)])
    return Response(flow, along if slope is None else slope * along)


def _factored_gradient(value: Node, x: Node) -> tuple[Node | None, Node]:
    """∇V = f'(h) ∇h when V = f(h) for an increasing f. Kept apart, the positive factor need not be bounded."""
    last, index = value, 0
    while isinstance(last, Select):
        index, last = int(last.indices[index]), last.args[0]
    if isinstance(last, Apply) and last.function.increasing:
        inside = last.args[0][index]
        return last.function.derivative(inside, value), gradient(inside, x)
    return None, gradient(value, x)
