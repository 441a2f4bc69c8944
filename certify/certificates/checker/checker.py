"""Checks that a stored subdivision covers a claim's regions and that the claim holds on each of its boxes."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from flint import ctx, fmpq, fmpq_mat

from certify.certificates.checker import hints
from certify.certificates.checker.boxes import BoxChecker
from certify.certificates.contents import LEAF, Subdivision
from solvers.claim import Box, Budget, Claim, Progress
from solvers.graph import Array

_BOX_BITS, _POINT_BITS = 96, 1024
_HALVINGS = 12  # for each state: how much deeper than a stored box the check may go
Sides = tuple[list[float], list[float]]


class FailedError(Exception):
    """The certificate does not show what it says. The message says where."""


def check_witness(claim: Claim, point: Array) -> None:
    with ctx.workprec(_POINT_BITS):
        checker = BoxChecker(claim, np.zeros(len(point)), np.eye(len(point)))
        if not any(region.contains(point) for region in claim.regions) or not checker.fails_at(point.tolist()):
            raise FailedError(f"the witness {point.tolist()} does not break it")


def check_subdivision(claim: Claim, proof: Subdivision, budget: Budget) -> int:
    """Returns how many boxes were bounded. Raises FailedError, or TimeoutError when the budget is spent."""
    if len(proof.roots) != len(claim.regions):
        raise FailedError(f"it has {len(claim.regions)} regions, and {len(proof.roots)} are covered")
    for region, root in zip(claim.regions, proof.roots, strict=True):
        if not _covers(root, region, proof):
            raise FailedError("the boxes do not cover the domain")
    stored = sum(1 for root, tree in zip(proof.roots, proof.trees, strict=True) for _ in leaves(root, tree))
    checker, done, bounded = BoxChecker(claim, proof.origin, proof.matrix), 0, 0
    with ctx.workprec(_BOX_BITS):
        for region, root, tree in zip(claim.regions, proof.roots, proof.trees, strict=True):
            for leaf in leaves(root, tree):
                bounded, done = bounded + _check_leaf(checker, leaf, region, budget), done + 1
                if budget.progress:
                    budget.progress(Progress(done / stored, bounded, None))
    return bounded


def leaves(root: Box, tree: list[int]) -> Iterator[Sides]:
    """The tree says of each cell, breadth first, across which axis it is halved. So its leaves cover the root."""
    cells = deque([(root.low.tolist(), root.high.tolist())])
    for axis in tree:
        if not cells:
            raise FailedError("the subdivision lists more boxes than it makes")
        if axis == LEAF:
            yield cells.popleft()
        else:
            cells.extend(_halves(*cells.popleft(), axis))
    if cells:
        raise FailedError("a box is missing, so the boxes do not cover the domain")


def _halves(low: list[float], high: list[float], axis: int) -> tuple[Sides, Sides]:
    middle = min(max(0.5 * low[axis] + 0.5 * high[axis], low[axis]), high[axis])
    return (low, [*high[:axis], middle, *high[axis + 1 :]]), ([*low[:axis], middle, *low[axis + 1 :]], high)


def _check_leaf(checker: BoxChecker, leaf: Sides, region: Box, budget: Budget) -> int:
    """These bounds differ from the engine's, so a box that they cannot close is halved, to a fixed depth."""
    pending, bounded = [(leaf, _HALVINGS * len(region.low))], 0
    while pending:
        if budget.spent:
            raise TimeoutError
        (low, high), depth = pending.pop()
        outcome, bounded = checker.check(low, high, region), bounded + 1
        if outcome.holds:
            continue
        if depth == 0 or low == high:
            raise FailedError(f"it cannot be confirmed on the box from {leaf[0]} to {leaf[1]}")
        widths = [(b - a) / ((d - c) or 1.0) for a, b, c, d in zip(low, high, *leaf, strict=True)]
        pending += [(half, depth - 1) for half in _halves(low, high, hints.split_axis(outcome.goals, widths))]
    return bounded


def _covers(root: Box, region: Box, proof: Subdivision) -> bool:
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
