"""Decides one claim: by a quick search for a counterexample, and by asking the back ends."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from certify.verification.outcome import Ruling
from solvers.chain import OWN, Chain, ChainDecision, SolverAttempt
from solvers.claim import Answer, Budget, Claim, Progress
from solvers.graph import Array, digest
from solvers.search import find_witness
from solvers.taylor import Taylor
from solvers.witness import confirm

GRACE_SECONDS = 2.0  # for the other conditions together, once one is refuted
_SECOND_PROOF_SECONDS = 60.0
Watcher = Callable[[str, Progress], None]  # told the claim's name and how far its proof is


def search(claim: Claim, suspect: Array | None, budget: Budget) -> Ruling | None:
    """A confirmed counterexample. Where a search has already named the likeliest point, only that one is tried."""
    start = time.monotonic()
    if budget.spent or (suspect is not None and not confirm(claim, suspect)):
        return None
    witness = find_witness(claim, budget) if suspect is None else suspect
    return None if witness is None else Ruling(Answer("refuted", witness), "search", seconds=time.monotonic() - start)


def not_tried(budget: Budget) -> Ruling:
    cause = "interrupted" if budget.cancel.is_set() else "time ran out" if budget.spent else "another condition failed"
    return Ruling(Answer("unknown", reason=f"{cause} before it was tried"))


def with_cover(claim: Claim, ruling: Ruling, budget: Budget) -> Ruling:
    """An outside solver gives only its word, so the engine proves the claim again for a certificate."""
    if ruling.answer.cover is not None or any(name in (ruling.solver or "") for name in OWN):
        return ruling
    answer = Taylor(keep_cover=True).decide(claim, budget.at_most(_SECOND_PROOF_SECONDS))
    if answer.witness is None:
        return replace(ruling, answer=replace(ruling.answer, cover=answer.cover))
    return _disputed(ruling, claim, str(ruling.solver), "taylor", answer.witness)


def _disputed(ruling: Ruling, claim: Claim, prover: str, refuter: str, witness: Array) -> Ruling:
    message = ruling.disagreement or (
        f"the back ends disagree on {claim.name}: {prover} proves it, but {refuter} refutes it at {witness.tolist()}"
    )
    return replace(ruling, disagreement=message, answer=Answer("unknown", reason=message))


def _key(claim: Claim) -> str:
    shapes = [(one.relation, float(one.bound), len(one.needs)) for one in claim.alternatives]
    return digest(claim.nodes(), shapes, [(box.low.tolist(), box.high.tolist()) for box in claim.regions])


class Judge:
    """Asks the chain. It remembers proofs, since lowering one level leaves some claims as they were."""

    def __init__(self, chain: Chain, watch: Watcher | None) -> None:
        self._chain, self._watch = chain, watch
        self._proved: dict[str, Ruling] = {}

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(text for turn in self._chain.turns for text in getattr(turn.backend, "warnings", ()))

    def decide(
        self, claim: Claim, budget: Budget, found: Ruling | None = None, memory: dict[str, Ruling] | None = None
    ) -> Ruling:
        """`found` is what the search has refuted already. A `memory` keeps the proof for other judges."""
        if found is not None:
            return self._second_opinion(claim, found, budget)
        key = _key(claim)
        proved = self._proved if memory is None else memory
        ruling = proved.get(key) or self._ask(claim, budget)
        if ruling.answer.status == "verified":
            proved[key] = ruling
        return ruling

    @property
    def is_prompt(self) -> bool:
        return self._chain.prompt is not None

    def proves_promptly(self, claim: Claim, budget: Budget) -> bool:
        """Whether matrices or small blocks prove it. `decide` then gives that proof."""
        key = _key(claim)
        if key not in self._proved and self._chain.prompt is not None:
            ruling = self._ask(claim, budget, self._chain.prompt)
            self._proved |= {key: ruling} if ruling.answer.status == "verified" else {}
        return key in self._proved

    def _second_opinion(self, claim: Claim, found: Ruling, budget: Budget) -> Ruling:
        """The search is part of `taylor`. Where an outside solver comes first, its word is wanted too."""
        cross_check = self._chain.cross_check
        if found.answer.witness is None:
            return found
        if self._chain.turns[0].backend.name in OWN and not cross_check:
            return replace(found, solver="taylor", attempts=(SolverAttempt("taylor", "refuted", found.seconds),))
        asked = self._ask(claim, budget if cross_check else budget.at_most(GRACE_SECONDS))
        if provers := [attempt.solver for attempt in asked.attempts if attempt.status == "verified"]:
            return _disputed(asked, claim, provers[0], "the search", found.answer.witness)
        if asked.answer.status == "refuted" or cross_check:
            return asked
        return replace(found, attempts=asked.attempts, seconds=found.seconds + asked.seconds)

    def _ask(self, claim: Claim, budget: Budget, chain: Chain | None = None) -> Ruling:
        if budget.spent:
            return not_tried(budget)
        if self._watch is not None:
            budget = replace(budget, progress=partial(self._watch, claim.name))
        start = time.monotonic()
        try:
            ruled = (chain or self._chain).decide(claim, budget)
        except MemoryError:
            ruled = ChainDecision(Answer("unknown", reason="memory ran out"), "", True, ())
        seconds = time.monotonic() - start
        return Ruling(ruled.answer, ruled.solver or None, ruled.rigorous, seconds, ruled.attempts, ruled.disagreement)
