"""A loop whose gain is one more uncertain parameter."""

from dataclasses import replace

import numpy as np

from certify.specification.controller import saturate
from certify.specification.float32 import limit_error
from certify.specification.plant import anything_within, bind, plant
from certify.systems.system import System, Uncertainty
from solvers.claim import Box
from solvers.graph import Graph, Node, constant, variable

GAIN = "(gain)"  # no parameter of a system file can have this name


def with_gain(system: System, command: Graph, low: float, high: float) -> System:
    """The plant receives  clip(u* + gain (command - u*)).  The limits move into the plant, so the gain comes first."""
    n, m, known = len(system.states), len(system.inputs), system.uncertain
    ranges = known.ranges if known else Box(np.zeros(0), np.zeros(0))
    source, nominal_source = variable(n + m + len(ranges.low) + 1), variable(n + m)

    def received(asked: Node, gain: Node) -> Node:
        clipped = saturate(system, (asked - system.input_at_rest) * gain + system.input_at_rest)
        if system.deploy.precision is None or not (moved := limit_error(system.limits)).any():
            return clipped
        return clipped + anything_within(constant(moved))  # the rounding of the limits moves with them

    x, u, parameters = source[:n], received(source[n : n + m], source[-1]), source[n + m : -1] if known else None
    uncertain = Uncertainty(
        (*(known.names if known else ()), GAIN),
        Box(np.append(ranges.low, low), np.append(ranges.high, high)),
        np.append(known.nominal if known else [], 1.0),
        Graph(source, plant(system, x, u, parameters)),
    )
    return replace(
        system,
        dynamics=Graph(nominal_source, plant(system, nominal_source[:n], received(nominal_source[n:], constant(1.0)))),
        uncertain=uncertain,
        safe=tuple(replace(one, excess=Graph(source, bind(one.excess, x, u, parameters))) for one in system.safe),
        limits=Box(np.full(m, -np.inf), np.full(m, np.inf)),
        policy=replace(system.policy, law=command),
    )
