"""A system's equations at any nodes, and the unknowns that stand for bounded errors."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from certify.systems.system import System
from solvers.differentiate import pullback
from solvers.graph import (
    Apply,
    Graph,
    Node,
    Select,
    apply,
    concat,
    constant,
    independent_copy,
    select,
    variable,
    walk,
)


def plant(system: System, x: Node, u: Node | None, parameters: Node | None = None) -> Node:
    """F(x, u), or the next state. The parameters are the nominal ones unless those of [uncertain] are given."""
    if parameters is None or system.uncertain is None:
        return bind(system.dynamics, x, u)
    return bind(system.uncertain.dynamics, x, u, parameters)


def bind(graph: Graph, *arguments: Node | None) -> Node:
    """The graph at the arguments, end to end. A term of one argument alone does not depend on the others' nodes.

    Each call has steps of its own, even those of a constant: the remainder of a `sinc` differs from state to state.
    """
    parts = [one for one in arguments if one is not None and one.size]
    starts = np.cumsum([0, *(one.size for one in parts)])
    if starts[-1] != graph.input.size:
        raise ValueError(f"the graph takes {graph.input.size} values, not {starts[-1]}")
    replacements: dict[Node, Node] = {graph.input: concat(parts)}
    for node in walk([graph.output]):
        if isinstance(node, Select) and node.args[0] is graph.input:
            for one, start in zip(parts, starts, strict=False):
                if start <= node.indices.min() and node.indices.max() < start + one.size:
                    replacements[node] = select(one, node.indices - start)
    return independent_copy([graph.output], replacements)[0]


def is_affine(flow: Node, u: Node) -> bool:
    """F is affine in u when the graph of (∂F/∂u)ᵀ w, for a free w, does not mention u."""
    return u not in walk([pullback(flow, u, variable(flow.size))])


def anything_within(radius: Node) -> Node:
    """An error of at most `radius`. Each element of each such node is an unknown of its own."""
    return radius * (apply("step", constant(np.zeros(radius.size))) * 2.0 - 1.0)


def steps_in(node: Node) -> list[Apply]:
    return [one for one in walk([node]) if isinstance(one, Apply) and one.function.name == "step"]


def with_own_steps(node: Node, replacements: Mapping[Node, Node] | None = None) -> Node:
    """The same function, at any replacements, but on a kink or a jump it may take another side than the original."""
    steps, copies = set(steps_in(node)), dict(replacements or {})
    for one in walk([node]):
        if one not in copies:
            args = tuple(copies[arg] for arg in one.args)
            copies[one] = replace(one, args=args) if one in steps or args != one.args else one
    return copies[node]
