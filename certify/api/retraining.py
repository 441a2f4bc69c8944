"""`certify.retrain`: check, repair, and write only what verifies under the name that was asked for."""

import hashlib
import os
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from certify.api.result import Result
from certify.api.retrained import Retrained, Standing
from certify.simulation.coverage import covered_share
from certify.simulation.resting import controller_fault, locate_rest, plant_fault
from certify.specification.problem import Problem, load_problem
from certify.support.arguments import finite, public, require_whole
from certify.support.outputs import require_file, require_writable
from certify.synthesis.goal import Goal, Pool, law_of
from certify.synthesis.loss import Models
from certify.synthesis.plan import Plan, fixed_goal, free_goal, plan_repair
from certify.synthesis.rounds import Loop, Progress, Round
from certify.synthesis.store import Files, load_state, save_state
from certify.synthesis.survey import Survey, survey
from certify.systems.system import System
from certify.verification.levels import default_eps
from certify.verification.options import Options
from certify.verification.outcome import Verification
from certify.verification.prover import decide, make_chain, verify
from certify.verification.rulings import GRACE_SECONDS, Watcher
from solvers.claim import Budget
from solvers.errors import InputError

Bar = Callable[[], AbstractContextManager[Watcher | None]]  # shows how far one proof is
DEFAULT_TIMEOUT = 600.0
_PATIENCE = 20  # rounds without a better candidate
_BEFORE_SHARE = 0.1  # of the time, at most, goes to finding the volume that the model certifies as it is


@dataclass(frozen=True)
class Job:
    files: Files
    options: Options
    freeze_controller: bool = False
    resume: bool = False
    seed: int = 0
    min_volume: float | None = None


@public
def retrain(
    value: Any,
    system: str | os.PathLike[str] | System,
    out: str | os.PathLike[str],
    *,
    controller: Any = None,
    controller_out: str | os.PathLike[str] | None = None,
    freeze_controller: bool = False,
    c1: float | None = None,
    c2: float | Literal["max"] | None = None,
    eps: float | None = None,
    mu: float | None = None,
    min_volume: float | None = None,
    solver: str | None = None,
    timeout: float | None = DEFAULT_TIMEOUT,
    jobs: int | None = None,
    seed: int = 0,
    resume: bool = False,
    output: str | None = None,
    controller_output: str | None = None,
    progress: Callable[[Round], None] | None = None,
) -> Retrained:
    """Trains `value` on its counterexamples until it verifies, and writes it to `out`.

    It takes the models and the system that `check` takes. Each keyword means what the flag of that name does in
    `certify retrain`, and `progress` is called after each round. Bad input raises `InputError`.
    """
    files = Files(Path(out), None if controller_out is None else Path(controller_out))
    given = Options(c1=c1, c2=c2, eps=eps, mu=mu, solver=solver, timeout=timeout, jobs=jobs)
    job, budget = Job(files, given, freeze_controller, resume, seed, min_volume), given.budget()
    problem = load_problem(value, system, controller, output, controller_output)
    require_sensible(job, problem, [system] if isinstance(system, str | os.PathLike) else [])
    return Repair(problem, job, budget).run(progress)


def require_sensible(job: Job, problem: Problem, inputs: list[Any], json: str | None = None) -> None:
    """Refuses flags that contradict each other, and any output that would replace an input."""
    require_whole(0, seed=job.seed)
    if job.min_volume is not None and not 0 <= finite("min-volume", job.min_volume) < 1:
        raise InputError(f"--min-volume is {job.min_volume}. Give a share of the domain, from 0 to below 1.")
    files = job.files
    if problem.controller is None and job.freeze_controller:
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
    read = [*inputs, *(path for model in problem.models for path in model.files)]
    require_writable([*files.paths, *files.unverified.paths, files.state, json], read)
    make_chain(problem, job.options)


class Repair:
    def __init__(self, problem: Problem, job: Job, budget: Budget, bar: Bar = nullcontext) -> None:
        self._problem, self._job, self._budget, self._bar = problem, job, budget, bar
        self._began = time.monotonic()
        self._models = Models(problem.value.graph, problem.controller.graph if problem.controller else None)
        about = (
            problem.fingerprint(),
            problem.system.text,
            job.options.request,
            job.freeze_controller,
            job.seed,
            job.min_volume,
        )
        self._identity = hashlib.sha256(repr(about).encode()).hexdigest()

    def run(self, show: Callable[[Round], None] | None) -> Retrained:
        job, problem = self._job, self._problem
        resumed = load_state(job.files.state, self._identity, problem.loop.x.size) if job.resume else None
        # The baseline must not depend on how much time is left, or a late start would lower the bar.
        goal, obstacle = self._goal()
        seen = survey(goal, self._models, Pool(), 0, Budget())
        certified = resumed[1] if resumed else self._certified(seen)
        plan = plan_repair(goal, self._models, seen, certified, job.min_volume)
        progress = resumed[0] if resumed else Progress(self._models, plan.tactics, self._models)

        def after_round(one: Round) -> None:
            save_state(job.files.state, self._identity, progress, certified)
            if show:
                show(one)

        loop = Loop(plan, self._models, self._prove, after_round)
        result = loop.run(progress, self._budget, 0 if obstacle else _PATIENCE)
        if result is not None:
            files, result = job.files, self._deliver(progress.models, result)
            certified = certified if len(progress.rounds) > 1 else result.coverage or 0.0
        else:
            brief = Budget(jobs=self._budget.jobs).at_most(GRACE_SECONDS)
            files, result = job.files.unverified, self._prove(progress.best, brief)
            if not self._budget.spent:
                job.files.state.unlink(missing_ok=True)
        reason = "" if files is job.files else obstacle or self._reason(progress)
        return self._outcome(plan, progress, result, certified, reason)

    def _certified(self, seen: Survey) -> float:
        """The share of the domain that the model certifies as it is, with c2 lowered as far as that takes."""
        if seen.ceiling is None:
            return 0.0
        budget = self._budget.at_most(_BEFORE_SHARE * self._budget.seconds_left)
        result = decide(self._problem, replace(self._job.options, c2="max", solver="taylor"), budget)
        if result and result.levels.c2 > seen.ceiling:  # no more was asked for
            return covered_share(seen.loop, seen.ceiling) or 0.0
        return result.coverage or 0.0

    def _goal(self) -> tuple[Goal, str | None]:
        """The goal, and what makes it hopeless, if anything does."""
        system, loop, request = self._problem.system, self._problem.loop, self._job.options.request
        eps = request.eps or default_eps(loop)
        frozen, obstacle = self._job.freeze_controller or not system.inputs, plant_fault(system)
        goal = free_goal(system, loop, request)
        if frozen or obstacle:
            rest = locate_rest(loop, eps, self._budget)
            fault = controller_fault(system, rest, eps)
            remedy = " Retrain the controller too: give --controller-out in place of --freeze-controller."
            obstacle = fault and (obstacle or fault + remedy * bool(system.inputs))
            goal = fixed_goal(system, loop, request, rest) if frozen else goal
        return replace(goal, seed=self._job.seed), obstacle

    def _prove(self, models: Models, budget: Budget) -> Verification:
        """The check of the models as written to files and read back."""
        problem = self._job.files.unverified.write(models, self._problem)
        with self._bar() as watch:
            return verify(problem, self._job.options, budget, watch)

    def _deliver(self, models: Models, result: Verification) -> Verification:
        files, proved = self._job.files, result.problem
        written = files.write(models, self._problem)
        if written.fingerprint() != proved.fingerprint():
            raise RuntimeError(f"{files.value} does not read back as the model that was proved")
        for path in (*files.unverified.paths, files.state):
            path.unlink(missing_ok=True)
        return replace(result, problem=replace(written, loop=proved.loop))

    def _reason(self, progress: Progress) -> str:
        rejected = [one.rejected for one in progress.rounds if one.rejected]
        false_repair = f" A candidate with no counterexample was rejected: {rejected[-1]}." if rejected else ""
        if self._budget.spent:
            cause = "The run was interrupted" if self._budget.cancel.is_set() else "Time ran out"
            return f"{cause}.{false_repair}" + " Add --resume to go on from here." * bool(progress.rounds)
        return (
            f"{_PATIENCE} rounds in a row brought nothing better.{false_repair} The plant may not allow a region of "
            "this size: check [limits], or ask for less with --min-volume, --c2 max, a larger --eps or a smaller "
            "[domain]. A model with a pole or a steep spike is better replaced, with `certify train`."
        )

    def _outcome(
        self, plan: Plan, progress: Progress, result: Verification, certified: float, reason: str
    ) -> Retrained:
        assert plan.baseline is not None
        files, models = (self._job.files.unverified, progress.best) if reason else (self._job.files, progress.models)
        old = plan.baseline.drive
        unchanged = plan.goal.frozen or models is self._models
        new = old if unchanged else plan.baseline.course.drive(law_of(plan.goal.system, models))
        before, after = (
            Standing(volume, drive.cost(old), int(drive.settled.sum()), len(drive.settled))
            for volume, drive in ((certified, old), (result.coverage or 0.0, new))
        )
        return Retrained(
            verdict="unknown" if reason and result else result.verdict,
            reason=reason,
            out=files.value,
            controller_out=files.controller,
            check=Result(result),
            before=before,
            after=after,
            required_volume=plan.baseline.volume,
            rounds=tuple(progress.rounds),
            seconds=time.monotonic() - self._began,
        )
