"""Works through a tree on this machine's cores, looking for counterexamples on the way."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable

import numpy as np

from solvers.branch.boxes import Bounder
from solvers.branch.tree import Tree
from solvers.claim import Answer, Box, Budget, Claim, Progress
from solvers.graph import Array
from solvers.search import Lookout

_SUSPECTS = 16
_WATCH_SHARE = 0.03  # of the time goes to trying suspects
_GRACE = 1.0  # seconds to go on looking for a counterexample, once a proof is out of reach


class Run:
    """One claim being decided. Threads share the tree, since bounders let go of Python's lock."""

    def __init__(self, claim: Claim, bounder: Bounder, tree: Tree) -> None:
        self.claim, self.bounder, self.tree = claim, bounder, tree
        self.lookout = Lookout(claim)
        self._changed = threading.Condition()
        self._next_look = 0.0
        self._give_up_at = math.inf
        self._failure: BaseException | None = None

    @property
    def over(self) -> bool:
        if self._give_up_at == math.inf and (self.tree.given_up or self.lookout.doubtful is not None):
            self._give_up_at = time.monotonic() + _GRACE
        return self.tree.finished or self.lookout.witness is not None or time.monotonic() > self._give_up_at

    def advance(self, budget: Budget) -> None:
        """Until the run is over or the budget is spent. No batch is in flight afterwards."""
        stop = threading.Event()

        def active() -> bool:
            return not (stop.is_set() or budget.spent or self._failure or self.over)

        helpers = [threading.Thread(target=self._work, args=(active, budget.jobs)) for _ in range(budget.jobs - 1)]
        try:
            for helper in helpers:
                helper.start()
            self._work(active, budget.jobs)
        finally:
            stop.set()
            for helper in helpers:
                helper.join()
        if self._failure:
            raise self._failure

    def _work(self, active: Callable[[], bool], jobs: int) -> None:
        tree = self.tree
        try:
            while active():
                with self._changed:
                    if not tree.pending:
                        self._changed.wait(0.002)
                        continue
                    batch = tree.take(self.bounder.batch)
                outcome, suspects = tree.grow(batch, self.bounder)
                with self._changed:
                    tree.settle(batch, outcome)
                    self._changed.notify(jobs)
                if len(suspects) and (outcome.given_up or time.monotonic() > self._next_look):
                    self._look(suspects[-_SUSPECTS:])
        except BaseException as error:
            self._failure = error

    def _look(self, suspects: Array) -> None:
        start, self._next_look = time.monotonic(), math.inf
        self.lookout.examine(self.tree.frame.to_states(suspects) if self.tree.frame else suspects)
        self._next_look = start + (time.monotonic() - start) / _WATCH_SHARE

    def answer(self, budget: Budget) -> Answer:
        tree, lookout = self.tree, self.lookout
        share = tree.share(self.claim)
        if lookout.witness is not None:
            return Answer("refuted", lookout.witness, share=share, boxes=tree.boxes)
        if tree.proved:
            margin = tree.margin if math.isfinite(tree.margin) else None
            return Answer("verified", share=share, boxes=tree.boxes, margin=margin, cover=tree.cover())
        hardest = tree.stuck[0] if tree.stuck else tree.open()[::-1]
        low, high = hardest.low[:32], hardest.high[:32]
        stuck = tuple(map(Box, *(tree.frame.hull(low, high) if tree.frame else (low, high))))
        if lookout.doubtful is not None:
            stuck = (Box(lookout.doubtful, lookout.doubtful), *stuck)
        if tree.given_up or lookout.doubtful is not None:
            reason = lookout.explain(np.asarray(0.5 * stuck[0].low + 0.5 * stuck[0].high))
        else:
            reason = "interrupted" if budget.cancel.is_set() else "time ran out"
        return Answer("unknown", reason=reason, share=share, boxes=tree.boxes, stuck=stuck)


def branch_and_bound(claim: Claim, bounder: Bounder, budget: Budget) -> Answer:
    run = Run(claim, bounder, Tree.start(claim, bounder.frame))
    run.lookout.search(budget)
    while not (run.over or budget.spent):
        run.advance(budget.at_most(0.25))
        if budget.progress:
            budget.progress(Progress(run.tree.share(claim), run.tree.boxes, None))
    return run.answer(budget)
