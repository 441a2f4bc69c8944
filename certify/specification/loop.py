"""Closing the loop: a plant, its controller and V, as nodes over one state."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from certify.systems.system import System
from solvers.claim import Box
from solvers.differentiate import gradient, pullback
from solvers.errors import InputError
from solvers.functions import FUNCTIONS
from solvers.graph import (
    Apply,
    Array,
    Graph,
    Input,
    Node,
    Select,
    affine,
    concat,
    constant,
    maximum,
    minimum,
    select,
    substitute,
    total,
    variable,
    walk,
)


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """A plant under its controller, and the function V, as nodes over one state x."""

    system: System
    x: Input
    value: Node  # V(x)
    control: Node | None  # κ(x), within its limits; None for a plant with no inputs
    flow: Node  # F(x, κ(x))
    rate: Node  # ∇V(x) · F(x, κ(x))
    domain: Box
    equilibrium: Array


def close_loop(system: System, value: Graph, controller: Graph | None) -> ClosedLoop:
    """The plant under `controller`, or else under the controller derived from V."""
    deploy, policy = system.deploy, system.policy
    asked = (system.discrete, system.uncertain, system.safe, policy.law, policy.outputs)
    if any((*asked, deploy.period, deploy.delay, deploy.precision, deploy.noise is not None)):
        raise InputError(
            f"{system.name}: [next], [uncertain], [safe], [deploy], and `law` and `outputs` under [policy] cannot be "
            "checked yet. Remove them."
        )
    require_value(system, value)
    x, u = variable(len(system.states)), variable(len(system.inputs))
    level = value(x)
    slope, direction = _factored_gradient(level, x)
    flow = plant(system, x, u)
    control = None
    if controller is not None:
        control = saturate(system, _wired(system, controller, x))
    elif system.inputs:
        control = saturate(system, _optimal(system, flow, u, direction if slope is None else slope * direction))
    closed = flow if control is None else substitute([flow], {u: control})[0]
    along = total(direction * closed)
    if controller is not None and control is not None and _is_affine(flow, u):
        # ∇V·F = ∇V·F(x, u*) + (gᵀ∇V)·(κ - u*). A steep κ then multiplies one small factor, not several large ones.
        (drift,) = substitute([flow], {u: constant(system.input_at_rest)})
        along = total(direction * drift) + total(pullback(flow, u, direction) * (control - system.input_at_rest))
    rate = along if slope is None else slope * along
    return ClosedLoop(system, x, level, control, closed, rate, system.domain, system.state_at_rest)


def control_law(system: System, value: Graph | None, controller: Graph | None) -> Graph:
    """The input as a function of the state, as it would be deployed: wired in and within its limits."""
    x = variable(len(system.states))
    if controller is not None:
        return Graph(x, saturate(system, _wired(system, controller, x)))
    if not system.inputs:
        raise InputError(f"{system.name}: this plant has no inputs, so it has no controller. Add `inputs` to it.")
    if value is None:
        raise InputError("there is no controller. Give a value function to derive one from, or --controller.")
    require_value(system, value)
    return Graph(x, saturate(system, derived_control(system, x, gradient(value(x), x))))


def derived_control(system: System, x: Node, gradient: Node) -> Node:
    """u* - ½ R⁻¹ gᵀ ∇V, before the limits."""
    u = variable(len(system.inputs))
    return _optimal(system, plant(system, x, u), u, gradient)


def plant(system: System, x: Node, u: Node) -> Node:
    """F(x, u), in which a term of the states alone does not depend on the node u."""
    source, output = system.dynamics.input, system.dynamics.output
    replacements: dict[Node, Node] = {source: concat([x, u]) if u.size else x}
    for node in walk([output]):
        if isinstance(node, Select) and node.args[0] is source:
            if node.indices.max() < x.size:
                replacements[node] = select(x, node.indices)
            elif node.indices.min() >= x.size:
                replacements[node] = select(u, node.indices - x.size)
    return substitute([output], replacements)[0]


def saturate(system: System, u: Node) -> Node:
    """u, clipped to the system's limits."""
    low, high = system.limits.low, system.limits.high
    if all(np.isfinite(side).all() or np.isinf(side).all() for side in (low, high)):
        return _clip(u, low, high)
    return concat(_clip(u[index], low[index], high[index]) for index in range(u.size))


def require_value(system: System, value: Graph, name: str = "the value function") -> None:
    """Refuses a graph that cannot be this system's V."""
    if value.input.size != len(system.states):
        raise InputError(
            f"{name}: it takes {value.input.size} inputs, but {system.name} has {_listed(system.states, 'state')}. "
            "Check --system; a policy with observations of its own goes to --controller."
        )
    if value.output.size != 1:
        raise InputError(
            f"{name}: it gives {value.output.size} values, but a value function gives 1. Choose another output with "
            "--output; if this is a policy, pass it as --controller."
        )
    if any(isinstance(node, Apply) and node.function is FUNCTIONS["step"] for node in walk([value.output])):
        raise InputError(
            f"{name}: it holds a step (a sign, a comparison or a branch), so it may jump, and a value function must be "
            "continuous. Write its kinks with Relu, Abs, Min or Max."
        )


def require_controller(system: System, controller: Graph, name: str = "the controller") -> None:
    """Refuses a graph that cannot be this system's controller."""
    observe = system.policy.observe
    if controller.output.size != len(system.inputs):
        remedy = "Check --system and --controller-output." if system.inputs else "Leave out --controller."
        raise InputError(
            f"{name}: it gives {controller.output.size} values, but {system.name} has "
            f"{_listed(system.inputs, 'input')}. {remedy}"
        )
    if controller.input.size != (observe.output.size if observe else len(system.states)):
        offered = f"observes {observe.output.size}" if observe else f"has {_listed(system.states, 'state')}"
        raise InputError(
            f"{name}: it takes {controller.input.size} inputs, but {system.name} {offered}. List what the controller "
            "is fed as `observe` under [policy] in the system file."
        )


def _listed(names: tuple[str, ...], noun: str) -> str:
    return f"{len(names)} {noun}{'s' * (len(names) != 1)} ({', '.join(names)})" if names else f"no {noun}s"


def _factored_gradient(value: Node, x: Node) -> tuple[Node | None, Node]:
    """∇V = f'(h) ∇h when V = f(h) for an increasing f. Kept apart, the positive factor need not be bounded."""
    last, index = value, 0
    while isinstance(last, Select):
        index, last = int(last.indices[index]), last.args[0]
    if isinstance(last, Apply) and last.function.increasing:
        inside = last.args[0][index]
        return last.function.derivative(inside, value), gradient(inside, x)
    return None, gradient(value, x)


def _wired(system: System, controller: Graph, x: Node) -> Node:
    require_controller(system, controller)
    policy = system.policy
    u = controller(policy.observe(x) if policy.observe else x)
    if policy.scale is not None:
        u = u * policy.scale
    return u if policy.offset is None else u + policy.offset


def _clip(u: Node, low: Array, high: Array) -> Node:
    if np.isfinite(low).all():
        u = maximum(u, low)
    return minimum(u, high) if np.isfinite(high).all() else u


def _is_affine(flow: Node, u: Node) -> bool:
    """F is affine in u when the graph of (∂F/∂u)ᵀ w, for a free w, does not mention u."""
    return u not in walk([pullback(flow, u, variable(flow.size))])


def _optimal(system: System, flow: Node, u: Node, value_gradient: Node) -> Node:
    if system.cost is None:
        raise InputError(
            f"{system.name}: deriving a controller from V needs a [cost], and there is none. Add it to the system "
            "file, or give --controller."
        )
    if not _is_affine(flow, u):
        raise InputError(
            f"{system.name}: deriving a controller from V needs dynamics of the form f(x) + g(x)*u, and an input "
            "enters these in another way. Give --controller; a saturation belongs under [limits]."
        )
    push = pullback(flow, u, value_gradient)
    r = system.cost.r
    if np.count_nonzero(r) > len(r):
        return affine(-0.5 * np.eye(len(r)), _solve(r, push), system.input_at_rest)
    gains = [-0.5 / entry for entry in np.diag(r).tolist()]
    if all(math.isfinite(gain) and Fraction(gain) * Fraction(r[i, i]) == -0.5 for i, gain in enumerate(gains)):
        return affine(np.diag(gains), push, system.input_at_rest)
    return affine(-0.5 * np.eye(len(r)), push / np.diag(r), system.input_at_rest)


def _solve(matrix: Array, vector: Node) -> Node:
    """matrix⁻¹ vector, exactly: Gauss-Jordan elimination as graph nodes. Positive definite, so no pivot is zero."""
    size = len(matrix)
    rows, columns = np.indices((size, 2 * size)).reshape(2, -1)
    table: Node = constant(np.hstack([matrix, np.eye(size)]))
    for k in range(size):
        pivot_row = select(table, k * 2 * size + columns) / table[k * 2 * size + k]
        others = table - select(table, rows * 2 * size + k) * pivot_row
        table = select(concat([others, pivot_row]), np.arange(table.size) + table.size * (rows == k))
    terms = table[columns >= size] * select(vector, np.tile(np.arange(size), size))
    return affine(np.repeat(np.eye(size), size, axis=1), terms)
