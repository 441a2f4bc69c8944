"""`--eps min`: the smallest ball that verifies, or with `min:SIZES` the smallest ellipsoid of that shape."""

import math
from dataclasses import replace
from typing import Any

from certify.specification.problem import Problem
from certify.verification.ball import ball
from certify.verification.bisection import narrow
from certify.verification.decision import Decision
from certify.verification.options import Options
from certify.verification.outcome import Verification
from certify.verification.rulings import Judge
from solvers.claim import Budget

_SMALLEST, _LARGEST = 1e-3, 64.0  # times the ball that the search starts from
_WITHIN = math.log(1.04)
_COMFORTABLE = math.log(2.0)  # so far beyond the last counterexample, a proof is usually quick
_CUT_SHORT = "time ran out in the search for the smallest ball. This is the smallest that was proved by then."


def smallest_ball(problem: Problem, options: Options, judge: Judge, budget: Budget) -> Verification:
    """Searches find where counterexamples end, and proofs close in on that from above. Sizes are logarithms of factors.

    A comfortable ball is proved first, so that there is one to keep whenever time runs out.
    """
    results: list[Verification] = []
    budget = budget.at_most(0.85 * budget.seconds_left)  # the rest is for the corollaries, such as [start]
    radius, axes = ball(problem.system, options.eps)

    def attempt(size: float, prove: bool, allowed: Budget) -> Verification:
        lengths = [float(f"{one * math.exp(size):.4g}") for one in axes or [radius]]
        eps: Any = dict(zip(problem.system.states, lengths, strict=True)) if axes else lengths[0]
        return Decision(problem, replace(options, eps=eps), judge, allowed).run(prove)

    def searched(size: float) -> float | None:
        return size if attempt(size, False, budget).seems_false else None

    def proved(size: float) -> float | None:
        results.append(attempt(size, True, budget.at_most(max(budget.seconds_left / 2, 1.0))))
        return None if results[-1].conditions_hold else size

    def edge(good: float, bad: float, within: float) -> float:
        return narrow(searched, good, bad, lambda a, b: a - b < within, budget.at_most(budget.seconds_left / 3))[1]

    largest, step = math.log(_LARGEST), _COMFORTABLE
    bad = edge(largest, math.log(_SMALLEST), _COMFORTABLE / 2)
    while proved(good := min(bad + step, largest)) is not None and good < largest and not budget.spent:
        bad, step = good, step * 2
    if results[-1].conditions_hold:
        bad = edge(good, bad, _WITHIN / 4)
        if (near := bad + 0.75 * _WITHIN) < good and not budget.spent:
            good, bad = (near, bad) if proved(near) is None else (good, near)
        good, bad = narrow(proved, good, bad, lambda a, b: a - b < _WITHIN, budget)
    best = min((one for one in results if one.conditions_hold), key=lambda one: one.levels.eps, default=results[-1])
    return replace(best, options=options, remarks=(_CUT_SHORT,) * (best.conditions_hold and budget.spent))
