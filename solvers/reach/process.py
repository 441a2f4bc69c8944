"""What is followed through time, what is asked of it, and the arithmetic that it is followed with."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np

from solvers.claim import Box
from solvers.graph import Array, Graph, Input, Node, Rows, flatten, unflatten

# Sets are arrays [elements, rows, parts]. Each element lies between LOW and HIGH, and within ERROR of a polynomial in
# the start and in some unknowns. The polynomial begins with its CENTRE and a slope for each axis. An element that may
# be undefined is NaN in ERROR, LOW and HIGH.
ERROR, LOW, HIGH, CENTRE, FIRST_AXIS = range(5)
# From sets of a graph's input, end to end: the sets of its output, and how much each axis is to blame for their errors.
Mapper: TypeAlias = Callable[..., tuple[Array, Array]]


class Arithmetic(Protocol):
    """The engine and the second checker each have their own."""

    def intervals(self, low: Array, high: Array) -> Array:
        """Any values within these bounds [elements, parts]."""

    def boxes(self, low: Array, high: Array, axes: np.ndarray) -> Array:
        """The same, as polynomials in which each of these elements is an axis."""

    def mapper(self, graph: Graph) -> Mapper: ...

    def absorb(self, sets: Array) -> Array:
        """Sets that hold these, with the errors as unknowns. They share no unknown with any earlier sets."""


@dataclass(frozen=True, eq=False)
class Predicate:
    """It holds where every element of `excess` is at most zero, or below zero if that one is strict."""

    excess: Node
    strict: tuple[bool, ...]

    def decide(self, low: Array, high: Array) -> tuple[np.ndarray, np.ndarray]:
        """Where it surely holds, and where it surely fails, from bounds [elements, parts]. All must be defined."""
        true, defined = np.where(np.array(self.strict)[:, None], high < 0, high <= 0), (low <= high).all(axis=0)
        return np.asarray(true.all(axis=0) & defined), np.asarray((low > 0).any(axis=0) & defined)


@dataclass(frozen=True, eq=False)
class Goal:
    """The predicate holds at every instant from `first` to `last`, or with `once` at some instant of that time."""

    predicate: Predicate
    first: float
    last: float
    once: bool = False


@dataclass(frozen=True, eq=False)
class Process:
    """A state that is updated at each multiple of the period, and flows in between. Either may be absent.

    With a flow, the state at a multiple of the period is the one after the `update`. With none, time has only those
    instants, and each `update` leads to the next. All nodes are functions of `state`.
    """

    starts: Box
    measured: tuple[int, ...]  # the sides of `starts` over which a share is taken; it must hold for all of the others
    start: Graph  # from a point of `starts` to the first state
    state: Input
    period: float
    update: Node | None
    field: Node | None  # the derivative of the first elements of the state. The others are held.
    goals: tuple[Goal, ...]
    # A run that is here just before an update goes on for ever, and keeps each goal that has no end from then on.
    haven: Predicate | None = None
    angles: tuple[int, ...] = ()  # elements of which a whole turn more or less makes no difference

    @cached_property
    def axes(self) -> np.ndarray:
        return np.flatnonzero(self.starts.low < self.starts.high)

    @cached_property
    def horizon(self) -> float:
        """The last finite time that a goal names."""
        return max(time for goal in self.goals for time in (goal.first, goal.last) if time < np.inf)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles all nodes as one list, so that they stay linked and no recursion is needed."""
        predicates = [goal.predicate for goal in self.goals] + ([self.haven] if self.haven else [])
        nodes = [self.state, self.update or self.state, self.field or self.state, *(one.excess for one in predicates)]
        shapes = [one.strict for one in predicates]
        times = [(goal.first, goal.last, goal.once) for goal in self.goals]
        plain = {name: getattr(self, name) for name in ("starts", "measured", "start", "period", "angles")}
        return _process_from_rows, (
            flatten(nodes),
            self.update is not None,
            self.field is not None,
            shapes,
            times,
            plain,
        )


def _process_from_rows(
    flat: Rows, updates: bool, flows: bool, shapes: list[Any], times: list[Any], plain: dict[str, Any]
) -> Process:
    state, update, field, *excesses = unflatten(flat)
    assert isinstance(state, Input)
    predicates = [Predicate(excess, shape) for excess, shape in zip(excesses, shapes, strict=True)]
    return Process(
        state=state,
        update=update if updates else None,
        field=field if flows else None,
        goals=tuple(Goal(one, *window) for one, window in zip(predicates, times, strict=False)),
        haven=predicates[-1] if len(predicates) > len(times) else None,
        **plain,
    )
