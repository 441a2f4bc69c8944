"""Growing a region: rounds of training, each longer than the last, and a proof of the best candidate of each."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

import numpy as np

from certify.loop.wiring import command
from certify.simulation.coverage import covered_share
from certify.synthesis.attempts import Attempt, Examiner, Stoppable, fitting, schedule_for
from certify.synthesis.controllers import control_network, linear_controller
from certify.synthesis.ellipsoids import quadratics
from certify.synthesis.layers import fixed_network, kept
from certify.synthesis.learner import Learner, Schedule, Student
from certify.synthesis.networks import own_network, value_network, widths_for
from certify.synthesis.penalties import Guides
from certify.synthesis.remote import Trainer
from certify.synthesis.task import Models, Task
from certify.verification.levels import has_many_states
from solvers.claim import Budget
from solvers.evaluate import evaluate
from solvers.graph import Graph

_FIRST_STEPS, _FEWEST_STEPS, _LONGER = 1280, 320, 4
MOST_LEARNERS = 4
OBJECTIVES = ("control", "region")  # whether a trained controller must also be cheap and gentle
COSTLY = "it costs too much more than the linear design"
_IMITATION, _CLOSER = 0.6, 4.0  # the first weight of following a design that is kept, and its factor after a miss
_GAIN_PRICE = 0.015  # the share of its region that a controller must add for each factor of e in its gain
_PROOF_SHARE = 0.2  # of all the time, is what one proof should take at most
_CHEAPER = 6  # about how many times shorter one unit of caution makes a proof
_DEARER_ON_CLOCK = 20  # about how many times longer the proof of a long round is than that of a short one
_PATIENCE, _WORTHWHILE = 4, 0.001  # so many rounds in a row that each gain less than this share end the run


@dataclass(frozen=True)
class Effort:
    seed: int = 0
    steps: int | None = None  # for each learner in all; without it, the time decides
    counterexamples: bool = True  # only a benchmark turns them off
    objective: str = "region"  # one of OBJECTIVES


@dataclass(frozen=True, eq=False)
class Recipe:
    """Makes a learner, in any process. The learner makes a controller too if the task has a design to start from."""

    task: Task
    controller: Graph | None
    seed: int = 0
    variant: int = 0
    outline: Graph | None = None  # that V is first fitted to

    def __call__(self) -> Learner:
        task, c2, random = self.task, self.task.options.c2, np.random.default_rng([self.seed, self.variant])
        value = value_network(
            task, widths_for(task, self.variant), random, c2 if isinstance(c2, float) and c2 > 0 else 1.0
        )
        controller = (
            kept(self.controller)
            if task.design is None
            else control_network(task.system, task.design, task.observations, random)
        )
        if task.design is None and self.controller is not None and not task.keeps_controller:
            controller = own_network(self.controller, task.observations, random)
        guides = Guides(outline=self.outline)
        if task.design is not None and task.design.kept:
            guides = replace(guides, teacher=command(task.system, None, linear_controller(task.system, task.design)))
        return Learner(task, Student(value, controller, guides=guides), int(random.integers(2**32)))


class Growth:
    """`improved` is told of each attempt that verifies on more of the domain than any before it."""

    def __init__(self, loop: Examiner, effort: Effort, improved: Callable[[Attempt], None] = lambda _: None) -> None:
        self._effort, self._improved, self._lock = effort, improved, threading.Lock()
        self.best: Attempt | None = None
        self.closest: Attempt | None = None  # to verifying
        self._loop = replace(loop, objection=lambda one: loop.objection(one) if self._gains(one) else "no gain")

    @property
    def share(self) -> float:
        return self.best.share if self.best else 0.0

    @property
    def _worth(self) -> float:
        return self.best.worth if self.best else -math.inf

    def _gains(self, attempt: Attempt) -> bool:
        if self.best is None or self._loop.keeps_controller or self._effort.objective == "region":
            return attempt.worth > self._worth
        return attempt.worth > self._worth + _GAIN_PRICE * self.share * math.log(attempt.gain / self.best.gain)

    def try_as_given(self, task: Task, models: Models, budget: Budget) -> None:
        """Proves models that are not trained, at about the largest level that they allow."""
        if has_many_states(self._loop.problem.loop):
            self._offer(self._loop.examine(models, budget), None)
            return
        values = evaluate(models.value, np.vstack([task.centre, task.usual]))[:, 0]
        if 0 < (span := 1.5 * (np.nanmax(values) - values[0])) < np.inf:
            learner = Learner(task, Student(fixed_network(models.value), kept(models.controller), span), seed=0)
            learner.lower_level(budget)
            schedule = replace(schedule_for(task, 0), margin=0.004 * task.jitters, gap=0.02)
            self._offer(self._loop.test(learner, schedule, budget, patient=False), None)

    def try_quadratics(self, task: Task, controller: Graph | None, budget: Budget) -> None:
        """With many states, in place of training. Another is begun only if there is time for half of it."""
        longest = 0.0
        for value in quadratics(task, controller):
            if budget.seconds_left <= longest / 2:
                return
            began = time.monotonic()
            self.try_as_given(task, Models(value, controller), budget)
            longest = max(longest, time.monotonic() - began)

    def run(self, recipes: Sequence[Recipe], budget: Budget, giving_up: float = 1.0) -> None:
        """Each learner trains and proves on its own share of the cores.

        They all stop if no region is proved after the share `giving_up` of the time.
        """
        each = Stoppable.within(budget, max(budget.jobs // len(recipes), 1))
        with ExitStack() as stack:
            trainers = [stack.enter_context(closing(Trainer(one))) if recipes[1:] else None for one in recipes]
            pool = stack.enter_context(ThreadPoolExecutor(len(recipes)))
            stack.callback(each.stop)  # or an exception would wait for the others
            timer = threading.Timer(
                min(giving_up * budget.seconds_left, 1e6), lambda: None if self.best else each.stop()
            )
            stack.callback(timer.cancel)
            timer.start()
            for future in as_completed(
                pool.submit(self._pursue, *one, each) for one in zip(recipes, trainers, strict=True)
            ):
                future.result()

    def _pursue(self, recipe: Recipe, trainer: Trainer | None, budget: Budget) -> None:
        """Rounds grow longer until one takes the time that is left. Caution keeps the proofs affordable."""
        with np.errstate(all="ignore"):
            learner = recipe()
            learner.delegate = None if trainer is None else trainer.train
            if recipe.outline is not None:
                learner.train(fitting(), budget)
        whole, allowed = budget.seconds_left, self._effort.steps or math.inf
        steps, caution, pace, proof, rate, barren = _FIRST_STEPS, 0.0, 0.0, 0.0, Schedule.rate, 0
        design = learner.task.design
        restarts, imitation = 0, _IMITATION * (design is not None and design.kept)
        while allowed > 0 and barren < _PATIENCE and self.share < 1 and not budget.spent:
            # Longer training makes a longer proof, and gains far less than a proof that is cut short would lose.
            left = budget.seconds_left
            seconds = left - min(max(5 * proof + 5000 * pace, 0.35 * left), 0.7 * left)
            if seconds < _FEWEST_STEPS * pace or left < 1.5 * proof:
                return
            if last := steps * (1 + _LONGER / 2) > min(allowed, seconds / pace if pace else math.inf):
                steps = int(min(allowed, 1e9))
            expected = _DEARER_ON_CLOCK * proof / (left - seconds) if last and learner.task.curve else 1.0
            schedule = schedule_for(learner.task, steps, caution + math.log(max(expected, 1.0), _CHEAPER))
            searching = schedule.counterexamples * self._effort.counterexamples
            schedule = replace(schedule, seconds=seconds / (1 if last else 2), rate=rate, counterexamples=searching)
            schedule = replace(schedule, imitation=imitation)
            limit = max(_PROOF_SHARE * whole, 6.0) if self.best or learner.task.decays else 3.0
            if learner.task.curve and not self._has_trained:  # or the quadratic may be all that is ever proved
                limit = max(limit, 0.4 * left)
            began, before, best = time.monotonic(), learner.steps, self._worth
            with np.errstate(all="ignore"):
                learner.train(schedule, budget)
                pace = (time.monotonic() - began) / max(learner.steps - before, 1)
                attempt = self._test(learner, schedule, budget, math.inf if last else limit)
            allowed -= min(steps, learner.steps - before)
            if attempt is not None and attempt.rejected:
                imitation *= _CLOSER
                continue
            barren = barren + 1 if self._worth <= best + _WORTHWHILE * self.share else 0
            excess = 0.0 if attempt is None else attempt.proof_seconds / max(_PROOF_SHARE * whole / 2, 2.0)
            proof = proof if attempt is None else min(attempt.proof_seconds, _PROOF_SHARE * whole)
            if excess > 1 or (attempt is not None and not attempt):
                caution += min(max(math.log(max(excess, 1.0), _CHEAPER), 0.5), 2.5)
                barren = barren if excess <= 1 else 0
            if self.best is None and not learner.task.decays and learner.steps > _FIRST_STEPS * _LONGER:
                return  # such a loop can seldom be stabilised at all
            if attempt is None and not (last or budget.spent) and self._has_collapsed(learner):
                restarts += 1
                fresh = replace(recipe, seed=recipe.seed + 1000 * restarts, outline=None)()
                fresh.steps = learner.steps
                learner.state = fresh.state
            elif last:
                rate /= 4  # whatever time remains goes to refining this candidate
            elif excess < 2:
                steps *= _LONGER

    def _test(self, learner: Learner, schedule: Schedule, budget: Budget, limit: float) -> Attempt | None:
        """None if the region is no larger than the best, and so not worth a proof."""
        attempt = None if budget.spent else self._loop.test(learner, schedule, budget.at_most(limit), patient=False)
        if attempt is not None and attempt.awaits_hold and not budget.spent:
            attempt = self._loop.examine(
                attempt.models, budget.at_most(budget.seconds_left / 2), attempt.result.levels.c2
            )
        if attempt is None or attempt.rejected:
            return attempt if attempt is not None and attempt.rejected == COSTLY else None
        self._offer(attempt, learner)
        return attempt

    def _has_collapsed(self, learner: Learner) -> bool:
        """Whether its region is far below the best, or nothing trained has gained yet. It then seldom recovers."""
        share = covered_share(self._loop.problem_for(learner.finished_models()).loop, learner.level(0.0)) or 0.0
        return share < self.share / 3 or not self._has_trained

    @property
    def _has_trained(self) -> bool:
        return any(one.verdict == "verified" and one.steps for one in self._loop.rounds)

    def _offer(self, attempt: Attempt, learner: Learner | None) -> None:
        with self._lock:
            self._loop.record(attempt, learner, learner.steps if learner else 0)
            self.closest = max(attempt, attempt if self.closest is None else self.closest, key=Attempt.merit)
            if attempt and self._gains(attempt):
                self.best = attempt
                self._improved(attempt)
