"""How many boxes a proof will take, without doing it."""

import math

import numpy as np

from solvers.branch.boxes import Bounder, Boxes
from solvers.branch.tree import Tree
from solvers.claim import Budget

_DEEPEST = 200


def estimate_boxes(tree: Tree, start: Boxes, bounder: Bounder, width: int, budget: Budget, seed: int = 0) -> float:
    """Follows at most `width` random boxes down each level; each stands for all those left out (stochastic enumeration).

    Infinite if they do not close.
    """
    random = np.random.default_rng(seed)
    level, weights, total = start, np.ones(len(start)), 0.0
    for _ in range(_DEEPEST):
        if len(level) > width:
            # Systematic sampling, which keeps neighbours apart.
            edges = np.cumsum(weights)
            picks = np.searchsorted(edges, (np.arange(width) + random.random()) * (edges[-1] / width))
            chosen, repeats = np.unique(np.minimum(picks, len(level) - 1), return_counts=True)
            level, weights = level[chosen], repeats * (edges[-1] / width)
        total += float(weights.sum())
        verdicts = bounder(level.low, level.high)
        still = ~verdicts.closed
        if not still.any():
            return total
        axes = level[still].axes(verdicts.scores[still], tree.widths)
        if (axes < 0).any() or budget.spent:
            break
        level, weights = level[still].halved(axes), np.repeat(weights[still], 2)
    return math.inf
