"""The size of a region of many states, of which uniform samples would find nothing. An estimate, never a proof."""

import math
from dataclasses import dataclass

import numpy as np

from solvers.claim import Box
from solvers.evaluate import Evaluator
from solvers.graph import Array, Graph
from solvers.matrix.shapes import level_shape

_RAYS = 1024
_HALVINGS = 14


@dataclass(frozen=True, eq=False)
class Extent:
    share: float  # of the box
    log10_volume: float
    half_axes: Array  # of the ellipsoid of that volume that the region resembles, from the longest


def extent(value: Graph, box: Box, level: float, start: Array) -> Extent | None:
    """For {value ≤ level} in the box. None if that does not look like a bowl.

    In coordinates where it is about a unit ball, its volume is the ball's times the mean of rⁿ over rays, where r is
    how far a ray stays inside.
    """
    shape, n = level_shape(value.output, level, value.input, box, start), len(start)
    if shape is None or len(shape.variables) < n:
        return None
    directions, evaluate = np.random.default_rng(0).standard_normal((_RAYS, n)), Evaluator([value.output])
    axes = np.linalg.inv(shape.metric)
    rays, lengths = directions / np.linalg.norm(directions, axis=1, keepdims=True) @ axes.T, np.full(_RAYS, -4.0)
    for step in 4 * 0.5 ** np.arange(_HALVINGS):  # on the logarithm of each length
        points = shape.centre + rays * np.exp(lengths + step)[:, None]
        inside = ((box.low <= points) & (points <= box.high)).all(axis=1) & (evaluate(points)[0][:, 0] <= level)
        lengths += step * inside
    stretch = float(np.logaddexp.reduce(n * (lengths + step / 2)) - math.log(_RAYS)) / n
    half_axes = np.linalg.svd(axes, compute_uv=False) * math.exp(stretch)
    volume = n / 2 * math.log(math.pi) - math.lgamma(n / 2 + 1) + float(np.log(half_axes).sum())
    share = math.exp(min(volume - float(np.log(box.high - box.low).sum()), 0.0))
    return Extent(share, volume / math.log(10), half_axes)
