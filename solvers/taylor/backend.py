"""The engine as a back end."""

from dataclasses import replace
from pathlib import Path

from solvers.branch.tree import Tree
from solvers.claim import Answer, Budget, Claim
from solvers.taylor import cluster
from solvers.taylor.bounder import TaylorBounder, one_blas_thread
from solvers.taylor.checkpoint import Checkpoint
from solvers.taylor.pilot import Pilot
from solvers.taylor.program import TooLarge
from solvers.taylor.settings import first_settings

_MOST_VARIABLES = 32  # kernels are unrolled, and beyond this they take too long to compile
# Trimmed boxes make no subdivision. From this many variables on, trimming saves so much that a long proof's cover is
# only its coordinates and roots. The second checker then halves those itself, in up to twice as many boxes.
_TRIMMED_VARIABLES = 6
_ALONE_SECONDS = 0.02  # most proofs are over before more threads could help
_LOCAL_SECONDS = 0.5  # and these before a cluster could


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

    def suits(self, claim: Claim) -> bool:
        return claim.input.size <= _MOST_VARIABLES

    def decide(self, claim: Claim, budget: Budget) -> Answer:
        if not self.suits(claim):
            counted = f"{claim.input.size}, counting states, parameters, errors and time"
            return Answer("unknown", reason=f"it takes at most {_MOST_VARIABLES} variables, and this has {counted}")
        with one_blas_thread():
            try:
                return self._decide(claim, budget)
            except TooLarge:
                return Answer("unknown", reason="memory ran out: the network is too large for this many states")

    def _decide(self, claim: Claim, budget: Budget) -> Answer:
        whole = self._keep_cover and claim.input.size < _TRIMMED_VARIABLES
        resumed = self._checkpoint and self._checkpoint.load(claim, whole)
        first = first_settings(claim)
        settings, tree = resumed or (first, Tree.start(claim, first.frame, self._keep_cover))
        pilot = Pilot(claim, TaylorBounder(claim, settings), tree, budget, self._checkpoint, may_trim=not whole)
        run = pilot.run
        run.advance(1, _ALONE_SECONDS)
        if self._scheduler is not None and not self._scheduler_lost:
            run.advance(budget.jobs, _LOCAL_SECONDS)
            if run.active:
                self._scheduler_lost = not cluster.spread(run, self._scheduler)
        if run.active:
            run.advance(budget.jobs)
        pilot.save()
        answer = pilot.answer()
        if self._keep_cover and not whole and answer.status == "verified" and answer.cover is None:
            return replace(answer, cover=replace(run.tree, leaves=[run.tree.roots]).cover())
        return answer
