"""The table [mechanics]: equations of motion M(q) v' = f, solved for v' with nothing rounded."""

from collections.abc import Callable, Sequence
from typing import Any

from certify.support.textfile import check_keys, shorten
from certify.systems.document import Document
from solvers.graph import Node, concat

_MOST_VELOCITIES = 32  # the solution grows with the cube of their number


def mechanical_rates(document: Document) -> Node:
    """The derivative of every state: from [mechanics] for the velocities, and from [dynamics] for the others."""
    if "next" in document.file:
        document.fail("[mechanics]", "gives derivatives, and this plant has [next]. Use [dynamics], with a `clock`.")
    keys = ("velocities", "mass", "force")
    table, others = document.table("mechanics", keys), document.table("dynamics", document.states)
    if missing := [key for key in keys if key not in table]:
        document.fail("[mechanics]", f"has no `{missing[0]}`. It needs `velocities`, `mass` and `force`.")
    names = _velocities(document, table["velocities"])
    for state in document.states:
        if (state in names) == (state in others):
            fault = "is in both [dynamics] and" if state in names else "is in neither [dynamics] nor"
            document.fail(f"the state {state}", f"{fault} the `velocities` of [mechanics]. Give it in just one.")
    rows = document.weights(table["mass"], "[mechanics] mass", len(names), "velocity")
    mass = [[document.expression(entry, "[mechanics] mass") for entry in row] for row in rows]
    rows = document.matrix(table["force"], "[mechanics] force", len(names), 1, "velocity")
    force = [document.expression(entry, "[mechanics] force") for (entry,) in rows]
    solution = solve(mass, force, lambda entry: document.scope.terms.rational.get(entry) == 0)
    if solution is None:
        document.fail("[mechanics] mass", "is singular. Every velocity needs some inertia.")
    rates = dict(zip(names, solution, strict=True))
    rates |= {state: document.expression(text, f"[dynamics] {state}") for state, text in others.items()}
    return concat(rates[state] for state in document.states)


def _velocities(document: Document, names: Any) -> list[str]:
    where = "[mechanics] velocities"
    if not (isinstance(names, list) and names and all(isinstance(name, str) for name in names)):
        document.fail(
            where, f'must be a list of states, such as ["{document.states[-1]}"], not {shorten(repr(names))}.'
        )
    check_keys(dict.fromkeys(names), document.states, f"{document.origin}: {where}")
    if len(set(names)) < len(names):
        document.fail(where, "names a state twice. Give each once.")
    if len(names) > _MOST_VELOCITIES:
        document.fail(where, f"has {len(names)} names, and the limit is {_MOST_VELOCITIES}. Use a smaller model.")
    return list(names)


def solve(matrix: Sequence[Sequence[Any]], vector: Sequence[Any], is_zero: Callable[[Any], bool]) -> list[Any] | None:
    """matrix⁻¹ vector by Gaussian elimination, for entries that are symbolic. None if a column is known to be zero.

    Each pivot is divided by, so the result is the solution wherever it is defined.
    """
    pending, reduced = [[*row, value] for row, value in zip(matrix, vector, strict=True)], []
    while pending:
        place = next((index for index, row in enumerate(pending) if not is_zero(row[0])), None)
        if place is None:
            return None
        pivot, *rest = pending.pop(place)
        inverse = 1.0 / pivot
        scaled = [entry if is_zero(entry) else entry * inverse for entry in rest[:-1]] + [rest[-1] * inverse]
        pending = [
            [a if is_zero(first) or is_zero(b) else a - first * b for a, b in zip(row, scaled, strict=True)]
            for first, *row in pending
        ]
        reduced.append(scaled)
    solution: list[Any] = []
    for *row, value in reversed(reduced):
        for entry, known in zip(row, solution, strict=True):
            value = value if is_zero(entry) else value - entry * known
        solution.insert(0, value)
    return solution
