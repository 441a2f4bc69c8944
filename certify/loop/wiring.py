"""The command as a function of the controller's readings: a model that is wired in, a law, or derived from V."""

import math
from fractions import Fraction

import numpy as np

from certify.loop.controller import saturate
from certify.loop.plant import Plant
from certify.systems.system import System
from solvers.differentiate import gradient, pullback
from solvers.errors import InputError
from solvers.graph import Array, Graph, Node, affine, concat, constant, select, substitute, variable
from solvers.periodic import is_periodic
from solvers.structure import is_affine, steps_in


def command(system: System, value: Graph | None, controller: Graph | None) -> Graph | None:
    """The input that the controller asks for, before the limits. None for a plant with no inputs."""
    readings = variable(len(system.readings))
    if controller is not None:
        return Graph(readings, _wired(system, controller, readings))
    if not system.inputs or system.policy.law is not None:
        return system.policy.law
    if value is None:
        raise InputError("there is no controller. Give a value function to derive one from, --controller or --law.")
    if system.memory or system.deploy.delay_samples:
        raise InputError(
            f"{system.name}: no controller is derived from V for a loop with memory or waiting commands. Give "
            "--controller or --law, or train one with `certify grow`."
        )
    require_value(system, value)
    plant, n = Plant(system), len(system.states)
    x, u, told = variable(n) if system.policy.knows else readings, variable(len(system.inputs)), None
    if system.policy.knows:
        known = {name: readings[n + index] for index, name in enumerate(system.policy.knows)}
        told = concat(known.get(name, system.parameters[name]) for name in plant.parameters.names)
    constants = (told or constant(plant.parameters.nominal))[len(plant.varying) :] if plant.constants else None
    slope = gradient(value(x if constants is None else concat([x, constants])), x)
    asked = optimal(system, plant.equations(x, u, told), u, slope)
    if told is None:
        return Graph(readings, asked)
    asked = asked + (plant.rest(constants)[1] - system.input_at_rest)
    return Graph(readings, substitute([asked], {x: readings[:n]})[0])


def control_law(system: System, value: Graph | None, controller: Graph | None) -> Graph:
    """The input as a function of the readings, within the nominal limits."""
    if (asked := command(system, value, controller)) is None:
        raise InputError(f"{system.name}: this plant has no inputs, so it has no controller. Add `inputs` to it.")
    return Graph(asked.input, saturate(system.limits, asked.output))


def is_derived(system: System, controller: Graph | None) -> bool:
    return controller is None and system.policy.law is None and bool(system.inputs)


def require_value(system: System, value: Graph, name: str = "the value function") -> None:
    """Refuses a graph that cannot be this system's V."""
    if value.input.size != len(names := system.loop_states):
        if names != system.states:
            raise InputError(
                f"{name}: it takes {value.input.size} inputs, but V for {system.name} needs {len(names)}: "
                f"{', '.join(names)}. Those are the states, the memory, the waiting commands and the constants. Leave "
                "V out to have one found, or train one with `certify grow`."
            )
        raise InputError(
            f"{name}: it takes {value.input.size} inputs, but {system.name} has {_listed(system.states, 'state')}. "
            "Check --system; a policy with observations of its own goes to --controller."
        )
    if value.output.size != 1:
        raise InputError(
            f"{name}: it gives {value.output.size} values, but a value function gives 1. Choose another output with "
            "--output; if this is a policy, pass it as --controller."
        )
    for angle in (system.states[axis] for axis in system.angles if not is_periodic(value, axis)):
        raise InputError(
            f"{name}: it cannot be shown to be periodic in the angle {angle}. Let it take {angle} only through "
            f"cos({angle}) and sin({angle}), as a V from `certify grow` does."
        )
    if steps_in(value.output):
        raise InputError(
            f"{name}: it holds a step (a sign, a comparison or a branch), so it may jump, and a value function must be "
            "continuous. Write its kinks with Relu, Abs, Min or Max."
        )


def require_controller(system: System, controller: Graph, name: str = "the controller") -> None:
    """Refuses a graph that cannot be this system's controller."""
    observe, outputs = system.policy.observe, system.policy.outputs
    if outputs is not None and max(outputs, default=0) >= controller.output.size:
        raise InputError(
            f"{name}: it gives {controller.output.size} values, so it has none at index {max(outputs)}. Correct "
            "`outputs` under [policy]; the first index is 0."
        )
    if outputs is None and controller.output.size != len(system.inputs):
        remedy = "Check --system and --controller-output." if system.inputs else "Leave out --controller."
        if 0 < len(system.inputs) < controller.output.size:
            remedy += " If only some are actions, as with a mean and a log-std, list them as `outputs` under [policy]."
        raise InputError(
            f"{name}: it gives {controller.output.size} values, but {system.name} has "
            f"{_listed(system.inputs, 'input')}. {remedy}"
        )
    if controller.input.size != (observe.output.size if observe else len(system.readings)):
        noun = "state" if system.readings == system.states else "reading"
        offered = f"observes {observe.output.size}" if observe else f"has {_listed(system.readings, noun)}"
        raise InputError(
            f"{name}: it takes {controller.input.size} inputs, but {system.name} {offered}. List what the controller "
            "is fed as `observe` under [policy] in the system file."
        )


def _listed(names: tuple[str, ...], noun: str) -> str:
    return f"{len(names)} {noun}{'s' * (len(names) != 1)} ({', '.join(names)})" if names else f"no {noun}s"


def _wired(system: System, controller: Graph, x: Node) -> Node:
    require_controller(system, controller)
    policy = system.policy
    u = controller(policy.observe(x) if policy.observe else x)
    if policy.outputs is not None:
        u = select(u, policy.outputs)
    if policy.scale is not None:
        u = u * policy.scale
    return u if policy.offset is None else u + policy.offset


def optimal(system: System, flow: Node, u: Node, value_gradient: Node) -> Node:
    if system.discrete:
        raise InputError(
            f"{system.name}: no controller is derived from V for a [next] plant. Give --controller or --law, or train "
            "one with `certify grow`."
        )
    if system.cost is None:
        raise InputError(
            f"{system.name}: deriving a controller from V needs a [cost], and there is none. Add it to the system "
            "file, or give --controller or --law."
        )
    if not is_affine(flow, u):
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
