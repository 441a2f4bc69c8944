"""Sizing up a model before its repair: where V should be lowest, how to train it, and what must be kept."""

from dataclasses import dataclass, replace

import numpy as np

from certify.simulation.coverage import covered_share
from certify.simulation.resting import RestingPoint
from certify.simulation.sampling import secant_jacobian
from certify.simulation.trajectories import sample_starts
from certify.specification.levels import Request
from certify.specification.loop import ClosedLoop
from certify.synthesis.goal import Goal, Tactics, law_of
from certify.synthesis.lesson import Lesson, outline_level
from certify.synthesis.loss import Models
from certify.synthesis.region import cast_rays
from certify.synthesis.standing import KEPT_VOLUME, Baseline, Course
from certify.synthesis.survey import Survey
from certify.synthesis.trainer import Trainer
from certify.systems.linear import linearise, lqr, lyapunov, quadratic
from certify.systems.system import System
from certify.verification.levels import default_eps
from solvers.evaluate import Evaluator, evaluate
from solvers.graph import Array, Graph

_DOMAIN_STARTS, _REGION_STARTS = 64, 16
_MUCH_WORSE = 1.25  # times the cost of the system's starting controller


@dataclass(frozen=True, eq=False)
class Plan:
    goal: Goal
    tactics: Tactics
    baseline: Baseline | None  # None where there is no V before to compare with


def fixed_goal(system: System, loop: ClosedLoop, request: Request, rest: RestingPoint) -> Goal:
    """For a controller that stays as it is. The outline is the cost to go of its linearisation, where that decays."""
    eps, half = request.eps or default_eps(loop), (system.domain.high - system.domain.low) / 2
    usable = rest.point is not None and np.linalg.norm(rest.point - loop.equilibrium) < eps
    centre = rest.point if usable and rest.point is not None else loop.equilibrium
    if not ((system.domain.low < centre) & (centre < system.domain.high)).all():
        centre = loop.equilibrium
    linear, form = linearise(system), None
    for reach in (0.5, 1e-4, 2.0):
        steps = reach * np.minimum(half, eps)
        weight = linear.q
        if loop.control is not None:
            gain = secant_jacobian(Evaluator([loop.control]), centre, steps)
            weight = weight + gain.T @ linear.r @ gain
        weight = weight + 1e-3 * (np.mean(weight.diagonal() * half**2) or 1.0) * np.diag(half**-2)
        if (form := lyapunov(secant_jacobian(Evaluator([loop.flow]), centre, steps), weight)) is not None:
            break
    return Goal(system, request, eps, True, centre, _bowl(system, centre, form))


def free_goal(system: System, loop: ClosedLoop, request: Request) -> Goal:
    """For a controller that is trained too, and so made to rest at x*."""
    reference, centre = lqr(system), system.state_at_rest
    outline = _bowl(system, centre, reference.p if reference else None)
    return Goal(system, request, request.eps or default_eps(loop), False, centre, outline)


def _bowl(system: System, centre: Array, form: Array | None) -> Graph:
    if form is None or not np.linalg.eigvalsh(form)[0] > 1e-12 * np.trace(form):
        form = np.diag((2 / (system.domain.high - system.domain.low)) ** 2)
    return quadratic(replace(system, state_at_rest=centre), form)


def plan_repair(goal: Goal, models: Models, seen: Survey, certified: float, min_volume: float | None = None) -> Plan:
    """`certified` is the share of the domain on which the model verifies as it is, at whatever level."""
    system = goal.system
    value, level = (goal.outline, outline_level(goal)) if seen.ceiling is None else (models.value, seen.ceiling)
    inside = cast_rays(value, level, goal.centre, system.domain, 8 * len(goal.centre) + _REGION_STARTS, 0).at(0.9)
    course = Course(system, np.vstack([_domain_starts(system), inside[:_REGION_STARTS]]), goal.eps)
    own = course.drive(law_of(system, models))
    goal = replace(goal, visited=None if goal.frozen else own.visited)
    reference, aim = lqr(system), None
    if not goal.frozen and (guide := system.start or (reference.controller if reference else None)):
        guided = course.drive(guide)
        lead = int(guided.settled.sum()) - int(own.settled.sum())
        if lead > 0 or (lead == 0 and own.cost(guided) > _MUCH_WORSE * guided.cost(guided)):
            goal, aim = replace(goal, guide=guide, visited=guided.visited), guided
    goal = replace(goal, wide_basin=not goal.frozen and bool((aim or own).settled.all()))

    volume = KEPT_VOLUME * max(certified, _claimed(goal, models, seen)) if min_volume is None else min_volume
    at = Trainer(goal, models).snapshot(models)
    tactics = Tactics(float(at.values(goal.centre[None])[0]), evaluates=True, volume=volume)
    derived = models.controller is None and not goal.frozen
    lesson = Lesson(goal, tactics, seen, at, 128, goal.seed)
    resembles = not lesson.outlined and lesson.resembles_cost_to_go(at)
    tactics.evaluates = derived or lesson.outlined or resembles or goal.guide is not None
    tactics.reshape = goal.guide is not None and not resembles
    tactics.bottom = _bottom(goal, models, tactics)
    return Plan(goal, tactics, Baseline(course, own, volume, aim))


def _domain_starts(system: System) -> Array:
    """Half are moved out to the faces and corners, where a fit is loosest and a controller fails first."""
    starts, (low, high) = sample_starts(system, _DOMAIN_STARTS), (system.domain.low, system.domain.high)
    middle = (low + high) / 2
    outward = np.abs((starts[::2] - middle) / (high - middle)).max(axis=1, keepdims=True)
    starts[::2] = np.clip(middle + 1.2 * (starts[::2] - middle) / outward, low, high)
    return starts


def _claimed(goal: Goal, models: Models, seen: Survey) -> float:
    """The share of the domain that the refuted check was about.

    A derived controller ties V's shape to the control, so no more is asked of it than the optimal quadratic covers.
    """
    if goal.request.c2 == "max":
        return 0.0
    claimed = None if seen.ceiling is None else covered_share(seen.loop, seen.ceiling)
    if goal.frozen or (claimed and models.controller is not None) or lqr(goal.system) is None:
        return claimed or 0.0
    level = min(outline_level(goal), goal.request.c2 or np.inf)
    optimal = covered_share(replace(seen.loop, value=goal.outline(seen.loop.x)), level) or 0.0
    return min(claimed or 1.0, optimal)


def _bottom(goal: Goal, models: Models, tactics: Tactics) -> float:
    """A cost to go is zero at rest. A V that sits far from zero stays there, unless a given level rules that out."""
    request, bottom = goal.request, tactics.bottom
    spread = np.nanmedian(np.abs(evaluate(models.value, sample_starts(goal.system)) - bottom))
    top = request.c1 if request.c1 is not None else request.c2 if isinstance(request.c2, float) else np.inf
    if top > 0 and ((tactics.evaluates and not abs(bottom) > spread) or not bottom < top):
        return 0.0
    return bottom if bottom < top else top - 0.01 * float(spread)
