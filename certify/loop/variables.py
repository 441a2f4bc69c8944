"""Named blocks of variables, such as the state, the parameters and the errors of measurement."""

from dataclasses import dataclass

import numpy as np

from solvers.claim import Box
from solvers.graph import Array, Input, Node, variable

STATE_BLOCKS = ("state", "memory", "waiting", "constants")  # the loop's state, in the order in which V takes it


@dataclass(frozen=True, eq=False)
class Block:
    names: tuple[str, ...]
    ranges: Box
    nominal: Array

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, chosen: slice | list[int]) -> "Block":
        names = self.names[chosen] if isinstance(chosen, slice) else tuple(self.names[index] for index in chosen)
        return Block(names, Box(self.ranges.low[chosen], self.ranges.high[chosen]), self.nominal[chosen])

    def __add__(self, other: "Block") -> "Block":
        low, high = np.hstack([(one.ranges.low, one.ranges.high) for one in (self, other)])
        return Block(self.names + other.names, Box(low, high), np.append(self.nominal, other.nominal))


NOTHING = Block((), Box(np.zeros(0), np.zeros(0)), np.zeros(0))


def share_block(names: tuple[str, ...]) -> Block:
    """For each name, a share of some bound, of either sign."""
    ones = np.ones(len(names))
    return Block(names, Box(-ones, ones), 0 * ones)


def scalar_block(name: str, low: float, high: float) -> Block:
    return Block((name,), Box(np.array([low]), np.array([high])), np.array([(low + high) / 2]))


class Variables:
    """Blocks end to end in one input. Those of the loop's state come first. An empty block is left out."""

    def __init__(self, blocks: dict[str, Block], source: Input | None = None) -> None:
        """`source` serves as the input if it has the right size."""
        self.blocks = blocks = {name: block for name, block in blocks.items() if block}
        whole = sum(blocks.values(), NOTHING)
        self.names, self.ranges, self.nominal = whole.names, whole.ranges, whole.nominal
        self.input = source if source is not None and source.size == len(whole) else variable(len(whole))
        ends = np.cumsum([len(block) for block in blocks.values()]).tolist()
        self.slices = {name: slice(end - len(blocks[name]), end) for name, end in zip(blocks, ends, strict=True)}

    def get(self, name: str, source: Node | None = None) -> Node | None:
        """That block of the input, or of another node of the same layout."""
        return (source or self.input)[self.slices[name]] if name in self.slices else None

    def __getitem__(self, name: str) -> Node:
        return self.input[self.slices[name]]

    @property
    def state(self) -> Node:
        """The whole state of the loop."""
        return self.input[: sum(len(block) for name, block in self.blocks.items() if name in STATE_BLOCKS)]

    def part(self, name: str, points: Array) -> Array:
        """That block of points that lie along the last axis. It is empty if there is no such block."""
        return points[..., self.slices.get(name, slice(0))]
