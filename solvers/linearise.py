"""The Jacobian of a graph at a point, Newton's method and the matrix exponential. All in plain floats."""

from collections.abc import Callable

import numpy as np

from solvers.differentiate import jacobian, pullback
from solvers.evaluate import Evaluator, evaluate
from solvers.graph import Array, Graph, substitute, variable

Batched = Callable[[Array], Array]  # from points [count, n] to values [count, m]
_NEWTON_STEPS = 40


def jacobian_at(graph: Graph, point: Array, steps: Array | None = None) -> Array:
    """The derivative, or with `steps` the secant, which at a kink sees what a motion of that size sees."""
    if steps is not None:
        return secants(_batched(graph), point[None], steps[None])[0]
    width, height = graph.input.size, graph.output.size
    weights, both = variable(height), variable(width + height)
    row = substitute([pullback(graph.output, graph.input, weights)], {graph.input: both[:width], weights: both[width:]})
    rows = evaluate(Graph(both, row[0]), np.hstack([np.tile(point, (height, 1)), np.eye(height)]))
    if np.isfinite(rows).all():  # or else an undefined slope in one row may have spoilt the others
        return np.array(rows)
    rows = evaluate(Graph(graph.input, jacobian(graph.output, graph.input)), point)
    return rows.reshape(graph.output.size, graph.input.size)


def secants(function: Batched, points: Array, steps: Array) -> Array:
    """Central differences [count, m, k] along the first k axes, for steps [count, k]. Undefined ones are zero."""
    (count, size), axes = points.shape, steps.shape[1]
    nudges = steps[:, :, None] * np.eye(axes, size)
    with np.errstate(all="ignore"):
        ahead, behind = function((points[:, None] + [nudges, -nudges]).reshape(-1, size)).reshape(2, count, axes, -1)
        return np.asarray(np.nan_to_num((ahead - behind).mT / (2 * steps[:, None]), posinf=0.0, neginf=0.0))


@np.errstate(all="ignore")
def newton(graph: Graph, point: Array, scale: Array) -> Array | None:
    """A zero near the point, by least squares steps. An axis whose scale is zero stays put. None if none is found."""
    function, free = _batched(graph), scale > 0
    for _ in range(_NEWTON_STEPS):
        value = function(point[None])[0]
        matrix = secants(function, point[None], 1e-7 * np.where(free, scale, 1.0)[None])[0] * scale
        if not np.isfinite(value).all():
            return None
        # Equations in different units count alike once each is divided by how much it varies.
        sizes = np.maximum(np.abs(matrix).max(axis=1), 1e-9 * np.abs(matrix).max() + 1e-300)
        residual = np.linalg.norm(value / sizes)
        if residual <= 1e-13:
            return point
        step = scale * np.linalg.lstsq(matrix / sizes[:, None], value / sizes, rcond=1e-9)[0]
        trials = point - np.outer(0.5 ** np.arange(12), step)
        residuals = np.nan_to_num(np.linalg.norm(function(trials) / sizes, axis=1), nan=np.inf)
        if residuals.min() > residual / 2 and (np.abs(step) <= 1e-8 * scale).all():
            return point if residual < 1e-6 else None  # a network's rounding errors allow no better
        point = trials[residuals.argmin()]
    return None


def exponential(matrix: Array) -> Array:
    """By scaling and squaring. Importing scipy for this would add a third to the time of a small check."""
    halvings = max(0, int(np.log2(np.nan_to_num(np.abs(matrix).sum(axis=1).max()) + 1e-300)) + 4)
    result = term = np.eye(len(matrix))
    for order in range(1, 11):
        term = term @ matrix * (0.5**halvings / order)
        result = result + term
    return np.linalg.matrix_power(result, 2**halvings)


def _batched(graph: Graph) -> Batched:
    evaluator = Evaluator([graph.output])
    return lambda points: evaluator(points)[0]
