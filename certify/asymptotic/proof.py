"""From the four conditions to convergence: trajectories reach an ellipsoid, and the flow contracts on it."""

import math
import time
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
    except np.linalg.LinAlgError:
        outcome = Asymptotic("unknown", reason="the closed loop's linearisation is too close to singular")
    return replace(outcome, seconds=time.monotonic() - start)


def _prove(loop: ClosedLoop, c1: float, budget: Budget, patience: float) -> Asymptotic:
    ellipsoid = _enclosing_ellipsoid(loop, c1, budget, patience)
    if ellipsoid.level < c1:
        answer = Taylor().decide(decrease(loop, ellipsoid.level, c1, None), budget.at_most(patience))
        if answer.status != "verified":
            raise NotProvedError(
                answer.reason or "V does not fall everywhere below c1, and the flow does not contract there"
            )
    contraction = Contraction(loop, ellipsoid)
    rate = contraction.rate(budget.at_most(patience))
    return Asymptotic("verified", tuple(ellipsoid.centre.tolist()), contraction.radius(rate), _rounded_down(rate))


def _enclosing_ellipsoid(loop: ClosedLoop, c1: float, budget: Budget, patience: float) -> Ellipsoid:
    proposer = Proposer(loop)
    for _ in range(_ATTEMPTS):
        ellipsoid = proposer.ellipsoid(c1)
        answer = Taylor().decide(_encloses(loop, ellipsoid), budget.at_most(patience))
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
