"""Closing the loop: a plant, its controller and V, as nodes over one state."""

from dataclasses import dataclass, field

from certify.specification.controller import command, is_derived, optimal, require_value, saturate
from certify.specification.plant import is_affine, plant, with_own_steps
from certify.systems.system import System
from solvers.claim import Box
from solvers.differentiate import gradient, pullback
from solvers.graph import (
    Apply,
    Array,
    Graph,
    Input,
    Node,
    Select,
    constant,
    substitute,
    total,
    variable,
)


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """The ideal loop: nominal parameters, exact measurements, and control at every instant or step.

    In discrete time, `flow` and `rate` are the changes of x and of V over one step.
    """

    system: System
    x: Input
    value: Node  # V(x)
    control: Node | None  # κ(x), within its limits; None for a plant with no inputs
    flow: Node  # F(x, κ(x))
    rate: Node  # ∇V(x) · F(x, κ(x))
    domain: Box
    equilibrium: Array
    command: Graph | None  # κ before the limits
    successor: Node | None = None  # the next state, in discrete time
    originals: dict[Node, Node] = field(default_factory=dict)  # what the controller's own ∇V is a copy of

    @property
    def law(self) -> Graph | None:
        """κ within its limits, as a function."""
        return None if self.control is None else Graph(self.x, self.control)


@dataclass(frozen=True, eq=False)
class Response:
    """How the plant and V move at one state under one input, with the fields of those names in `ClosedLoop`."""

    flow: Node
    rate: Node
    successor: Node | None = None
    next_value: Node | None = None


def close_loop(system: System, value: Graph, controller: Graph | None) -> ClosedLoop:
    """The plant under `controller`, or else under the system's law, or else under the controller derived from V."""
    require_value(system, value)
    x, u = variable(len(system.states)), variable(len(system.inputs))
    level, rest = value(x), system.state_at_rest
    slope, direction = factors = _factored_gradient(level, x)
    open_flow, asked, control, originals = plant(system, x, u), None, None, {}
    if derived := is_derived(system, controller):
        # On a kink the flow is any mix of those on its sides, whichever side the gradient in the rate is taken from.
        whole = direction if slope is None else slope * direction
        own = with_own_steps(whole)
        asked, originals = Graph(x, optimal(system, open_flow, u, own)), {own: whole}
        control = saturate(system, asked.output)
    elif controller is not None or system.inputs:
        asked = command(system, None, controller)
        control = saturate(system, asked(x))
    if system.discrete:
        moved = respond(system, Graph(x, level), x, level, control)
    else:
        moved = _along(system, factors, open_flow, u, control, apart=not derived)
    return ClosedLoop(
        system, x, level, control, moved.flow, moved.rate, system.domain, rest, asked, moved.successor, originals
    )


def respond(
    system: System, value: Graph, x: Node, level: Node, control: Node | None, parameters: Node | None = None
) -> Response:
    """`level` is V at the node x, and `control` is the input that acts."""
    if system.discrete:
        successor = plant(system, x, control, parameters)
        next_value = value(successor)
        return Response(successor - x, next_value - level, successor, next_value)
    u = variable(len(system.inputs))
    return _along(system, _factored_gradient(level, x), plant(system, x, u, parameters), u, control, apart=True)


def _along(
    system: System, factors: tuple[Node | None, Node], flow: Node, u: Node, control: Node | None, apart: bool
) -> Response:
    slope, direction = factors
    closed = flow if control is None else substitute([flow], {u: control})[0]
    along = total(direction * closed)
    if apart and control is not None and is_affine(flow, u):
        # ∇V·F = ∇V·F(x, u*) + (gᵀ∇V)·(κ - u*). A steep κ then multiplies one small factor, not several large ones.
        (drift,) = substitute([flow], {u: constant(system.input_at_rest)})
        along = total(direction * drift) + total(pullback(flow, u, direction) * (control - system.input_at_rest))
    return Response(closed, along if slope is None else slope * along)


def _factored_gradient(value: Node, x: Node) -> tuple[Node | None, Node]:
    """∇V = f'(h) ∇h when V = f(h) for an increasing f. Kept apart, the positive factor need not be bounded."""
    last, index = value, 0
    while isinstance(last, Select):
        index, last = int(last.indices[index]), last.args[0]
    if isinstance(last, Apply) and last.function.increasing:
        inside = last.args[0][index]
        return last.function.derivative(inside, value), gradient(inside, x)
    return None, gradient(value, x)
