"""Proving block by block, as a back end."""

from collections.abc import Callable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from solvers.blocks.division import ClaimBlock, divided
from solvers.blocks.sums import BlockSum
from solvers.blocks.trading import find_shares
from solvers.claim import Answer, BlockProof, Box, Budget, Claim
from solvers.graph import Array
from solvers.multipliers import Shares
from solvers.witness import confirm

MOST_FOR_BOXES = 12  # variables. With more, a proof by boxes takes hours unless the claim is very slack.
_FEWEST_VARIABLES = 8  # with fewer, boxes are quick on the whole claim


class Blocks:
    name = "blocks"
    rigorous = True

    def __init__(self, decide_part: Callable[[Claim, Budget], Answer], thrifty: bool = False) -> None:
        """`decide_part` must be rigorous. If `thrifty`, a small claim does not suit it."""
        self._decide_part, self._thrifty = decide_part, thrifty
        self._divided: WeakKeyDictionary[Claim, list[ClaimBlock]] = WeakKeyDictionary()

    def suits(self, claim: Claim) -> bool:
        if not self._thrifty:
            return True
        size = claim.input.size
        most = size if size > MOST_FOR_BOXES else 0.75 * size
        return size >= _FEWEST_VARIABLES and any(len(block.variables) <= most for block in self._blocks(claim))

    def _blocks(self, claim: Claim) -> list[ClaimBlock]:
        if claim not in self._divided:
            self._divided[claim] = divided(claim)
        return self._divided[claim]

    def decide(self, claim: Claim, budget: Budget) -> Answer:
        if not (blocks := self._blocks(claim)):
            return Answer("unknown", reason="it holds no maximum, and depends on all of its variables")
        return self._prove(claim, blocks, budget)

    def _prove(self, claim: Claim, blocks: list[ClaimBlock], budget: Budget, shares: Shares | None = None) -> Answer:
        answers: list[Answer] = []
        for block in blocks:
            answers.append(self._decide_part(block.claim, budget))
            if answers[-1].status != "verified":
                return replace(_failure(claim, block, answers[-1]), boxes=sum(one.boxes for one in answers))
        parts = tuple(one.cover for one in answers if one.cover is not None)
        margins = [one.margin or 0.0 for one, block in zip(answers, blocks, strict=True) if block.keeps_margin]
        return Answer(
            "verified",
            share=1.0,
            boxes=sum(one.boxes for one in answers),
            margin=min(margins, default=0.0) or None,
            cover=BlockProof(parts, shares) if len(parts) == len(blocks) else None,
        )


class Sums(Blocks):
    """For a level that is a sum of small blocks. It is slower than one matrix, and proves a higher level."""

    name = "sums"

    def __init__(self, decide_part: Callable[[Claim, Budget], Answer], thrifty: bool = False) -> None:
        super().__init__(decide_part, thrifty)
        self._last: BlockSum | None = None

    def suits(self, claim: Claim) -> bool:
        return not self._thrifty or (claim.input.size > MOST_FOR_BOXES and bool(self._sum(claim).blocks))

    def _sum(self, claim: Claim) -> BlockSum:
        if (last := self._last) is None or last.claim is not claim:
            last = self._last = BlockSum(claim)
        return last

    def decide(self, claim: Claim, budget: Budget) -> Answer:
        if not (whole := self._sum(claim)).blocks:
            return Answer("unknown", reason="its level is no sum of small blocks that each touch few others")
        with np.errstate(all="ignore"):
            shares = find_shares(whole, budget)
        if shares is None or not whole.fits(shares):
            return Answer(
                "unknown", reason="time ran out" if budget.spent else "no way was found to share it among its blocks"
            )
        return self._prove(claim, whole.parts(shares), budget, shares)


def _failure(claim: Claim, block: ClaimBlock, answer: Answer) -> Answer:
    """A point against a block refutes the claim only if it does so with the other variables at rest."""

    def whole(part: Array) -> Array:
        region = next((one for one in claim.regions if _inside(one, block.variables, part)), claim.regions[0])
        point = np.clip(
            region.low / 2 + region.high / 2 if claim.focus is None else claim.focus, region.low, region.high
        )
        point[block.variables] = part
        return point

    if answer.witness is None:
        stuck = tuple(Box(whole(box.low), whole(box.high)) for box in answer.stuck)
        return Answer("unknown", reason=answer.reason, stuck=stuck)
    if confirm(claim, point := whole(answer.witness)):
        return Answer("refuted", point)
    return Answer("unknown", reason="one block fails when it is taken alone", stuck=(Box(point, point),))


def _inside(region: Box, variables: np.ndarray, part: Array) -> bool:
    return Box(region.low[variables], region.high[variables]).contains(part)
