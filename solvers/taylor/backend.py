"""The engine as a back end."""

import math
import time
from dataclasses import replace
from pathlib import Path

from solvers.branch.estimate import survey
from solvers.branch.run import Chore, Run
from solvers.branch.tree import Tree
from solvers.claim import Answer, Budget, Claim
from solvers.taylor import cluster
from solvers.taylor.bounder import TaylorBounder, one_blas_thread
from solvers.taylor.checkpoint import Checkpoint
from solvers.taylor.program import TooLarge
from solvers.taylor.settings import first_settings
from solvers.taylor.tuning import Tuner

_MOST_STATES = 32  # kernels are unrolled, and beyond this they take too long to compile
_ALONE_SECONDS = 0.02  # most proofs are over before more threads could help
_LOCAL_SECONDS = 0.5  # and these before a cluster could
_SURVEY_BOXES = 1000  # about what the smallest survey costs
_TUNING_SHARE = 0.2


class Taylor:
    name = "taylor"
    rigorous = True

    def __init__(
        self, keep_cover: bool = False, checkpoint: Path | None = None, scheduler: str | None = None, problem: str = ""
    ) -> None:
        """`problem` names what a checkpoint is for."""
        self._keep_cover, self._scheduler = keep_cover, scheduler
        if scheduler is not None:
            cluster.connect(scheduler).close()
        self._checkpoint = None if checkpoint is None else Checkpoint(Path(checkpoint), problem)
        self._scheduler_lost = False

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the user should know so far about the checkpoint and the cluster."""
        lost = (f"--scheduler {self._scheduler}: the scheduler went away, so this machine did the rest.",)
        return (self._checkpoint.warnings if self._checkpoint else ()) + (lost if self._scheduler_lost else ())

    def decide(self, claim: Claim, budget: Budget) -> Answer:
        if claim.input.size > _MOST_STATES:
            return Answer("unknown", reason=f"it takes at most {_MOST_STATES} states, and this has {claim.input.size}")
        with one_blas_thread():
            try:
                return self._decide(claim, budget)
            except TooLarge:
                return Answer("unknown", reason="memory ran out: the network is too large for this many states")

    def _decide(self, claim: Claim, budget: Budget) -> Answer:
        resumed = self._checkpoint and self._checkpoint.load(claim, self._keep_cover)
        settings, tree = resumed or (first_settings(claim), Tree.start(claim, None, self._keep_cover))
        pilot = _Pilot(claim, TaylorBounder(claim, settings), tree, budget, self._checkpoint)
        run = pilot.run
        run.advance(1, _ALONE_SECONDS)
        if self._scheduler is not None and not self._scheduler_lost:
            run.advance(budget.jobs, _LOCAL_SECONDS)
            if run.active:
                self._scheduler_lost = not cluster.spread(run, self._scheduler)
        if run.active:
            run.advance(budget.jobs)
        pilot.save()
        return pilot.answer()


class _Pilot:
    """A run's chores: retuning, forecasting, reporting and saving."""

    def __init__(
        self, claim: Claim, bounder: TaylorBounder, tree: Tree, budget: Budget, checkpoint: Checkpoint | None
    ) -> None:
        self.run, self._bounder, self._checkpoint = Run(claim, bounder, tree, budget), bounder, checkpoint
        self._began = time.monotonic()
        self._pace_since = self._began, tree.boxes
        self._expected = math.inf  # boxes in all
        self._dropped = 0  # boxes bounded in coordinates that were given up
        # Retuning may start the proof again. The growing waits bound what that can cost.
        self.run.chores.append(Chore(self._retune, 0.15, 0.1, growth=4))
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

    @property
    def _width(self) -> int:
        """Surveys grow with the run, so that each takes a small part of it."""
        return int(min(max(64, (self._dropped + self.run.tree.boxes) / 200), 4096))

    def _retune(self) -> None:
        run, budget = self.run, self.run.budget
        if run.tree.given_up or self._dropped + run.tree.boxes < _SURVEY_BOXES:
            return
        tuner = Tuner(run.claim, self._bounder, self._width, budget, patience=2 + time.monotonic() - self._began)
        if tuner.start is None or not run.active:
            return
        left = max(1 - run.tree.boxes / float(tuner.start.counts.sum()), 0.0)  # as a share of the whole proof
        if left < 0.7:  # a restart would throw much away, so look at what is really open
            self._forecast()
            left = min(1 - run.tree.boxes / max(self._expected, 1), 1.0)
        best = tuner.improve(tuner.start, lambda: run.active, _TUNING_SHARE * left / budget.jobs)
        turned = best.bounder.frame is not self._bounder.frame
        with run.lock:
            if not run.active or best is tuner.start or (turned and best.seconds > 0.8 * left * tuner.start.seconds):
                return
            if turned:  # boxes in the old coordinates are of no use
                self._dropped += run.tree.boxes
                run.tree = Tree.start(run.claim, best.bounder.frame, run.tree.leaves is not None)
            run.bounder = self._bounder = best.bounder
            self._pace_since, self._expected = (time.monotonic(), run.tree.boxes), math.inf

    def _forecast(self) -> None:
        run = self.run
        done, boxes = run.tree.boxes, run.open()
        if len(boxes):
            self._expected = done + survey(run.claim, boxes, self._bounder, self._width, run.budget.at_most(5)).boxes

    def _report(self) -> None:
        since, before = self._pace_since
        done = self.run.tree.boxes
        known = before < done < self._expected < math.inf
        left = (self._expected - done) * (time.monotonic() - since) / (done - before) if known else None
        if report := self.run.budget.progress:
            report(self.run.progress(left))
