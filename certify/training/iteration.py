"""Policy iteration, whichever way a policy is evaluated."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from certify.training.problem import OptimalControl
from solvers.errors import InputError
from solvers.evaluate import evaluate
from solvers.graph import Array, Graph
from solvers.linearise import jacobian_at

_TIGHT = 1e-5
_PATIENCE = 20  # iterations. Each at least halves a gain that is too high, so a sound run has settled by then.


@dataclass(frozen=True, eq=False)
class Equation:
    """∇V · flow + cost = 0 at a learner's points, which the current policy's cost to go satisfies."""

    flow: Array
    cost: Array
    quadratic: Array | None  # what the linearisation says of V near x*; None unless it decays


class Approximator(Protocol):
    points: Array
    settings: dict[str, Any]  # with every default filled in
    gradual: bool  # whether solving the same equation again gives a better fit

    def solve(self, equation: Equation) -> Array:
        """Fit V, and return its gradient at the points."""

    def graph(self) -> Graph:
        """The last V."""


@dataclass(frozen=True)
class Iteration:
    number: int
    residual: float  # of the HJB equation, as a share of the running cost
    change: float  # in the policy, as a share of its size
    seconds: float  # since the iteration began


def iterate(
    problem: OptimalControl, learner: Approximator, limit: int, progress: Callable[[Iteration], None] | None
) -> tuple[Iteration, ...]:
    """Evaluate and improve until the policy moves by less than the fit can resolve, at most `limit` times."""
    began = time.perf_counter()
    samples = problem.at(learner.points)
    effort = evaluate(problem.start.law, learner.points) - problem.system.input_at_rest
    if not np.isfinite(effort).all():
        raise InputError(f"{problem.system.name}: the starting controller is undefined on part of the domain.")
    quadratic = problem.linear.cost_of(jacobian_at(problem.start.law, problem.rest))
    history: list[Iteration] = []
    for number in range(1, limit + 1):
        with np.errstate(all="ignore"):
            cost = samples.cost(effort)
            gradients = learner.solve(Equation(samples.flow(effort), cost, quadratic))
            previous, effort = effort, samples.best_effort(gradients)
            # Improvement adds exactly this to the residual of the equation just solved.
            moved = samples.effort_cost(effort - previous)
            change = math.sqrt(moved.sum() / max(samples.effort_cost(effort).sum(), 1e-300))
            history.append(Iteration(number, samples.residual(gradients), change, time.perf_counter() - began))
        if progress:
            progress(history[-1])
        if not history[-1].residual < math.inf or not np.abs(effort).max() < 1e100:
            raise divergence(problem, f"its values overflowed in iteration {number}")
        settled = np.linalg.norm(moved) <= (0.01 * history[-1].residual + 1e-17) * np.linalg.norm(cost)
        if settled and (not learner.gradual or _stalled(history)):
            break
        if quadratic is not None:
            quadratic = problem.linear.cost_of(problem.linear.best_gain(quadratic))
    first, best, last = history[0].residual, min(step.residual for step in history), history[-1].residual
    if last > 0.1 and last > min(2 * first, 10 * best):
        raise divergence(problem, f"its residual rose from {best:.2g} to {last:.2g}")
    if len(history) >= _PATIENCE and last > 0.1 and history[-1].change > 0.1:
        raise divergence(problem, f"its policy still moved by {history[-1].change:.0%} in iteration {len(history)}")
    return tuple(history)


def _stalled(history: list[Iteration]) -> bool:
    """Whether more fitting is not worth its time: it is tight already, or two iterations have gained little."""
    residual = history[-1].residual
    return residual < _TIGHT or (len(history) > 2 and residual > 0.75 * history[-3].residual)


def divergence(problem: OptimalControl, symptom: str) -> InputError:
    return InputError(
        f"{problem.system.name}: policy iteration diverged: {symptom}. "
        "Try a larger model (--width, --order), more --points, another --seed or a smaller [domain]."
    )
