"""Comparing a graph with the runtime of the model that it was read from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from solvers.errors import InputError
from solvers.evaluate import evaluate
from solvers.graph import Affine, Apply, Array, Concat, Constant, Graph, Node, Product, Select, Sum, walk

_VISIBLE = 1e-4  # of the spread of the values
_NEGLIGIBLE = 1e-7  # of their size: some float64 kernels keep a constant in float32
_COARSE = 1e-4  # the roundoff of the 16-bit types is above this
_TRIALS = (1, 8)  # the first explains most points, and the rest get more
_ROUNDINGS = 32  # how many times the simulated rounding error a runtime may be off by
_RELATIVE_ERROR = ("square", "relu", "abs", "sqrt", "reciprocal", "exp")  # other functions err absolutely too


@dataclass(frozen=True)
class FloatType:
    name: str
    roundoff: float  # the relative error of one operation
    smallest: float  # the smallest normal number; overflow is a little above its reciprocal


@dataclass(frozen=True, eq=False)
class Reference:
    runtime: str
    values: Array  # [points, outputs]
    float_type: FloatType  # the narrowest in that run
    own_type: bool  # false if the run had to use a narrower type than the model's


def compare(
    graph: Graph, points: Array, reference: Reference, check_time: Callable[[], None]
) -> tuple[float, list[str]]:
    """The largest difference, and warnings. A difference that rounding does not explain is an error."""
    ours, theirs = evaluate(graph, points), reference.values
    both = np.isfinite(ours) & np.isfinite(theirs)
    warnings = []
    if lopsided := int((np.isfinite(ours) != np.isfinite(theirs)).any(axis=1).sum()):
        warnings.append(
            f"at {lopsided} of {len(points)} sample points only one of {reference.runtime} and real arithmetic gives "
            "a finite value. Look for an overflow or an undefined term."
        )
    with np.errstate(all="ignore"):
        gaps = np.where(both, np.abs(ours - theirs), 0.0)
        finite = np.where(both, ours, 0.0)
        unexplained = gaps > _NEGLIGIBLE * np.abs(finite).max(axis=0)
        for trials in _TRIALS:
            if (rows := unexplained.any(axis=1)).any():
                noise = rounding_noise(graph, points[rows], reference.float_type, trials, check_time)
                unexplained[rows] &= gaps[rows] > _ROUNDINGS * noise
        spread = np.where(both, ours, -np.inf).max(axis=0) - np.where(both, ours, np.inf).min(axis=0)
    if unexplained.any():
        row, column = np.unravel_index(np.argmax(gaps * unexplained), gaps.shape)
        raise InputError(
            f"at [{', '.join(f'{value:.6g}' for value in points[row][:16])}] it is read as {ours[row, column]:.9g}, "
            f"but {reference.runtime} gives {theirs[row, column]:.9g}, and rounding does not explain that. "
            "Export it with plainer operators, and please report this."
        )
    visible = gaps > _VISIBLE * np.where(spread > 0, spread, np.abs(finite).max(axis=0))
    if reference.own_type and visible.any() and reference.float_type.roundoff < _COARSE:
        warnings.append(
            f"running it in {reference.float_type.name} changes its values by up to {gaps[visible].max():.2g}. "
            "A proof is about its weights in exact arithmetic, so deploy it in a wider type or with smaller weights."
        )
    return float(gaps.max()), warnings


def coarse_type_warnings(graph: Graph, points: Array, kind: FloatType, check_time: Callable[[], None]) -> list[str]:
    """A model that computes in 16 bits always gets one. No run shows its rounding, since runtimes widen such types."""
    if kind.roundoff < _COARSE:
        return []
    noise = rounding_noise(graph, points[np.isfinite(evaluate(graph, points)).all(axis=1)], kind, 4, check_time)
    effect = (
        f"can change its values by about {noise.max(initial=0):.1g}" if np.isfinite(noise).all() else "may overflow"
    )
    return [
        f"it computes in {kind.name}, which {effect}. A proof is about its weights in exact arithmetic, and does not "
        f"hold for it in {kind.name}. Deploy it in float32, and check that with --precision float32."
    ]


@np.errstate(all="ignore")
def rounding_noise(graph: Graph, points: Array, kind: FloatType, count: int, check_time: Callable[[], None]) -> Array:
    """How far the values move when every operation is given a random error the size of its rounding.

    A worst-case bound would grow with each layer until it excused anything. After an overflow the result is NaN.
    """
    random = np.random.default_rng(0)
    order = walk([graph.output])
    noise = []
    for rows in np.array_split(points, min(len(points), sum(node.size for node in order) * len(points) // 10**6) or 1):
        trials = np.broadcast_to(rows, (count + 1, *rows.shape))
        values: dict[Node, Array] = {}
        for node in order:
            check_time()
            value, size = _with_size(node, [values[arg] for arg in node.args], trials)
            error = np.where(size * kind.smallest > 1, np.nan, size * 2 * kind.roundoff + kind.smallest)
            values[node] = value + error * random.uniform(-1, 1, value.shape)
            values[node][0] = value[0]  # the first trial has no errors
        noise.append(np.abs(values[graph.output][1:] - values[graph.output][0]).max(axis=0))
    return np.concatenate(noise)


def _with_size(node: Node, args: list[Array], points: Array) -> tuple[Array, Array | float]:
    """The node's value, and the size that its rounding error is relative to."""
    match node:
        case Affine():
            return args[0] @ node.weight.T + node.bias, np.abs(args[0]) @ np.abs(node.weight.T) + np.abs(node.bias)
        case Sum():
            return args[0] + args[1], np.abs(args[0]) + np.abs(args[1])
        case Product():
            return args[0] * args[1], np.abs(args[0] * args[1])
        case Apply():
            value = node.function.value(args[0])
            return value, np.abs(value) + (node.function.name not in _RELATIVE_ERROR)
        case Constant():
            return np.broadcast_to(node.values, (*points.shape[:-1], node.size)), np.abs(node.values)
        case Select():
            return args[0][..., node.indices], 0.0
        case Concat():
            return np.concatenate(args, axis=-1), 0.0
    return points, np.abs(points)
