"""The cheap look at a candidate: its levels, and as many distinct counterexamples as a search finds."""

from dataclasses import dataclass, replace

import numpy as np

from certify.specification.conditions import specify
from certify.specification.levels import Levels
from certify.specification.loop import ClosedLoop
from certify.synthesis.goal import Goal, Pool
from certify.synthesis.loss import Models
from certify.verification.levels import Chooser
from certify.verification.options import Options
from solvers.claim import Budget
from solvers.evaluate import Evaluator
from solvers.graph import Array
from solvers.search import counterexamples
from solvers.witness import confirm

_EACH = 96  # counterexamples to a condition in a round
_REVISITED = 16  # earlier ones that the search starts from


@dataclass(frozen=True, eq=False)
class Survey:
    loop: ClosedLoop
    levels: Levels
    found: dict[str, Array]  # counterexamples by condition; empty unless one of the worst is confirmed
    lowest: dict[str, Array]  # where V is lowest on the boundary and outside the ball
    ceiling: float | None  # the level of the region that V claims; None if it has no bowl around the centre

    @property
    def clean(self) -> bool:
        return not any(len(points) for points in self.found.values())


def survey(goal: Goal, models: Models, pool: Pool, seed: int, budget: Budget) -> Survey:
    loop, request = goal.loop(models), goal.request
    free = Chooser(loop, Options(eps=request.eps), budget)
    given = Options(c1=request.c1, c2=None if request.c2 == "max" else request.c2, eps=request.eps)
    setting = (free if given.c1 is None and given.c2 is None else Chooser(loop, given, budget)).setting()
    levels, found = replace(setting.levels, mu=request.mu), {}
    for name, (claim,) in ((one.name, one.claims) for one in specify(replace(setting, levels=levels))):
        points = np.zeros((0, loop.x.size))
        if not budget.spent:
            earlier = pool.of(name, loop.x.size)[-_REVISITED:]
            starts = np.vstack([earlier, free.suspects.get(name, loop.equilibrium)])
            points = counterexamples(claim, _EACH, seed, 2 if name == "decrease" else 0.5, starts)
        found[name] = points if any(confirm(claim, point) for point in points[:3]) else points[:0]
    lowest = {name: point for name, point in free.suspects.items() if name != "nonempty"}
    values = Evaluator([loop.value])(np.vstack([goal.centre, *lowest.values()]))[0][:, 0]
    bowl = "boundary" in lowest and (values[1:] > values[0]).all() and levels.c2 > values[0]
    return Survey(loop, levels, found, lowest, min(levels.c2, free.setting().levels.c2) if bowl else None)
