"""Where the closed loop goes from a few starts, within a fixed amount of work. Evidence in floats, never proof."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from certify.simulation.integrate import Ode, integrate
from certify.simulation.sampling import secant_jacobian
from certify.simulation.stepping import Stepper, is_stepped
from certify.specification.loop import ClosedLoop
from solvers.claim import Budget
from solvers.evaluate import Evaluator
from solvers.graph import Array

Outcome = Literal["converges", "diverges", "undecided"]
_TIME_CONSTANTS = 30
_STIFFEST = 1e6  # the slowest mode that is waited for, against the fastest
_TOLERANCE = 1e-2
_TIMES = np.linspace(0, 1, 96)


@dataclass(frozen=True, eq=False)
class Settling:
    outcome: Outcome  # `converges` if every start ends in the ball, and `diverges` if one clearly does not
    end: Array | None = None  # where the worst start ends; None if it escapes or was not followed


class _OutOfWork(Exception):
    pass


def follow(
    loop: ClosedLoop,
    starts: Array,
    eps: float | Array,
    budget: Budget,
    evaluations: int,
    scenario: Mapping[str, Any] | None = None,
) -> Settling:
    """`eps` is the ball's radius, or its half-axes. A deployed loop keeps the scenario's parameters and errors."""
    flow, half = Evaluator([loop.flow]), (loop.domain.high - loop.domain.low) / 2
    poles = np.linalg.eigvals(secant_jacobian(flow, loop.equilibrium, np.minimum(half, eps) / 2))
    slowest = max(np.abs(poles.real).min(), np.abs(poles).max() / _STIFFEST) or 1.0
    span, offsets = _TIME_CONSTANTS / slowest / 4, starts - loop.equilibrium
    if is_stepped(loop.system):
        stretch_from = _in_steps(loop, span, evaluations, scenario or {})
    else:
        stretch_from = _integrated(loop, span, evaluations, budget)
    for stretch in range(5):  # in stretches, so that a cycle is recognised before the work runs out
        try:
            path = stretch_from(offsets)
        except (_OutOfWork, np.linalg.LinAlgError):
            break
        if np.isnan(path[-1]).any():
            return Settling("diverges")
        *_, earlier, distances = (part.max(axis=0) for part in np.array_split(np.linalg.norm(path / eps, axis=2), 3))
        offsets, worst = path[-1], distances.argmax()
        end = offsets[worst] + loop.equilibrium
        if max(distances[worst], earlier.max()) < 1 and (distances <= 1.05 * earlier + 1e-3).all():
            return Settling("converges", end)
        if stretch and distances[worst] >= max(1, 0.97 * earlier[worst]):
            return Settling("diverges", end)
    return Settling("undecided")


def _integrated(loop: ClosedLoop, span: float, left: int, budget: Budget) -> Callable[[Array], Array]:
    flow, half = Evaluator([loop.flow]), (loop.domain.high - loop.domain.low) / 2

    def field(values: Array) -> Array:
        nonlocal left
        left -= 1
        if left < 0 or budget.spent:
            raise _OutOfWork
        return np.hstack([flow(values[:, :-1] + loop.equilibrium)[0], np.zeros((len(values), 1))])

    return lambda at: integrate(Ode(field, half), np.pad(at, ((0, 0), (0, 1))), _TIMES * span, _TOLERANCE)[:, :, :-1]


def _in_steps(loop: ClosedLoop, span: float, left: int, scenario: Mapping[str, Any]) -> Callable[[Array], Array]:
    stepper = Stepper(loop.system, loop.law, scenario)
    steps = max(round(span / stepper.period), 24)

    def stretch(offsets: Array) -> Array:
        nonlocal left
        left -= steps
        if left < 0:
            raise _OutOfWork
        return stepper.run(offsets + loop.equilibrium, steps, lambda x, _: 0 * x[:, 0])[0] - loop.equilibrium

    return stretch
