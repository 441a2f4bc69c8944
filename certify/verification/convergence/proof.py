"""From the conditions to convergence: trajectories reach an ellipsoid, and the flow contracts on it."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from certify.specification.base import Setting
from certify.specification.decrease import Decrease
from certify.specification.levels import Levels
from certify.specification.loop import ClosedLoop
from certify.verification.convergence.contraction import Contraction
from certify.verification.convergence.outcome import Asymptotic, NotProvedError
from certify.verification.convergence.proposal import Ellipsoid, Proposer
from solvers.claim import Box, Budget, Claim, Inequality
from solvers.graph import affine, apply, total
from solvers.taylor import Taylor

_ATTEMPTS = 4


def prove_convergence(loop: ClosedLoop, levels: Levels, budget: Budget, patience: float = math.inf) -> Asymptotic:
    """Takes it that the conditions are proved at these levels. Each step may use `patience` processor seconds."""
    start = time.monotonic()
    try:
        if budget.spent:
            raise NotProvedError("time ran out")
        with np.errstate(all="ignore"):
            outcome = _Prover(_within_ball(loop, levels.eps), levels.c1, budget, patience).prove()
    except NotProvedError as error:
        outcome = Asymptotic("unknown", reason="interrupted" if budget.cancel.is_set() else str(error))
    except MemoryError:
        outcome = Asymptotic("unknown", reason="memory ran out")
    except np.linalg.LinAlgError:
        outcome = Asymptotic("unknown", reason="the closed loop's linearisation is too close to singular")
    return replace(outcome, seconds=time.monotonic() - start)


def _within_ball(loop: ClosedLoop, eps: float) -> ClosedLoop:
    """By `inner`, {V ≤ c1} lies in the ball, so only a box around that need be looked at."""
    low, high = np.nextafter(loop.equilibrium - eps, -np.inf), np.nextafter(loop.equilibrium + eps, np.inf)
    return replace(loop, domain=Box(np.maximum(low, loop.domain.low), np.minimum(high, loop.domain.high)))


@dataclass(frozen=True)
class _Ration(Budget):
    """Also ends on the processor's clock, so that a brief try gets as far on a busy machine as on an idle one."""

    processor_deadline: float = math.inf

    @property
    def seconds_left(self) -> float:
        return max(0.0, min(super().seconds_left, self.processor_deadline - time.process_time()))


class _Prover:
    def __init__(self, loop: ClosedLoop, c1: float, budget: Budget, patience: float) -> None:
        self._loop, self._c1, self._budget, self._patience = loop, c1, budget, patience
        self._proposer = Proposer(loop)

    def prove(self) -> Asymptotic:
        ceiling, bottom = self._c1, self._proposer.bottom
        retries = _ATTEMPTS if self._patience == math.inf else 1
        while True:
            ellipsoid = self._enclosing_ellipsoid(ceiling)
            self._require_descent(ellipsoid.level)
            contraction = Contraction(self._loop, ellipsoid)
            try:
                rate = contraction.rate(ration := self._ration())
            except NotProvedError:
                if not retries or ration.spent:
                    raise
                retries, ceiling = retries - 1, bottom + (ellipsoid.level - bottom) / 16
            else:
                centre = tuple(ellipsoid.centre.tolist())
                return Asymptotic("verified", centre, contraction.radius(rate), _rounded_down(rate))

    def _ration(self) -> Budget:
        budget = self._budget
        return _Ration(budget.deadline, budget.jobs, budget.cancel, None, time.process_time() + self._patience)

    def _enclosing_ellipsoid(self, ceiling: float) -> Ellipsoid:
        for _ in range(_ATTEMPTS):
            ellipsoid = self._proposer.ellipsoid(ceiling)
            answer = Taylor().decide(_encloses(self._loop, ellipsoid), self._ration())
            if answer.status == "verified":
                return ellipsoid
            if answer.witness is None:
                raise NotProvedError(answer.reason)
            self._proposer.strays = np.vstack([self._proposer.strays, answer.witness])
        raise NotProvedError("no ellipsoid was found that holds the inner set")

    def _require_descent(self, level: float) -> None:
        """Trajectories are known to reach c1. To reach a lower level, V must fall all the way to it."""
        if level < self._c1:
            (claim,) = Decrease(Setting(self._loop, Levels(level, self._c1, math.inf, None))).claims
            answer = Taylor().decide(claim, self._ration())
            if answer.status != "verified":
                raise NotProvedError(answer.reason or "inside the ball, neither V nor the flow's contraction shows it")


def _encloses(loop: ClosedLoop, ellipsoid: Ellipsoid) -> Claim:
    """V > level wherever ‖L (x - centre)‖ ≥ 1."""
    size = total(apply("square", affine(ellipsoid.metric, loop.x - ellipsoid.centre)))
    alternatives = (Inequality(loop.value, ">", ellipsoid.level), Inequality(size, "<", 1.0))
    return Claim("ellipsoid", loop.x, (loop.domain,), alternatives, ellipsoid.centre)


def _rounded_down(rate: float) -> float:
    """To three digits, so that the printed rate is a proved one."""
    digits = 2 - math.floor(math.log10(rate))
    return min(rate, round(math.floor(rate * 10.0**digits) / 10.0**digits, digits))
