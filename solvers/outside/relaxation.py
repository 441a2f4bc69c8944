"""A query in the form that dReal reads soundly. Whatever satisfies the original satisfies it too.

- Inequalities are closed: dReal turns x > a into x ≥ the next float, which loses the reals between.
- There is no Boolean structure, since a negated branch is a strict inequality again.
- Every number is a variable that is pinned to it. dReal 4 folds literals in floating point. dReal 3 rounds them to 30
  decimals, and finds an atom with no variable, such as 1 + 1 ≥ 0.5, unsatisfiable.
- dReal expands shared terms into a tree. Where that would explode, a shared term becomes a variable.
"""

import math
from collections import Counter

from solvers.outside.query import Atom, Query, Ranges, Table, Term

_CLOSED = {"<": "<=", ">": ">="}
_PINNED = "k"
_LARGEST_TREE = 500_000  # variables for shared terms slow the search so much that only a large tree is worse
_SMALL_TERM = 16
_DEEPEST = 200
_EXACT_INTEGERS = 2**53


def relax(query: Query) -> Query:
    closed = _close(query)
    named = _terms_to_name(closed)
    table = Table()
    ranges: Ranges = {}
    atoms: list[Atom] = []
    moved: dict[int, int] = {}
    for index in closed.beneath(closed.sides()):
        op, args, value = closed.terms[index]
        if op == "number":
            ranges[f"{_PINNED}{index}"] = (value, value)
            op, value = "variable", f"{_PINNED}{index}"
        elif op == "variable" and value in closed.ranges:
            ranges[value] = closed.ranges[value]
        moved[index] = table.store(Term(op, tuple(moved[arg] for arg in args), value))
        if index in named:
            atoms.append(Atom(table.variable(f"t{index}"), "=", moved[index]))
            moved[index] = atoms[-1].left
    atoms += [Atom(moved[left], relation, moved[right]) for left, relation, right in closed.atoms]
    return Query(table.terms, atoms, ranges)


def with_guarded_numbers(query: Query) -> Query:
    """For dReal 4, which is slow with many variables: each pinned number c becomes max(c, lowest).

    `lowest` is one pinned variable below them all, so that is c itself, but nothing can fold it.
    """
    numbers = {name: low for name, (low, _) in query.ranges.items() if name.startswith(_PINNED)}
    lowest = math.nextafter(min([-1.0, *numbers.values()]), -math.inf)
    table = Table()
    moved: list[int] = []
    for op, args, value in query.terms:
        if op == "variable" and value in numbers:
            moved.append(table.call("max", table.number(numbers[value]), table.variable("lowest")))
        else:
            moved.append(table.store(Term(op, tuple(moved[arg] for arg in args), value)))
    ranges = {name: side for name, side in query.ranges.items() if name not in numbers} | {"lowest": (lowest, lowest)}
    return Query(table.terms, [Atom(moved[left], sign, moved[right]) for left, sign, right in query.atoms], ranges)


def _close(query: Query) -> Query:
    """s in [0, 1] is a value of step(z) exactly when s z ≥ 0 and (1 - s) z ≤ 0."""
    table = Table()
    atoms: list[Atom] = []
    moved: dict[int, int] = {}
    for index in query.beneath(query.sides()):
        op, old_args, value = query.terms[index]
        args = tuple(moved[arg] for arg in old_args)
        if op == "step":
            z, s = args
            rest = table.add(table.one, table.scale(-1.0, s))
            atoms += [Atom(table.times(s, z), ">=", table.zero), Atom(table.times(rest, z), "<=", table.zero)]
            moved[index] = s
        elif op == "reciprocal":
            moved[index] = table.call("/", table.one, *args)
        elif op == "relu":
            moved[index] = table.call("max", *args, table.zero)
        else:
            moved[index] = table.store(Term(op, args, value))
    atoms += [Atom(moved[left], _CLOSED.get(relation, relation), moved[right]) for left, relation, right in query.atoms]
    return Query(table.terms, atoms, query.ranges)


def _terms_to_name(query: Query) -> set[int]:
    order = query.beneath(query.sides())
    named, size = _cut(query, order, shared=set())
    if size > _LARGEST_TREE:
        uses = Counter(arg for index in order for arg in _operands(query.terms[index]))
        named, _ = _cut(query, order, shared={index for index, count in uses.items() if count > 1})
    return named


def _cut(query: Query, order: list[int], shared: set[int]) -> tuple[set[int], int]:
    """The terms to name, and the size of the trees that are then left.

    Even with no literal, dReal 4 gathers a + a into 2 a and multiplies such factors in floats. `factors` bounds them,
    and a term is named while the product of two of them is still exact.
    """
    named: set[int] = set()
    sizes: dict[int, int] = {}
    depths: dict[int, int] = {}
    factors: dict[int, int] = {}
    total = 0
    for index in order:
        op, args = query.terms[index].op, _operands(query.terms[index])
        size = 1 + sum(sizes[arg] for arg in args)
        depth = 1 + max((depths[arg] for arg in args), default=0)
        parts = [factors[arg] for arg in args]
        factor = sum(parts) if op == "+" else math.prod(parts) if op in ("*", "square", "/") else 1
        if (index in shared and size > _SMALL_TERM) or depth > _DEEPEST or factor**2 > _EXACT_INTEGERS:
            named.add(index)
            total += size
            size = depth = factor = 1
        sizes[index], depths[index], factors[index] = size, depth, factor
    return named, total + sum(sizes[side] for side in query.sides())


def _operands(term: Term) -> tuple[int, ...]:
    """`export` writes the argument of a square or a max twice."""
    return term.args * 2 if term.op in ("square", "max") else term.args
