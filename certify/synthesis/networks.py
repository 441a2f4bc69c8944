"""The value functions that are trained: one that is positive by construction, and a user's own graph."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from certify.synthesis.layers import Layer, Network, dense, folded, through_zero
from certify.synthesis.task import Task, products
from solvers.differentiate import dependants
from solvers.evaluate import evaluate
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
    concat,
    constant,
    total,
    variable,
    walk,
)

_FEATURES = 8  # whose squares add up to V
_LARGEST_LAYER = 5000  # a layer of a user's model with more weights than this stays as it is
_STRUCTURAL = (0.0, 0.5, 1.0)  # sums, signs and selections are written with these, and nobody learned them
_DRIFT_PACE = 0.2
_CONTEXT = 0.15  # scales the constants for the hidden layers, since curvature in them slows the proof near rest


def widths_for(task: Task, variant: int = 0) -> tuple[int, ...]:
    """The hidden layers of V. Depth gains volume, and with many states it makes the proof too long."""
    few = ((32, 32), (24, 24, 24), (48, 24), (64,))
    many = ((32,), (24, 16), (16,), (64,))
    return (few if task.breadth <= 4 else many)[variant % 4]


def value_network(task: Task, widths: Sequence[int], random: np.random.Generator, height: float = 1.0) -> Network:
    """V = height (eᵍ |A s + B (h(s) - h(0))|² + |s|² / 2n + |C f|²), for a tanh network h.

    Here f holds the chart's fast coordinates, and s = z + M f the slow ones, as the fast ones are about to move them.
    Any constants enter h and A, and an angle enters as its sine and its versine.
    It starts close to the task's quadratic, with {V ≤ height} just inside the domain.
    """
    chart, constants, n = task.chart, len(task.system.constants), len(task.system.states)
    angles = list(task.system.angles)
    size, faced = len(chart.slow), len(task.form) - len(task.system.waiting_names)
    norm = np.sqrt((np.linalg.inv(task.form).diagonal() / task.scale[: len(task.form)] ** 2)[:faced].max())
    factor = task.factor * norm
    gain, features = max(1.0, np.linalg.norm(factor[:size, :size], 2) / 4), max(_FEATURES, size + len(angles))
    hidden = [dense(random, *sides) for sides in zip(widths, (size + len(angles) + constants, *widths), strict=False)]
    linear = np.hstack([factor[:size, :size], *(task.bend[:, :size, :size] * norm)])
    layers = {
        "linear": Layer(np.pad(linear / gain, ((0, features - size), (0, 0)))),
        "mixing": Layer(0.1 / np.sqrt(widths[-1]) * random.normal(size=(features, widths[-1])), decays=True),
        "gain": Layer(np.log([[gain**2]])),
    }
    if angles:
        rising = np.eye(features, len(angles), -size) * task.angle_weights * (norm / gain)
        layers["versines"] = Layer(rising)
    if chart.fast:
        lead, own = np.linalg.solve(factor[:size, :size], factor[:size, size:]), factor[size:, size:]
        layers |= {"lead": Layer(lead, np.abs(lead).max(axis=0) / 2), "own": Layer(own, np.abs(own).max(axis=0))}
    if constants and task.system.memory and not task.keeps_controller:  # an integrator's rest moves with the controller
        is_memory = np.isin(np.arange(len(task.form)), range(n, faced))[:, None]
        layers["drift"] = Layer(chart.drift, np.where(is_memory, _DRIFT_PACE, 0.0))
    farthest = np.maximum(task.domain.high - task.centre, task.centre - task.domain.low)
    floor = (task.scale / farthest)[chart.slow] ** 2 / (2 * size) * np.where(np.array(chart.slow) < n, 1.0, 0.1)
    floor = np.append(floor, floor[angles])

    def build(matrices: Sequence[Array]) -> Graph:
        inner, named = matrices[: len(hidden)], dict(zip(layers, matrices[len(hidden) :], strict=True))
        state = variable(len(task.centre))
        z, context = chart.coordinates(state, named.get("drift")), chart.context(state)
        slow = z[chart.slow] + affine(named["lead"], z[chart.fast]) if chart.fast else z
        slow = slow + chart.foreseen(state) if chart.predicts else slow
        terms = slow if context is None else concat([slow, products(context, slow)])
        seen = concat([slow, chart.versines(state)]) if angles else slow
        features = affine(named["linear"], terms) + through_zero(
            inner, named["mixing"], seen, context and context * _CONTEXT
        )
        features = features + affine(named["versines"], seen[size:]) if angles else features
        value = total(features * features) * apply("exp", constant(named["gain"])) + affine(floor, seen * seen)
        value = value + total(apply("square", affine(named["own"], z[chart.fast]))) if chart.fast else value
        return Graph(state, value if height == 1 else value * height)

    return Network((*hidden, *layers.values()), build, folded)


def outline_of(task: Task, value: Graph) -> tuple[Graph, float] | None:
    """A V scaled to be zero at the centre and one at its lowest on the boundary, and that scale. None with no bowl."""
    n, (low, high) = len(task.system.states), (task.system.domain.low, task.system.domain.high)
    offsets = np.random.default_rng(0).uniform(low, high, (4096, n)) - (low + high) / 2
    faces = np.resize(task.usual, (len(offsets), len(task.centre)))
    faces[:, :n] = (low + high) / 2 + offsets / np.abs(offsets / task.scale[:n]).max(axis=1, keepdims=True)
    bottom = evaluate(value, task.centre).item()
    span = float(np.nan_to_num(evaluate(value, faces), nan=np.inf, posinf=np.inf).min()) - bottom
    return (Graph(value.input, (value.output - bottom) * (1 / span)), span) if 0 < span < np.inf else None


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
