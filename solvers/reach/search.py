"""Halves the box of starts until enough of it is proved, and looks for a failing start on the way.

A part that is not proved says, by the slopes of its sets, at which of its corners a goal comes out worst. That is the
gradient through the whole run. Such corners are then followed as single starts, which confirms a failure rigorously.
"""

import math
import time
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from solvers.claim import Budget, Progress, Status
from solvers.graph import Array
from solvers.native.lanes import WIDTH
from solvers.reach.follow import Fates
from solvers.reach.pace import DEEPEST, FollowingEffort, effort_for
from solvers.reach.parts import MOST_HALVINGS, Parts
from solvers.reach.process import Process
from solvers.reach.workers import Follower, Order, Workers
from solvers.spread import evenly

_BATCH = 192  # parts that one thread follows together
_MOST_RETRIES, _MOST_PARTS = 3, 4_000_000
_FEW_UPDATES = 150
_TRIALS = ((1e-4, 1), (1e-6, 2), (1e-8, 4))  # for single starts: a tolerance, and a factor on the unknowns
_SECONDS_WITHOUT_HOPE = 2.0


@dataclass(frozen=True, eq=False)
class Failure:
    """Every run from this start breaks the goal."""

    start: Array  # a point of the steady process's box
    goal: int
    time: float
    effort: FollowingEffort  # with which it was confirmed


@dataclass(frozen=True, eq=False)
class Coverage:
    status: Status
    failure: Failure | None
    proved: Parts
    failing: Parts
    open: Parts
    share: Fraction  # proved
    failing_share: Fraction
    met: np.ndarray  # for each goal, whether it is proved for all starts
    held: float  # for all starts, no goal is broken before this time
    effort: FollowingEffort  # with which the whole box was followed
    followed: int
    timed_out: bool
    undecided: Array | None  # a single start that was neither proved nor refuted


def search(
    process: Process,
    budget: Budget,
    share: Fraction = Fraction(1),
    steady: Process | None = None,
    patience: float = math.inf,
    scheduler: str | None = None,
    known: Failure | None = None,
) -> Coverage:
    """`steady` has the same goals and runs of `process`, with disturbances held at values that extend its starts."""
    with Workers(process, budget.jobs, scheduler) as workers:
        return _Search(process, budget, share, steady, patience, workers).run(known)


def first_failure(process: Process, budget: Budget, patience: float) -> Failure | None:
    """From a few single starts, spread over the box."""
    box = process.starts
    points = np.clip(box.low + (box.high - box.low) * evenly(2 * WIDTH, len(box.low)), box.low, box.high).T
    effort = FollowingEffort(_TRIALS[0][0], 8, thorough=True, patience=patience)
    return _earliest(Follower(process)(Order(points, points, effort), budget), points, effort)


def _earliest(fates: Fates, points: Array, effort: FollowingEffort) -> Failure | None:
    if not fates.broken.any():
        return None
    goal, part = np.unravel_index(np.where(fates.broken, fates.when, np.inf).argmin(), fates.when.shape)
    return Failure(points[:, part], int(goal), float(fates.when[goal, part]), effort)


@dataclass(frozen=True, eq=False)
class _Open:
    """Parts that are not proved, with what is known of them or of the parts that they were cut from."""

    parts: Parts
    met: np.ndarray  # [parts, goals]
    held: Array

    def __getitem__(self, chosen: slice | np.ndarray) -> "_Open":
        return _Open(self.parts[chosen], self.met[chosen], self.held[chosen])

    def __add__(self, other: "_Open") -> "_Open":
        parts = Parts.join([self.parts, other.parts])
        return _Open(parts, np.concatenate([self.met, other.met]), np.append(self.held, other.held))


class _Search:
    """Every part of the box is in one of `_proved`, `_failing`, `_stuck` and `_pending`."""

    def __init__(
        self,
        process: Process,
        budget: Budget,
        share: Fraction,
        steady: Process | None,
        patience: float,
        workers: Workers,
    ) -> None:
        self._process, self._budget, self._wanted, self._workers = process, budget, share, workers
        self._steady = workers.here if steady is None else Follower(steady)
        brief = process.update is not None and process.horizon <= _FEW_UPDATES * process.period
        self._effort = FollowingEffort(unknowns=4 if brief else 8, thorough=share < 1, patience=patience)
        self._pending = _Open(
            Parts.whole(len(process.starts.low)), np.zeros((1, len(process.goals)), bool), np.zeros(1)
        )
        self._failing = self._stuck = self._pending[:0]
        self._proved, self._followed = [self._pending.parts[:0]], 0
        self._failure: Failure | None = None
        self._undecided: Array | None = None
        self._random, self._began = np.random.default_rng(0), time.monotonic()

    def run(self, known: Failure | None) -> Coverage:
        self._failure = known
        if known is None:
            self._survey()
        shares = Fraction(), Fraction()
        while len(self._pending.parts) and not self._budget.spent and self._status(*shares) == "unknown":
            if self._followed > _MOST_PARTS:
                break
            self._round()
            shares = self._shares()
            if self._budget.progress is not None:
                self._budget.progress(Progress(float(shares[0] / self._wanted), self._followed, None))
        status, rest = self._status(*shares), self._pending + self._stuck
        if status == "refuted" and self._failure is None:
            low, high = self._failing.parts[:WIDTH].bounds(self._process.starts)
            self._try(0.5 * low + 0.5 * high)
        unproved = rest + self._failing
        return Coverage(
            status,
            self._failure if status == "refuted" else None,
            Parts.join(self._proved),
            self._failing.parts,
            rest.parts,
            *shares,
            met=np.asarray(unproved.met.all(axis=0)),
            held=float(unproved.held.min(initial=math.inf)),
            effort=self._effort,
            followed=self._followed,
            timed_out=self._budget.spent,
            undecided=self._undecided if status == "unknown" else None,
        )

    def _shares(self) -> tuple[Fraction, Fraction]:
        unproved, measured = (
            Parts.join([one.parts for one in (self._pending, self._stuck, self._failing)]),
            self._process.measured,
        )
        return 1 - unproved.shadow(measured), self._failing.parts.shadow(measured)

    def _status(self, proved: Fraction, failing: Fraction) -> Status:
        if failing > 1 - self._wanted or (self._wanted == 1 and self._failure is not None):
            return "refuted"
        return "verified" if proved >= self._wanted else "unknown"

    def _survey(self) -> None:
        """Follows the centre and some corners as single starts. They may fail, and they show how to follow sets."""
        box = self._process.starts
        shares = self._random.integers(0, 2, (len(box.low), WIDTH)).astype(float)
        shares[:, :3] = 0.5, 0.0, 1.0
        points = np.clip(
            box.low[:, None] * (1 - shares) + box.high[:, None] * shares, box.low[:, None], box.high[:, None]
        )
        fates = self._try(points)
        undecided = ~fates.met.all(axis=0) & ~fates.broken.any(axis=0)
        if self._failure is not None and self._wanted == 1:
            return
        if self._steady is not self._workers.here and len(self._process.axes):
            fates = self._under_disturbance(points, insist=self._wanted == 1 and not undecided.any())
            undecided |= ~fates.met.all(axis=0)
        elif self._steady is not self._workers.here:
            return
        if self._wanted == 1 and undecided.any() and not self._budget.spent:
            # No part around it can be proved, so the rest of the search serves only to say how much is.
            self._undecided = points[:, undecided.argmax()]
            self._budget = self._budget.at_most(max(_SECONDS_WITHOUT_HOPE, (time.monotonic() - self._began) / 2))
        travel = fates.travel + 1e-3 * fates.travel.max() if fates.met.all(axis=0).any() else None
        self._effort = replace(self._effort, shortest=min(fates.finest + 1, DEEPEST), travel=travel)

    def _under_disturbance(self, points: Array, insist: bool) -> Fates:
        """Disturbances leave errors that no halving removes. If `insist`, the effort rises until these succeed."""
        for finer in range(_MOST_RETRIES if insist else 1):
            if finer:
                self._effort = replace(
                    self._effort, tolerance=self._effort.tolerance / 8, unknowns=self._effort.unknowns * 2
                )
            fates = self._workers.here(Order(points, points, self._effort), self._budget)
            if fates.met.all():
                break
        return fates

    def _try(self, points: Array) -> Fates:
        """Follows these starts, again with more care where they are undecided, and keeps a failure."""
        box, began, budget = self._steady.process.starts, time.monotonic(), self._budget
        extra = self._random.integers(0, 2, (len(box.low) - len(points), points.shape[1])) > 0
        points = np.vstack([points, np.where(extra, box.high[len(points) :, None], box.low[len(points) :, None])])
        first, which = None, np.arange(points.shape[1])
        for tolerance, factor in _TRIALS:
            effort = FollowingEffort(
                tolerance, self._effort.unknowns * factor, thorough=True, patience=self._effort.patience
            )
            fates = self._steady(Order(points[:, which], points[:, which], effort), budget)
            if first is None:
                first, budget = fates, budget.at_most(1 + 20 * (time.monotonic() - began))
            first.met[:, which], first.broken[:, which] = fates.met, fates.broken
            if found := _earliest(fates, points[:, which], effort):
                self._failure = self._failure or found
                break
            if not len(which := which[~fates.met.all(axis=0)]) or (self._wanted < 1 and first.met.all(axis=0).any()):
                break
        assert first is not None
        return first

    def _round(self) -> None:
        """Follows the largest parts, since they add the most to the share."""
        order = np.argsort(self._pending.parts.depth, kind="stable")
        taken, self._pending = (self._pending[one] for one in np.split(order, [_BATCH * 2 * self._workers.count]))
        size = min(_BATCH, -(-len(taken.parts) // (WIDTH * self._workers.count)) * WIDTH)
        batches = [taken[first : first + size] for first in range(0, len(taken.parts), size)]
        orders = [
            Order(*one.parts.bounds(self._process.starts), effort_for(one.parts, self._effort)) for one in batches
        ]
        suspects, spare = [], len(taken.parts) + len(self._pending.parts) < WIDTH * self._workers.count
        for batch, given, fates in zip(batches, orders, self._workers.follow(orders, self._budget), strict=True):
            self._followed += len(batch.parts)
            proved, failing = np.asarray(fates.met.all(axis=0)), np.asarray(fates.broken.any(axis=0))
            known = _Open(batch.parts, batch.met | fates.met.T, np.maximum(batch.held, fates.held))
            self._proved.append(batch.parts[proved])
            self._failing += known[failing]
            left = ~proved & ~failing
            self._divide(known[left], fates.blame.T[left], spare)
            suspects.append(self._suspects(given, fates, ~proved))
        scores, points = np.concatenate([one[0] for one in suspects]), np.hstack([one[1] for one in suspects])
        if self._wanted == 1 and len(scores) and (scores.max() > 0 or len(scores) >= 2 * WIDTH):
            best = np.argsort(-scores, kind="stable")[: WIDTH - 2]
            self._try(points[:, np.union1d(best, self._random.integers(0, len(scores), 2))])

    def _suspects(self, order: Order, fates: Fates, chosen: np.ndarray) -> tuple[Array, Array]:
        """For each of these parts, how badly it seems to break a goal, and the start in it that seems worst."""
        lean = np.zeros_like(order.low)
        lean[self._process.axes] = fates.lean
        points = np.where(lean > 0, order.high, np.where(lean < 0, order.low, 0.5 * order.low + 0.5 * order.high))
        return np.where(fates.broken.any(axis=0), np.inf, fates.excess)[chosen], points[:, chosen]

    def _divide(self, left: _Open, blame: Array, spare: bool) -> None:
        """Halves each part across the axis that is most to blame; several times over, if lanes would else be idle."""
        axes, parts = self._process.axes, left.parts
        room = parts.halvings[:, axes] < MOST_HALVINGS
        whole = np.asarray(~room.any(axis=1))
        again = whole & (parts.retries < _MOST_RETRIES)
        self._stuck += left[whole & ~again]
        self._pending += replace(left[again], parts=replace(parts[again], retries=parts.retries[again] + 1))
        left, blame = left[~whole], blame[~whole]
        if not len(left.parts):
            return
        # An axis that is never blamed is still halved in the end, in case the blame is wrong.
        blame = blame / (blame.max(axis=1, keepdims=True) + 1e-300) + 1e-3 * 0.5 ** _lead(left.parts.halvings[:, axes])
        while True:
            room = left.parts.halvings[:, axes] < MOST_HALVINGS
            chosen = np.where(room, blame, -1.0).argmax(axis=1)
            blame[np.arange(len(blame)), chosen] /= 2.5
            left = replace(left + left, parts=left.parts.halved(axes[chosen]))
            blame = np.vstack([blame, blame])
            if not (spare and 2 * len(left.parts) <= WIDTH * self._workers.count and room.all()):
                break
            if (left.parts.halvings >= MOST_HALVINGS).any():
                break
        self._pending += left


def _lead(halvings: np.ndarray) -> np.ndarray:
    """How many more times each side was halved than the average one."""
    return np.asarray(halvings - halvings.mean(axis=1, keepdims=True))
