"""The engine as a back end."""

from dataclasses import dataclass
from pathlib import Path

from solvers.branch.run import Run
from solvers.branch.tree import Tree
from solvers.claim import Answer, Budget, Claim
from solvers.taylor.bounder import TaylorBounder
from solvers.taylor.settings import default_settings


@dataclass
class Taylor:
    keep_cover: bool = False
    checkpoint: Path | None = None
    scheduler: str | None = None
    problem: str = ""

    name = "taylor"
    rigorous = True

    def decide(self, claim: Claim, budget: Budget) -> Answer:
        run = Run(
            claim, TaylorBounder(claim, default_settings(claim.input.size)), Tree.start(claim, None, self.keep_cover)
        )
        run.advance(budget.at_most(0.05))
        effort = 1
        while not (run.over or budget.spent):
            run.lookout.search(budget, effort)
            run.advance(budget.at_most(0.3 * effort))
            effort = min(effort * 2, 16)
        return run.answer(budget)
