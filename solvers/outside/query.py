"""A conjunction of comparisons between scalar terms: what an SMT solver is asked to satisfy."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

RELATIONS = {"<": operator.lt, "<=": operator.le, "=": operator.eq, ">=": operator.ge, ">": operator.gt}
Ranges: TypeAlias = dict[str, tuple[float, float]]


class Term(NamedTuple):
    """`op` applied to earlier terms, which `args` names by position.

    A "variable" has its name as `value`, and a "number" its float. "step" takes a term and the variable that gives its
    value at zero.
    """

    op: str
    args: tuple[int, ...] = ()
    value: Any = None


class Atom(NamedTuple):
    left: int
    relation: str
    right: int


@dataclass(frozen=True)
class Query:
    """Is there a point within the ranges at which all atoms hold? A variable that has no range is free."""

    terms: Sequence[Term]
    atoms: Sequence[Atom]
    ranges: Ranges = field(default_factory=dict)
    needs: Sequence[int] = ()  # terms that a counterexample must leave defined

    def within(self, ranges: Ranges) -> Query:
        return replace(self, ranges=self.ranges | ranges)

    def sides(self) -> list[int]:
        return [side for atom in self.atoms for side in (atom.left, atom.right)]

    def beneath(self, roots: Iterable[int]) -> list[int]:
        """The roots and all that they depend on, each after its arguments."""
        found = set(roots)
        for index in reversed(range(len(self.terms))):
            if index in found:
                found.update(self.terms[index].args)
        return sorted(found)

    def interpret(self, operations: Mapping[str, Callable[..., Any]], roots: Iterable[int]) -> dict[int, Any]:
        """The terms beneath the roots in a solver's own type."""
        values: dict[int, Any] = {}
        for index in self.beneath(roots):
            op, args, value = self.terms[index]
            values[index] = operations[op](*(values[arg] for arg in args)) if args else operations[op](value)
        return values


class Table:
    """Builds terms and stores each once. Its only simplifications are exact: 0 + a, 0 a and 1 a.

    Equal terms are one quantity. Two steps are never equal terms, because each has its own variable as an argument.
    """

    def __init__(self) -> None:
        self.terms: list[Term] = []
        self._positions: dict[Term, int] = {}
        self.zero, self.one = self.number(0.0), self.number(1.0)

    def store(self, term: Term) -> int:
        index = self._positions.setdefault(term, len(self.terms))
        if index == len(self.terms):
            self.terms.append(term)
        return index

    def number(self, value: float) -> int:
        return self.store(Term("number", (), value))

    def variable(self, name: str) -> int:
        return self.store(Term("variable", (), name))

    def call(self, op: str, *args: int) -> int:
        return self.store(Term(op, args))

    def add(self, *args: int) -> int:
        kept = [arg for arg in args if arg != self.zero] or [self.zero]
        return kept[0] if len(kept) == 1 else self.call("+", *kept)

    def times(self, left: int, right: int) -> int:
        if self.zero in (left, right):
            return self.zero
        return right if left == self.one else left if right == self.one else self.call("*", left, right)

    def scale(self, factor: float, arg: int) -> int:
        return self.times(self.number(factor), arg)


def state(index: int) -> str:
    return f"x{index}"


def is_state(name: str) -> bool:
    return name.startswith("x")


@dataclass(frozen=True)
class Assignment:
    """Values of variables at which a query holds, or nearly."""

    values: dict[str, float]
    exact: bool = False  # it holds at these very floats, in exact arithmetic, with no step at its jump

    def point(self, size: int) -> list[float]:
        return [self.values.get(state(axis), 0.0) for axis in range(size)]
