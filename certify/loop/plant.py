"""The plant: its equations, limits, equilibrium and cost, at any nodes and for any values of its parameters."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from certify.loop.variables import NOTHING, Block
from certify.systems.system import Constraint, System
from solvers.graph import Graph, Node, affine, concat, constant, maximum, minimum, total
from solvers.periodic import on_circle
from solvers.structure import bind, element, inputs_used, steps_in


class Plant:
    """A vector of `parameters` holds those of [uncertain] and then those of [constant]. None means nominal values."""

    def __init__(self, system: System) -> None:
        self.system, ranged = system, system.uncertain
        self.states = Block(system.states, system.domain, system.state_at_rest)
        self.parameters = NOTHING if ranged is None else Block(ranged.names, ranged.ranges, ranged.nominal)
        count = len(self.parameters) - len(system.constants)
        self.varying, self.constants = self.parameters[:count], self.parameters[count:]

    def joined(self, varying: Node | None, constants: Node | None) -> Node | None:
        """The vector of all parameters. A kind that is None has its nominal values."""
        if varying is None and constants is None:
            return None
        kinds = ((varying, self.varying), (constants, self.constants))
        return concat(block.nominal if given is None else given for given, block in kinds if block)

    def equations(self, x: Node, u: Node | None, parameters: Node | None = None) -> Node:
        """F(x, u), or the next state, for the input that acts."""
        if parameters is None or self.system.uncertain is None:
            return bind(self.system.dynamics, x, u)
        return bind(self.system.uncertain.dynamics, x, u, parameters)

    def field(self, x: Node, u: Node | None, parameters: Node | None = None) -> Node:
        """The same, for the input that the controller sends."""
        return self.equations(x, self.acting(u, parameters), parameters)

    def acting(self, u: Node | None, parameters: Node | None) -> Node | None:
        """Limits that move with the parameters are applied here, since the controller cannot know them."""
        if u is None or (ranged := self.system.uncertain) is None or ranged.limits is None:
            return u
        ends, limits = bind(ranged.limits, parameters or constant(ranged.nominal)), self.system.limits
        inputs = [u[index] for index in range(u.size)]
        for index in np.flatnonzero(np.isfinite(limits.low)).tolist():
            inputs[index] = maximum(inputs[index], element(ends, index))
        for index in np.flatnonzero(np.isfinite(limits.high)).tolist():
            inputs[index] = minimum(inputs[index], element(ends, u.size + index))
        return concat(inputs)

    def rest(self, constants: Node | None) -> tuple[Node, Node]:
        """x* and u*, which may move with the constants."""
        system, n = self.system, len(self.states)
        if constants is None or system.uncertain is None or system.uncertain.equilibrium is None:
            return constant(system.state_at_rest), constant(system.input_at_rest)
        both = bind(system.uncertain.equilibrium, constants)
        return concat(element(both, index) for index in range(n)), both[n:]

    def excess(self, constraint: Constraint, x: Node, u: Node | None, parameters: Node | None) -> Node:
        """Positive where an inequality of [safe] or [require] is broken. It reads an angle in [-π, π]."""
        nominal = constant(self.parameters.nominal)
        others = self.acting(u, parameters), parameters or nominal
        return on_circle(lambda read: bind(constraint.excess, read, *others), x, self.system.angles)

    def excesses(self, x: Node, u: Node | None, parameters: Node | None) -> Iterator[Node]:
        return (self.excess(constraint, x, u, parameters) for constraint in self.system.safe)

    def cost(self, x: Node, u: Node | None, constants: Node | None = None) -> Node:
        """The running cost, about the run's own equilibrium. With no [cost], it is ‖x - x*‖² + ‖u - u*‖²."""
        system, (state_at_rest, input_at_rest) = self.system, self.rest(constants)
        offset = x - state_at_rest
        charge = system.cost.q(offset + system.state_at_rest) if system.cost else total(offset * offset)
        if u is None:
            return charge
        effort = u - input_at_rest
        return charge + total(effort * (affine(system.cost.r, effort) if system.cost else effort))

    @cached_property
    def rough(self) -> dict[int, list[int]]:
        """The equations that can change abruptly while an input is held, with the varying parameters of each."""
        system, found = self.system, {}
        graph, first = (system.uncertain or system).dynamics, len(system.states) + len(system.inputs)
        limits = system.uncertain and system.uncertain.limits
        for axis in range(len(self.states)):
            equation = Graph(graph.input, element(graph.output, axis))
            used = {index - first for index in inputs_used(equation)}
            used |= inputs_used(limits) if limits and used & set(range(-len(system.inputs), 0)) else set()
            if (varying := sorted(used & set(range(len(self.varying))))) or steps_in(equation.output):
                found[axis] = varying
        return found
