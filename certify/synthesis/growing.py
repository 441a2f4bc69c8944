"""The search of `grow`: the quadratic, any V that is given, and then networks, each kept if it proves more."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from certify.loop.closed import ClosedLoop
from certify.loop.wiring import is_derived
from certify.simulation.resting import conserved_fault, locate_rest, plant_fault
from certify.simulation.trajectories import lqr_loop
from certify.specification.problem import Problem
from certify.support.arguments import require_whole
from certify.support.outputs import require_file, require_picture, require_writable
from certify.synthesis.attempts import Attempt, Examiner
from certify.synthesis.controllers import linear_controller
from certify.synthesis.diagnosis import closest_failure, loop_fault, what_verifies
from certify.synthesis.files import Files
from certify.synthesis.growth import COSTLY, MOST_LEARNERS, OBJECTIVES, Effort, Growth, Recipe
from certify.synthesis.networks import outline_of
from certify.synthesis.task import Models, Task, task_for_controller, task_for_design
from certify.synthesis.trials import basin_share, run_trial, starts_within
from certify.systems.sanity import equilibrium_warnings
from certify.systems.system import System
from certify.verification.ball import ball
from certify.verification.levels import has_many_states
from certify.verification.options import Options
from certify.verification.outcome import Verification
from certify.verification.prover import complete, make_chain
from certify.verification.rulings import Watcher
from certify.verification.subject import problem_for, require_safe_rest, system_for
from solvers.claim import Budget
from solvers.errors import InputError
from solvers.graph import Graph
from solvers.taylor.bounder import one_blas_thread

DEFAULT_TIMEOUT, DEFAULT_EPS = 60.0, "10%"
_FIRST_SHARE = 0.15  # of the time, at most, goes to the quadratic, and again to a V that is given
_DEAREST = 1.045  # times the cost of the linear design
_CLOSING_SECONDS, _DRAWING_SECONDS = 1.0, 2.0
_GIVING_UP, _DIAGNOSIS_SECONDS = 0.88, 20.0  # with no region after this share of the time, the rest goes to saying why


@dataclass(frozen=True)
class Milestone:
    """A region that was proved, and was larger than any before it."""

    seconds: float
    coverage: float
    origin: str  # of its V


@dataclass(frozen=True)
class Comparison:
    """What the certified region is set beside. None stands where a figure could not be had."""

    quadratic: float | None  # the share of the domain that the linearisation's quadratic certifies
    basin: float | None  # the share from which simulated runs settle without leaving the domain or [safe]
    cost: float | None  # the mean over simulated runs from the region
    lqr_cost: float | None
    input_bounds: dict[str, tuple[float, float]]  # for the inputs that [limits] leaves unbounded


@dataclass(frozen=True, eq=False)
class GrownRegion:
    result: Verification  # of the files that were written
    quadratic: Verification | None
    comparison: Comparison
    history: tuple[Milestone, ...]
    keeps_gain: bool = False  # whether the controller is the linear design near rest


class RegionSearch:
    """Making it loads the models and refuses bad input, before any long work."""

    def __init__(self, options: Options, files: Files, effort: Effort, json: str | None = None) -> None:
        self.began, self.files, self._effort = time.monotonic(), files, effort
        require_whole(0, seed=effort.seed)
        require_whole(1, steps=effort.steps)
        if effort.objective not in OBJECTIVES:
            raise InputError(f"--objective must be {' or '.join(OBJECTIVES)}, not {effort.objective!r}.")
        if options.seeks_ball:
            raise InputError("--eps min is for `certify check`. Give `grow` a ball, and check its files with min.")
        timeout, eps = options.timeout or DEFAULT_TIMEOUT, options.eps or DEFAULT_EPS
        self.options = options = replace(options, c2="max", boundary="inward", eps=eps, timeout=timeout)
        self._task, self.problem = self._prepare(system_for(options))
        for path in files.paths:
            require_file(path)
        require_picture(options.plot)
        read = [*self.problem.files, options.system_file]
        require_writable([*files.touched, json, options.plot, options.report], read)
        make_chain(self.problem, options)

    def _prepare(self, system: System) -> tuple[Task, Problem]:
        """The problem holds the controller that training starts from."""
        options, designs = self.options, self.files.controller is not None
        if designs and not system.inputs:
            raise InputError(f"{system.name}: it has no inputs, so no controller. Leave out --controller-out.")
        if designs and options.law is not None:
            raise InputError("--law gives the controller, and --controller-out trains one. Leave one of them out.")
        if not designs and options.controller is None and is_derived(system, None):
            raise InputError(
                f"{system.name}: it has inputs, so it needs a controller. Give --controller-out FILE to train one, or "
                "keep one with --controller or --law (such as --law lqr)."
            )
        task = task_for_design(system, options) if designs and options.controller is None else None
        if task is not None and task.design is not None and self._effort.objective == "control":
            task = replace(task, design=replace(task.design, kept=task.design.optimal))
        design = None if task is None else task.design
        if design is not None and design.blind:
            raise InputError(
                f"{system.name}: no gain on what the controller observes was found that stabilises the linearised "
                "loop, though one on all of the states does. Observe more under [policy], add a filter or an "
                "observer under [memory], or shorten any delay."
            )
        problem = problem_for(
            options if design is None else replace(options, controller=linear_controller(system, design))
        )
        policy = Models.of(problem).controller
        if options.controller is None or not designs:  # a controller that is trained further may yet become safe
            require_safe_rest(problem)
        rest, keeps = locate_rest(problem.loop.closed, ball(system, options.eps)[0], Budget().at_most(2.0)), not designs
        task = task or replace(
            task_for_controller(system, options, policy, rest.point), rests_at_centre=keeps, keeps_controller=keeps
        )
        fault, n = loop_fault(problem.loop.closed, task, rest), len(system.states)
        offset = np.inf if rest.point is None else np.linalg.norm((rest.point[:n] - system.state_at_rest) / task.radii)
        if (fault or not offset < 1) and (warning := next(equilibrium_warnings(system), None)):
            raise InputError(f"{system.name}: {warning}")
        if cause := (plant_fault(system) if fault or not task.decays else None) or conserved_fault(system):
            raise InputError(cause)
        if fault and not designs:
            remedy = " Train a controller with --controller-out." if system.inputs else " Check [equilibrium]."
            raise InputError(f"{system.name}: {fault}{remedy}")
        return task, problem

    def run(
        self, budget: Budget, show: Callable[[Milestone], None] | None, watch: Watcher | None = None
    ) -> GrownRegion | str:
        """The largest region that was proved, or else the reason why there is none."""
        options, history = self.options, list[Milestone]()
        closing = _CLOSING_SECONDS + _DRAWING_SECONDS * sum(one is not None for one in (options.plot, options.report))
        closing += 0.02 * budget.seconds_left * (1 + self.problem.loop.closed.timing.sampled)
        working = budget.at_most(max(budget.seconds_left - closing, 0.6 * budget.seconds_left))
        origin, written = "the quadratic", None

        def improved(attempt: Attempt) -> None:
            nonlocal written
            levels = attempt.result.levels
            written = self.files.write(attempt, "grow", {"c1": levels.c1, "c2": levels.c2, "eps": options.eps})
            history[:] = [one for one in history if one.coverage < attempt.share]  # it may be gentler, or hold [start]
            history.append(Milestone(time.monotonic() - self.began, attempt.share, origin))
            if show is not None:
                show(history[-1])

        loop = Examiner(self.problem, options, self.files.controller is None, watch, self._too_costly, began=self.began)
        growth = Growth(loop, self._effort, improved)
        policy = Models.of(self.problem).controller
        with one_blas_thread(), np.errstate(all="ignore"):
            if large := has_many_states(self.problem.loop):
                growth.try_quadratics(
                    self._task, policy, working.at_most(working.seconds_left / (1 + options.has_value))
                )
            else:
                growth.try_as_given(self._task, Models(self._task.quadratic, policy), _part(working))
            quadratic, origin = growth.best.result if growth.best else None, "the given V"
            if options.has_value:
                given = replace(self._task, rests_at_centre=False)
                growth.try_as_given(
                    given, Models(self.problem.value.graph, policy), working if large else _part(working)
                )
            origin = "a trained network"
            if not (working.spent or large) and growth.share < 1:
                growth.run(list(self._recipes(budget.jobs)), working, _GIVING_UP)
            # What follows is brief, and after Ctrl-C it must still run.
            closing_budget = Budget(jobs=budget.jobs).at_most(min(max(budget.seconds_left, _CLOSING_SECONDS), 10.0))
            if written is None:
                return " ".join(self._failure(growth, budget))
            comparison = self._compare(written, None if quadratic is None else quadratic.share, closing_budget)
            keeps = self._task.design is not None and self._task.design.kept
            return GrownRegion(complete(written, closing_budget), quadratic, comparison, tuple(history), keeps)

    def _recipes(self, jobs: int) -> Iterator[Recipe]:
        task, models = self._task, Models.of(self.problem)
        outline = outline_of(task, models.value) if self.options.has_value else None
        # A recipe goes to another process, where a model in the user's own form is of no use.
        options = replace(self.options, system=task.system.name, value=None, controller=None)
        for variant in range(min(jobs, MOST_LEARNERS)):
            if (
                task.design is not None
                and variant
                and not task.design.kept
                and (other := task_for_design(task.system, options, variant % 2 == 1, task.design.bounds)).decays
            ):
                task = other
            own = replace(task, options=options)
            yield Recipe(own, models.controller, self._effort.seed, variant, outline[0] if outline else None)

    def _too_costly(self, attempt: Attempt) -> str | None:
        """Sets simulated runs from the region beside those of the linear design, if that is to be kept."""
        task, loop = self._task, attempt.result.problem.loop
        if task.design is None or not task.design.kept:
            return None
        starts = starts_within(task, loop.closed, Graph(loop.x, loop.value - attempt.result.levels.c2))
        if not len(starts):
            return None
        own, linear = (run_trial(task, one, starts, Budget()) for one in (loop.closed, self.problem.loop.closed))
        return None if own.mean_cost(linear) <= _DEAREST * linear.mean_cost(linear) else COSTLY

    def _compare(self, result: Verification, quadratic: float | None, budget: Budget) -> Comparison:
        task, loop, system = self._task, result.problem.loop, result.problem.system
        excess = Graph(loop.x, loop.value - result.levels.c2)
        basin = basin_share(task, loop.closed, excess, result.share or 0.0, budget)
        costs: list[float | None] = [None, None]
        if (reference := lqr_loop(system)) is not None and len(starts := starts_within(task, loop.closed, excess)):
            own, other = (run_trial(task, one, starts, budget) for one in (loop.closed, ClosedLoop(*reference)))
            costs = costs if budget.spent else [own.mean_cost(other), other.mean_cost(other)]
        chosen = {}
        if task.design is not None:
            bounds, free = task.design.bounds, ~np.isfinite(system.limits.high - system.limits.low)
            chosen = {system.inputs[i]: (float(bounds.low[i]), float(bounds.high[i])) for i in np.flatnonzero(free)}
        return Comparison(quadratic, basin, costs[0], costs[1], chosen)

    def _failure(self, growth: Growth, budget: Budget) -> Iterator[str]:
        closest, interrupted = growth.closest, budget.cancel.is_set()
        unfinished = closest is None or any(
            "time" in one.ruling.answer.reason for one in closest.result.findings.values()
        )
        hurried = unfinished and (closest is None or not closest.result.seems_false)
        cause = "The run was interrupted" if interrupted else "Time ran out" if hurried else "Training stalled"
        yield f"NOT GROWN. {cause} before any region verified, so nothing was written."
        yield from closest_failure(closest.result) if closest is not None else ()
        if not self._task.decays:
            yield (
                "At the equilibrium the linearised loop has a mode that does not decay, so the plant may be one that "
                "cannot be stabilised. Check [dynamics], `inputs` and any controller."
            )
        elif not interrupted:
            yield from what_verifies(self.problem, self.options, self._task, budget.at_most(_DIAGNOSIS_SECONDS))
            remedy = "Raise --timeout, or give" if hurried else "Narrow [domain], or give"
            yield f"{remedy} a larger --eps: noise, uncertainty and sampling each need room in the ball."


def _part(budget: Budget) -> Budget:
    return budget.at_most(_FIRST_SHARE * budget.seconds_left + 3.0)
