"""From a loaded problem to a verdict: choose levels, look for counterexamples, prove."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from certify.specification.problem import Problem
from certify.verification.levels import Chooser, Request, claims_at, with_margin
from certify.verification.outcome import CONDITIONS, Condition, Result
from solvers.chain import Attempt, Chain, Decision
from solvers.claim import Answer, Budget, Claim, Progress
from solvers.graph import Array
from solvers.search import find_witness
from solvers.taylor.bounder import one_blas_thread
from solvers.witness import confirm

GRACE_SECONDS = 2.0  # for the other conditions together, once one is refuted
Watcher = Callable[[str, Progress], None]  # told the condition's name and how far its proof is


def verify(problem: Problem, request: Request, chain: Chain, budget: Budget, watch: Watcher | None = None) -> Result:
    with one_blas_thread():
        return _verify(problem, request, _Prover(chain, watch), budget)


def _verify(problem: Problem, request: Request, prover: "_Prover", budget: Budget) -> Result:
    start = time.monotonic()
    chooser = Chooser(problem.loop, request, budget)
    decided = None
    while decided is None:
        levels = chooser.levels()
        claims = claims_at(problem.loop, levels)
        if math.isnan(levels.c1 + levels.c2):
            decided = {name: _not_tried(claim, budget) for name, claim in claims.items()}
        else:
            decided = _decide_all(claims, chooser, prover, budget)
    levels = with_margin(levels, decided["decrease"]._answer.margin)
    return Result(levels, {name: decided[name] for name in CONDITIONS}, time.monotonic() - start, problem, request)


def _decide_all(
    claims: dict[str, Claim], chooser: Chooser, prover: "_Prover", budget: Budget
) -> dict[str, Condition] | None:
    """All the conditions at one set of levels, or None if the chooser has moved to lower ones."""
    # Every cheap search comes before any proof, so that a slow condition cannot starve a false one.
    found: dict[str, Condition] = {}
    for name, claim in claims.items():
        if refutation := _search(claim, chooser.suspects.get(name), budget):
            if chooser.retreat(claim, refutation._answer):
                return None
            found[name] = refutation
    decided: dict[str, Condition] = {}
    for name in sorted(claims, key=lambda name: name not in found):
        decided[name] = condition = prover.decide(claims[name], budget, found.get(name))
        may_retreat = name not in found and not any(one.disagreement for one in decided.values())
        if may_retreat and chooser.retreat(claims[name], condition._answer):
            return None
        if condition.status == "refuted":
            budget = budget.at_most(GRACE_SECONDS)
    return decided


def _search(claim: Claim, suspect: Array | None, budget: Budget) -> Condition | None:
    """A confirmed counterexample. Where a search has already named the likeliest point, only that one is tried."""
    if budget.spent:
        return None
    start = time.monotonic()
    if suspect is not None and not confirm(claim, suspect):
        return None
    witness = find_witness(claim, budget) if suspect is None else suspect
    if witness is None:
        return None
    return Condition("search", True, time.monotonic() - start, (), None, claim, Answer("refuted", witness))


def _not_tried(claim: Claim, budget: Budget) -> Condition:
    reason = "interrupted before it was tried" if budget.cancel.is_set() else "time ran out before it was tried"
    return Condition(None, True, 0.0, (), None, claim, Answer("unknown", reason=reason))


class _Prover:
    """Asks the chain. It remembers proofs, since lowering one level leaves some claims as they were."""

    def __init__(self, chain: Chain, watch: Watcher | None) -> None:
        self._chain, self._watch = chain, watch
        self._proved: dict[tuple[str, tuple[float, ...]], Condition] = {}

    def decide(self, claim: Claim, budget: Budget, found: Condition | None) -> Condition:
        if found is not None:
            return self._second_opinion(found, budget)
        key = (claim.name, tuple(alternative.bound for alternative in claim.alternatives))
        if key in self._proved:
            return self._proved[key]
        condition = self._ask(claim, budget)
        if condition.status == "verified":
            self._proved[key] = condition
        return condition

    def _second_opinion(self, found: Condition, budget: Budget) -> Condition:
        """The search is part of `taylor`. Where another solver comes first, its word is wanted too."""
        cross_check = self._chain.cross_check
        if self._chain.turns[0].backend.name == "taylor" and not cross_check:
            return replace(found, solver="taylor", attempts=(Attempt("taylor", "refuted", found.seconds),))
        asked = self._ask(found._claim, budget if cross_check else budget.at_most(GRACE_SECONDS))
        if provers := [attempt.solver for attempt in asked.attempts if attempt.status == "verified"]:
            message = asked.disagreement or (
                f"the back ends disagree on {found._claim.name}: {provers[0]} proves it, "
                f"but the search refutes it at {list(found.witness or ())}"
            )
            return replace(asked, disagreement=message, _answer=Answer("unknown", reason=message))
        if asked.status == "refuted" or cross_check:
            return asked
        return replace(found, attempts=asked.attempts, seconds=found.seconds + asked.seconds)

    def _ask(self, claim: Claim, budget: Budget) -> Condition:
        if budget.spent:
            return _not_tried(claim, budget)
        if self._watch is not None:
            budget = replace(budget, progress=partial(self._watch, claim.name))
        start = time.monotonic()
        try:
            decision = self._chain.decide(claim, budget)
        except MemoryError:
            decision = Decision(Answer("unknown", reason="memory ran out"), "", True, ())
        seconds = time.monotonic() - start
        return Condition(
            decision.solver or None,
            decision.rigorous,
            seconds,
            decision.attempts,
            decision.disagreement,
            claim,
            decision.answer,
        )
