"""Parts of the box of starts, which are made by halving it, and the share of it that they make up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from fractions import Fraction

import numpy as np

from solvers.claim import Box
from solvers.graph import Array

MOST_HALVINGS = 44  # of one side


@dataclass(frozen=True, eq=False)
class Parts:
    """Along each side, a part is cell `index` of the 2^`halvings` equal cells. Arrays are [parts, sides]."""

    index: np.ndarray
    halvings: np.ndarray
    retries: np.ndarray  # [parts]: how often it was tried again with shorter steps, as it could not be halved

    @staticmethod
    def whole(sides: int) -> Parts:
        return Parts(np.zeros((1, sides), np.int64), np.zeros((1, sides), np.int64), np.zeros(1, np.int64))

    @staticmethod
    def join(many: Sequence[Parts]) -> Parts:
        return Parts(*(np.concatenate([getattr(one, field.name) for one in many]) for field in fields(Parts)))

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, chosen: slice | np.ndarray) -> Parts:
        return Parts(self.index[chosen], self.halvings[chosen], self.retries[chosen])

    @property
    def depth(self) -> np.ndarray:
        return np.asarray(self.halvings.sum(axis=1))

    def halved(self, sides: np.ndarray) -> Parts:
        """The lower halves, and then the upper ones."""
        cut = np.eye(self.index.shape[1], dtype=np.int64)[sides]
        return Parts.join([Parts((self.index << cut) + cut * up, self.halvings + cut, self.retries) for up in (0, 1)])

    def bounds(self, box: Box) -> tuple[Array, Array]:
        """Boxes [sides, parts] that hold the parts. The three roundings err by less than the room that is added."""
        width, room = box.high - box.low, (np.abs(box.low) + np.abs(box.high)) * 2.0**-50 + 1e-300
        low, high = (box.low + width * np.ldexp(self.index + end, -self.halvings) for end in (0.0, 1.0))
        return np.clip(low - room, box.low, box.high).T, np.clip(high + room, box.low, box.high).T

    def shadow(self, sides: Sequence[int]) -> Fraction:
        """The share of the box, over these sides alone, that lies under some part. The parts must not overlap."""
        index, halvings = self.index[:, list(sides)], self.halvings[:, list(sides)]
        if (halvings.sum(axis=1) == self.depth).all():
            depths, counts = np.unique(self.depth, return_counts=True)
            return sum((Fraction(int(n), 2 ** int(depth)) for depth, n in zip(depths, counts, strict=True)), Fraction())
        total, cells = Fraction(), [(np.arange(len(self)), np.zeros(len(sides), np.int64))]
        while cells:
            inside, done = cells.pop()
            finer = halvings[inside] > done
            if not finer.any(axis=1).all():
                total += Fraction(1, 2 ** int(done.sum()))
            elif len(inside):
                side = int(finer.sum(axis=0).argmax())
                spans, half = (
                    ~finer[:, side],
                    index[inside, side] >> np.maximum(halvings[inside, side] - done[side] - 1, 0),
                )
                cells += [(inside[spans | (half % 2 == up)], done + (np.arange(len(done)) == side)) for up in (0, 1)]
        return total


def leaves(tree: Sequence[int], sides: int) -> Parts:
    """The parts that a tree of halvings makes. It lists cells breadth first: the side that is halved, or -1 for none.

    Raises ValueError unless the tree is whole, and so covers the box.
    """
    cells, found, words = Parts.whole(sides), [], np.array(tree, dtype=np.int64)
    while len(cells):
        axes, words = words[: len(cells)], words[len(cells) :]
        if len(axes) < len(cells) or axes.max() >= sides or cells.halvings.max() > MOST_HALVINGS:
            raise ValueError("its tree of parts does not cover the starts")
        found.append(cells[axes < 0])
        cells = cells[axes >= 0].halved(axes[axes >= 0])
        cells = cells[np.arange(len(cells)).reshape(2, -1).T.ravel()]  # each upper half follows its lower one
    if len(words):
        raise ValueError("its tree of parts has cells to spare")
    return Parts.join(found)
