"""Looks for the shares of a sum of blocks, by a linear programme on samples. Nothing here is trusted."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from solvers.blocks.sums import BlockSum
from solvers.claim import Budget
from solvers.evaluate import Evaluator
from solvers.graph import Array, total
from solvers.multipliers import Shares
from solvers.search import counterexamples, sample, weakest_point

_ROUNDS, _SAMPLES = 12, 400
_FLOOR_ROOM = 1e-3  # of the level's height, for all the floors together
_SMALLEST = 1e-3  # of that height: the least size that a sample's margin is measured against


def find_shares(whole: BlockSum, budget: Budget) -> Shares | None:
    """Shares against whose parts a search finds no point."""
    count, lowest = len(whole.blocks), []
    for index in range(count):
        claim = whole.floor(index, 0.0).claim
        if budget.spent or (point := weakest_point(claim, budget=budget)) is None:
            return None
        lowest.append(Evaluator([claim.alternatives[0].term])(point)[0].item())
    first = whole.blocks[0]
    height = whole.level.bound - Evaluator([first.rest])(np.zeros(first.input.size))[0].item() - sum(lowest)
    floors = np.array(lowest) - _FLOOR_ROOM * abs(height) / count
    shares = Shares(floors, np.zeros(count), np.zeros((count, count)), np.zeros(len(whole.alternatives)))
    if not whole.alternatives:
        return shares
    programme = _Programme(whole, np.array(lowest), height)
    for index in range(count):
        programme.add(index, np.vstack(list(_samples(whole, index, shares))))
    for turn in range(_ROUNDS):
        if budget.spent or (solved := programme.solve(shares)) is None:
            return None
        found = [counterexamples(whole.bounded(index, solved).claim, 8, turn, budget=budget) for index in range(count)]
        if not any(map(len, found)):
            return solved
        for index, points in enumerate(found):
            programme.add(index, points)
    return None


def _samples(whole: BlockSum, index: int, shares: Shares) -> Iterator[Array]:
    """At all scales around the focus, and on the rim of the level."""
    claim, random = whole.bounded(index, shares).claim, np.random.default_rng(index)
    outside, region = Evaluator([claim.alternatives[1].term]), claim.regions[0]
    centre = region.low / 2 + region.high / 2 if claim.focus is None else claim.focus
    rays = (sample(replace(claim, focus=centre), _SAMPLES, random) - centre) * 10 ** random.uniform(
        -1, 0, (_SAMPLES, 1)
    )
    rays *= random.random(rays.shape) < 0.8
    lengths = np.full((_SAMPLES, 1), -8.0)
    for step in 8 * 0.5 ** np.arange(11):
        further = np.clip(centre + rays * np.exp(lengths + step), region.low, region.high)
        lengths += step * (outside(further)[0] <= whole.level.bound)
    rim = np.clip(centre + rays * np.exp(lengths), region.low, region.high) - centre
    yield from (centre[None], centre + rim[::2], centre + rim[1::2] * 10 ** random.uniform(-2, 0, (_SAMPLES // 2, 1)))


class _Programme:
    """Its unknowns are the multipliers, the bounds, the trades, and last the margin, which it maximises."""

    def __init__(self, whole: BlockSum, lowest: Array, height: float) -> None:
        self._whole, self._lowest, self._height = whole, lowest, abs(height)
        self._pairs = [(one, int(j)) for one, block in enumerate(whole.blocks) for j in block.near if j != one]
        self._first = len(whole.alternatives) + len(whole.blocks)  # the column of the first trade
        self._rows: list[Array] = []
        self._constants = np.hstack(Evaluator(whole.constants)(whole.claim.regions[0].low))[0]

    def add(self, index: int, points: Array) -> None:
        """Each point must be above its block's bound, by the margin times its own size."""
        block, count = self._whole.blocks[index], len(self._whole.alternatives)
        pieces, levels, sizes = Evaluator([block.pieces, block.levels, total(block.levels)])(points)
        rows, level = (
            np.zeros((len(points), self._first + len(self._pairs) + 1)),
            dict(zip(block.near, levels.T, strict=True)),
        )
        rows[:, :count], rows[:, count + index] = pieces, -1.0
        for column, (gainer, payer) in enumerate(self._pairs, self._first):
            rows[:, column] = level[payer] if gainer == index else -level[index] if payer == index else 0.0
        rows /= np.abs(sizes - self._lowest[block.near].sum()) + _SMALLEST * self._height
        rows[:, -1] = -1.0
        self._rows.append(rows[np.isfinite(rows).all(axis=1)])

    def solve(self, shares: Shares) -> Shares | None:
        from scipy.optimize import linprog  # slow to import

        count, blocks = len(self._whole.alternatives), len(self._whole.blocks)
        rows = np.vstack(self._rows)
        last = np.concatenate(
            [self._constants, np.ones(blocks), np.zeros(len(self._pairs)), [-_SMALLEST * self._height]]
        )
        limits = [(1.0, 1.0), *[(0.0, None)] * (count - 1), *[(None, None)] * (blocks + len(self._pairs)), (None, 1e6)]
        rows = np.vstack([rows, last / (_SMALLEST * self._height)])
        result = linprog(-np.eye(len(last))[-1], -rows, np.zeros(len(rows)), bounds=limits)
        if not result.success or not result.x[-1] > 0:
            return None
        trades = np.zeros((blocks, blocks))
        for pair, amount in zip(self._pairs, result.x[self._first :], strict=False):
            trades[pair] = amount
        return Shares(shares.floors, result.x[count : self._first], trades, np.maximum(result.x[:count], 0.0))
