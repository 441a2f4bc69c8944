"""Questions about the structure of a graph, and ways to put one at other nodes that keep that structure plain."""

import numpy as np

from solvers.differentiate import pullback
from solvers.graph import Concat, Graph, Node, Select, concat, independent_copy, is_step, select, variable, walk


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


def element(vector: Node, index: int) -> Node:
    """One element, with no dependence on the others where the vector was joined from parts."""
    while isinstance(vector, Concat) and len(vector.args) > 1:
        for part in vector.args:
            if index < part.size:
                vector = part
                break
            index -= part.size
    return vector[index]


def inputs_used(graph: Graph) -> set[int]:
    """The elements of the input that the output may depend on."""
    readers = [node for node in walk([graph.output]) if graph.input in node.args]
    if graph.output is graph.input or not all(isinstance(node, Select) for node in readers):
        return set(range(graph.input.size))
    return {index for node in readers if isinstance(node, Select) for index in node.indices.tolist()}


def is_affine(output: Node, u: Node) -> bool:
    """A function is affine in u when the graph of its (∂/∂u)ᵀ w, for a free w, does not mention u."""
    return u not in walk([pullback(output, u, variable(output.size))])


def steps_in(node: Node) -> list[Node]:
    return [one for one in walk([node]) if is_step(one)]
