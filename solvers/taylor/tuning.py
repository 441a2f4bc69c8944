"""Chooses the orders and the coordinates for a long proof, by trying them on a sample of its boxes.

Nothing here reads a clock, so the same claim gets the same settings on every run. Work is counted in nominal seconds:
the operations of a bounder, at fixed rates that are about those of one core.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from solvers.branch.boxes import Boxes, Verdicts
from solvers.branch.estimate import leaves_at, resample, survey
from solvers.claim import Budget, Claim
from solvers.graph import Array
from solvers.taylor.bounder import TaylorBounder
from solvers.taylor.frames import can_turn, fitted_frame, principal_frame
from solvers.taylor.program import TooLarge
from solvers.taylor.settings import Settings, neighbours

_WORTHWHILE = 0.87  # a change must bring the work down to this
_WORTH_COARSENING = 0.95  # float32 leaves the boxes much as they are, so a smaller gain is no accident of the sample
_MOST_POINTS = 192
_LEVELS = 16  # for each variable: no box is followed deeper
_CALL_WORK, _PLAN_WORK = 2e-4, 5e-3  # Python's part in bounding one batch, and in making a bounder
_WORTH_COMPILING = 1.0  # a shorter proof would not repay the new kernels of a higher order


@dataclass(frozen=True, eq=False)
class SettingsTrial:
    """Settings on the sample points."""

    bounder: TaylorBounder  # it does not trim, since a point that is trimmed away has no leaf
    leaves: Boxes
    counts: Array  # how many boxes of its proof each point stands for
    work: float  # of the whole proof


class _Metered:
    """A bounder that counts its work, and shares each batch among threads."""

    def __init__(self, bounder: TaylorBounder, tuner: Tuner) -> None:
        self.frame, self.batch, self._bounder, self._tuner = bounder.frame, bounder.batch, bounder, tuner

    def __call__(self, low: Array, high: Array) -> Verdicts:
        tuner, work = self._tuner, len(low) * self._bounder.work
        tuner.spent += work + _CALL_WORK
        parts = min(tuner.budget.jobs, int(work / (3 * _CALL_WORK)), len(low))
        if tuner.threads is None or parts < 2:
            return self._bounder(low, high)
        return Verdicts.join(tuner.threads.map(self._bounder, np.array_split(low, parts), np.array_split(high, parts)))


class Tuner:
    """Every candidate is tried at the same points, so that their ratios are far steadier than any one estimate."""

    def __init__(
        self, claim: Claim, bounder: TaylorBounder, width: int, budget: Budget, threads: Executor | None = None
    ) -> None:
        self._claim, self.budget, self.threads = claim, budget, threads
        self.spent = 0.0
        self.start: SettingsTrial | None = None
        self._levels = _LEVELS * claim.input.size
        random, roots = np.random.default_rng(0), Boxes.roots(claim, bounder.frame)
        found = survey(claim, roots, _Metered(bounder, self), width, budget, self._levels)
        if not len(found.leaves):
            return
        chosen, weights = resample(found.weights, min(width, _MOST_POINTS), random)
        leaves = found.leaves[chosen]
        points = leaves.low + (leaves.high - leaves.low) * random.random(leaves.low.shape)
        self._points = bounder.frame.to_states(points) if bounder.frame else points
        plain = TaylorBounder(claim, replace(bounder.settings, trim=False)) if bounder.settings.trim else bounder
        self._trimming_work = bounder.work - plain.work
        if (followed := self._follow(plain, self._levels)) is not None:
            boxes = found.boxes if math.isfinite(found.boxes) else 2 * weights.sum()
            self._volumes = weights * (boxes / weights.sum()) * _volumes(claim, plain, followed)
            self.start = self._trial(plain, followed)

    def improve(
        self, best: SettingsTrial, wanted: Callable[[], bool], share: float, spent_before: float = 0.0
    ) -> SettingsTrial:
        """Greedy, until nothing helps or all tuning has taken `share` of what the best proof so far would."""
        tried: set[object] = {best.bounder.settings}
        while True:
            for settings in self._candidates(best, tried):
                if spent_before + self.spent > share * best.work or not wanted():
                    return best
                trial = None if settings in tried else self._try(settings, best)
                tried.add(settings)
                needed = _WORTHWHILE if settings.coarse == best.bounder.settings.coarse else _WORTH_COARSENING
                if trial and trial.work < needed * best.work:
                    best = trial
                    break
            else:
                return best

    def _candidates(self, best: SettingsTrial, tried: set[object]) -> Iterator[Settings]:
        """Those with the largest gains come first. Each frame is fitted once to each of its successors."""
        bounder, settings = best.bounder, best.bounder.settings
        if can_turn(self._claim) and (fitted_frame, settings.frame) not in tried:
            tried.add((fitted_frame, settings.frame))
            if settings.frame is None and (frame := principal_frame(self._claim)):
                yield replace(settings, frame=frame)
            metrics = bounder.metrics(best.leaves.low, best.leaves.high)
            if frame := fitted_frame(self._claim, settings.frame, metrics, best.counts):
                yield replace(settings, frame=frame)
        if bounder.dense and not settings.coarse and best.work > _WORTH_COMPILING:
            yield replace(settings, coarse=True)
        lower, higher = neighbours(settings, self._claim.input.size, bounder.shallow)
        yield from lower
        if bounder.kinked:
            yield replace(settings, bend=not settings.bend)
        if bounder.deep:
            yield replace(settings, tighten=not settings.tighten)
        if best.work > _WORTH_COMPILING:
            yield from higher

    def _try(self, settings: Settings, best: SettingsTrial) -> SettingsTrial | None:
        try:
            bounder = TaylorBounder(self._claim, settings)
        except TooLarge:
            return None
        self.spent += _PLAN_WORK
        leaves = self._follow(bounder, int(best.leaves.depth.max()) + 4 * self._claim.input.size)
        return None if leaves is None else self._trial(bounder, leaves)

    def _follow(self, bounder: TaylorBounder, levels: int) -> Boxes | None:
        return leaves_at(self._claim, self._points, _Metered(bounder, self), self.budget, levels)

    def _trial(self, bounder: TaylorBounder, leaves: Boxes) -> SettingsTrial:
        counts = self._volumes / _volumes(self._claim, bounder, leaves)
        return SettingsTrial(bounder, leaves, counts, float(counts.sum()) * (bounder.work + self._trimming_work))


def _volumes(claim: Claim, bounder: TaylorBounder, leaves: Boxes) -> Array:
    """As shares of their region. A turned box that is longer than the region counts only for the part that fits."""
    frame, region = bounder.frame, claim.regions[0]
    if frame is None:
        return np.exp2(-leaves.depth)
    low, high = frame.hull(leaves.low, leaves.high)
    overhang = ((high - low) / (region.high - region.low)).max(axis=1, initial=1.0)
    return np.asarray(np.exp2(-leaves.depth) * frame.excess(region) / overhang)
