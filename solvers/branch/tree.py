"""The state of one branch and bound: what is open, what is closed, and what cannot be split further."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from solvers.branch.boxes import Bounder, Boxes, Verdicts
from solvers.branch.frame import Frame
from solvers.claim import Box, Claim, Cover
from solvers.graph import Array

_MEASURED = 256
_MOST_STUCK = 4096
_MOST_LEAF_NUMBERS = 40_000_000


@dataclass(eq=False)
class Tree:
    """Every part of the roots is closed, in `pending`, in `taken`, or counted in `given_up`."""

    frame: Frame | None
    roots: Boxes
    pending: list[Boxes]  # a stack, so that memory stays flat
    leaves: list[Boxes] | None = None  # the closed boxes, if they are kept
    taken: list[Boxes] = field(default_factory=list)  # being bounded now
    stuck: list[Boxes] = field(default_factory=list)  # the first of those given up
    given_up: int = 0
    boxes: int = 0
    margin: float = math.inf

    @staticmethod
    def start(claim: Claim, frame: Frame | None, keep_leaves: bool = False) -> Tree:
        roots = Boxes.roots(claim, frame)
        return Tree(frame, roots, [roots], [] if keep_leaves else None)

    @property
    def finished(self) -> bool:
        return not self.pending and not self.taken

    @property
    def proved(self) -> bool:
        return self.finished and not self.given_up

    @property
    def begun(self) -> int:
        """How many boxes are bounded, or being bounded."""
        return self.boxes + sum(map(len, self.taken))

    def open(self) -> Boxes:
        return Boxes.join([self.roots[:0], *self.pending, *self.taken])

    def take(self, count: int) -> Boxes:
        parts: list[Boxes] = []
        while self.pending and count:
            top = self.pending.pop()
            if len(top) > count:
                self.pending.append(top[:-count])
            parts.append(top[-count:] if len(top) > count else top)
            count -= len(parts[-1])
        self.taken.append(parts[0] if len(parts) == 1 else Boxes.join(parts[::-1]))
        return self.taken[-1]

    def deal(self, hands: int, most: int) -> list[Boxes]:
        """Takes batches like hands of cards, so that each gets its part of the large boxes."""
        pack = self.take(hands * most)
        self.taken.remove(pack)
        pack = pack[np.argsort(pack.depth, kind="stable")]  # small boxes on top, or the stack would grow
        dealt = [pack[first::hands] for first in range(min(hands, len(pack)))]
        self.taken += dealt
        return dealt

    def put_back(self, batch: Boxes) -> None:
        self.pending.append(batch)
        self.taken.remove(batch)

    def settle(self, batch: Boxes, outcome: Tree) -> None:
        """Replaces a batch that was taken with what became of it."""
        self.pending += [part for part in outcome.pending if len(part)]
        if self.given_up < _MOST_STUCK:
            self.stuck += outcome.stuck
        self.given_up += outcome.given_up
        self.boxes += outcome.boxes
        self.margin = float(np.minimum(self.margin, outcome.margin))
        if self.leaves is not None:
            fits = outcome.leaves is not None and self.boxes * self.roots.low.shape[1] < _MOST_LEAF_NUMBERS
            self.leaves += outcome.leaves or []
            self.leaves = self.leaves if fits else None
        self.taken.remove(batch)

    def grow(self, batch: Boxes, bounder: Bounder) -> tuple[Tree, Array]:
        """Bounds a batch and halves what stays open, leaving this tree as it is. Also gives suspects, worst last."""
        if bounder.frame is not self.frame:
            raise ValueError("the boxes and the bounder are in different coordinates")
        verdicts = bounder(batch.low, batch.high)
        order = _open_by_deficit(verdicts)
        smaller, _, narrow = batch.divide(verdicts, order, self.roots.extent)
        outcome = Tree(self.frame, self.roots, [smaller], boxes=len(batch))
        whole = verdicts.remains is None  # boxes that were trimmed make no cover, and each has a part that is closed
        outcome.leaves = [batch[verdicts.closed]] if whole and self.leaves is not None else None
        margins = np.full(len(batch), math.nan) if verdicts.margin is None else verdicts.margin
        outcome.margin = float((margins[verdicts.closed] if whole else margins).min(initial=math.inf))
        suspects = batch.middle[order] if verdicts.suspects is None else verdicts.suspects[order]
        if len(narrow):
            outcome.stuck, outcome.given_up = [narrow], len(narrow)
            suspects = np.concatenate([suspects, narrow.middle])
        return outcome, suspects

    def share(self, claim: Claim) -> float:
        """How much of the claim's volume is proved. In turned coordinates that is an estimate."""
        if self.proved:
            return 1.0
        boxes = Boxes.join([self.open(), *self.stuck])
        whole = (self.roots.high - self.roots.low)[boxes.region]
        parts = np.divide(boxes.high - boxes.low, whole, out=np.ones_like(whole), where=whole > 0)
        volumes = parts.prod(axis=1) / len(self.roots)
        left = _share_of(claim.regions[0], boxes, volumes, self.frame) if self.frame else float(volumes.sum())
        return min(max(0.0, 1 - left), 1 - 1e-12)

    def cover(self) -> Cover | None:
        if self.leaves is None:
            return None
        leaves, n = Boxes.join(self.leaves), self.roots.low.shape[1]
        origin, matrix = (self.frame.origin, self.frame.matrix) if self.frame else (np.zeros(n), np.eye(n))
        return Cover(origin, matrix, self.roots.each(), leaves.region, leaves.low, leaves.high)


def _open_by_deficit(verdicts: Verdicts) -> np.ndarray:
    still = np.flatnonzero(~verdicts.closed)
    return still if verdicts.deficit is None else still[np.argsort(verdicts.deficit[still], kind="stable")]


def _share_of(region: Box, boxes: Boxes, volumes: Array, frame: Frame) -> float:
    """Turned boxes may stick far out of the region. The largest are measured by samples, the rest by their middles."""
    order = np.argsort(-volumes)
    large, small = order[:_MEASURED], order[_MEASURED:]
    samples = np.random.default_rng(0).uniform(region.low, region.high, (1024, len(region.low)))
    middles = frame.to_states(boxes[small].middle)
    inside = ((region.low <= middles) & (middles <= region.high)).all(axis=1)
    sampled = boxes[large].holds(frame.from_states(samples)).any(axis=0).mean()
    return float(sampled + volumes[small][inside].sum() * frame.excess(region))
