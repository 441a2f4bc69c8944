"""Looks after a running proof: retuning, forecasting, reporting and saving."""

import math
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from solvers.branch.estimate import survey
from solvers.branch.run import Chore, Run
from solvers.branch.tree import Tree
from solvers.claim import Answer, Budget, Claim
from solvers.taylor.bounder import TaylorBounder
from solvers.taylor.checkpoint import Checkpoint
from solvers.taylor.settings import Settings
from solvers.taylor.tuning import Tuner

_FIRST_WORK = 0.01  # nominal seconds; a shorter proof keeps its first settings, and the wider margin that they give
_FEWEST_BOXES = 200
_SURVEY_BOXES = 1000  # about what the smallest survey costs
_GROWTH = 3  # of the work from one tuning to the next, which bounds what starting again can cost
_TUNING_SHARE, _SURVEY_SHARE = 0.25, 0.03
_PATIENCE = 4000  # boxes
_DEPTH = 30  # of a typical survey


class Pilot:
    """Retuning happens after counted work and never by the clock, so that the same claim takes the same boxes."""

    def __init__(
        self,
        claim: Claim,
        bounder: TaylorBounder,
        tree: Tree,
        budget: Budget,
        checkpoint: Checkpoint | None,
        may_trim: bool = False,
    ) -> None:
        """With `may_trim`, it trims even a tree that keeps its leaves, which then drops them."""
        self._may_trim = may_trim
        self.run, self._bounder, self._checkpoint = Run(claim, bounder, tree, budget), bounder, checkpoint
        self._pace_since = time.monotonic(), tree.boxes
        self._expected = math.inf  # boxes in all
        self._dropped = 0  # boxes bounded in coordinates that were given up
        self._work = max(_FIRST_WORK, _FEWEST_BOXES * bounder.work, tree.boxes * bounder.work)  # by the milestone
        self._tuning_work = self._whole_work = 0.0  # spent so far, and the last estimate for the whole proof
        self.run.milestone, self.run.at_milestone = tree.boxes + int(self._work / bounder.work), self._pass_milestone
        self.run.patience = _PATIENCE
        if budget.progress:
            self.run.chores += [Chore(self._forecast, 1.0, 0.03), Chore(self._report, 0.2, 0.05)]
        if checkpoint:
            self.run.chores.append(Chore(self.save, 2.0, 0.02))

    def answer(self) -> Answer:
        return replace(self.run.answer(), boxes=self._dropped + self.run.tree.boxes)

    def save(self) -> None:
        if self._checkpoint:
            with self.run.lock:
                self._checkpoint.save(self.run.claim, self._bounder.settings, self.run.tree)

    def _pass_milestone(self) -> None:
        run, settings = self.run, self._bounder.settings
        growth, scale = _GROWTH, max(self._whole_work, 2 * self._work)
        if (self._may_trim or run.tree.leaves is None) and not settings.trim:
            self._change(replace(settings, trim=True))
        elif self._dropped + run.tree.boxes >= _SURVEY_BOXES and self._tuning_work < _TUNING_SHARE * scale:
            self._retune(int(min(max(48, _SURVEY_SHARE * scale / (_DEPTH * self._bounder.work)), 4096)))
            growth *= _GROWTH**2 if self._bounder.settings == settings else 1  # a better choice is now less likely
        more = max((growth - 1) * self._work, _SURVEY_BOXES * self._bounder.work)
        self._work += more
        run.milestone = run.tree.boxes + int(more / self._bounder.work)

    def _retune(self, width: int) -> None:
        run = self.run
        if run.tree.given_up:
            return
        with ThreadPoolExecutor(run.budget.jobs) as threads:
            tuner = Tuner(run.claim, self._bounder, width, run.budget, threads)
            if start := tuner.start:
                # The share of the proof that is left. One that outlasts its estimate is not about to end.
                left = max(1 - run.tree.boxes / float(start.counts.sum()), 0.35)
                best = tuner.improve(start, lambda: run.active, _TUNING_SHARE * left, self._tuning_work)
                turned = best.bounder.frame is not start.bounder.frame
                if best is not start and run.active and (not turned or best.work < 0.85 * left * start.work):
                    self._change(replace(best.bounder.settings, trim=self._bounder.settings.trim))
                    start = best
                self._whole_work = start.work
        self._tuning_work += tuner.spent

    def _change(self, settings: Settings) -> None:
        run, bounder = self.run, TaylorBounder(self.run.claim, settings)
        with run.lock:
            if settings.frame is not self._bounder.frame:  # boxes in the old coordinates are of no use
                self._dropped += run.tree.boxes
                run.tree, run.milestone = Tree.start(run.claim, settings.frame, run.tree.leaves is not None), 0
            run.bounder = self._bounder = bounder
            self._pace_since, self._expected = (time.monotonic(), run.tree.boxes), math.inf

    def _forecast(self) -> None:
        run = self.run
        done, boxes = run.tree.boxes, run.open()
        width = int(min(max(64, (self._dropped + done) / 200), 4096))
        if len(boxes):
            self._expected = done + survey(run.claim, boxes, self._bounder, width, run.budget.at_most(5)).boxes

    def _report(self) -> None:
        since, before = self._pace_since
        done = self.run.tree.boxes
        known = before < done < self._expected < math.inf
        left = (self._expected - done) * (time.monotonic() - since) / (done - before) if known else None
        if report := self.run.budget.progress:
            report(self.run.progress(left))
