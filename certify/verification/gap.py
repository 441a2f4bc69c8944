"""`--gap`: finds the two factors of the condition `gap` by a search, and has it proved for them."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from certify.specification.base import Condition
from certify.specification.cost_factors import CostFactors
from certify.specification.gap import Gap, gap_obstacle
from certify.specification.problem import Problem
from certify.verification.outcome import Finding, Ruling, Verification
from certify.verification.rulings import Judge, not_tried, search
from solvers.chain import Chain, own_turns
from solvers.claim import Answer, Budget, Inequality
from solvers.evaluate import Evaluator
from solvers.graph import Array, Node
from solvers.search import weakest_point
from solvers.taylor import Taylor
from solvers.taylor.bounder import one_blas_thread

_COARSE_ROOM = (1e-3, 1e-5, 1e-7, 1e-9)  # added to a gap that is far smaller, so that a proof is in hand early
_FINE_ROOM = (0.4, 0.15, 0.04)  # then these shares of it
_CORRECTIONS = 8  # times that a proof may find a worse point than the search did
_LEAST_SECONDS = 5.0  # for a tighter proof, which otherwise gets four times as long as the last one took
_HOPELESS = 1e6
_NO_FACTOR = (
    "somewhere in the band V can be lowered at almost no cost, or hardly falls, so no gap holds for this V. A q that "
    "is positive away from rest, and a V from `certify train`, may do"
)
_NO_SQUARES = "q is zero somewhere, and was not shown to be at least zero around there. Write it as a sum of squares"


class Estimate:
    """The least factors that the points seen so far allow. The true ones are no smaller."""

    def __init__(self, condition: Gap, budget: Budget) -> None:
        self._condition, self._budget = condition, budget
        self.gamma = self.beta = 0.0
        self.points: list[Array | None] = [None, None]  # where each is needed
        self.update(None)

    @property
    def gap(self) -> float:
        return max(self.gamma * self.beta - 1, 0.0) if self.gamma > 0 and self.beta > 0 else math.inf

    def update(self, starts: Array | None) -> None:
        rate, cost = self._condition.under_controller()
        self.gamma = self._highest(0, cost / -rate, self.gamma, starts)
        guess = self.beta or 1 / (self.gamma or 1.0)
        for _ in range(8):  # Dinkelbach's iteration: the input that is best for one β shows that a larger one is needed
            rate, cost = self._condition.under_best_input(guess)
            self.beta = self._highest(1, -rate / cost, self.beta, starts)
            if not 0 < self.gap < _HOPELESS or (self.beta / guess - 1) ** 2 < 0.005 * min(self.gap, 1.0):
                break
            guess = self.beta

    def factors(self, gap: float, allowed: float) -> CostFactors:
        """With a product just under 1 + gap. Both have the same room, or fall short by the same share."""
        product = 1 + gap * (1 - 1e-9) - 1e-15
        gamma = math.sqrt(product * self.gamma / self.beta)
        return CostFactors(gamma, product / gamma, allowed)

    def _highest(self, index: int, ratio: Node, known: float, starts: Array | None) -> float:
        claim, seen = self._condition.within_band(Inequality(ratio, "<", 0.0)), (starts, self.points[index])
        starts = np.vstack([one for one in seen if one is not None]) if any(one is not None for one in seen) else None
        point = weakest_point(claim, effort=2, starts=starts, budget=self._budget)
        if point is None or not (found := Evaluator([ratio])(point)[0].item()) > known:
            return known
        self.points[index] = point
        return float(found)


def prove_gap(condition: Condition, _: Problem, budget: Budget, keep_covers: bool) -> Finding:
    asked = condition.setting.cost_factors
    assert isinstance(condition, Gap) and asked is not None
    judge = Judge(Chain(own_turns(Taylor(keep_covers))), None)
    with one_blas_thread(), np.errstate(all="ignore"):
        return _search(condition, asked.allowed, judge, budget)


def with_smallest_gap(result: Verification, budget: Budget) -> Verification:
    """Adds the gap to a verified result that did not ask for one, if a brief try proves any."""
    if not result or "gap" in result.findings or gap_obstacle(result.problem.loop.closed):
        return result
    condition = Gap(replace(result.setting, cost_factors=CostFactors()))
    finding = prove_gap(condition, result.problem, budget.at_most(max(_LEAST_SECONDS, 4 * result.seconds)), False)
    if finding.status != "verified":
        return result
    return replace(result, setting=finding.condition.setting, findings=result.findings | {"gap": finding})


def _search(condition: Gap, allowed: float, judge: Judge, budget: Budget) -> Finding:
    def unsettled(reason: str) -> Finding:
        ruling = not_tried(budget) if budget.spent else Ruling(Answer("unknown", reason=reason), "search")
        return Finding(condition, (ruling,) * len(condition.claims))

    sign = judge.decide(condition.claims[-1], budget)
    if sign.answer.status != "verified":
        if sign.answer.reason.startswith("precision"):
            sign = replace(sign, answer=replace(sign.answer, reason=_NO_SQUARES))
        return Finding(condition, (*[not_tried(budget)] * (len(condition.claims) - 1), sign))
    estimate, best, proved = Estimate(condition, budget), None, math.inf
    if not estimate.gap < _HOPELESS:
        return unsettled(_NO_FACTOR)
    corrections, targets = 0, iter([allowed]) if allowed < math.inf else _targets(estimate)
    target: float | None = next(targets)
    while target is not None and target < proved and not (best and budget.spent):
        patience = budget if best is None else budget.at_most(max(_LEAST_SECONDS, 4 * best.seconds))
        trial = Gap(replace(condition.setting, cost_factors=estimate.factors(target, allowed)))
        if estimate.gap > target:  # both claims fail, so no other factors with this product can do
            rulings = [
                search(claim, point, budget) or judge.decide(claim, budget)
                for claim, point in zip(trial.claims, estimate.points, strict=False)
            ]
            return Finding(trial, (*rulings, sign))
        first = judge.decide(trial.claims[0], patience)
        second = judge.decide(trial.claims[1], patience) if first.answer.status == "verified" else not_tried(patience)
        finding = Finding(trial, (first, second, sign))
        if finding.status == "verified":
            best, proved, target = finding, target, next(targets, None)
        elif finding.status == "unknown":
            return best or finding
        else:
            room, corrections = target - estimate.gap, corrections + 1
            estimate.update(finding.ruling.answer.witness)
            if corrections > _CORRECTIONS or not estimate.gap < _HOPELESS:
                return best or unsettled(_NO_FACTOR)
            target = target if allowed < math.inf else _short(estimate.gap + max(room, _FINE_ROOM[-1] * estimate.gap))
    assert best is not None
    return best


def _targets(estimate: Estimate) -> Iterator[float]:
    """Ever smaller gaps to try, each from the estimate as it then stands."""
    for room in _COARSE_ROOM:
        if room > 10 * estimate.gap:
            yield _short(estimate.gap + room)
    for share in _FINE_ROOM:
        if 10 * estimate.gap >= _COARSE_ROOM[-1]:
            yield _short(estimate.gap * (1 + share))


def _short(gap: float) -> float:
    return float(f"{gap:.3g}")
