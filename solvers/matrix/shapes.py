"""Guesses the ellipsoid that fits a level set. Nothing here is rigorous."""

from dataclasses import dataclass

import numpy as np

from solvers.blocks.slicing import Slicer
from solvers.claim import Box
from solvers.differentiate import gradient
from solvers.evaluate import Evaluator
from solvers.graph import Array, Input, Node

_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class LevelShape:
    """The level set is about ‖metric (x - centre)[variables]‖ ≤ 1."""

    variables: np.ndarray
    centre: Array
    metric: Array


def level_shape(term: Node, level: float, source: Input, box: Box, start: Array) -> LevelShape | None:
    """For {term ≤ level}, or None if the term does not look like a bowl.

    The Hessian is a secant one, across the ellipsoid so far, so that it sees the whole set and not just its centre.
    """
    variables = np.flatnonzero(Slicer([term], source, {}).variables(term) & (box.low < box.high))
    if not len(variables):
        return None
    evaluate, centre = Evaluator([term, gradient(term, source)]), start.copy()
    axes = np.diag((box.high - box.low)[variables] * 1e-2)
    for _ in range(_ROUNDS):
        points = np.tile(centre, (2 * len(axes) + 1, 1))
        points[1:, variables] += np.vstack([axes.T, -axes.T])
        values, slopes = evaluate(points)
        ahead, behind = np.split(slopes[1:, variables] @ axes, 2)
        if not np.isfinite(values).all() or not np.isfinite(slopes[1:]).all():
            return None
        bends, turn = np.linalg.eigh((ahead - behind + (ahead - behind).T) / 4)
        if not bends[0] > 1e-14 * bends[-1] > 0:
            return None
        pull = np.nan_to_num(slopes[0, variables]) @ axes @ turn
        moved = centre.copy()
        moved[variables] -= axes @ turn @ (pull / bends)
        moved, bottom = np.clip(moved, box.low, box.high), float(values[0, 0])
        if (lower := float(evaluate(moved)[0][0, 0])) < bottom - 1e-9 * abs(level - bottom):
            centre, bottom = moved, lower
        stretch = np.sqrt(2 * (abs(level - bottom) + 1e-100) / bends)
        axes = axes @ turn * stretch
        if np.abs(stretch - 1).max() < 0.02:
            break
    return LevelShape(variables, centre[variables], np.linalg.qr(np.linalg.inv(axes)).R)
