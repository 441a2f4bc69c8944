"""`certify.grow`: from a plant's equations to the largest region that verifies, and the files that prove it."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from certify import __version__
from certify.api.result import Result
from certify.reporting.growth import Comparison, Milestone, failure, growth_summary, manifest_entry
from certify.simulation.resting import conserved_fault, controller_fault, locate_rest, plant_fault
from certify.specification.controller import control_law, is_derived
from certify.specification.levels import Levels
from certify.specification.problem import Problem
from certify.support.arguments import public, require_whole
from certify.support.outputs import require_file, require_picture, require_writable
from certify.support.textfile import json_ready
from certify.synthesis.files import Files
from certify.synthesis.growth import MOST_LEARNERS, Effort, Growth, Recipe
from certify.synthesis.loop import Attempt, Loop
from certify.synthesis.networks import linear_controller, outline_of
from certify.synthesis.task import Models, Task, task_for_controller, task_for_design
from certify.synthesis.trials import Trials, basin_share, starts_within
from certify.systems.linear import lqr
from certify.systems.sanity import equilibrium_warnings
from certify.systems.system import System
from certify.verification.ball import ball
from certify.verification.options import Options, PathLike, command_line
from certify.verification.outcome import Verification
from certify.verification.prover import complete, make_chain
from certify.verification.rulings import Watcher
from certify.verification.subject import problem_for, system_for
from solvers.claim import Budget, Status
from solvers.errors import InputError
from solvers.files import write_whole
from solvers.graph import Graph
from solvers.taylor.bounder import one_blas_thread

DEFAULT_TIMEOUT, DEFAULT_EPS = 60.0, "10%"
JSON_VERSION = 1
_FIRST_SHARE = 0.15  # of the time, at most, goes to the quadratic, and again to a V that is given
_CLOSING_SECONDS, _DRAWING_SECONDS = 1.0, 2.0


@dataclass(frozen=True, eq=False)
class Grown:
    """The outcome of `grow`. It is true only when verified, and prints as the command's summary.

    The attributes mean what the keys of those names do in the JSON.
    """

    verdict: Status
    seconds: float
    _text: str
    reason: str = ""
    out: Path | None = None
    controller_out: Path | None = None
    check: Result | None = None
    coverage: float | None = None
    quadratic: float | None = None
    basin: float | None = None
    cost: float | None = None
    lqr_cost: float | None = None
    input_bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    command: str | None = None
    manifest: str | None = None
    history: tuple[Milestone, ...] = ()
    _shown: tuple[Verification, Comparison] | None = None

    @property
    def levels(self) -> Levels | None:
        return None if self.check is None else self.check.levels

    def to_json(self) -> dict[str, Any]:
        """What `--json` writes, as plain dicts, lists, numbers and strings."""
        check = None if self.check is None else self.check.to_json()
        report = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        report |= {"levels": check and check["levels"], "check": check, "history": [vars(one) for one in self.history]}
        return dict(json_ready(report | {"version": JSON_VERSION, "certify": __version__}))

    def __bool__(self) -> bool:
        return self.verdict == "verified"

    def __repr__(self) -> str:
        return f"Grown(verdict={self.verdict!r}, coverage={self.coverage}, out={self.out and str(self.out)!r})"

    def __str__(self) -> str:
        return self._text

    def _repr_html_(self) -> str | None:
        from certify.reporting.growth_plot import growth_page
        from certify.reporting.page import notebook_view

        return None if self._shown is None else notebook_view(growth_page(*self._shown, self.history))


@public
def grow(
    system: PathLike | System,
    out: PathLike,
    *,
    value: Any = None,
    controller: Any = None,
    controller_out: PathLike | None = None,
    law: str | None = None,
    lyapunov: str | None = None,
    eps: Any = DEFAULT_EPS,
    mu: float | None = None,
    period: float | None = None,
    delay: float | None = None,
    precision: str | None = None,
    output: str | None = None,
    controller_output: str | None = None,
    plot: PathLike | None = None,
    report: PathLike | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    steps: int | None = None,
    jobs: int | None = None,
    seed: int = 0,
    progress: Callable[[Milestone], None] | None = None,
) -> Grown:
    """Trains a V for the largest region that verifies on `system`, and writes it to `out`.

    Bad input raises `InputError`, and so does a plant that cannot be stabilised.

    Args:
        system: a built-in's name, the path of a system file, or a `System`.
        out: where the best V that verifies is kept.
        value: a V to start from, in any form that `check` takes.
        controller: a controller to keep, or with `controller_out` one to train further.
        controller_out: train a controller too, and write it here.
        law: a controller to keep, as formulas separated by semicolons, or "lqr".
        lyapunov: a V to start from, as a formula.
        eps: the ball, as in `check`.
        mu: make V fall at this rate at least.
        period: the longest time between samples.
        delay: the longest time until a command acts.
        precision: "float32" proves the controller as it is exported.
        output: which output of `value` is V, where it has several.
        controller_output: which output of `controller` is u, where it has several.
        plot: draw the region, beside the quadratic's, in this file.
        report: write the result as one web page.
        timeout: the seconds for everything.
        steps: train each network for this many steps, if the time allows.
        jobs: the cores to use (default: all).
        seed: which weights and points are drawn.
        progress: called whenever a larger region is proved, with its `seconds`, `coverage` and `origin`.
    """
    models = {"value": value, "controller": controller, "law": law, "lyapunov": lyapunov, "output": output}
    loop = {"eps": eps, "mu": mu, "period": period, "delay": delay, "precision": precision}
    rest: dict[str, Any] = {
        "controller_output": controller_output,
        "plot": plot,
        "report": report,
        "timeout": timeout,
        "jobs": jobs,
    }
    options = Options(system=system, **models, **loop, **rest)
    budget, files = options.budget(), Files(Path(out), None if controller_out is None else Path(controller_out))
    return Grow(options, files, Effort(seed, steps)).run(budget, progress)


class Grow:
    """Making it loads the models and refuses bad input, before any long work."""

    def __init__(self, options: Options, files: Files, effort: Effort, json: str | None = None) -> None:
        self._began, self._files, self._effort = time.monotonic(), files, effort
        require_whole(0, seed=effort.seed)
        require_whole(1, steps=effort.steps)
        if options.eps == "min":
            raise InputError("--eps min is for `certify check`. Give `grow` a ball, and check its files with min.")
        timeout, eps = options.timeout or DEFAULT_TIMEOUT, options.eps or DEFAULT_EPS
        self._options = options = replace(options, c2="max", boundary="inward", eps=eps, timeout=timeout)
        self._task, self.problem = self._prepare(system_for(options))
        for path in files.paths:
            require_file(path)
        require_picture(options.plot)
        read = [*self.problem.files, options.system_file]
        require_writable([*files.paths, json, options.plot, options.report], read)
        make_chain(self.problem, options)

    def _prepare(self, system: System) -> tuple[Task, Problem]:
        """The problem holds the controller that training starts from."""
        options, designs = self._options, self._files.controller is not None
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
        problem = problem_for(replace(options, controller=linear_controller(task)) if task else options)
        policy = Models.of(problem).controller
        radius = ball(system, options.eps)[0]
        rest = locate_rest(problem.loop, radius, Budget().at_most(2.0))
        fault = controller_fault(system, rest, radius)
        task = task or replace(task_for_controller(system, options, policy, rest.point), rests_at_centre=not designs)
        offset = np.inf if rest.point is None else np.linalg.norm((rest.point - system.state_at_rest) / task.radii)
        if not offset < 1 and (warning := next(equilibrium_warnings(system), None)):
            raise InputError(f"{system.name}: {warning}")
        if cause := (plant_fault(system) if fault or not task.decays else None) or conserved_fault(system):
            raise InputError(cause)
        if fault and not designs:
            remedy = " Train a controller with --controller-out." if system.inputs else " Check [equilibrium]."
            raise InputError(f"{system.name}: {fault}{remedy}")
        return task, problem

    def run(self, budget: Budget, show: Callable[[Milestone], None] | None, watch: Watcher | None = None) -> Grown:
        options, history = self._options, list[Milestone]()
        closing = _CLOSING_SECONDS + _DRAWING_SECONDS * sum(one is not None for one in (options.plot, options.report))
        working = budget.at_most(max(0.98 * budget.seconds_left - closing, 0.6 * budget.seconds_left))
        origin, written = "the quadratic", None

        def improved(attempt: Attempt) -> None:
            nonlocal written
            levels = attempt.result.levels
            written = self._files.write(attempt, "grow", {"c1": levels.c1, "c2": levels.c2, "eps": options.eps})
            history.append(Milestone(time.monotonic() - self._began, attempt.result.coverage or 0.0, origin))
            if show is not None:
                show(history[-1])

        loop = Loop(self.problem, options, self._files.controller is None, watch, began=self._began)
        growth = Growth(loop, self._effort, improved)
        policy = Models.of(self.problem).controller
        with one_blas_thread(), np.errstate(all="ignore"):
            growth.try_as_given(self._task, Models(self._task.quadratic, policy), _part(working))
            quadratic, origin = growth.best.result if growth.best else None, "the given V"
            if options.has_value:
                given = replace(self._task, rests_at_centre=False)
                growth.try_as_given(given, Models(self.problem.value.graph, policy), _part(working))
            origin = "a trained network"
            if not working.spent and growth.share < 1:
                growth.run(list(self._recipes(budget.jobs)), working)
            # What follows is brief, and after Ctrl-C it must still run.
            closing_budget = Budget(jobs=budget.jobs).at_most(min(max(budget.seconds_left, _CLOSING_SECONDS), 10.0))
            if written is None:
                last = None if growth.last is None else growth.last.result
                reason = failure(last, budget.cancel.is_set(), working.spent, self._task.decays)
                return Grown("unknown", time.monotonic() - self._began, reason, reason=reason)
            return self._finish(written, quadratic, tuple(history), closing_budget)

    def _recipes(self, jobs: int) -> Iterator[Recipe]:
        task, models = self._task, Models.of(self.problem)
        outline = outline_of(task, models.value) if self._options.has_value else None
        # A recipe goes to another process, where a model in the user's own form is of no use.
        options = replace(self._options, system=task.system.name, value=None, controller=None)
        for variant in range(min(jobs, MOST_LEARNERS)):
            if task.gain is not None:
                task = replace(task_for_design(task.system, options, by_ranges=variant % 2 == 1), bounds=task.bounds)
            own = replace(task, options=options)
            yield Recipe(own, models.controller, self._effort.seed, variant, outline[0] if outline else None)

    def _finish(
        self, result: Verification, quadratic: Verification | None, history: tuple[Milestone, ...], budget: Budget
    ) -> Grown:
        options, files = self._options, self._files
        comparison = self._compare(result, quadratic.coverage if quadratic else None, budget)
        result = complete(result, budget)
        if options.plot is not None or options.report is not None:
            from certify.reporting.growth_plot import growth_page, write_growth_plot  # matplotlib is slow to import

            if options.plot is not None:
                write_growth_plot(result, quadratic, Path(options.plot))
            if options.report is not None:
                write_whole(options.report, growth_page(result, comparison, history))
        seconds, claim = time.monotonic() - self._began, result.claim()
        return Grown(
            verdict=result.verdict,
            out=files.value,
            controller_out=files.controller,
            check=Result(result),
            coverage=result.coverage,
            **vars(comparison),
            command=command_line("check", claim),
            manifest=manifest_entry(claim),
            history=history,
            seconds=seconds,
            _shown=(result, comparison),
            _text=growth_summary(result, comparison, files.paths, seconds),
        )

    def _compare(self, result: Verification, quadratic: float | None, budget: Budget) -> Comparison:
        task, problem, system = self._task, result.problem, result.problem.system
        policy = Models.of(problem).controller
        law = control_law(system, None, policy) if system.inputs else None
        excess = Graph(problem.loop.x, problem.loop.value - result.levels.c2)
        basin = basin_share(task, law, excess, result.coverage or 0.0, budget)
        costs: list[float | None] = [None, None]
        if (reference := lqr(system)) is not None and len(starts := starts_within(task, excess)):
            linear = control_law(replace(system, policy=replace(system.policy, law=reference.controller)), None, None)
            own, other = (Trials(task, one).run(starts, budget) for one in (law, linear))
            costs = costs if budget.spent else [own.mean_cost(other), other.mean_cost(other)]
        chosen = {}
        if (bounds := task.bounds) is not None:
            free = ~np.isfinite(system.limits.high - system.limits.low)
            chosen = {system.inputs[i]: (float(bounds.low[i]), float(bounds.high[i])) for i in np.flatnonzero(free)}
        return Comparison(quadratic, basin, costs[0], costs[1], chosen)


def _part(budget: Budget) -> Budget:
    return budget.at_most(_FIRST_SHARE * budget.seconds_left + 3.0)
