"""Checks that a stored subdivision covers a claim's regions and that the claim holds on each of its boxes."""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from flint import fmpq, fmpq_mat
from threadpoolctl import threadpool_limits

from certify.certificates.checker import hints
from certify.certificates.checker.boxes import BoxChecker
from certify.certificates.checker.matrices import matrices_prove
from certify.certificates.checker.points import fails_at, holds_at
from solvers.blocks.division import divided
from solvers.blocks.sums import BlockSum
from solvers.claim import Box, Budget, Claim, Progress
from solvers.graph import Array
from solvers.multipliers import MatrixProof, Shares

LEAF = -1  # in a tree
_HALVINGS = 16  # for each variable: how much deeper than a stored box the check may go


class FailedError(Exception):
    """The certificate does not show what it says. The message says where."""


@dataclass(frozen=True, eq=False)
class Subdivision:
    """One root box and one tree for each region of a claim, in coordinates y with x = origin + matrix y."""

    origin: Array
    matrix: Array
    roots: tuple[Box, ...]
    trees: tuple[list[int], ...]


@dataclass(frozen=True, eq=False)
class DividedProof:
    """A proof for each block of a claim. `shares` says that the blocks are those of a sum."""

    proofs: "list[Proof]"
    shares: Shares | None = None


Proof: TypeAlias = Subdivision | MatrixProof | DividedProof


@dataclass(frozen=True, eq=False)
class _Batch:
    sides: Array  # [boxes, 2, n]: the lower corner, then the upper
    regions: np.ndarray  # which of the claim's regions each box is for
    halvings: np.ndarray  # [boxes, n]: since the stored box

    def __getitem__(self, rows: slice | np.ndarray) -> "_Batch":
        return _Batch(self.sides[rows], self.regions[rows], self.halvings[rows])

    def __len__(self) -> int:
        return len(self.sides)

    @property
    def weight(self) -> float:
        """How many stored boxes these amount to."""
        return float((0.5 ** self.halvings.sum(axis=1)).sum())


def check_witness(claim: Claim, point: Array) -> None:
    if not any(region.contains(point) for region in claim.regions) or not fails_at(claim, point):
        raise FailedError(f"the witness {point.tolist()} does not break it")


def check_proof(claim: Claim, proof: Proof, budget: Budget) -> Counter[str]:
    """Counts the boxes that are "stored" and "bounded", and the "matrices". It raises as `check_subdivision` does."""
    if isinstance(proof, Subdivision):
        bounded = check_subdivision(claim, proof, budget)
        return Counter(stored=sum(tree.count(LEAF) for tree in proof.trees), bounded=bounded)
    if isinstance(proof, MatrixProof):
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            if not matrices_prove(claim, proof, budget):
                raise FailedError("its matrix inequalities cannot be confirmed")
        return Counter(matrices=len(proof.steps))
    if proof.shares is None:
        blocks = divided(claim)
    else:
        blocks = whole.parts(proof.shares) if (whole := BlockSum(claim)).fits(proof.shares) else []
    if not blocks or len(blocks) != len(proof.proofs):
        raise FailedError(f"it has {len(blocks)} blocks, and {len(proof.proofs)} are proved")
    pairs = zip(blocks, proof.proofs, strict=True)
    return sum((check_proof(block.claim, part, budget) for block, part in pairs), Counter())


def check_subdivision(claim: Claim, proof: Subdivision, budget: Budget) -> int:
    """Returns how many boxes were bounded. Raises FailedError, or TimeoutError when the budget is spent."""
    if len(proof.roots) != len(claim.regions):
        raise FailedError(f"it has {len(claim.regions)} regions, and {len(proof.roots)} are covered")
    if len(proof.origin) != claim.input.size or not all(map(partial(_covers, proof), proof.roots, claim.regions)):
        raise FailedError("the boxes do not cover the domain")
    stored = [leaves(root, tree) for root, tree in zip(proof.roots, proof.trees, strict=True)]
    if budget.spent:
        raise TimeoutError
    if all((region.low == region.high).all() and holds_at(claim, region.low) for region in claim.regions):
        return len(stored)
    sides, regions = np.concatenate(stored), np.repeat(np.arange(len(stored)), [len(one) for one in stored])
    boxes = _Batch(sides, regions, np.zeros(sides[:, 0].shape, dtype=np.int16))
    order = np.random.default_rng(0).permutation(len(boxes))  # so that those done are a fair sample for the time left
    with threadpool_limits(1, "blas"), np.errstate(all="ignore"):  # the cores are shared out by boxes
        return _check_boxes(claim, proof, boxes[order], budget)


def _check_boxes(claim: Claim, proof: Subdivision, stored: _Batch, budget: Budget) -> int:
    """These bounds differ from the engine's, so a box that they cannot close is halved, to a fixed depth."""
    checker, start = BoxChecker(claim, proof.origin, proof.matrix), time.monotonic()
    regions = np.array([(region.low, region.high) for region in claim.regions])
    degrees = hints.Degrees(checker.nodes, claim.input.size, budget.jobs)

    def halves_of_open(batch: _Batch) -> _Batch:
        with np.errstate(all="ignore"):
            holds, blame = checker.check(batch.sides[:, 0], batch.sides[:, 1], regions[batch.regions], degrees)
            rest = batch[~holds]
            axes = hints.split_axes(blame[~holds], rest.sides, rest.halvings)
        if (deepest := rest.halvings.sum(axis=1) >= _HALVINGS * claim.input.size).any():
            place = proof.origin + proof.matrix @ rest.sides[deepest.argmax()].mean(axis=0)
            raise FailedError(f"it cannot be confirmed near {place.tolist()}")
        halvings = rest.halvings + np.eye(claim.input.size, dtype=np.int16)[axes]
        return _Batch(_halves(rest.sides, axes), rest.regions.repeat(2), halvings.repeat(2, axis=0))

    pending, bounded, done = [stored], 0, 0.0
    with ThreadPoolExecutor(budget.jobs) as pool:
        while pending:
            if budget.spent:
                raise TimeoutError
            taken = _take(pending, hints.how_many(pending[-1].halvings, degrees.batch * budget.jobs, len(stored)))
            count = hints.workers(len(taken), degrees.batch, budget.jobs)
            results = list(pool.map(halves_of_open, (taken[i::count] for i in range(count))))
            pending += [one for one in results if len(one)]
            bounded, done = bounded + len(taken), done + taken.weight - sum(one.weight for one in results)
            if budget.progress and done > 0:
                share = min(done / len(stored), 1.0)
                budget.progress(Progress(share, bounded, (time.monotonic() - start) * (1 - share) / share))
    return bounded


def _take(pending: list[_Batch], count: int) -> _Batch:
    """Removes up to this many boxes from the end, so that the search goes deep first and its memory stays small."""
    parts = []
    while pending and count:
        last = pending.pop()
        if len(last) > count:
            pending.append(last[count:])
        parts.append(last[:count])
        count -= len(parts[-1])
    return _Batch(*(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])))


def leaves(root: Box, tree: list[int]) -> Array:
    """The tree says of each cell, breadth first, across which axis it is halved. So its leaves cover the root."""
    cells, rest, found = np.array([[root.low, root.high]], dtype=float), np.array(tree, dtype=np.intp), []
    while len(cells):
        axes, rest = rest[: len(cells)], rest[len(cells) :]
        if len(axes) < len(cells):
            raise FailedError("a box is missing, so the boxes do not cover the domain")
        found.append(cells[axes == LEAF])
        cells = _halves(cells[axes != LEAF], axes[axes != LEAF])
    if len(rest):
        raise FailedError("the subdivision lists more boxes than it makes")
    return np.concatenate(found)


def _halves(sides: Array, axes: np.ndarray) -> Array:
    """The lower and the upper half of each box, in turn."""
    rows, halves = np.arange(len(sides)), sides.repeat(2, axis=0)
    low, high = sides[rows, 0, axes], sides[rows, 1, axes]
    halves[2 * rows, 1, axes] = halves[2 * rows + 1, 0, axes] = np.clip(0.5 * low + 0.5 * high, low, high)
    return halves


def _covers(proof: Subdivision, root: Box, region: Box) -> bool:
    """Whether matrix⁻¹ (x - origin) is in the root for every x in the region, in exact rationals."""
    matrix = fmpq_mat([_exact(row) for row in proof.matrix])
    if matrix.det() == 0:
        return False
    sides = zip(_exact(region.low), _exact(region.high), _exact(proof.origin), strict=True)
    offsets = [(low - origin, high - origin) for low, high, origin in sides]
    for row, low, high in zip(matrix.inv().tolist(), _exact(root.low), _exact(root.high), strict=True):
        ends = [(entry * a, entry * b) for entry, (a, b) in zip(row, offsets, strict=True)]
        if sum(map(min, ends)) < low or sum(map(max, ends)) > high:
            return False
    return True


def _exact(values: Array) -> list[fmpq]:
    return [fmpq(*value.as_integer_ratio()) for value in values.tolist()]
