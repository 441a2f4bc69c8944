"""Builds a funnel one set at a time. The proposer suggests each set, and the engine proves the claim that it needs."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from certify.specification.base import Condition
from certify.specification.convergence import Convergence, distance
from certify.specification.funnel import Ellipsoid, Funnel
from certify.specification.problem import Problem
from certify.verification.convergence.clocked import hold_near_rest, slopes_on
from certify.verification.convergence.many_states import direct_funnel
from certify.verification.convergence.proposal import HopelessError, NotProvedError, Proposer
from certify.verification.outcome import Finding, Ruling
from solvers.blocks.backend import MOST_FOR_BOXES
from solvers.claim import Answer, Budget, Claim
from solvers.flow.slopes import Slopes
from solvers.taylor import Taylor
from solvers.taylor.bounder import one_blas_thread
from solvers.witness import enclose

_BRIEFLY = 1.5  # processor seconds for a proof that nobody asked for
_PROPOSALS = 40
_SHRINKINGS = 4  # of an ellipsoid on which contraction was not proved
_FEW_BOXES = 16
_CONTRACTION_SECONDS = 0.6  # of processor time, at first. On a smaller ellipsoid the proof is usually much shorter.


def prove_convergence(condition: Condition, problem: Problem, budget: Budget, keep_covers: bool) -> Finding:
    """Takes it that the region is proved. If it succeeds, the setting of the finding's condition holds the funnel."""
    start, ration = time.monotonic(), _rationed(budget, math.inf if condition.required else _BRIEFLY)
    try:
        if not (ideal := Convergence(condition.setting)).provable:
            present = ", ".join(problem.imperfections)
            raise NotProvedError(f"it is proved only for the ideal loop, and this one has {present}")
        with np.errstate(all="ignore"), one_blas_thread():
            if ideal.loop.x.size > MOST_FOR_BOXES and ideal.setting.clocked:
                raise NotProvedError(f"on a clock it is proved for at most {MOST_FOR_BOXES} states")
            if ideal.loop.x.size > MOST_FOR_BOXES:
                funnel, answers = direct_funnel(ideal, ration, keep_covers)
            else:
                funnel, answers = _FunnelSearch(ideal, ration, keep_covers).prove()
        proved = Convergence(replace(condition.setting, funnel=funnel))
        if len(answers) != len(proved.claims):
            raise NotProvedError("its search does not prove every claim that this loop needs")
        condition = proved
    except NotProvedError as error:
        answers = [Answer("unknown", reason="interrupted" if budget.cancel.is_set() else str(error))]
    except MemoryError:
        answers = [Answer("unknown", reason="memory ran out")]
    except np.linalg.LinAlgError:
        answers = [Answer("unknown", reason="the closed loop's linearisation is too close to singular")]
    seconds = (time.monotonic() - start) / len(answers)
    solver = "matrix" if condition.loop.x.size > MOST_FOR_BOXES else "taylor"
    return Finding(condition, tuple(Ruling(answer, solver, seconds=seconds) for answer in answers))


@dataclass(frozen=True)
class _Ration(Budget):
    """Also ends on the processor's clock, so that a brief try gets as far on a busy machine as on an idle one."""

    processor_deadline: float = math.inf

    @property
    def seconds_left(self) -> float:
        return max(0.0, min(super().seconds_left, self.processor_deadline - time.process_time()))


def _rationed(budget: Budget, seconds: float) -> _Ration:
    deadline = min(time.process_time() + seconds, getattr(budget, "processor_deadline", math.inf))
    return _Ration(budget.deadline, budget.jobs, budget.cancel, budget.progress, deadline)


class _FunnelSearch:
    def __init__(self, condition: Convergence, budget: Budget, keep_covers: bool) -> None:
        self._condition, self._budget, self._engine = condition, budget, Taylor(keep_covers)
        self._require_time()
        if condition.setting.clocked:
            self._condition = Convergence(condition.setting, hold_near_rest(condition.setting))
        self._proposer = Proposer(condition.loop, condition.inner_box, condition.levels.c1, budget)
        self._proofs: list[Answer] = []  # of the claims so far, in the order in which the condition lists them
        self._lemmas: list[Answer] = []  # which come before those
        self._slopes: Slopes | None = None

    def prove(self) -> tuple[Funnel, list[Answer]]:
        """Ellipsoids are tried from {V ≤ c1} first, and then from as low a level as V falls to."""
        if not all(self._decide(claim, self._budget).status == "verified" for claim in self._condition.lemmas()):
            raise NotProvedError("the flow near rest was not enclosed, or an angle may wrap there")
        self._lemmas, self._proofs = self._proofs, []
        try:
            return self._from_level()
        except HopelessError:
            raise
        except NotProvedError:
            self._require_time()
            if not self._descend():
                raise
        return self._from_level()

    def _descend(self) -> bool:
        proposer = self._proposer
        proposer.restart(self._condition.levels.c1)
        for _ in range(_SHRINKINGS):
            if (level := proposer.lower_level()) is None:
                break
            self._proofs = []
            if self._proves(self._condition.descends(level)):
                proposer.restart(level)
                return True
        return False

    def _from_level(self) -> tuple[Funnel, list[Answer]]:
        condition, proposer, shrinkings = self._condition, self._proposer, 0
        for _ in range(_PROPOSALS):
            ellipsoid, rate = proposer.next_ellipsoid()
            if not self._proves(condition.enters(proposer.level, proposer.chain, ellipsoid), proposer.frame):
                continue
            proposer.extend(ellipsoid)
            if rate is None:
                continue
            entered = len(self._proofs)
            if not self._bounds_slopes(ellipsoid):
                if (shrinkings := shrinkings + 1) > _SHRINKINGS:
                    raise NotProvedError("the plant's slopes were not bounded near its resting point")
                del self._proofs[entered:]
                proposer.ask_for_less(ellipsoid, slower=False)
                continue
            rate, hopeless = self._on_kinks(ellipsoid, rate) if proposer.central_kinks else (rate, False)
            claim = condition.contracts(ellipsoid, rate := _rounded_down(rate), self._slopes)
            for _ in range(_SHRINKINGS):  # again if the time went on compiling kernels, and not on boxes
                answer = self._decide(claim, ration := _rationed(self._budget, _CONTRACTION_SECONDS * 4**shrinkings))
                if answer.status != "unknown" or not ration.spent or answer.boxes > _FEW_BOXES:
                    break
            if answer.status == "verified":
                return self._finished(ellipsoid, rate)
            del self._proofs[entered:]
            if hopeless:
                raise HopelessError("the loop was not shown to contract on all sides of the kinks at its resting point")
            if (shrinkings := shrinkings + 1) > _SHRINKINGS:
                raise NotProvedError("the loop was not shown to contract near its resting point")
            proposer.ask_for_less(ellipsoid, slower=not ration.spent)
        raise NotProvedError("no chain of ellipsoids was found that leads to the resting point")

    def _bounds_slopes(self, ellipsoid: Ellipsoid) -> bool:
        """Only a loop on a clock needs that."""
        condition = self._condition
        if condition.hold is None:
            return True
        self._slopes = slopes_on(condition.loop, ellipsoid, condition.hold)
        claims = condition.varies_little(ellipsoid, self._slopes) if self._slopes else []
        return bool(claims) and all(self._decide(one, self._budget).status == "verified" for one in claims)

    def _on_kinks(self, ellipsoid: Ellipsoid, rate: float) -> tuple[float, bool]:
        """No halving tightens the bounds where kinks meet, so they limit the rate. True if they seem to allow none."""
        tiny = np.full(len(ellipsoid.centre), 1e-4)
        for share in (1.0, 0.7, 0.4, 0.1):
            claim = self._condition.contracts(ellipsoid, rate * share, self._slopes)
            if enclose([claim.alternatives[0].term], claim.input, -tiny, tiny)[0][0].min() > 0:
                return rate * share * 0.9, False
        return rate * 0.05, True

    def _finished(self, last: Ellipsoid, rate: float) -> tuple[Funnel, list[Answer]]:
        loop, proposer = self._condition.loop, self._proposer
        ((_, high),) = enclose([distance(self._condition, last, rate)], loop.x, last.centre, last.centre)
        # The search bounds rounding in its own way, which can be wider than this enclosure.
        for radius in (float(high.max()) * factor for factor in (2, 100, 10_000)):
            claim = self._condition.rests(last, rate, radius) if 0 < radius < math.inf else None
            if claim is not None and self._decide(claim, self._budget).status == "verified":
                funnel = Funnel(proposer.level, proposer.chain, rate, radius, False, self._condition.hold, self._slopes)
                return funnel, self._lemmas + self._proofs
        raise NotProvedError("the resting point could not be located")

    def _proves(self, claim: Claim, frame: Ellipsoid | None = None) -> bool:
        """Tells the proposer where a claim fails. `frame` is the ellipsoid in whose coordinates it is stated."""
        answer = self._decide(claim, self._budget)
        if answer.status == "verified":
            return True
        stuck = [box.low / 2 + box.high / 2 for box in answer.stuck] if answer.witness is None else [answer.witness]
        if not stuck:
            raise NotProvedError(answer.reason)
        self._proposer.learn(np.array(stuck) if frame is None else frame.centre + np.array(stuck) @ frame.axes.T)
        return False

    def _decide(self, claim: Claim, budget: Budget) -> Answer:
        self._require_time()
        answer = self._engine.decide(claim, budget)
        if answer.status == "verified":
            self._proofs.append(answer)
        else:
            self._require_time()
        return answer

    def _require_time(self) -> None:
        if self._budget.spent:
            raise NotProvedError("time ran out")


def _rounded_down(rate: float) -> float:
    """To three digits, so that the printed rate is the proved one."""
    digits = 2 - math.floor(math.log10(rate))
    return round(math.floor(rate * 10.0**digits) / 10.0**digits, digits)
