"""A model that can be trained, and the parts that V and the controller are both made of."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from solvers.differentiate import dependants
from solvers.evaluate import Evaluator
from solvers.graph import Array, Graph, Node, affine, apply, concat, constant, substitute, walk


@dataclass(frozen=True, eq=False)
class Layer:
    start: Array  # a matrix
    pace: float | Array = 1.0  # multiplies the learning rate
    decays: bool = False  # whether weight decay acts on it


@dataclass(frozen=True, eq=False)
class Network:
    """`build` makes the graph from one matrix for each layer, and `finish` tidies it for a file."""

    layers: tuple[Layer, ...]
    build: Callable[[Sequence[Array]], Graph]
    finish: Callable[[Graph], Graph] = lambda graph: graph


def fixed_network(graph: Graph) -> Network:
    return Network((), lambda _: graph)


def kept(controller: Graph | None) -> Network | None:
    return None if controller is None else fixed_network(controller)


def dense(random: np.random.Generator, outputs: int, inputs: int) -> Layer:
    """Its last column is the bias."""
    weight = random.normal(size=(outputs, inputs)) * (1.5 if inputs < outputs else 1.0) / np.sqrt(inputs)
    return Layer(np.column_stack([weight, 0.5 * random.normal(size=outputs)]), decays=True)


def through_zero(hidden: Sequence[Array], mixing: Array, z: Node, context: Node | None = None) -> Node:
    """A tanh network of z and any context, less its value where z is zero."""
    ends = [one if context is None else concat([one, context]) for one in (z, constant(np.zeros(z.size)))]
    for matrix in hidden:
        ends = [apply("tanh", affine(matrix[:, :-1], end, matrix[:, -1])) for end in ends]
    return affine(mixing, ends[0]) - affine(mixing, ends[1])


def flat_at_zero(hidden: Array, mixing: Array, z: Node, context: Node | None = None) -> Node:
    """A network of one tanh layer, less its value and its slope where z is zero."""
    here, zero = (
        apply("tanh", affine(hidden[:, :-1], one if context is None else concat([one, context]), hidden[:, -1]))
        for one in (z, constant(np.zeros(z.size)))
    )
    return affine(mixing, here - (1.0 - zero * zero) * affine(hidden[:, : z.size], z)) - affine(mixing, zero)


def folded(graph: Graph) -> Graph:
    """Nearly the same function, with what does not depend on the input worked out. Not for a user's own graph."""
    order = walk([graph.output])
    varying = dependants(order, graph.input)
    fixed = [arg for node in order if node in varying for arg in node.args if arg not in varying]
    values = Evaluator(fixed)(np.zeros(graph.input.size))
    replacements: dict[Node, Node] = {node: constant(value) for node, value in zip(fixed, values, strict=True)}
    return Graph(graph.input, substitute([graph.output], replacements)[0])
