"""Works through a tree on this machine's cores, looking for counterexamples on the way."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from solvers.branch.boxes import Bounder, Boxes
from solvers.branch.tree import Tree
from solvers.claim import Answer, Box, Budget, Claim, Progress
from solvers.graph import Array
from solvers.search import Lookout

_PROBES = 64
_SUSPECTS = 16
_LOOK_SHARE = 0.02  # of the time goes to trying them
_GRACE = 0.5  # seconds to go on looking for a counterexample, once a proof is out of reach


@dataclass
class Chore:
    """Something to do between batches: first after `wait` seconds, then for about `share` of the time."""

    work: Callable[[], None]
    wait: float
    share: float
    growth: float = 1.0  # of the wait, each time

    def __post_init__(self) -> None:
        self._due = time.monotonic() + self.wait

    def __call__(self) -> None:
        if (start := time.monotonic()) >= self._due:
            self.work()
            self.wait *= self.growth
            self._due = start + max(self.wait, (time.monotonic() - start) / self.share)


class Run:
    """One claim being decided. Threads share the tree, since bounders let go of Python's lock."""

    def __init__(self, claim: Claim, bounder: Bounder, tree: Tree, budget: Budget) -> None:
        self.claim, self.bounder, self.tree, self.budget = claim, bounder, tree, budget
        self.lookout = Lookout(claim)
        self.lock = threading.Condition()  # guards the tree, and its pairing with the bounder
        self.chores = [Chore(self._search, 0.03, 0.04)]
        # Work pauses when exactly this many boxes are begun, until `at_milestone` has moved it on.
        self.milestone = math.inf
        self.at_milestone: Callable[[], None] = lambda: None
        self.patience = math.inf  # after so many boxes, it gives up on finding a point that the bounder leaves open
        self._effort = 1
        self._next_look = time.monotonic() + 0.01
        self._give_up_at = math.inf
        self._failure: BaseException | None = None

    @property
    def active(self) -> bool:
        with self.lock:
            if self.tree.given_up and self._give_up_at == math.inf:
                self._give_up_at = time.monotonic() + _GRACE
            over = self.tree.finished or self.lookout.witness is not None or time.monotonic() > self._give_up_at
        return not (over or self.budget.spent or self._failure)

    def open(self) -> Boxes:
        with self.lock:
            return self.tree.open()

    def progress(self, seconds_left: float | None = None) -> Progress:
        with self.lock:
            return Progress(self.tree.share(self.claim), self.tree.boxes, seconds_left)

    def tend(self) -> None:
        if self.tree.boxes >= self.milestone and self.active:
            self.at_milestone()
            with self.lock:
                self.lock.notify_all()
        for chore in self.chores:
            if self.active:
                chore()

    def advance(self, jobs: int, seconds: float = math.inf) -> None:
        """No batch is in flight afterwards. The calling thread does the chores too."""
        until = [time.monotonic() + seconds]

        def work(between: Callable[[], None] | None = None) -> None:
            try:
                while time.monotonic() < until[0] and self.active:
                    self._step()
                    if between:
                        between()
            except BaseException as error:
                self._failure = error

        helpers = [threading.Thread(target=work) for _ in range(jobs - 1)]
        try:
            for helper in helpers:
                helper.start()
            work(self.tend)
        finally:
            until[0] = 0.0
            for helper in helpers:
                helper.join()
        if self._failure:
            raise self._failure

    def _step(self) -> None:
        with self.lock:
            tree, bounder = self.tree, self.bounder
            count = int(min(bounder.batch, self.milestone - tree.begun))
            if not tree.pending or count <= 0:
                self.lock.wait(0.002)
                return
            batch = tree.take(count)
        outcome, suspects = tree.grow(batch, bounder)
        with self.lock:
            tree.settle(batch, outcome)
            self.lock.notify_all()
        if len(suspects) and (outcome.given_up or time.monotonic() > self._next_look):
            suspects = suspects[-_SUSPECTS:]
            self._look(tree, bounder, batch, suspects)

    def _look(self, tree: Tree, bounder: Bounder, batch: Boxes, suspects: Array) -> None:
        start, self._next_look = time.monotonic(), math.inf
        self.lookout.examine(tree.frame.to_states(suspects) if tree.frame else suspects)
        if tree.boxes > self.patience and not tree.given_up:
            points = np.vstack([suspects, _points_near(tree, batch)])
            # Bounded errors can leave the claim open at a single point, and then no box around that can be closed.
            if len(points := points[~bounder(points, points).closed]):
                self.lookout.examine(tree.frame.to_states(points) if tree.frame else points)
                with self.lock:
                    tree.stuck.append(replace(batch[np.zeros(len(points), dtype=int)], low=points, high=points))
                    tree.given_up += len(points)
        self._next_look = start + (time.monotonic() - start) / _LOOK_SHARE

    def _search(self) -> None:
        self.lookout.search(self.budget, self._effort)
        self._effort = min(2 * self._effort, 16)

    def answer(self) -> Answer:
        tree, share = self.tree, self.tree.share(self.claim)
        if self.lookout.witness is not None:
            return Answer("refuted", self.lookout.witness, share=share, boxes=tree.boxes)
        if tree.proved:
            margin = tree.margin if math.isfinite(tree.margin) else None
            return Answer("verified", share=share, boxes=tree.boxes, margin=margin, cover=tree.cover())
        hardest = (tree.stuck[0] if tree.stuck else tree.open()[::-1])[:32]
        low, high = tree.frame.hull(hardest.low, hardest.high) if tree.frame else (hardest.low, hardest.high)
        if tree.given_up:
            reason = self.lookout.explain(0.5 * low[0] + 0.5 * high[0])
        else:
            reason = "interrupted" if self.budget.cancel.is_set() else "time ran out"
        return Answer("unknown", reason=reason, share=share, boxes=tree.boxes, stuck=tuple(map(Box, low, high)))


def branch_and_bound(claim: Claim, bounder: Bounder, budget: Budget) -> Answer:
    """On one thread: the bounder may use the cores as it likes."""
    run = Run(claim, bounder, Tree.start(claim, bounder.frame), budget)
    if report := budget.progress:
        run.chores.append(Chore(lambda: report(run.progress()), 0.2, 0.05))
    run.lookout.search(budget)
    run.advance(jobs=1)
    return run.answer()


def _points_near(tree: Tree, batch: Boxes) -> Array:
    """Boxes crowd along the edge of a set that stays open, so these points step off them, by lengths of all sizes."""
    random = np.random.default_rng(tree.boxes)
    boxes = batch[random.integers(len(batch), size=_PROBES)]
    low, high = tree.roots.low[boxes.region], tree.roots.high[boxes.region]
    steps = random.normal(size=low.shape) * 2.0 ** -random.uniform(1, 12, (_PROBES, 1))
    return np.asarray(np.clip(boxes.middle + steps * (high - low), low, high))
