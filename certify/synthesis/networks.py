"""The models that are trained: a V that is positive by construction, a bounded controller, and a user's own graph."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from certify.simulation.trajectories import sample_starts
from certify.synthesis.task import Task
from certify.systems.linear import jacobian_at
from solvers.differentiate import dependants
from solvers.evaluate import Evaluator, evaluate
from solvers.graph import (
    Affine,
    Apply,
    Array,
    Constant,
    Graph,
    Node,
    Product,
    Sum,
    affine,
    apply,
    constant,
    substitute,
    total,
    variable,
    walk,
)

_FEATURES = 8  # whose squares add up to V
_CONTROL_NEURONS = 16
_LARGEST_LAYER = 5000  # a layer of a user's model with more weights than this stays as it is
_STRUCTURAL = (0.0, 0.5, 1.0)  # sums, signs and selections are written with these, and nobody learned them


@dataclass(frozen=True, eq=False)
class Layer:
    start: Array  # a matrix
    pace: float = 1.0  # multiplies the learning rate
    decays: bool = False  # whether weight decay acts on it


@dataclass(frozen=True, eq=False)
class Network:
    """`build` makes the graph from one matrix for each layer, and `finish` tidies it for a file."""

    layers: tuple[Layer, ...]
    build: Callable[[Sequence[Array]], Graph]
    finish: Callable[[Graph], Graph] = lambda graph: graph


def widths_for(task: Task, variant: int = 0) -> tuple[int, ...]:
    """The hidden layers of V. Depth gains volume, and with many states it makes the proof too long."""
    few = ((32, 32), (24, 24, 24), (48, 24), (64,))
    many = ((32,), (24, 16), (16,), (64,))
    return (few if len(task.scale) <= 4 else many)[variant % 4]


def value_network(task: Task, widths: Sequence[int], random: np.random.Generator, height: float = 1.0) -> Network:
    """V = height (eᵍ |A z + B (h(z) - h(0))|² + |z|² / 2n), for the scaled state z and a tanh network h.

    It starts close to the task's quadratic, with {V ≤ height} just inside the domain.
    """
    scale, size = task.scale, len(task.scale)
    form = task.form * scale * scale[:, None]
    factor = np.linalg.cholesky(form * np.linalg.inv(form).diagonal().max()).T
    gain = max(1.0, np.linalg.norm(factor, 2) / 4)
    features = max(_FEATURES, size)
    hidden = [_dense(random, *sides) for sides in zip(widths, (size, *widths), strict=False)]
    head = np.hstack([np.pad(factor / gain, ((0, features - size), (0, 0))), np.zeros((features, widths[-1]))])
    head[:, size:] = 0.1 / np.sqrt(widths[-1]) * random.normal(size=(features, widths[-1]))
    layers = (*hidden, Layer(head[:, :size]), Layer(head[:, size:], decays=True), Layer(np.log([[gain**2]])))
    farthest = np.maximum(task.system.domain.high - task.centre, task.centre - task.system.domain.low)

    def build(matrices: Sequence[Array]) -> Graph:
        *inner, linear, mixing, log_gain = matrices
        x = variable(size)
        z = (x - task.centre if task.centre.any() else x) * (1 / scale)
        features = affine(linear, z) + _through_zero(inner, mixing, z)
        floor = affine((scale / farthest) ** 2 / (2 * size), z * z)
        value = total(features * features) * apply("exp", constant(log_gain)) + floor
        return Graph(x, value if height == 1 else value * height)

    return Network(layers, build, folded)


def outline_of(task: Task, value: Graph) -> tuple[Graph, float] | None:
    """A V scaled to be zero at the centre and one at its lowest on the boundary, and that scale. None with no bowl."""
    states, middle = sample_starts(task.system, 4096), task.system.domain.low + task.scale
    faces = middle + (states - middle) / np.abs((states - middle) / task.scale).max(axis=1, keepdims=True)
    bottom = evaluate(value, task.centre).item()
    span = float(np.nan_to_num(evaluate(value, faces), nan=np.inf, posinf=np.inf).min()) - bottom
    return (Graph(value.input, (value.output - bottom) * (1 / span)), span) if 0 < span < np.inf else None


def control_network(task: Task, random: np.random.Generator) -> Network:
    """The tanh of a linear term and one hidden layer, scaled to the bounds. It gives u* at x*, and starts as LQR."""
    assert task.bounds is not None
    seen, scale, gain = _as_observed(task)
    middle, half = (task.bounds.high + task.bounds.low) / 2, (task.bounds.high - task.bounds.low) / 2
    resting = np.clip((task.system.input_at_rest - middle) / half, -0.999, 0.999)
    linear = gain * scale / (half * (1 - resting**2))[:, None]
    mixing = 0.01 * random.normal(size=(len(half), _CONTROL_NEURONS))
    pace = max(1.0, np.abs(linear).max() / 2)
    layers = (_dense(random, _CONTROL_NEURONS, len(scale)), Layer(linear, pace), Layer(mixing, pace, decays=True))

    def build(matrices: Sequence[Array]) -> Graph:
        hidden, linear, mixing = matrices
        x = variable(len(scale))
        z = (x - seen if seen.any() else x) * (1 / scale)
        squashed = apply("tanh", affine(linear, z, np.arctanh(resting)) + _through_zero([hidden], mixing, z))
        return Graph(x, _unwired(task, np.diag(half), squashed, middle))

    return Network(layers, build, folded)


def linear_controller(task: Task) -> Graph:
    """The task's gain as a controller. In the domain it keeps within any bounds that were chosen for it."""
    seen, _, gain = _as_observed(task)
    x = variable(len(seen))
    return Graph(x, _unwired(task, gain, x - seen if seen.any() else x, task.system.input_at_rest))


def _as_observed(task: Task) -> tuple[Array, Array, Array]:
    """The centre, the scale and the gain, for what [policy] observes."""
    assert task.gain is not None
    if (observe := task.system.policy.observe) is None:
        return task.centre, task.scale, task.gain
    spread = np.sqrt(3) * np.nanstd(task.observations(), axis=0)
    gain = task.gain @ np.linalg.pinv(jacobian_at(observe, task.centre))
    return evaluate(observe, task.centre)[0], np.where(spread > 0, spread, 1.0), gain


def _unwired(task: Task, matrix: Array, arg: Node, bias: Array) -> Node:
    """The outputs that [policy] turns into the inputs matrix @ arg + bias."""
    policy = task.system.policy
    outputs = np.arange(len(bias)) if policy.outputs is None else np.array(policy.outputs)
    placing = (np.arange(outputs.max() + 1)[:, None] == outputs) / (1.0 if policy.scale is None else policy.scale)
    return affine(placing @ matrix, arg, placing @ (bias if policy.offset is None else bias - policy.offset))


def _dense(random: np.random.Generator, outputs: int, inputs: int) -> Layer:
    """Its last column is the bias."""
    weight = random.normal(size=(outputs, inputs)) * (1.5 if inputs < outputs else 1.0) / np.sqrt(inputs)
    return Layer(np.column_stack([weight, 0.5 * random.normal(size=outputs)]), decays=True)


def _through_zero(hidden: Sequence[Array], mixing: Array, z: Node) -> Node:
    """A tanh network less its value at zero."""
    ends = [z, constant(np.zeros(z.size))]
    for matrix in hidden:
        ends = [apply("tanh", affine(matrix[:, :-1], end, matrix[:, -1])) for end in ends]
    return affine(mixing, ends[0]) - affine(mixing, ends[1])


def folded(graph: Graph) -> Graph:
    """Nearly the same function, with what does not depend on the input worked out. Not for a user's own graph."""
    order = walk([graph.output])
    varying = dependants(order, graph.input)
    fixed = [arg for node in order if node in varying for arg in node.args if arg not in varying]
    values = Evaluator(fixed)(np.zeros(graph.input.size))
    replacements: dict[Node, Node] = {node: constant(value) for node, value in zip(fixed, values, strict=True)}
    return Graph(graph.input, substitute([graph.output], replacements)[0])


def fixed_network(graph: Graph) -> Network:
    return Network((), lambda _: graph)


def kept(controller: Graph | None) -> Network | None:
    return None if controller is None else fixed_network(controller)


def own_network(graph: Graph, points: Array, random: np.random.Generator) -> Network:
    """A user's model with its learned arrays trainable. Each learns at a pace that suits its effect at the points."""
    order = walk([graph.output])
    places = [(node, field) for node, field in _learned(graph, order) if getattr(node, field).size <= _LARGEST_LAYER]
    starts = [np.atleast_2d(getattr(node, field)) for node, field in places]

    def build(matrices: Sequence[Array]) -> Graph:
        changes: dict[Node, dict[str, Any]] = {node: {} for node in order}
        for (node, field), matrix in zip(places, matrices, strict=True):
            changes[node][field] = matrix.reshape(getattr(node, field).shape).copy()
        copies: dict[Node, Node] = {graph.input: graph.input}
        for node in order:
            copies.setdefault(node, replace(node, args=tuple(copies[arg] for arg in node.args), **changes[node]))
        return Graph(graph.input, copies[graph.output])

    before, layers = evaluate(graph, points), []
    for index, start in enumerate(starts):
        nudged = [*starts[:index], start + 1e-6 * random.normal(size=start.shape), *starts[index + 1 :]]
        effect = np.nanstd(evaluate(build(nudged), points) - before) / 1e-6
        size = float(np.sqrt(np.mean(start**2))) or 1.0
        pace = 2 * np.nanstd(before) / effect if effect > 0 else size
        layers.append(Layer(start, min(pace, 3 * size) if np.isfinite(pace) and pace > 0 else size))
    return Network(tuple(layers), build)


def _learned(graph: Graph, order: list[Node]) -> Iterator[tuple[Node, str]]:
    """The arrays that look learned. A clip or a scale after the last layer is a limit."""
    varying = dependants(order, graph.input)
    layers = [node for node in order if isinstance(node, Affine) and node in varying and _looks_learned(node.weight)]
    for layer in layers:
        yield from ((layer, "weight"), (layer, "bias"))
    users = (node for node in walk(layers or [graph.output]) if isinstance(node, Sum | Product) and node in varying)
    for node in dict.fromkeys(arg for user in users for arg in user.args):
        if isinstance(node, Constant) and node.values.any() and _looks_learned(node.values):
            clipped = any(isinstance(one, Apply) and not one.function.smooth for one in order)
            if np.ptp(node.values) > 0 if layers else not clipped:
                yield node, "values"


def _looks_learned(array: Array) -> bool:
    return not array.any() or not np.isin(np.abs(array), _STRUCTURAL).all()
