"""How many boxes a proof will take, without doing it."""

from dataclasses import dataclass

import numpy as np

from solvers.branch.boxes import Bounder, Boxes
from solvers.branch.frame import Frame
from solvers.claim import Budget, Claim
from solvers.graph import Array
from solvers.search import landscape, sample


@dataclass(frozen=True, eq=False)
class Survey:
    boxes: float  # infinite if some that were followed did not close
    leaves: Boxes
    weights: Array  # how many leaves each stands for


def survey(claim: Claim, start: Boxes, bounder: Bounder, width: int, budget: Budget, levels: float = np.inf) -> Survey:
    """Follows at most `width` random boxes down each level; each stands for those left out (stochastic enumeration)."""
    random, widths = np.random.default_rng(width), Boxes.roots(claim, bounder.frame).extent
    level, weights, total = start[:0], np.zeros(0), 0.0
    leaves, counts = [level], [weights]
    depth, guides = int(start.depth.min()), _guides(claim, bounder.frame, random)
    while len(level) or depth <= start.depth.max():
        joining = start[start.depth == depth]
        level, weights = Boxes.join([level, joining]), np.concatenate([weights, np.ones(len(joining))])
        depth += 1
        if len(level) > width:
            chances = _chances(level, weights, guides)
            chosen, shares = resample(chances, width, random)
            level, weights = level[chosen], (weights / chances)[chosen] * shares
        if not len(level):
            continue
        total += float(weights.sum())
        verdicts = bounder(level.low, level.high)
        leaves.append(level[verdicts.closed])
        counts.append(weights[verdicts.closed])
        level, parents, narrow = level.divide(verdicts, np.flatnonzero(~verdicts.closed), widths)
        if len(narrow) or budget.spent or (len(level) and depth > levels):
            total = np.inf
            break
        weights = weights[parents]
    return Survey(total, Boxes.join(leaves), np.concatenate(counts))


def resample(weights: Array, count: int, random: np.random.Generator) -> tuple[np.ndarray, Array]:
    """At most `count` indices, drawn systematically by weight, and the weight that each then stands for."""
    edges = np.cumsum(weights)
    picks = np.searchsorted(edges, (np.arange(count) + random.random()) * (edges[-1] / count))
    chosen, repeats = np.unique(np.minimum(picks, len(weights) - 1), return_counts=True)
    return chosen, repeats * (edges[-1] / count)


def _guides(claim: Claim, frame: Frame | None, random: np.random.Generator) -> Array:
    """Points at all scales that need the first alternative."""
    points = sample(claim, 2048, random)
    points = points[(landscape(claim).slack(points)[:, 1:] < 0).all(axis=1)][:256]
    return frame.from_states(points) if frame else points


def _chances(boxes: Boxes, weights: Array, guides: Array) -> Array:
    """Half of the sample follows the guides: the work is often in a sliver of the volume, which would else be lost."""
    held = boxes.holds(guides).sum(axis=1)
    return np.asarray(weights / weights.sum() + held / max(len(guides), 1))


def leaves_at(claim: Claim, points: Array, bounder: Bounder, budget: Budget, levels: int) -> Boxes | None:
    """The leaf that would hold each point; None if time runs out. One that is still open after `levels` is cut off."""
    frame, roots = bounder.frame, Boxes.roots(claim, bounder.frame)
    ys = frame.from_states(points) if frame else points
    outside = np.maximum(roots.low - ys[:, None], ys[:, None] - roots.high).clip(min=0).sum(axis=2)
    boxes, active = roots[outside.argmin(axis=1)], np.arange(len(points))
    for _ in range(levels):
        if not len(active):
            break
        level = boxes[active]
        _, first, back = np.unique(np.hstack([level.low, level.high]), axis=0, return_index=True, return_inverse=True)
        verdicts = bounder(level.low[first], level.high[first])
        still = ~verdicts.closed[back]
        active, level = active[still], level[still]
        axes = level.axes(verdicts.scores[back][still], roots.extent)
        if (axes < 0).any() or budget.spent:
            return None
        rows = np.arange(len(active))
        halves = level.halved(axes)[2 * rows + (ys[active, axes] > level.middle[rows, axes])]
        boxes.low[active], boxes.high[active], boxes.depth[active] = halves.low, halves.high, halves.depth
    return boxes
