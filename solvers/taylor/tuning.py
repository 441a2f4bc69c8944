"""Chooses the orders and the coordinates for a long proof, by trying them on a sample of its boxes."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from solvers.branch.boxes import Boxes
from solvers.branch.estimate import leaves_at, resample, survey
from solvers.claim import Budget, Claim
from solvers.graph import Array
from solvers.taylor.bounder import TaylorBounder
from solvers.taylor.frames import can_turn, fitted_frame, principal_frame
from solvers.taylor.program import TooLarge
from solvers.taylor.settings import Settings, neighbours

_WORTHWHILE = 0.85  # a change must bring the time down to this


@dataclass(frozen=True, eq=False)
class Trial:
    """A bounder on the sample points."""

    bounder: TaylorBounder
    leaves: Boxes
    counts: Array  # how many boxes of its proof each point stands for
    seconds: float  # for the whole proof, on one core


class Tuner:
    """Every candidate is tried at the same points, so that their ratios are far steadier than any one estimate."""

    def __init__(self, claim: Claim, bounder: TaylorBounder, width: int, budget: Budget, patience: float) -> None:
        self._claim, self._budget = claim, budget
        random = np.random.default_rng(0)
        found = survey(claim, Boxes.roots(claim, bounder.frame), bounder, width, budget.at_most(patience))
        self.start: Trial | None = None
        if len(found.leaves):
            chosen, weights = resample(found.weights, min(width, 128), random)
            leaves = found.leaves[chosen]
            points = leaves.low + (leaves.high - leaves.low) * random.random(leaves.low.shape)
            self._points = bounder.frame.to_states(points) if bounder.frame else points
            self._volumes = 2 * weights * _volumes(claim, bounder, leaves)  # a tree has twice as many boxes as leaves
            self.start = self._trial(bounder, leaves)

    def improve(self, best: Trial, wanted: Callable[[], bool], share: float) -> Trial:
        """Greedy, until nothing helps or the search has taken `share` of what the best proof so far would."""
        began, tried = time.monotonic(), {best.bounder.settings}
        while True:
            for settings in self._candidates(best):
                allowed = share * best.seconds - (time.monotonic() - began)
                if allowed < 0 or not wanted():
                    return best
                trial = None if settings in tried else self._try(settings, self._budget.at_most(2 * allowed + 0.5))
                tried.add(settings)
                if trial and trial.seconds < _WORTHWHILE * best.seconds:
                    best = trial
                    break
            else:
                return best

    def _candidates(self, best: Trial) -> Iterator[Settings]:
        bounder, settings = best.bounder, best.bounder.settings
        lower, higher = neighbours(settings, self._claim.input.size, bounder.shallow)
        yield from lower
        if can_turn(self._claim):
            metrics = bounder.metrics(best.leaves.low, best.leaves.high)
            if frame := fitted_frame(self._claim, settings.frame, metrics, best.counts):
                yield replace(settings, frame=frame)
            if settings.frame is None and (frame := principal_frame(self._claim)):
                yield replace(settings, frame=frame)
        if bounder.deep:
            yield replace(settings, tighten=not settings.tighten)
        yield from higher

    def _try(self, settings: Settings, budget: Budget) -> Trial | None:
        try:
            bounder = TaylorBounder(self._claim, settings)
        except TooLarge:
            return None
        leaves = leaves_at(self._claim, self._points, bounder, budget)
        return None if leaves is None else self._trial(bounder, leaves)

    def _trial(self, bounder: TaylorBounder, leaves: Boxes) -> Trial:
        counts = self._volumes / _volumes(self._claim, bounder, leaves)
        return Trial(bounder, leaves, counts, float(counts.sum()) * seconds_per_box(bounder, leaves))


def seconds_per_box(bounder: TaylorBounder, examples: Boxes) -> float:
    batch = examples[np.arange(bounder.batch) % len(examples)]
    start = time.thread_time()
    bounder(batch.low, batch.high)
    return max(time.thread_time() - start, 1e-4) / len(batch)


def _volumes(claim: Claim, bounder: TaylorBounder, leaves: Boxes) -> Array:
    """As shares of their region."""
    return np.exp2(-leaves.depth) * (bounder.frame.excess(claim.regions[0]) if bounder.frame else 1.0)
