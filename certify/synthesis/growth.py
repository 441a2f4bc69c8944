"""Growing a region: rounds of training, each longer than the last, and a proof of the best candidate of each."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from certify.simulation.coverage import covered_share
from certify.specification.loop import close_loop
from certify.synthesis.learner import Learner, Schedule, Student
from certify.synthesis.loop import Attempt, Loop, schedule_for
from certify.synthesis.networks import WIDTHS, Network, control_network, value_network
from certify.synthesis.penalties import Guides
from certify.synthesis.task import Models, Task
from solvers.claim import Budget
from solvers.graph import Graph

_FIRST_STEPS, _LONGER = 1280, 4
MOST_LEARNERS = 4
_PROOF_SHARE = 0.2  # of all the time, is what the last proof should take at most
_WORTHWHILE = 1.001  # times the share before. A long round that gains less ends the run.


@dataclass(frozen=True)
class Effort:
    seed: int = 0
    steps: int | None = None  # for each learner in all; without it, the time decides
    counterexamples: bool = True  # only a benchmark turns them off


def new_learner(
    task: Task, controller: Network | None, seed: int, variant: int = 0, outline: Graph | None = None
) -> Learner:
    """It makes a controller too if the task has a gain for one to start from. V is first fitted to any `outline`."""
    random, c2 = np.random.default_rng([seed, variant]), task.options.c2
    widths = WIDTHS[variant % len(WIDTHS)]
    value = value_network(task, widths, random, c2 if isinstance(c2, float) and c2 > 0 else 1.0)
    control = controller if task.gain is None else control_network(task, random)
    return Learner(task, Student(value, control, guides=Guides(outline=outline)), int(random.integers(2**32)))


@dataclass(eq=False)
class _Entrant:
    learner: Learner
    schedule: Schedule
    caution: float = 0.0
    share: float = 0.0  # of the domain, by the search alone
    proof_seconds: float = 0.0


class Growth:
    """`improved` is told of each attempt that verifies on more of the domain than any before it."""

    def __init__(
        self,
        loop: Loop,
        effort: Effort,
        improved: Callable[[Attempt], None] = lambda _: None,
        best: Attempt | None = None,
    ) -> None:
        self._loop, self._effort, self._improved, self.best = loop, effort, improved, best
        self.last: Attempt | None = None

    @property
    def share(self) -> float:
        return self.best.share if self.best else 0.0

    def offer(self, attempt: Attempt, learner: Learner | None = None) -> None:
        self._loop.record(attempt, learner, learner.steps if learner else 0)
        self.last = attempt
        if attempt and (self.best is None or attempt.share > self.share):
            self.best = attempt
            self._improved(attempt)

    def offer_fixed(self, models: Models, budget: Budget) -> None:
        """Offers models as they are, at the largest level that verifies."""
        if not budget.spent:
            self.offer(self._loop.examine(models, budget))

    def run(self, learners: Sequence[Learner], budget: Budget) -> None:
        """Each learner trains on a core of its own, and all the cores prove."""
        whole, steps, pace = budget.seconds_left, _FIRST_STEPS, 0.0
        entrants = [_Entrant(learner, schedule_for(learner.task, steps)) for learner in learners]
        allowed, last = self._effort.steps or math.inf, False
        with ThreadPoolExecutor(len(entrants)) as pool:
            while not last and not budget.spent and self.share < 1:
                proof = min(max(one.proof_seconds for one in entrants), _PROOF_SHARE * whole)
                seconds = 0.94 * budget.seconds_left - 2.2 * proof - 3000 * pace
                if pace and seconds < steps * pace / _LONGER:
                    seconds = budget.seconds_left / 3
                if last := steps * (1 + _LONGER) > min(allowed, seconds / pace if pace else math.inf):
                    steps = int(min(allowed, 1e9))
                began, before, share = time.monotonic(), learners[0].steps, self.share
                for one in entrants:
                    one.schedule = self._schedule(one, steps, seconds if last else seconds / 3)
                list(pool.map(lambda one: self._train(one, budget), entrants))
                pace = (time.monotonic() - began) / max(learners[0].steps - before, 1)
                self._prove(entrants, budget if last else budget.at_most(_PROOF_SHARE * whole / 3), whole, last)
                if last and self.share <= share and budget.seconds_left > 2000 * pace + 0.05 * whole:
                    last, steps = steps >= allowed, steps  # the time that is left may do for a more cautious candidate
                elif steps > 50_000 and 0 < self.share < _WORTHWHILE * share and self.last:
                    break
                allowed, steps = allowed - steps, steps * _LONGER

    def _schedule(self, entrant: _Entrant, steps: int, seconds: float) -> Schedule:
        schedule = replace(schedule_for(entrant.learner.task, steps, entrant.caution), seconds=seconds)
        return schedule if self._effort.counterexamples else replace(schedule, counterexamples=0.0)

    def _train(self, entrant: _Entrant, budget: Budget) -> None:
        learner = entrant.learner
        self._loop.train(learner, entrant.schedule, budget)
        if not budget.spent:
            models = learner.finished_models()
            loop = close_loop(learner.task.system, models.value, models.controller)
            entrant.share = covered_share(loop, learner.safe_level(entrant.schedule)) or 0.0

    def _prove(self, entrants: list[_Entrant], budget: Budget, whole: float, last: bool) -> None:
        for entrant in sorted(entrants, key=lambda one: -one.share):
            if budget.spent or entrant.share <= self.share:
                return
            attempt = self._loop.test(entrant.learner, entrant.schedule, budget, patient=False)
            self.offer(attempt, entrant.learner)
            excess = attempt.proof_seconds / (_PROOF_SHARE * whole / 2)
            stuck = attempt.result.verdict == "unknown"
            more = max(math.log(max(excess, 1.0), 5), 0.5 * stuck)
            for one in entrants:
                one.caution, one.proof_seconds = one.caution + min(more, 2.0), attempt.proof_seconds
