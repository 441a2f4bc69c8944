"""Repairing a refuted model: what it must not lose, and the rounds of training that are tried."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from certify.loop.closed import ClosedLoop
from certify.loop.controller import saturate
from certify.loop.wiring import control_law, is_derived
from certify.simulation.coverage import covered_share
from certify.simulation.trajectories import sample_starts
from certify.specification.loop import close_loop
from certify.synthesis.attempts import Attempt, Round, Stage, fitting, misses_starts, schedule_for
from certify.synthesis.layers import Network, fixed_network, kept
from certify.synthesis.learner import Learner, Student
from certify.synthesis.networks import outline_of, own_network, value_network, widths_for
from certify.synthesis.penalties import Guides
from certify.synthesis.task import Models, Task
from certify.synthesis.trials import Trial, run_trial, starts_within
from certify.systems.linear import lqr
from certify.systems.system import System
from solvers.claim import Budget
from solvers.evaluate import evaluate
from solvers.graph import Array, Graph

KEPT_VOLUME = 0.9  # of the volume before, at least
ALLOWED_COST = 1.05  # times the cost before, at most
OWN_ROUNDS, MOST_ROUNDS = 2, 8  # on the model's own weights, and in all
_POOR_FIT = 0.2  # the relative error at which a model is too small to take the shape of a V
_DOMAIN_STARTS, _REGION_STARTS, _BASIN_STARTS = 64, 16, 1024


class Repair:
    """`level` is the c2 at which the models were checked. A `frozen` controller stays as it is."""

    def __init__(self, task: Task, models: Models, level: float, frozen: bool, seed: int) -> None:
        self._task, self._models, self._level, self._frozen, self._seed = task, models, level, frozen, seed
        system, self._growth, self._imitation = task.system, 1.0 if frozen else 0.1, 5.0
        outline = outline_of(task, models.value) or outline_of(task, task.quadratic)
        assert outline is not None
        inside = starts_within(
            task, task.close(models), Graph(outline[0].input, outline[0].output - 1.0), _REGION_STARTS
        )
        self._starts, self._teacher = (
            np.vstack([_domain_starts(system), inside[:, : len(system.states)]]),
            self._law(models),
        )
        self.before = self._taught = self._run(self._teacher)
        reference = lqr(system, system.deploy.clock)
        if (
            not frozen
            and system.readings == system.states
            and (guide := system.start or (reference and reference.controller))
        ):
            guide = Graph(guide.input, saturate(system.limits, guide.output))
            runs = self._run(guide)
            lead = int(runs.settled.sum()) - int(self.before.settled.sum())
            if lead > 0 or (lead == 0 and ALLOWED_COST * runs.mean_cost(runs) < self.before.mean_cost(runs)):
                self._teacher, self._taught = guide, runs
        self.required, self.basin = 0.0, 1.0

    def require(self, certified: float, volume: float | None) -> None:
        """Settles the share of the domain that a repair must certify: `volume` if it is given."""
        runs = self._run(self._teacher, sample_starts(self._task.system, _BASIN_STARTS))
        self.basin = float(runs.settled.mean())
        self.required = KEPT_VOLUME * max(certified, min(self._claimed(), self.basin)) if volume is None else volume

    def runs(self, models: Models) -> Trial:
        return self.before if self._frozen or models is self._models else self._run(self._law(models))

    def objection(self, attempt: Attempt) -> str | None:
        """Why these models would be a false repair. The next round then gives more weight to what they lack."""
        models, share = attempt.models, attempt.claimed
        if share < self.required:
            self._growth *= 3
            return f"its region covers {share:.3%} of the domain, and {self.required:.3%} must be kept (--min-volume)"
        if missed := misses_starts(attempt):
            return missed
        runs, before = self.runs(models), self.before.mean_cost(self.before)
        lost, after = int((self.before.settled & ~runs.settled).sum()), runs.mean_cost(self.before)
        if lost or after > ALLOWED_COST * before:
            self._imitation *= 3
            if lost:
                return f"{lost} simulated starts that used to reach the ball no longer do"
            return f"its simulated cost is {after:.4g}, more than {ALLOWED_COST - 1:.0%} above the {before:.4g} before"
        return None

    def with_counterexamples(self, attempt: Attempt) -> Attempt:
        """An attempt that the search refuted, with many more counterexamples than its one witness."""
        value, level = attempt.models.value, attempt.result.levels
        span = level.c2 - evaluate(value, self._task.centre).item()
        if attempt.proved or attempt.rejected or not span > 0:
            return attempt
        task = replace(self._task, options=replace(self._task.options, c1=level.c1, c2=level.c2))
        controller = kept(attempt.models.controller)
        learner = Learner(task, Student(fixed_network(value), controller, span), self._seed)
        return replace(attempt, found=learner.counterexamples())

    def stages(self, models: Models, rounds: list[Round], budget: Budget) -> Iterator[Stage]:
        """From the models of the last of the rounds so far: first their own weights, and then a new V."""
        found = [point for one in rounds for points in one.counterexamples.values() for point in points]
        known, neurons = np.reshape(found[::-1], (-1, len(self._task.scale))), rounds[-1].neurons_added if rounds else 0
        learner = self._learner(models, None, budget) if neurons or len(rounds) <= OWN_ROUNDS else None
        for count in range(MOST_ROUNDS):
            if count == OWN_ROUNDS or learner is None:
                learner, neurons = self._learner(models, widths_for(self._task), budget), sum(widths_for(self._task))
            assert learner is not None
            learner.remember(known)
            schedule = replace(schedule_for(self._task, 960 * 2 ** min(count, 3), caution=1.0), rate=0.005)
            schedule = replace(schedule, growth=self._growth, imitation=self._imitation, weight=(20.0, 300.0))
            yield Stage(learner, schedule, neurons)
            known = known[:0]

    def _learner(self, models: Models, widths: tuple[int, ...] | None, budget: Budget) -> Learner | None:
        """Without `widths` it trains the V of the models, and is None if that cannot be done."""
        task, system, random = self._task, self._task.system, np.random.default_rng(self._seed)
        own = outline_of(task, models.value)
        relearns = (
            self._teacher is not None and self._taught is not self.before and is_derived(system, models.controller)
        )
        sound = own is not None and not relearns and np.nanquantile(evaluate(own[0], task.usual), 0.05) > 0
        outline, span = (own if sound else outline_of(task, task.quadratic)) or (None, 1.0)
        c2 = task.options.c2
        if widths is not None:
            value = value_network(task, widths, random, c2 if isinstance(c2, float) and c2 > 0 else span)
            span = c2 if isinstance(c2, float) and c2 > 0 else span
        else:
            value = own_network(models.value, task.usual, random)
            if not value.layers or (isinstance(c2, float) and not evaluate(models.value, task.centre).item() < c2):
                return None
        controller: Network | None = kept(models.controller)
        if models.controller is not None and not self._frozen:
            controller = own_network(models.controller, task.observations, random)
        trains_own = widths is None or (controller is not None and bool(controller.layers))
        guides = Guides(None if self._frozen else self._teacher, self._taught.visited, outline)
        learner = Learner(
            replace(task, rests_at_centre=not trains_own), Student(value, controller, span, guides), self._seed
        )
        if widths is not None or not sound or self._taught is not self.before:
            learner.train(replace(fitting(), imitation=1.0), budget)
        return learner if widths is not None or learner.losses.get("shape", 0.0) < _POOR_FIT else None

    def _claimed(self) -> float:
        """The share of the domain that the refuted check was about.

        A derived controller ties V's shape to the control, so no more is asked of it than the optimal quadratic covers.
        """
        task, models, system = self._task, self._models, self._task.system
        if task.options.c2 == "max":
            return 0.0
        claimed = None
        if self._level > evaluate(models.value, task.centre).item() and outline_of(task, models.value):
            claimed = covered_share(close_loop(system, models.value, models.controller), self._level)
        if self._frozen or (claimed and models.controller is not None) or not task.plain or lqr(system) is None:
            return claimed or 0.0
        reach = np.minimum(system.domain.high - task.centre, task.centre - system.domain.low)
        level = min((reach**2 / np.linalg.inv(task.form).diagonal()).min(), task.options.c2 or np.inf)
        return min(claimed or 1.0, covered_share(close_loop(system, task.quadratic, models.controller), level) or 0.0)

    def _law(self, models: Models) -> Graph | None:
        return control_law(self._task.system, models.value, models.controller) if self._task.system.inputs else None

    def _run(self, law: Graph | None, starts: Array | None = None) -> Trial:
        """Runs from given starts are confined to the domain."""
        loop = ClosedLoop(self._task.system, law)
        return run_trial(self._task, loop, self._starts if starts is None else starts, Budget(), starts is not None)


def _domain_starts(system: System) -> Array:
    """Half are moved out to the faces and corners, where a fit is loosest and a controller fails first."""
    starts, (low, high) = sample_starts(system, _DOMAIN_STARTS), (system.domain.low, system.domain.high)
    middle = (low + high) / 2
    outward = np.abs((starts[::2] - middle) / (high - middle)).max(axis=1, keepdims=True)
    starts[::2] = np.clip(middle + 1.2 * (starts[::2] - middle) / outward, low, high)
    return starts
