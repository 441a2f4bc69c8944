"""What a back end is asked, and what it answers."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

from solvers.graph import Array, Input, Node, Rows, flatten, independent_copy, unflatten
from solvers.multipliers import MatrixProof, Shares

Status: TypeAlias = Literal["verified", "refuted", "unknown"]
Relation: TypeAlias = Literal["<", "<=", ">", ">="]
_OPPOSITES: dict[Relation, Relation] = {"<": ">=", "<=": ">", ">": "<=", ">=": "<"}


@dataclass(frozen=True, eq=False)
class Box:
    """The closed box low <= x <= high. A side may have no width."""

    low: Array
    high: Array

    def faces(self) -> tuple[Box, ...]:
        axes = np.eye(len(self.low), dtype=bool)
        return tuple(
            Box(np.where(axis, side, self.low), np.where(axis, side, self.high))
            for axis in axes
            for side in (self.low, self.high)
        )

    def contains(self, point: Array) -> bool:
        return bool(np.all((self.low <= point) & (point <= self.high)))


@dataclass(frozen=True, eq=False)
class Inequality:
    """`term relation bound`, for a scalar term.

    It holds at a point only if the term and all of `needs` are defined there, and for every value that a kink allows.
    """

    term: Node
    relation: Relation
    bound: float
    needs: tuple[Node, ...] = ()

    @property
    def sign(self) -> float:
        """The inequality says that sign * (term - bound) is positive, or at least zero."""
        return 1.0 if self.relation in (">", ">=") else -1.0

    @property
    def strict(self) -> bool:
        return self.relation in ("<", ">")

    def with_own_steps(self) -> Inequality:
        """The same, sharing no step with another. Values that break two of them may then be chosen for each apart."""
        term, *needs = independent_copy([self.term, *self.needs], {})
        return replace(self, term=term, needs=tuple(needs))

    @property
    def opposite(self) -> Inequality:
        """It holds only where this one is defined and false, for every value that a kink allows."""
        return replace(self, relation=_OPPOSITES[self.relation])


@dataclass(frozen=True, eq=False)
class Claim:
    """At every point of every region, at least one of the alternatives holds.

    The first alternative is the one of interest, and the others say where it is excused. `focus` is a point around
    which the claim is delicate: a hint for searching, with no bearing on its truth.
    """

    name: str
    input: Input
    regions: tuple[Box, ...]
    alternatives: tuple[Inequality, ...]
    focus: Array | None = None

    def nodes(self) -> list[Node]:
        return [node for one in self.alternatives for node in (one.term, *one.needs)]

    def __reduce__(self) -> tuple[Any, ...]:
        shapes = [(one.relation, one.bound, len(one.needs)) for one in self.alternatives]
        return _claim_from_rows, (self.name, flatten([self.input, *self.nodes()]), self.regions, shapes, self.focus)


def _claim_from_rows(
    name: str, flat: Rows, regions: tuple[Box, ...], shapes: list[tuple[Relation, float, int]], focus: Array | None
) -> Claim:
    nodes = iter(unflatten(flat))
    source = next(nodes)
    assert isinstance(source, Input)
    alternatives = tuple(
        Inequality(next(nodes), relation, bound, tuple(next(nodes) for _ in range(needs)))
        for relation, bound, needs in shapes
    )
    return Claim(name, source, regions, alternatives, focus)


@dataclass(frozen=True)
class Progress:
    share: float  # of the volume, proved
    boxes: int
    seconds_left: float | None


@dataclass(frozen=True)
class Budget:
    """What a back end may spend. `deadline` is on the clock of `time.monotonic`."""

    deadline: float = math.inf
    jobs: int = 1
    cancel: threading.Event = field(default_factory=threading.Event)
    progress: Callable[[Progress], None] | None = None

    @property
    def seconds_left(self) -> float:
        return 0.0 if self.cancel.is_set() else max(0.0, self.deadline - time.monotonic())

    @property
    def spent(self) -> bool:
        return self.seconds_left == 0

    def at_most(self, seconds: float) -> Budget:
        return replace(self, deadline=min(self.deadline, time.monotonic() + seconds))


@dataclass(frozen=True, eq=False)
class Cover:
    """The subdivision that makes a proof, in coordinates y with x = origin + matrix @ y.

    `roots[i]` contains every y whose x lies in the claim's region i. The leaves with `region == i` partition it, by
    repeated halving at the float 0.5 * low + 0.5 * high. The claim holds on the part of each leaf inside that region.
    """

    origin: Array
    matrix: Array
    roots: tuple[Box, ...]
    region: np.ndarray  # [leaves]
    low: Array  # [leaves, n]
    high: Array


@dataclass(frozen=True, eq=False)
class BlockProof:
    """The evidence for each of the claims that `solvers.blocks` divides a claim into."""

    parts: tuple[Evidence, ...]
    shares: Shares | None = None  # where the blocks are those of a sum


Evidence: TypeAlias = Cover | MatrixProof | BlockProof


@dataclass(frozen=True, eq=False)
class Answer:
    status: Status
    witness: Array | None = None  # when refuted: a point at which every alternative is rigorously false
    reason: str = ""  # when unknown: why, in words for the user
    share: float = 0.0  # of the volume, proved
    boxes: int = 0
    margin: float | None = None  # when verified: the first alternative holds by this much wherever no other does
    stuck: tuple[Box, ...] = ()  # when unknown: some of the hardest open boxes
    cover: Evidence | None = None  # when verified: what a certificate stores


class Backend(Protocol):
    name: str
    rigorous: bool  # whether its proofs account for rounding

    def decide(self, claim: Claim, budget: Budget) -> Answer: ...
