"""A controller that comes without a value function: find one, and prove it."""

import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

import adapters
from certify.simulation.resting import RestingPoint, controller_fault, locate_rest, plant_fault
from certify.specification.levels import Request
from certify.specification.loop import ClosedLoop, close_loop
from certify.specification.problem import Problem, load_value
from certify.support.outputs import unverified
from certify.synthesis.goal import Goal, Tactics
from certify.synthesis.loss import Models
from certify.synthesis.plan import Plan, fixed_goal
from certify.synthesis.rounds import Loop, Progress
from certify.synthesis.trainer import widen
from certify.systems.system import System
from certify.training.saving import save_model
from certify.verification.levels import default_eps
from certify.verification.options import Options
from certify.verification.outcome import Notes, Verification
from certify.verification.prover import decide
from certify.verification.rulings import GRACE_SECONDS, Watcher
from solvers.claim import Budget
from solvers.graph import Apply, walk

_PATIENCE = 6  # rounds without a better candidate
_FIRST_NEURONS = 16
_NAME = "the V found"


def find_value(problem: Problem, options: Options, budget: Budget, watch: Watcher | None) -> Verification:
    """The conditions for the best V that is found. The problem's own V only stands in for it."""

    def prove(candidate: Problem, allowed: Budget) -> Verification:
        return decide(candidate, options, allowed, watch)

    assert problem.controller is not None
    out = None if options.value_out is None else Path(options.value_out)
    return _ValueSearch(problem.system, problem.controller, problem.loop, prove, out).check(options.request, budget)


@dataclass(frozen=True, eq=False)
class _ValueSearch:
    system: System
    controller: adapters.Model
    loop: ClosedLoop  # under that controller, with any V
    verify: Callable[[Problem, Budget], Verification]  # at the levels that were asked for
    value_out: Path | None

    def check(self, request: Request, budget: Budget) -> Verification:
        began, loop = time.monotonic(), self.loop
        rest = locate_rest(loop, request.eps or default_eps(loop), budget)
        # `max` is for the proof. Training aims at the region that reaches the domain's boundary.
        goal = fixed_goal(self.system, loop, replace(request, c2=None) if request.c2 == "max" else request, rest)
        fault = controller_fault(self.system, rest, goal.eps)
        models = Models(goal.outline, self.controller.graph)
        progress = Progress(models, Tactics(bottom=0.0, evaluates=True), models)
        result = None if fault else self._search(goal, progress, budget, lowering=request.c2 == "max")
        if result is None:
            result = self._prove(progress.best, budget.at_most(GRACE_SECONDS))
        result = self._saved(result, budget)
        paragraphs = [_resting(goal, rest), *self._finding(result, progress, fault, budget)]
        offset = None if rest.point is None else np.linalg.norm(rest.point - loop.equilibrium)
        data = {
            "resting_point": {"state": rest.point, "offset": offset, "stable": rest.stable},
            "rounds": [asdict(one) for one in progress.rounds],
        }
        notes = Notes(tuple(paragraphs), data, explains_refutation=True)
        return replace(result, seconds=time.monotonic() - began, notes=notes)

    def _search(self, goal: Goal, progress: Progress, budget: Budget, lowering: bool) -> Verification | None:
        """The quadratic, then policy evaluation from it, then the repair loop."""
        quadratic = progress.models

        def make_room(_: object) -> None:
            if progress.models is quadratic:
                value = widen(goal, quadratic.value, _FIRST_NEURONS, goal.seed)
                progress.models, progress.tactics.added = replace(quadratic, value=value), _FIRST_NEURONS

        loop = Loop(Plan(goal, progress.tactics, None), quadratic, self._prove, make_room)
        result = loop.run(progress, budget.at_most(budget.seconds_left / 2) if lowering else budget, _PATIENCE)
        if result is not None or not lowering:
            return result
        candidates = dict.fromkeys([quadratic, progress.best, progress.models])
        lowered = [self._prove(models, budget.at_most(budget.seconds_left / 2)) for models in candidates]
        return max(lowered, key=lambda one: one.coverage or 0.0)

    def _prove(self, models: Models, budget: Budget) -> Verification:
        return self.verify(self._problem(adapters.Model(models.value, _NAME)), budget)

    def _problem(self, value: adapters.Model) -> Problem:
        return Problem(self.system, value, self.controller, close_loop(self.system, value.graph, self.controller.graph))

    def _saved(self, result: Verification, budget: Budget) -> Verification:
        """The result for the written file. Only a V that verifies, as read back, gets the name that was asked for."""
        if self.value_out is None:
            return result
        value, draft = result.problem.value.graph, unverified(self.value_out)
        for path in (draft, self.value_out):
            save_model(value, path, "value", "controller", self.system)
            problem = self._problem(load_value(path, self.system))
            if problem.fingerprint() != result.problem.fingerprint():
                result = self.verify(problem, budget if result else budget.at_most(GRACE_SECONDS))
            result = replace(result, problem=replace(problem, loop=result.problem.loop))
            if not result:
                return result
        draft.unlink()
        return result

    def _finding(self, result: Verification, progress: Progress, fault: str | None, budget: Budget) -> Iterator[str]:
        value, trained = result.problem.value, max(len(progress.rounds) - 1, 0)
        if result:
            quadratic = not any(isinstance(node, Apply) for node in walk([value.graph.output]))
            origin = "the quadratic of the closed loop's linearisation" if quadratic else "a trained network"
            yield f"V is {origin}. " + (f"It is saved as {value.name}." if value.files else "--value-out saves it.")
            return
        if fault:
            yield (plant_fault(self.system) or f"{fault} Train it further, or raise --eps.")
        elif budget.spent:
            yield f"The search for V was cut short after {trained} rounds of training. Raise --timeout."
        else:
            smaller = "--c2 max for a smaller region, " * (result.options.c2 != "max")
            yield (
                f"No V was found in {trained} rounds of training, which does not show that there is none. Try {smaller}"
                "a larger --eps, or a smaller [domain]."
            )
        for name, condition in result.findings.items():
            if condition.witness is not None:
                where = self.system.describe(np.array(condition.witness))
                yield f"For the best V tried, `{name}` fails at {where}."
        if value.files:
            yield f"That V is saved as {value.name}. `certify retrain` with --controller-out trains both models."


def _resting(goal: Goal, rest: RestingPoint) -> str:
    system = goal.system
    ball = f"The ball is around the stated equilibrium ({system.describe(system.state_at_rest, 3)})"
    if rest.point is None:
        return f"No resting point of the closed loop was found. {ball}."
    offset = float(np.linalg.norm(rest.point - system.state_at_rest))
    if offset <= 1e-9 * goal.eps:
        return f"{ball}, which is a resting point of the closed loop."
    point = np.where(np.abs(rest.point - system.state_at_rest) < 1e-6 * offset, system.state_at_rest, rest.point)
    verb = "really rests" if rest.stable else "has a resting point that does not attract"
    advice = f" That point is outside the ball, so --eps must be above {offset:.3g}." if offset >= goal.eps else ""
    return (
        f"The closed loop {verb} at {system.describe(point, 3)}, which is {offset:.3g} from the stated "
        f"equilibrium. {ball}, not around that point.{advice}"
    )
