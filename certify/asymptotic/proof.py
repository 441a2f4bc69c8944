"""From the four conditions to convergence: trajectories reach an ellipsoid, and the flow contracts on it."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from certify.asymptotic.contraction import Contraction
from certify.asymptotic.outcome import Asymptotic, NotProvedError
from certify.asymptotic.proposal import Ellipsoid, Proposer
from certify.conditions import ClosedLoop, decrease
from solvers.claim import Budget, Claim, Inequality
from solvers.graph import affine, apply, total
from solvers.taylor import Taylor

_ATTEMPTS = 4


def prove_convergence(loop: ClosedLoop, c1: float, budget: Budget, patience: float = math.inf) -> Asymptotic:
    """Takes it that the four conditions are proved for c1. Each step may use `patience` seconds."""
    start = time.monotonic()
    try:
        if budget.spent:
            raise NotProvedError("time ran out")
        with np.errstate(all="ignore"):
            outcome = _prove(loop, c1, budget, patience)
    except NotProvedError as error:
        outcome = Asymptotic("unknown", reason="interrupted" if budget.cancel.is_set() else str(error))
    except MemoryError:
        outcome = Asymptotic("unknown", reason="memory ran out")
    except np.linalg.LinAlgError:
        outcome = Asymptotic("unknown", reason="the closed loop's linearisation is too close to singular")
    return replace(outcome, seconds=time.monotonic() - start)


def _prove(loop: ClosedLoop, c1: float, budget: Budget, patience: float) -> Asymptotic:
    proposer, ceiling = Proposer(loop), c1
    retries = _ATTEMPTS if patience == math.inf else 1
    while True:
        ellipsoid = _enclosing_ellipsoid(loop, proposer, ceiling, lambda: budget.at_most(patience))
        _require_descent(loop, ellipsoid, c1, budget.at_most(patience))
        contraction = Contraction(loop, ellipsoid)
        try:
            rate = contraction.rate(budget.at_most(patience))
        except NotProvedError:
            if not retries or budget.spent:
                raise
            retries, ceiling = retries - 1, proposer.bottom + (ellipsoid.level - proposer.bottom) / 16
        else:
            centre = tuple(ellipsoid.centre.tolist())
            return Asymptotic("verified", centre, contraction.radius(rate), _rounded_down(rate))


def _require_descent(loop: ClosedLoop, ellipsoid: Ellipsoid, c1: float, budget: Budget) -> None:
    """Trajectories are known to reach c1. If the ellipsoid's level is lower, V must fall all the way to it."""
    if ellipsoid.level < c1:
        answer = Taylor().decide(decrease(loop, ellipsoid.level, c1, None), budget)
        if answer.status != "verified":
            raise NotProvedError(
                answer.reason or "V does not fall everywhere below c1, and the flow does not contract there"
            )


def _enclosing_ellipsoid(
    loop: ClosedLoop, proposer: Proposer, ceiling: float, allow: Callable[[], Budget]
) -> Ellipsoid:
    for _ in range(_ATTEMPTS):
        ellipsoid = proposer.ellipsoid(ceiling)
        answer = Taylor().decide(_encloses(loop, ellipsoid), allow())
        if answer.status == "verified":
            return ellipsoid
        if answer.witness is None:
            raise NotProvedError(answer.reason)
        proposer.strays = np.vstack([proposer.strays, answer.witness])
    raise NotProvedError("no ellipsoid was found that holds the inner set")


def _encloses(loop: ClosedLoop, ellipsoid: Ellipsoid) -> Claim:
    """V > level wherever ‖L (x - centre)‖ ≥ 1."""
    size = total(apply("square", affine(ellipsoid.metric, loop.x - ellipsoid.centre)))
    alternatives = (Inequality(loop.value, ">", ellipsoid.level), Inequality(size, "<", 1.0))
    return Claim("ellipsoid", loop.x, (loop.domain,), alternatives, ellipsoid.centre)


def _rounded_down(rate: float) -> float:
    """To three digits, so that the printed rate is a proved one."""
    digits = 2 - math.floor(math.log10(rate))
    return min(rate, round(math.floor(rate * 10.0**digits) / 10.0**digits, digits))
