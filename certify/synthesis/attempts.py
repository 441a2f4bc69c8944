"""The counterexample loop: train, search, prove, and learn from what failed."""

import math
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

import adapters
from certify.simulation.coverage import covered_share
from certify.specification.loop import close_loop
from certify.specification.problem import Problem, load_controller, load_value
from certify.specification.starts import StartInRegion
from certify.synthesis.learner import Learner, Schedule
from certify.synthesis.task import Models, Task
from certify.verification.decision import Decision
from certify.verification.options import Options
from certify.verification.outcome import Verification
from certify.verification.prover import decide, make_chain
from certify.verification.rulings import Judge, Watcher
from solvers.claim import Budget, Progress, Status
from solvers.evaluate import evaluate
from solvers.graph import Array, Graph
from solvers.linearise import jacobian_at
from solvers.search import counterexamples

_POLISH_STEPS, _POLISHES = 320, 4
_RETREATS = (0.01, 0.04)  # in height, from the edge of a region where the errors of a hold leave a proof no room
_INNER_SHARE = 0.4
_START_FIRST = 100.0  # a hundredth of [start] is worth the whole domain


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
    seconds: float  # since the run began


@dataclass(frozen=True, eq=False)
class Attempt:
    models: Models
    result: Verification
    proved: bool = True
    found: dict[str, Array] = field(default_factory=dict)  # counterexamples beside those of the result
    rejected: str | None = None
    proof_seconds: float = 0.0  # that the proof took, or else is expected to take in all

    @property
    def points(self) -> dict[str, Array]:
        """By condition: the counterexamples, and the middles of the boxes in which the proof was stuck."""
        points, size = {}, self.result.problem.loop.x.size
        for name, finding in self.result.findings.items():
            stuck = [box.low / 2 + box.high / 2 for box in finding.stuck]
            own = stuck if finding.state is None else [finding.state]
            points[name] = np.reshape([*own, *self.found.get(name, ())], (-1, size))
        return points

    @property
    def share(self) -> float:
        """Of the domain, in the region; zero unless that is proved."""
        return self.result.share or 0.0

    @cached_property
    def claimed(self) -> float:
        """The same, proved or not."""
        return covered_share(self.result.problem.loop, self.result.levels.c2) or 0.0

    @cached_property
    def starts_held(self) -> float:
        """The share of [start] that the region seems to hold. It is one only if a search finds no start outside."""
        loop, level = self.result.problem.loop, self.result.levels.c2
        if loop.system.starts is None or not len(counterexamples(StartInRegion(self.result.setting).claims[0], 1)):
            return 1.0
        return min(covered_share(loop, level, loop.system.starts) or 0.0, 0.99)

    @property
    def worth(self) -> float:
        """Holding [start] comes first, and then the volume."""
        return self.claimed + _START_FIRST * (self.starts_held - 1)

    @cached_property
    def gain(self) -> float:
        """How far the command moves across the domain, at its slope near rest."""
        loop = self.result.problem.loop.closed
        if (acting := loop.ideal.sample.command) is None:
            return 1.0
        slopes = jacobian_at(Graph(loop.state.input, acting), loop.equilibrium, 0.01 * loop.scale) * loop.scale
        return float(np.linalg.norm(np.nan_to_num(slopes))) or 1.0

    @property
    def awaits_hold(self) -> bool:
        """Whether time ran out on the bound of a hold. Every V needs that proof, so no training shortens it."""
        finding = self.result.findings.get("enclosure")
        return bool(self.result.setting.clocked and finding and finding.ruling.answer.reason == "time ran out")

    @property
    def lowest_stuck(self) -> float | None:
        """The least V at which the proof of a loop on a clock was left no room, if nothing else is wrong."""
        points = np.vstack(list(self.points.values()))
        if self.result.seems_false or not (self.result.setting.clocked and len(points)):
            return None
        return float(evaluate(self.result.problem.value.graph, points).min())

    def merit(self) -> tuple[bool, bool, float]:
        """Of two attempts that fail, the better has fewer counterexamples, or with none the larger region."""
        if self.result.seems_false:
            return False, False, -sum(map(len, self.points.values()))
        return bool(self), True, self.worth

    def __bool__(self) -> bool:
        return self.result.conditions_hold and self.rejected is None


@dataclass(frozen=True, eq=False)
class Stage:
    """The training for one round."""

    learner: Learner
    schedule: Schedule
    neurons: int = 0  # of a V that certify made


Objection = Callable[[Attempt], str | None]  # why it will not do, even if its region is proved


@dataclass(eq=False)
class Examiner:
    """`problem` gives the system and any controller that stays as it is. `rounds` records each attempt."""

    problem: Problem
    options: Options
    keeps_controller: bool
    watch: Watcher | None = None
    objection: Objection = lambda _: None
    rounds: list[Round] = field(default_factory=list)
    began: float = field(default_factory=time.monotonic)

    def problem_for(self, models: Models) -> Problem:
        """New models are proved as their files will read back."""
        system, controller = self.problem.system, self.problem.controller
        value = replace(load_value(adapters.to_onnx(models.value), system), name="the V found")
        if models.controller is not None and not self.keeps_controller:
            controller = replace(load_controller(adapters.to_onnx(models.controller), system), name="its controller")
        policy = controller.graph if controller else None
        return Problem(system, value, controller, close_loop(system, value.graph, policy))

    def search(self, models: Models, budget: Budget, c2: float | None = None) -> Verification:
        """Chooses the levels and looks for a counterexample. What it does not refute is unknown."""
        problem, options = self.problem_for(models), self._at(c2)
        return Decision(problem, options, Judge(make_chain(problem, options), None), budget).run(
            prove=False, confirm=False
        )

    def examine(self, models: Models, budget: Budget, c2: float | None = None, patient: bool = True) -> Attempt:
        """Searches, and proves if that finds nothing and there is no objection."""
        if (self.options.c2 == "max" and c2 is None) or self.options.seeks_ball:  # the proof settles the levels
            attempt = self.prove(models, budget, c2, patient)
            return replace(attempt, rejected=self.objection(attempt)) if attempt else attempt
        seen = self.search(models, budget, c2)
        if seen.seems_false or math.isnan(seen.levels.c2):
            return Attempt(models, seen, proved=False)
        if rejected := self.objection(Attempt(models, seen, proved=False)):
            return Attempt(models, seen, proved=False, rejected=rejected)
        attempt = self._with_room(models, budget, c2, patient, seen)
        lowered = attempt and attempt.result.levels.c2 < seen.levels.c2
        return replace(attempt, rejected=self.objection(attempt)) if lowered else attempt

    def _with_room(
        self, models: Models, budget: Budget, c2: float | None, patient: bool, seen: Verification
    ) -> Attempt:
        """The highest c1 touches the ball for every value of the constants, so a lower one is proved far sooner."""
        if self.problem.system.constants and self.options.c1 is None and seen.levels.c1 > 0:
            lower = replace(self, options=replace(self.options, c1=float(f"{_INNER_SHARE * seen.levels.c1:.2g}")))
            attempt = lower.prove(models, budget, c2, patient)
            if not attempt.result.seems_false:
                return replace(attempt, result=replace(attempt.result, options=self.options))
        return self.prove(models, budget, c2, patient)

    def prove(self, models: Models, budget: Budget, c2: float | None = None, patient: bool = True) -> Attempt:
        """`c2` stands for `max`. Unless `patient`, it gives up a proof that is expected to far outlast the budget."""
        forecast = _Forecast(budget, self.watch, patient)
        result = decide(self.problem_for(models), self._at(c2), forecast.budget, forecast.watch)
        seconds = result.seconds if result.conditions_hold else max(result.seconds, forecast.seconds)
        if "enclosure" in result.findings and result.findings["enclosure"].status == "verified":
            seconds -= result.findings["enclosure"].seconds  # that proof serves the next V too
        return Attempt(models, replace(result, options=self.options), proof_seconds=seconds)

    def _at(self, c2: float | None) -> Options:
        return self.options if c2 is None else replace(self.options, c2=c2)

    def insist(
        self, best: Attempt, stages: Iterable[Stage], budget: Budget, after: Callable[[Attempt], None] = lambda _: None
    ) -> Attempt:
        """The first attempt that verifies with no objection, or else the one that came closest."""
        widening = 1.0
        for stage in stages:
            learner, before, schedule = stage.learner, stage.learner.steps, stage.schedule
            schedule = replace(schedule, margin=schedule.margin * widening, gap=schedule.gap * widening)
            schedule = replace(schedule, seconds=budget.seconds_left / 3 + 1e-3)
            learner.train(schedule, budget)
            if budget.spent:
                break
            attempt = self.test(learner, schedule, budget.at_most(budget.seconds_left / 2))
            self.record(attempt, learner, learner.steps - before, stage.neurons)
            after(attempt)
            best = max(attempt, best, key=Attempt.merit)
            if best or budget.spent:
                break
            if attempt.proved and attempt.result.verdict == "unknown":
                widening = min(2 * widening, 8.0)
        return best

    def test(self, learner: Learner, schedule: Schedule, budget: Budget, patient: bool = True) -> Attempt:
        """Examines the learner's models. It learns the counterexamples that turn up, and tries again a few times."""
        room = schedule.gap * learner.task.breadth / 20  # in height, for the proof
        for turn in range(1, _POLISHES + 2):
            height = _polished(learner, schedule, budget) if self.options.c2 == "max" else 0.0
            level = learner.level(height - room) if self.options.c2 == "max" else None
            attempt = self.examine(learner.finished_models(), budget, level, patient)
            for lower in _RETREATS if level is not None else ():
                if budget.spent or (stuck := attempt.lowest_stuck) is None or stuck < learner.level(height - lower):
                    break
                attempt = self.examine(attempt.models, budget, learner.level(height - room - lower), patient)
            learner.remember(np.vstack(list(attempt.points.values())))
            if not attempt.result.seems_false or budget.spent or turn > _POLISHES:
                break
            if level is None and any(map(len, (found := learner.counterexamples()).values())) and turn > 1:
                return replace(attempt, found=found)
            if schedule.steps:
                learner.train(polishing(schedule, turn), budget)
            room *= 2
        return attempt

    def record(self, attempt: Attempt, learner: Learner | None = None, steps: int = 0, neurons: int = 0) -> Round:
        points = {name: one.tolist() for name, one in attempt.points.items()}
        losses, seconds = learner.losses if learner else {}, time.monotonic() - self.began
        verdict: Status = "verified" if attempt.result.conditions_hold else attempt.result.verdict
        outcome = (verdict, attempt.proved, points, losses, steps, neurons, attempt.rejected, seconds)
        self.rounds.append(Round(len(self.rounds), *outcome))
        return self.rounds[-1]


def misses_starts(attempt: Attempt) -> str | None:
    return None if attempt.starts_held == 1 else f"its region holds about {attempt.starts_held:.0%} of [start]"


def schedule_for(task: Task, steps: int, caution: float = 0.0) -> Schedule:
    """Wider margins and smaller weights cost volume, and make the proof shorter. `caution` asks for more of them."""
    more = max(task.breadth - 2, 0) / 2 + caution + task.jitters
    margin = min(0.006 * 4**more, 0.05 * 1.4 ** (more - 2), 0.2)
    return Schedule(steps, margin=margin, gap=margin / 2, decay=min(0.001 * (3**more - 1), 0.4))


def fitting(steps: int = 640) -> Schedule:
    """Matches V to the outline, with no regard for the conditions."""
    return Schedule(steps, weight=(1e-9, 1e-9), growth=0.0, fitting=1.0, counterexamples=0.0)


def polishing(schedule: Schedule, turn: int) -> Schedule:
    weight, sharpness = schedule.weight[1] * 2**turn, schedule.sharpness[1]
    gentle = replace(schedule, rate=schedule.rate / 12, weight=(weight, weight), sharpness=(sharpness, sharpness))
    return replace(gentle, steps=_POLISH_STEPS)


def _polished(learner: Learner, schedule: Schedule, budget: Budget) -> float:
    """Trains gently while the search finds counterexamples well inside the region. Returns the height that is safe."""
    brief, turns = (
        budget.at_most(budget.seconds_left / 4),
        2 * _POLISHES * bool(schedule.steps * schedule.counterexamples),
    )
    for turn in range(1, turns + 2):
        height = learner.safe_height(budget, schedule.margin / 4)
        if height > (-0.01 if turn <= _POLISHES else -0.1) or turn > turns or brief.spent:
            break
        learner.train(polishing(schedule, min(turn, 3)), budget)
    return height


class _Forecast:
    """Follows a proof's progress, to learn how long it takes in all."""

    def __init__(self, budget: Budget, watch: Watcher | None, patient: bool) -> None:
        self._watch, self._patient, self._began, self._allowed = watch, patient, time.monotonic(), budget.seconds_left
        self.budget, self.seconds = Stoppable.within(budget, budget.jobs), 0.0

    def watch(self, name: str, progress: Progress) -> None:
        if self._watch is not None:
            self._watch(name, progress)
        if progress.seconds_left is not None and math.isfinite(progress.seconds_left):
            spent = time.monotonic() - self._began
            self.seconds = spent + progress.seconds_left
            if not self._patient and spent > self._allowed / 4 and self.seconds > 3 * self._allowed:
                self.budget.stop()


@dataclass(frozen=True)
class Stoppable(Budget):
    """A budget that can be ended early without cancelling the run that it is a part of."""

    stops: tuple[threading.Event, ...] = ()

    @staticmethod
    def within(budget: Budget, jobs: int) -> "Stoppable":
        inherited = budget.stops if isinstance(budget, Stoppable) else ()
        return Stoppable(budget.deadline, jobs, budget.cancel, None, (*inherited, threading.Event()))

    def stop(self) -> None:
        self.stops[-1].set()

    @property
    def seconds_left(self) -> float:
        return 0.0 if any(stop.is_set() for stop in self.stops) else super().seconds_left
