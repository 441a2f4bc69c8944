"""The search of `retrain`: check, repair, and write only what verifies under the name that was asked for."""

import hashlib
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from certify.loop.wiring import is_derived
from certify.simulation.coverage import covered_share
from certify.simulation.resting import controller_fault, locate_rest, plant_fault
from certify.specification.problem import Problem
from certify.support.arguments import finite, require_whole
from certify.support.outputs import require_file, require_writable
from certify.support.textfile import percent
from certify.synthesis.attempts import Attempt, Examiner, Round
from certify.synthesis.files import Files
from certify.synthesis.narrowing import narrow_gap
from certify.synthesis.repair import Repair
from certify.synthesis.resuming import Saved, load_state, save_state
from certify.synthesis.task import Models, Task, task_for_controller, task_for_design
from certify.verification.ball import ball
from certify.verification.options import Options
from certify.verification.outcome import Verification
from certify.verification.prover import complete, make_chain
from certify.verification.rulings import GRACE_SECONDS, Watcher
from certify.verification.subject import problem_for, require_safe_rest
from solvers.claim import Budget, Status
from solvers.errors import InputError
from solvers.taylor.bounder import one_blas_thread

_BEFORE_SHARE = 0.2  # of the time, at most, goes to finding the volume that the model certifies as it is
_GAP_MISSED = (
    "The region is proved, but not the gap. Ask for a larger --gap or a lower --c2, or start from a larger model of "
    "`certify train`."
)


@dataclass(frozen=True)
class Job:
    files: Files
    options: Options
    freeze_controller: bool = False
    resume: bool = False
    seed: int = 0
    min_volume: float | None = None

    @property
    def state(self) -> Path:
        return self.files.value.with_name(f"{self.files.value.stem}.resume.json")


@dataclass(frozen=True)
class Standing:
    volume: float  # the share of the domain that is certified
    cost: float  # the mean over the simulated starts that the original controller brings to the ball; if none, over all
    settled: int  # starts that reach the ball
    starts: int


@dataclass(frozen=True, eq=False)
class RepairOutcome:
    """Its fields are those of the public `Retrained`."""

    verdict: Status
    reason: str
    out: Path
    controller_out: Path | None
    check: Verification
    before: Standing
    after: Standing
    required_volume: float
    rounds: tuple[Round, ...]
    seconds: float


def _require_sensible(job: Job, problem: Problem, json: str | None) -> None:
    """Refuses flags that contradict each other, and any output that would replace an input."""
    require_whole(0, seed=job.seed)
    if job.min_volume is not None and not 0 <= finite("min-volume", job.min_volume) < 1:
        raise InputError(f"--min-volume is {job.min_volume}. Give a share of the domain, from 0 to below 1.")
    files = job.files
    if not job.options.has_value:
        raise InputError("there is no V to repair. `certify check` finds one, and `certify grow` trains one.")
    if job.options.seeks_ball:
        raise InputError("--eps min is for `certify check`. Give `retrain` a ball, and check the repair with min.")
    written = problem.controller is None and problem.system.policy.law is not None
    if written and files.controller is not None:
        raise InputError("a law stays as it is written. Leave out --controller-out, or train one with `certify grow`.")
    if problem.controller is None and job.freeze_controller and not written:
        raise InputError("--freeze-controller needs --controller: a controller derived from V changes with V.")
    if problem.controller is not None and job.freeze_controller == (files.controller is not None):
        raise InputError(
            f"{problem.controller.name}: give either --controller-out FILE to retrain this controller too, or "
            "--freeze-controller to change V alone."
        )
    if files.controller is not None and not problem.system.inputs:
        raise InputError(f"{problem.system.name}: it has no inputs, so no controller. Leave out --controller-out.")
    for path in files.paths:
        require_file(path)
    read = [job.options.system_file, *problem.files]
    require_writable([*files.touched, *files.unverified.touched, job.state, json], read)
    make_chain(problem, job.options)


class Retraining:
    """Making it loads the models and refuses bad input, before any long work."""

    def __init__(self, job: Job, budget: Budget, json: str | None = None) -> None:
        problem, options = problem_for(job.options), job.options
        _require_sensible(job, problem, json)
        self.problem, self._job, self._budget = problem, job, budget
        self._models = Models.of(problem)
        self._frozen = job.freeze_controller or not (problem.controller or is_derived(problem.system, None))
        if self._frozen:
            require_safe_rest(problem)
        self._loop = Examiner(problem, options, self._frozen, None)
        about = (
            problem.fingerprint(),
            problem.system.text,
            options.request,
            job.freeze_controller,
            job.seed,
            job.min_volume,
        )
        further = tuple(one for one in (options.boundary, options.law) if one is not None)
        self._identity = hashlib.sha256(repr(about + further).encode()).hexdigest()

    def run(self, show: Callable[[Round], None] | None, watch: Watcher | None = None) -> RepairOutcome:
        self._loop = replace(self._loop, watch=watch, began=time.monotonic())
        with one_blas_thread(), np.errstate(all="ignore"):
            return self._run(show or (lambda _: None))

    def _run(self, show: Callable[[Round], None]) -> RepairOutcome:
        job, loop, budget, began = self._job, self._loop, self._budget, time.monotonic()
        resumed = load_state(job.state, self._identity) if job.resume else None
        task, obstacle = self._task()
        # What is required must not depend on how much time is left, or a late start would lower the bar.
        level = loop.search(self._models, Budget()).levels.c2
        certified = resumed.certified if resumed else self._certified(level)
        repair = Repair(task, self._models, level, self._frozen, job.seed)
        repair.require(certified, job.min_volume)
        loop.objection, models = repair.objection, resumed.models if resumed else self._models
        if resumed and resumed.rounds:
            loop.rounds, loop.began = resumed.rounds, began - resumed.rounds[-1].seconds

        def after(attempt: Attempt) -> None:
            save_state(job.state, self._identity, Saved(attempt.models, loop.rounds, certified))
            show(loop.rounds[-1])

        best = loop.examine(models, budget.at_most(budget.seconds_left / 2))
        certified = certified if resumed or not best.result.conditions_hold else best.share
        if not budget.spent and (best or not resumed):
            best = repair.with_counterexamples(best)
            loop.record(best, neurons=loop.rounds[-1].neurons_added if loop.rounds else 0)
            after(best)
        if not (best or obstacle or budget.spent):
            best = loop.insist(best, repair.stages(models, loop.rounds, budget), budget, after)
        reason = "" if best else obstacle or self._reason(repair, task)
        best = best if best else self._salvage(best, certified)
        if not reason and isinstance(job.options.gap, float):
            best = narrow_gap(loop, task, best, job.seed, budget.at_most(0.8 * budget.seconds_left), after)
        if not reason and job.options.gap is not None and not complete(best.result, budget):
            reason = _GAP_MISSED
        files = job.files.unverified if reason else job.files
        result = complete(files.write(best, "retrain"), budget)
        for path in [
            *(() if reason else job.files.unverified.paths),
            *([] if reason and budget.spent else [job.state]),
        ]:
            path.unlink(missing_ok=True)
        standings = (
            Standing(volume, runs.mean_cost(repair.before), int(runs.settled.sum()), len(runs.settled))
            for volume, runs in ((certified, repair.before), (best.share, repair.runs(best.models)))
        )
        return RepairOutcome(
            verdict="unknown" if reason and result else result.verdict,
            reason=reason,
            out=files.value,
            controller_out=files.controller,
            check=result,
            before=next(standings),
            after=next(standings),
            required_volume=repair.required,
            rounds=tuple(loop.rounds),
            seconds=time.monotonic() - began,
        )

    def _task(self) -> tuple[Task, str | None]:
        """The task, and what makes it hopeless, if anything does."""
        system, options = self.problem.system, self._job.options
        radius, obstacle = ball(system, options.eps)[0], plant_fault(system)
        if not self._frozen and not obstacle:
            return task_for_design(system, options), None
        rest = locate_rest(self.problem.loop.closed, radius, self._budget)
        fault = controller_fault(system, rest, radius)
        remedy = " Retrain the controller too: give --controller-out in place of --freeze-controller."
        obstacle = fault and (obstacle or fault + remedy * self._job.freeze_controller)
        if self._frozen:
            return task_for_controller(system, options, self._models.controller, rest.point), obstacle
        return task_for_design(system, options), obstacle

    def _certified(self, level: float) -> float:
        """The share of the domain that the model certifies as it is, with c2 lowered from `level` if need be."""
        lowering = replace(self._loop, options=replace(self._job.options, c2="max", solver="taylor"))
        result = lowering.prove(self._models, self._budget.at_most(_BEFORE_SHARE * self._budget.seconds_left)).result
        if (
            result.conditions_hold and result.levels.c2 > level and self._job.options.c2 != "max"
        ):  # no more was asked for
            return covered_share(self.problem.loop, level) or 0.0
        return result.share or 0.0

    def _salvage(self, best: Attempt, certified: float) -> Attempt:
        """The full check of an attempt that is no repair. If it gains at a lower c2, then the check at that level."""
        left = min(self._budget.seconds_left / 2, 30 * GRACE_SECONDS)
        brief = Budget(jobs=self._budget.jobs, cancel=self._budget.cancel) if left else Budget(jobs=self._budget.jobs)
        if not best.proved:
            best = self._loop.prove(best.models, brief.at_most(max(left, GRACE_SECONDS)))
        if best.result.conditions_hold or not left or best.models is self._models or self._job.options.c2 is not None:
            return best
        lowering = replace(self._loop, options=replace(self._job.options, c2="max"))
        lowered = lowering.prove(best.models, brief.at_most(left))
        return lowered if lowered.share > certified else best

    def _reason(self, repair: Repair, task: Task) -> str:
        rounds = self._loop.rounds
        rejected = [one.rejected for one in rounds if one.rejected]
        false_repair = f" A candidate with no counterexample was rejected: {rejected[-1]}." if rejected else ""
        if self._budget.spent:
            cause = "The run was interrupted" if self._budget.cancel.is_set() else "Time ran out"
            return f"{cause}.{false_repair}" + " Add --resume to go on from here." * bool(rounds)
        reach = " The default c2 needs a region that extends to the domain's boundary." * (task.options.c2 is None)
        return (
            f"Training did not reach what was asked for.{false_repair} In simulation, {percent(repair.basin)} of the "
            f"domain settles.{reach} Check [limits], or ask for less with --min-volume, --c2 max or a larger --eps. "
            "`certify grow` seeks the largest region that the plant allows, whatever the control costs."
        )
