"""The loop: search, prove when the search finds nothing, train on what failed, and again."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from certify.simulation.coverage import covered_share
from certify.synthesis.goal import Pool, Tactics, law_of
from certify.synthesis.loss import Models
from certify.synthesis.plan import Plan
from certify.synthesis.survey import Survey, survey
from certify.synthesis.trainer import LOOSE, Trained, Trainer, widen
from certify.verification.outcome import Verification
from solvers.claim import Budget, Status

_STALL = 3  # failed rounds before V is widened
_AMBITION = 48  # neurons that are added, at most, to a repair that only lacks polish
_FIRST_ADDED, MOST_ADDED = 16, 112
_MOST_PRESSURE = 30.0


@dataclass(frozen=True)
class Round:
    """One candidate: the training that made it, and how it fared. Round 0 is the model as it came."""

    number: int
    verdict: Status
    proved: bool  # whether a full proof was tried, as opposed to the search alone
    counterexamples: dict[str, list[list[float]]]  # by condition; where it is unknown, where the proof was stuck
    losses: dict[str, float]
    steps: int  # of the optimiser
    neurons_added: int  # so far
    rejected: str | None  # why a candidate with no counterexample is still no repair
    seconds: float  # since the repair began


@dataclass
class Progress:
    """All that a later run needs in order to go on."""

    models: Models
    tactics: Tactics
    best: Models
    score: float = math.inf  # of the best; lower is better
    pool: Pool = field(default_factory=Pool)
    rounds: list[Round] = field(default_factory=list)


class Prover(Protocol):
    def __call__(self, models: Models, budget: Budget) -> Verification: ...


class Loop:
    """`after_round` is told of each round, once `progress` is up to date."""

    def __init__(self, plan: Plan, original: Models, prove: Prover, after_round: Callable[[Round], None]) -> None:
        self._goal, self._baseline, self._prove, self._after_round = plan.goal, plan.baseline, prove, after_round
        self._trainer = Trainer(plan.goal, original)

    def run(self, progress: Progress, budget: Budget, patience: int) -> Verification | None:
        """The result that verifies, or None once the budget ends or `patience` rounds in a row bring nothing better."""
        began = time.monotonic() - (progress.rounds[-1].seconds if progress.rounds else 0.0)
        goal, idle = self._goal, 0
        seen = self._survey(progress, budget)
        trained = None if progress.rounds else Trained(progress.models, {}, 0)
        while not budget.spent and (trained is not None or idle < patience):
            if trained is None:
                self._adapt(progress)
                seed = self._seed(progress)
                with np.errstate(all="ignore"), threadpool_limits(1):  # the matrices are too small to share out
                    trained = self._trainer.train(progress.models, seen, progress.tactics, progress.pool, seed, budget)
                progress.models = trained.models
                seen = self._survey(progress, budget)
                if budget.spent:
                    break
            rejected = self._objection(progress, seen) if seen.clean else None
            worth_proving = (seen.clean and not rejected) or (goal.request.c2 == "max" and seen.ceiling is not None)
            result = self._prove(progress.models, budget.at_most(budget.seconds_left / 2)) if worth_proving else None
            if result:
                rejected = self._objection(progress, seen, result)
            record = _record(progress, trained, seen, result)
            record = replace(record, rejected=rejected, seconds=time.monotonic() - began)
            idle = 0 if _remember(progress, record, seen) else idle + 1
            self._after_round(record)
            if result and not rejected:
                return result
            trained = None
        return None

    def _seed(self, progress: Progress) -> int:
        return 1000 * self._goal.seed + len(progress.rounds)

    def _survey(self, progress: Progress, budget: Budget) -> Survey:
        return survey(self._goal, progress.models, progress.pool, self._seed(progress), budget)

    def _objection(self, progress: Progress, seen: Survey, result: Verification | None = None) -> str | None:
        """Why this candidate would be a false repair. The control is judged before the proof, which costs more."""
        if self._baseline is None:
            return None
        volume = covered_share(seen.loop, seen.levels.c2) if result is None else result.coverage
        if objection := self._baseline.shrunk(volume or 0.0):
            return objection
        if self._goal.frozen or (result is not None and seen.clean):
            return None
        drive, tactics = self._baseline.course.drive(law_of(self._goal.system, progress.models)), progress.tactics
        objection = self._baseline.worsened(drive)
        if not objection and tactics.evaluates and tactics.added < _AMBITION and progress.rounds:
            objection = self._baseline.mediocre(drive)
        if objection:
            tactics.grip = min(2 * tactics.grip, _MOST_PRESSURE)
            tactics.cramped = tactics.evaluates
        return objection

    def _adapt(self, progress: Progress) -> None:
        tactics, last = progress.tactics, progress.rounds[-1]
        if last.verdict == "unknown" and last.proved:
            tactics.margin = min(1.6 * tactics.margin, 0.7)
        if last.number:
            tactics.pressure = min(1.4 * tactics.pressure, _MOST_PRESSURE)
        if last.number and self._goal.frozen and not tactics.fresh:
            tactics.evaluates = False  # any V will do for a fixed controller, and its cost to go may be hard to fit
        if tactics.added and not self._goal.wide_basin and last.losses.get("residual", 0.0) > LOOSE:
            tactics.evaluates = False  # the cost to go is unbounded towards the edge of the basin, and fits no network
        tried = sum(one.neurons_added == tactics.added for one in progress.rounds[1:])
        loose = tactics.cramped or (not tactics.added and last.losses.get("residual", 0.0) > LOOSE)
        tactics.cramped = False
        stalled = tried >= _STALL or loose or not self._trainer.can_train(progress.models)
        if stalled and tactics.added < MOST_ADDED:
            neurons = _FIRST_ADDED + tactics.added
            value = widen(self._goal, progress.models.value, neurons, self._seed(progress))
            progress.models = replace(progress.models, value=value)
            # Small changes to this V have not been enough, and a cost to go is within reach.
            exhausted = tactics.added > _FIRST_ADDED and self._goal.wide_basin and not tactics.evaluates
            tactics.reshape |= (loose or exhausted) and not self._goal.frozen
            tactics.added += neurons


def _record(progress: Progress, trained: Trained, seen: Survey, result: Verification | None) -> Round:
    points: dict[str, list[list[float]]] = {
        name: [] if result else found.tolist() for name, found in seen.found.items()
    }
    for name, condition in result.findings.items() if result is not None else ():
        points[name] += [] if condition.witness is None else [condition.witness.tolist()]
        points[name] += [(box.low / 2 + box.high / 2).tolist() for box in condition.stuck]
    verdict = result.verdict if result is not None else "unknown" if seen.clean else "refuted"
    added = progress.tactics.added
    return Round(
        len(progress.rounds), verdict, result is not None, points, trained.losses, trained.steps, added, None, 0.0
    )


def _remember(progress: Progress, record: Round, seen: Survey) -> bool:
    """Adds the round to the progress, and says whether its candidate is the best so far."""
    progress.rounds.append(record)
    for name, points in record.counterexamples.items():
        if points:
            # The search missed what only a proof found, so such a point has no neighbours to speak for it.
            progress.pool.add(name, np.repeat(points, 8 if record.proved and len(points) == 1 else 1, axis=0))
    score = sum(map(len, seen.found.values())) + 1000.0 * (seen.ceiling is None)
    score += 0.5 * bool(record.rejected) + 0.25 * (record.verdict == "refuted")
    improved = score < progress.score
    if score <= progress.score:
        progress.best, progress.score = progress.models, score
    return improved
