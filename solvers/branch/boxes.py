"""Batches of boxes, and what a bounder says about them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from solvers.branch.frame import Frame
from solvers.claim import Box, Claim
from solvers.graph import Array

_NARROWEST = 2.0**-44  # of a coordinate's size, or of the root's width where that is less
_WORTH_RETRYING = 0.08  # of its scores: a box that loses more by trimming is not halved


@dataclass(frozen=True, eq=False)
class Verdicts:
    """On a batch of boxes. Only `closed`, `margin` and `remains` need be right; the rest steers the search."""

    closed: np.ndarray  # [count]: the claim holds on all of the box
    scores: Array  # [count, n]: the axis with the highest is halved
    margin: Array | None = None  # [count]: by how much the first alternative holds where no other does
    suspects: Array | None = None  # [count, n]: where in the box a counterexample is likeliest
    deficit: Array | None = None  # [count]: boxes with more are taken first
    remains: tuple[Array, Array] | None = None  # a box in each, outside which the claim holds, by `margin`
    enough: Array | None = None  # [count]: parts that keep more than this share of the scores will stay open

    @staticmethod
    def join(parts: Iterable[Verdicts]) -> Verdicts:
        """Of consecutive batches from one bounder."""
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Verdicts(*(_joined(column) for column in columns))


def _joined(parts: tuple[Any, ...]) -> Any:
    if isinstance(parts[0], tuple):
        return tuple(map(_joined, zip(*parts, strict=True)))
    return None if parts[0] is None else np.concatenate(parts)


class Bounder(Protocol):
    frame: Frame | None  # boxes are in these coordinates; None for the claim's own
    batch: int  # how many boxes it likes at once

    def __call__(self, low: Array, high: Array) -> Verdicts: ...


@dataclass(frozen=True, eq=False)
class Boxes:
    low: Array  # [count, n]
    high: Array
    region: np.ndarray  # [count]: which root each came from
    depth: np.ndarray  # [count]: how often it was halved

    @staticmethod
    def roots(claim: Claim, frame: Frame | None) -> Boxes:
        roots = (frame.root,) if frame else claim.regions
        low, high = np.array([box.low for box in roots], float), np.array([box.high for box in roots], float)
        return Boxes(low, high, np.arange(len(roots), dtype=np.int32), np.zeros(len(roots), dtype=np.int32))

    @staticmethod
    def join(parts: Iterable[Boxes]) -> Boxes:
        return Boxes(*map(np.concatenate, zip(*(part.arrays() for part in parts), strict=True)))

    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.low, self.high, self.region, self.depth

    def __len__(self) -> int:
        return len(self.depth)

    def __getitem__(self, key: Any) -> Boxes:
        return Boxes(*(array[key] for array in self.arrays()))

    @property
    def middle(self) -> Array:
        return 0.5 * self.low + 0.5 * self.high

    @property
    def extent(self) -> Array:
        """The widths of the one box that holds them all."""
        return np.asarray(self.high.max(axis=0) - self.low.min(axis=0))

    def holds(self, points: Array) -> np.ndarray:
        """[boxes, points]: whether the point is in the box."""
        inside = np.ones((len(self), len(points)), dtype=bool)
        for low, high, coordinate in zip(self.low.T, self.high.T, points.T, strict=True):
            inside &= (low[:, None] <= coordinate) & (coordinate <= high[:, None])
        return inside

    def each(self) -> tuple[Box, ...]:
        return tuple(map(Box, self.low, self.high))

    def axes(self, scores: Array, widths: Array) -> np.ndarray:
        """Which axis to halve in each box, given the roots' widths; -1 if none is wide enough to be worth it."""
        width = self.high - self.low
        size = np.maximum(np.maximum(-self.low, self.high), widths * 2.0**-16)
        merit = np.where(width > size * _NARROWEST + 1e-300, np.where(scores >= 0, scores, 0.0), -1.0)
        axes = merit.argmax(axis=1)
        return np.where(merit[np.arange(len(axes)), axes] < 0, -1, axes)

    def divide(self, verdicts: Verdicts, rows: np.ndarray, widths: Array) -> tuple[Boxes, np.ndarray, Boxes]:
        """What to bound in place of the open boxes at `rows`, the row that each came from, and those too narrow.

        The scores are taken as shares of a box's error. A box that trimming has rid of enough is tried again as it is.
        Any other is halved, and if trimming did little, halves that are sure to stay open are halved again at once.
        """
        boxes, scores = self[rows], np.where(verdicts.scores[rows] >= 0, verdicts.scores[rows], 0.0)
        scores = scores / (scores.sum(axis=1, keepdims=True) + 1e-300)
        trimmed = np.zeros(len(rows))
        if verdicts.remains is not None:
            low, high = (side[rows] for side in verdicts.remains)
            kept = scores * ((high - low + 1e-300) / (boxes.high - boxes.low + 1e-300))
            boxes, scores, trimmed = replace(boxes, low=low, high=high), kept, (scores - kept).sum(axis=1)
        axes = boxes.axes(scores, widths)
        narrow, wide = boxes[axes < 0], np.flatnonzero(axes >= 0)
        scores[wide, axes[wide]] *= 0.5
        axes = np.where(trimmed > _WORTH_RETRYING, -1, axes)[wide]
        boxes, parents = boxes[wide].halved(axes), np.repeat(wide, 1 + (axes >= 0))
        if verdicts.enough is not None:
            again = (scores.sum(axis=1) > verdicts.enough[rows]) & (trimmed < _WORTH_RETRYING / 2)
            axes = np.where(again[parents], boxes.axes(scores[parents], widths), -1)
            boxes, parents = boxes.halved(axes), np.repeat(parents, 1 + (axes >= 0))
        return boxes, rows[parents], narrow

    def halved(self, axes: np.ndarray) -> Boxes:
        """Both halves of each box, side by side, or the box itself where its axis is -1.

        The halves share the cut, so nothing falls between them.
        """
        copies, rows = 1 + (axes >= 0), np.flatnonzero(axes >= 0)
        axes, upper = axes[rows], np.cumsum(copies)[rows] - 1
        cut = 0.5 * self.low[rows, axes] + 0.5 * self.high[rows, axes]
        low, high, region, depth = (np.repeat(array, copies, axis=0) for array in self.arrays())
        high[upper - 1, axes] = low[upper, axes] = cut
        return Boxes(low, high, region, depth + np.repeat(copies > 1, copies))
