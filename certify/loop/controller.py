"""The controller as it is deployed: what it reads, its limits, its memory and its rounding.

Its readings are the measured states, its memory, and the parameters that it knows. It takes every other parameter at
its nominal value. It reads an angle in [-π, π]. A static law is a controller with no memory.
"""

import numpy as np

from certify.loop.float32 import limit_error, rounding_error
from certify.loop.plant import Plant
from certify.loop.variables import NOTHING, Block
from solvers.claim import Box
from solvers.evaluate import evaluate
from solvers.graph import Array, Graph, Node, affine, concat, constant, maximum, minimum
from solvers.periodic import on_circle
from solvers.unknowns import anything_within

GAIN = "(gain)"  # no name in a system file looks like this


class Controller:
    """`errors` is all that may differ from one sample to the next: noise, any range of gains, and what it is told.

    An uncertain parameter that it is told at a sample may change during the hold, so a `sampled` controller's reading
    of one is a variable of its own.
    """

    def __init__(self, plant: Plant, command: Graph, sampled: bool) -> None:
        system = self.system = plant.system
        self.command, self._plant = command, plant
        if system.deploy.precision not in (None, "float32"):
            raise ValueError(f"no bound is known for the precision {system.deploy.precision!r}")
        noise = np.zeros(len(system.states)) if system.deploy.noise is None else system.deploy.noise
        self._noisy = np.flatnonzero(noise).tolist()
        self.errors = Block(system.states, Box(-noise, noise), 0 * noise)[self._noisy]
        if sampled:
            told = [index for index, name in enumerate(plant.varying.names) if name in system.policy.knows]
            self.errors += plant.varying[told]
        if system.deploy.gain is not None:
            self.errors += Block((GAIN,), Box(*np.array(system.deploy.gain)[:, None]), np.ones(1))
        self.memory = NOTHING
        if (memory := system.memory) is not None:
            at_rest = [*system.state_at_rest, *(system.parameters[name] for name in system.policy.knows)]
            self.memory = Block(memory.names, memory.ranges, evaluate(memory.start, at_rest)[0])

    def readings(
        self,
        x: Node,
        memory: Node | None = None,
        errors: Node | None = None,
        varying: Node | None = None,
        constants: Node | None = None,
    ) -> Node:
        """Whatever is None is exact or nominal. With no memory given, they are the readings that `start` takes."""
        if errors is not None and self._noisy:
            x = x + affine(np.eye(x.size)[:, self._noisy], errors[: len(self._noisy)])
        plant, knows = self._plant, self.system.policy.knows
        known: dict[str, Node] = {name: constant(self.system.parameters[name]) for name in knows}
        for block, given in ((plant.varying, varying), (plant.constants, constants), (self.errors, errors)):
            for index, name in enumerate(block.names):
                if name in knows and given is not None:
                    known[name] = given[index]
        return concat([x, *([] if memory is None else [memory]), *(known[name] for name in knows)])

    def output(self, readings: Node, errors: Node | None = None, rounded: bool = False) -> Node:
        """The command within its limits. It is defined only if the controller is, outside the domain too."""
        return on_circle(lambda read: self._output(read, errors, rounded), readings, self.system.angles)

    def _output(self, readings: Node, errors: Node | None, rounded: bool) -> Node:
        system, asked = self.system, self.command(readings)  # each evaluation may take its own side of a jump
        rounding = rounding_error(self.command, readings) if rounded and system.deploy.precision else None
        if errors is not None and system.deploy.gain is not None:
            asked = (asked - system.input_at_rest) * errors[-1] + system.input_at_rest
            rounding = rounding and rounding * float(np.abs(system.deploy.gain).max())
        clipped = saturate(system.widest_limits, asked)
        # Clipping is exact and brings two numbers no further apart, but the exported limits are rounded inward.
        return clipped if rounding is None else clipped + anything_within(rounding + limit_error(system.widest_limits))

    def update(self, readings: Node, command: Node, rounded: bool = False) -> Node:
        """The next memory, from the readings and the command that `output` gave for them."""
        return self._computed(self.update_graph, concat([readings, command]), rounded)

    def start(self, readings: Node, rounded: bool = False) -> Node:
        """The first memory, from the first readings without it."""
        assert self.system.memory is not None
        return self._computed(self.system.memory.start, readings, rounded)

    @property
    def update_graph(self) -> Graph:
        """Of the readings and the command. Where the limits vary, the memory sees the nominal ones."""
        system, memory = self.system, self.system.memory
        assert memory is not None
        if system.widest_limits is system.limits:
            return memory.next
        given, count = memory.next.input, len(system.readings)
        return Graph(given, memory.next(concat([given[:count], saturate(system.limits, given[count:])])))

    def _computed(self, graph: Graph, arguments: Node, rounded: bool) -> Node:
        def computed(read: Node) -> Node:
            if rounded and self.system.deploy.precision:
                return graph(read) + anything_within(rounding_error(graph, read))
            return graph(read)

        return on_circle(computed, arguments, self.system.angles)


def saturate(limits: Box, u: Node) -> Node:
    low, high = limits.low, limits.high
    if all(np.isfinite(side).all() or np.isinf(side).all() for side in (low, high)):
        return _clip(u, low, high)
    return concat(_clip(u[index], low[index], high[index]) for index in range(u.size))


def _clip(u: Node, low: Array, high: Array) -> Node:
    if np.isfinite(low).all():
        u = maximum(u, low)
    return minimum(u, high) if np.isfinite(high).all() else u
