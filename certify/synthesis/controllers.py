"""The controllers that are made for a design: its linear law, and a bounded network that starts as that law."""

from collections.abc import Sequence

import numpy as np

from certify.loop.plant import Plant
from certify.synthesis.design import Design
from certify.synthesis.layers import Layer, Network, dense, flat_at_zero, folded, through_zero
from certify.systems.system import System
from solvers.graph import Array, Graph, Node, affine, apply, concat, constant, maximum, minimum, variable
from solvers.periodic import with_sines

_NEURONS = 16
_NEAREST_BOUND = 0.999  # of the way from the middle of the bounds: the furthest out that the input can rest


def linear_controller(system: System, design: Design) -> Graph:
    """In the domain it keeps within any bounds that were chosen for it."""
    observed = variable(len(design.seen))
    offset, _, resting = _about_rest(system, design, observed)
    offset, gain = with_sines(offset, _angles(system)), design.gain[:, : offset.size]
    if isinstance(resting, Node):
        return Graph(observed, _unwired(system, np.eye(len(gain)), affine(gain, offset) + resting, np.zeros(len(gain))))
    return Graph(observed, _unwired(system, gain, offset, resting))


def control_network(system: System, design: Design, observations: Array, random: np.random.Generator) -> Network:
    """The tanh of a linear term and one hidden layer, scaled to the bounds. It gives u* at x*.

    Where the design's gain is kept, it is that gain and a hidden layer with no slope at rest, clipped to the bounds.
    """
    middle, half = (design.bounds.high + design.bounds.low) / 2, (design.bounds.high - design.bounds.low) / 2
    size, told = (0 if one is None else one.size for one in _about_rest(system, design, variable(len(design.seen)))[:2])
    scale = _spread(system, observations)[:size]
    nominal = np.clip((system.input_at_rest - middle) / half, -_NEAREST_BOUND, _NEAREST_BOUND)
    linear = design.gain[:, :size] * scale / (half * (1 - nominal**2))[:, None]
    mixing = 0.01 * random.normal(size=(len(half), _NEURONS))
    pace = max(1.0, np.abs(linear).max() / 2)
    angles = list(_angles(system))
    layers = (dense(random, _NEURONS, size + len(angles) + told), Layer(mixing, pace, decays=True), Layer(linear, pace))

    def build(matrices: Sequence[Array]) -> Graph:
        hidden, mixing, *linear = matrices
        observed = variable(len(design.seen))
        offset, context, resting = _about_rest(system, design, observed)
        z = with_sines(offset, tuple(angles)) * (1 / scale)
        seen = concat([z, (1.0 - apply("cos", offset[angles])) * (1 / scale[angles])]) if angles else z
        if design.kept:
            asked = (
                affine(design.gain[:, :size] * scale, z) + resting + flat_at_zero(hidden, mixing, seen, context) * half
            )
            if not np.isfinite(system.limits.high - system.limits.low).all():  # or the loop clips it anyway
                asked = minimum(maximum(asked, constant(design.bounds.low)), constant(design.bounds.high))
            return Graph(observed, _unwired(system, np.eye(len(half)), asked, 0 * half))
        if isinstance(resting, Node):
            place = minimum(maximum((resting - middle) * (1 / half), -_NEAREST_BOUND), _NEAREST_BOUND)
            asked = affine(linear[0], z) + apply("log", (1.0 + place) / (1.0 - place)) * 0.5
        else:
            asked = affine(linear[0], z, np.arctanh(nominal))
        squashed = apply("tanh", asked + through_zero([hidden], mixing, seen, context))
        return Graph(observed, _unwired(system, np.diag(half), squashed, middle))

    return Network(layers[:2] if design.kept else layers, build, folded)


def _angles(system: System) -> tuple[int, ...]:
    """Those that the controller reads as they are. It takes them through sines and cosines, and so has no seam."""
    return system.angles if system.policy.observe is None else ()


def _about_rest(system: System, design: Design, observed: Node) -> tuple[Node, Node | None, Node | Array]:
    """The offset of what is observed from rest, any parameters that are known, scaled, and the input at rest.

    Where the controller takes its readings as they are, the rest follows the constants among them exactly.
    """
    plant, knows, seen = Plant(system), system.policy.knows, design.seen
    if system.policy.observe is not None or not knows:
        return observed - seen if seen.any() else observed, None, system.input_at_rest
    count, n = observed.size - len(knows), len(system.states)
    known = {name: observed[count + index] for index, name in enumerate(knows)}
    names = [name for name in plant.parameters.names if name in known]
    ranges = plant.parameters[[plant.parameters.names.index(name) for name in names]].ranges
    context = (
        (concat(known[name] for name in names) - (ranges.low + ranges.high) / 2) * (2 / (ranges.high - ranges.low))
        if names
        else None
    )
    if not (known.keys() & system.constants and system.uncertain and system.uncertain.equilibrium):
        return observed[:count] - seen[:count], context, system.input_at_rest
    x, u = plant.rest(concat(known.get(name, system.parameters[name]) for name in system.constants))
    return observed[:count] - (concat([x, seen[n:count]]) if count > n else x), context, u


def _spread(system: System, observations: Array) -> Array:
    spread = np.sqrt(3) * np.nanstd(observations, axis=0)
    if system.policy.observe is None:
        spread[: len(system.states)] = (system.domain.high - system.domain.low) / 2
    return np.where(spread > 0, spread, 1.0)


def _unwired(system: System, matrix: Array, arg: Node, bias: Array) -> Node:
    """The outputs that [policy] turns into the inputs matrix @ arg + bias."""
    policy = system.policy
    outputs = np.arange(len(bias)) if policy.outputs is None else np.array(policy.outputs)
    placing = (np.arange(outputs.max() + 1)[:, None] == outputs) / (1.0 if policy.scale is None else policy.scale)
    return affine(placing @ matrix, arg, placing @ (bias if policy.offset is None else bias - policy.offset))
