"""`--eps min`: the smallest ball that verifies."""

import math
from dataclasses import replace

from certify.specification.problem import Problem
from certify.verification.ball import ball
from certify.verification.bisection import narrow
from certify.verification.decision import Decision
from certify.verification.options import Options
from certify.verification.outcome import Verification
from certify.verification.rulings import Judge
from solvers.claim import Budget

_SMALLEST, _LARGEST = 1e-3, 64.0  # times the default radius
_WITHIN = math.log(1.04)


def smallest_ball(problem: Problem, options: Options, judge: Judge, budget: Budget) -> Verification:
    """Searches find where counterexamples end, and proofs start just beyond. Sizes are logarithms of radii."""
    results: list[Verification] = []

    def attempt(size: float, prove: bool, allowed: Budget) -> Verification:
        eps = float(f"{math.exp(size):.4g}")
        return Decision(problem, replace(options, eps=eps), judge, allowed).run(prove)

    def searched(size: float) -> float | None:
        return size if attempt(size, False, budget).seems_false else None

    def proved(size: float) -> float | None:
        results.append(attempt(size, True, budget.at_most(max(budget.seconds_left / 3, 1.0))))
        return None if results[-1].conditions_hold else size

    default = ball(problem.system, None)[0]
    smallest, largest = math.log(default * _SMALLEST), math.log(default * _LARGEST)
    _, bad = narrow(searched, largest, smallest, lambda a, b: a - b < _WITHIN / 4, budget)
    step = _WITHIN * 0.75
    while proved(size := min(bad + step, largest)) is not None and size < largest and not budget.spent:
        bad, step = size, step * 3
    if results[-1].conditions_hold:
        narrow(proved, size, bad, lambda a, b: a - b < _WITHIN, budget)
    best = min((one for one in results if one.conditions_hold), key=lambda one: one.levels.eps, default=results[-1])
    return replace(best, options=options)
