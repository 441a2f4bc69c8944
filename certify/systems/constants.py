"""A system at chosen values of its constants. This serves messages, pictures and searches, and no proof."""

from dataclasses import replace

import numpy as np

from certify.systems.system import System
from solvers.claim import Box
from solvers.evaluate import evaluate
from solvers.graph import Array, Graph, constant, variable
from solvers.spread import evenly
from solvers.structure import bind

_CORNERS, _WITHIN = 16, 12


def constant_samples(system: System) -> Array:
    """Rows of values for the constants: corners of their ranges, and then some places between."""
    assert system.uncertain is not None
    count, ranges = len(system.constants), system.uncertain.ranges
    corners = np.arange(min(2**count, _CORNERS))[:, None] >> np.arange(count) % 4 & 1
    shares = np.vstack([corners, evenly(_WITHIN, count)])
    return np.asarray(ranges.low[-count:] * (1 - shares) + ranges.high[-count:] * shares)


def equilibria(system: System, constants: Array | None) -> Array:
    """x* for each row of constants, or the one x* if it does not move."""
    if constants is None or system.uncertain is None or system.uncertain.equilibrium is None:
        return system.state_at_rest
    rests = evaluate(system.uncertain.equilibrium, constants.reshape(-1, len(system.constants)))
    return rests[:, : len(system.states)].reshape(*constants.shape[:-1], -1)


def at_constants(system: System, constants: Array) -> System:
    """The plant, its equilibrium and its limits for these constants. Every other parameter is nominal."""
    ranged, n, m = system.uncertain, len(system.states), len(system.inputs)
    assert ranged is not None
    values, both = np.append(ranged.nominal[: -len(constants)], constants), variable(n + m)
    system = replace(system, dynamics=Graph(both, bind(ranged.dynamics, both, constant(values))))
    if ranged.equilibrium is not None:
        rest = evaluate(ranged.equilibrium, constants)[0]
        system = replace(system, state_at_rest=rest[:n], input_at_rest=rest[n:])
    if ranged.limits is not None:
        nominal = np.append(system.limits.low, system.limits.high)
        ends = np.where(np.isfinite(nominal), evaluate(ranged.limits, values)[0], nominal)
        system = replace(system, limits=Box(ends[:m], ends[m:]))
    return system
