"""A closed loop that comes without a value function: find one, and prove it."""

import time
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from certify.simulation.resting import RestingPoint, locate_rest, plant_fault
from certify.specification.problem import Problem
from certify.synthesis.attempts import Attempt, Examiner, Stage, misses_starts, schedule_for
from certify.synthesis.diagnosis import closest_failure, loop_fault, what_verifies
from certify.synthesis.files import Files
from certify.synthesis.growth import Effort, Growth, Recipe
from certify.synthesis.networks import widths_for
from certify.synthesis.task import Models, Task, task_for_controller
from certify.verification.ball import ball
from certify.verification.levels import has_many_states
from certify.verification.options import Options
from certify.verification.outcome import Notes, Verification
from certify.verification.rulings import GRACE_SECONDS, Watcher
from solvers.claim import Budget
from solvers.taylor.bounder import one_blas_thread

STEPS = (640, 1280, 2560, 5120)  # in each round
_GROWING_STEPS, _GROWING_SECONDS = 2560, 20.0  # for `--c2 max`. A longer run is for `certify grow`.
_BRIEF_SECONDS = 8.0  # on a clock or with constants, where the quadratic has already taken its time
_DIAGNOSIS_SECONDS = 6.0


def find_value(
    problem: Problem, options: Options, budget: Budget, watch: Watcher | None, any_region: bool = False
) -> Verification:
    """The conditions for the best V that is found. The problem's own V only stands in for it.

    With `any_region`, no V is trained if the quadratic verifies at some level.
    """
    system, policy = problem.system, Models.of(problem).controller
    loop, radius = Examiner(problem, options, True, watch), ball(system, options.eps)[0]
    with one_blas_thread(), np.errstate(all="ignore"):
        rest = locate_rest(problem.loop.closed, radius, budget)
        task = task_for_controller(system, options, policy, rest.point)
        quadratic, fault = Models(task.quadratic, policy), loop_fault(problem.loop.closed, task, rest)
        grows = options.c2 == "max" and not options.seeks_ball and not fault
        large = has_many_states(problem.loop)
        grown = _grow(loop, task, quadratic, budget, any_region) if grows else None
        best = (
            grown
            if grown is not None
            else _insist(replace(loop, objection=misses_starts), task, quadratic, not (fault or large), budget)
        )
        if not best.proved:
            level = (
                best.result.levels.c2 if grown is not None and best.result.levels.c2 > best.result.levels.c1 else None
            )
            best = loop.prove(
                best.models, budget.at_most(budget.seconds_left if best.rejected else GRACE_SECONDS), level
            )
        best = replace(best, rejected=None)
        easier = (
            []
            if best or fault or any_region or large
            else list(what_verifies(problem, options, task, budget.at_most(_DIAGNOSIS_SECONDS)))
        )
    result = best.result
    if options.value_out is not None:
        files = Files(Path(options.value_out), None)
        result = (files if best else files.unverified).write(best, "controller")
    if best:
        origin = (
            "the quadratic of the closed loop's linearisation"
            if best.models.value is quadratic.value or large
            else "a trained network"
        )
        saved = f"It is saved as {result.problem.value.name}." if options.value_out else "--value-out saves it."
        paragraphs = [f"V is {origin}. {saved}" + " `certify grow` seeks a larger region." * (options.c2 == "max")]
    else:
        paragraphs = list(_failure(result, len(loop.rounds) - 1, fault, budget)) + easier
    rest = rest if rest.point is None else replace(rest, point=rest.point[: len(system.states)])
    offset = None if rest.point is None else np.linalg.norm(rest.point - system.state_at_rest)
    data = {
        "resting_point": {"state": rest.point, "offset": offset, "stable": rest.stable},
        "rounds": [asdict(one) for one in loop.rounds],
    }
    notes = Notes((_resting(task, rest, radius), *paragraphs), data, explains_refutation=True)
    return replace(result, seconds=time.monotonic() - loop.began, notes=notes)


def _grow(loop: Examiner, task: Task, quadratic: Models, budget: Budget, any_region: bool) -> Attempt | None:
    """The larger region of the quadratic and of a briefly trained network, or else the attempt that came closest."""
    growth = Growth(loop, Effort(steps=_GROWING_STEPS))
    if has_many_states(loop.problem.loop):
        growth.try_quadratics(task, quadratic.controller, budget)
        return growth.closest if growth.best is None else growth.best
    growth.try_as_given(task, quadratic, budget.at_most(budget.seconds_left / 2))
    if any_region and growth.best:
        return growth.best
    seconds = min(0.8 * budget.seconds_left, _GROWING_SECONDS * (1 if growth.best else 30))
    seconds = min(seconds, _BRIEF_SECONDS) if growth.best and (task.curve or not task.plain) else seconds
    growth.run([Recipe(task, quadratic.controller)], budget.at_most(seconds))
    return growth.closest if growth.best is None else growth.best


def _insist(loop: Examiner, task: Task, quadratic: Models, trains: bool, budget: Budget) -> Attempt:
    """The first V that verifies, starting with the quadratic, or else the best."""
    first = loop.examine(quadratic, budget.at_most(budget.seconds_left / 2))
    loop.record(first)
    if first or budget.spent or not trains:
        return first
    learner, neurons = Recipe(task, quadratic.controller)(), sum(widths_for(task))
    return loop.insist(first, (Stage(learner, schedule_for(task, steps, 1.0), neurons) for steps in STEPS), budget)


def _failure(result: Verification, trained: int, fault: str | None, budget: Budget) -> Iterator[str]:
    system, value = result.problem.system, result.problem.value
    if fault:
        remedy = "Train it further, or raise --eps." if result.problem.controller else "Check it, or raise --eps."
        yield plant_fault(system) or f"{fault} {remedy}"
    elif has_many_states(result.problem.loop):
        smaller = "--c2 max for the largest ellipsoid that verifies, or " * (result.options.c2 != "max")
        yield f"With this many states only a quadratic V is tried. Try {smaller}a larger --eps."
    elif budget.spent:
        yield f"The search for V was cut short after {trained} rounds of training. Raise --timeout."
    else:
        smaller = "--c2 max for a smaller region, " * (result.options.c2 != "max")
        yield (
            f"No V was found in {trained} rounds of training, which does not show that there is none. Try {smaller}"
            "a larger --eps, or `certify grow`."
        )
    yield from closest_failure(result)
    if value.files:
        yield f"That V is saved as {value.name}."


def _resting(task: Task, rest: RestingPoint, radius: float) -> str:
    system = task.system
    stated = f"The ball is around the stated equilibrium ({system.describe(system.state_at_rest, 3)})"
    if rest.point is None:
        return f"No resting point of the closed loop was found. {stated}."
    offset = float(np.linalg.norm(rest.point - system.state_at_rest))
    if offset <= 1e-9 * radius:
        return f"{stated}, which is a resting point of the closed loop."
    point = np.where(np.abs(rest.point - system.state_at_rest) < 1e-6 * offset, system.state_at_rest, rest.point)
    verb = "really rests" if rest.stable else "has a resting point that does not attract"
    advice = f" That point is outside the ball, so --eps must be above {offset:.3g}." if offset >= radius else ""
    return (
        f"The closed loop {verb} at {system.describe(point, 3)}, which is {offset:.3g} from the stated "
        f"equilibrium. {stated}, not around that point.{advice}"
    )
