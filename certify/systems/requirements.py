"""The table [require], and the list `angles`."""

import math
from collections.abc import Iterator
from typing import Any

from certify.support.textfile import check_keys, shorten, suggest
from certify.systems.document import Document
from certify.systems.system import Constraint, Requirement
from solvers.graph import Graph
from solvers.periodic import windings

_WINDOWS = ("during", "at", "by")


def read_requirements(document: Document) -> Iterator[Requirement]:
    for name, entry in document.table("require").items():
        where = f"[require] {shorten(name)}"
        if isinstance(entry, dict):
            check_keys(entry, ("holds", *_WINDOWS), f"{document.origin}: {where}")
        if not isinstance(entry, dict) or "holds" not in entry or len(entry) != 2:
            example = f'{{ holds = "abs({document.states[0]}) <= 1", during = [0, 5] }}'
            document.fail(where, f"needs `holds` and just one of `during`, `at` and `by`, as in {example}.")
        if name == "safe" and document.table("safe"):
            document.fail(where, "has the name under which [safe] is reported. Give it another.")
        texts = entry["holds"] if isinstance(entry["holds"], list) else [entry["holds"]]
        if not texts:
            document.fail(f"{where}.holds", "is empty, so it asks for nothing. Give an inequality.")
        constraints = tuple(
            Constraint(name, text, document.of_plant(excess, where), strict)
            for text in texts
            for excess, strict in document.inequalities(text, where)
        )
        (kind,) = entry.keys() - {"holds"}
        yield Requirement(name, tuple(texts), constraints, *_window(document, kind, entry[kind], where), kind == "by")


def _window(document: Document, kind: str, given: Any, name: str) -> tuple[float, float]:
    where = f"{name}.{kind}"
    if kind == "during":
        if not isinstance(given, list) or len(given) != 2:
            document.fail(where, f"must be [from, until], such as [0, 5] or [2, inf], not {shorten(repr(given))}.")
        first = document.number(given[0], where)
        last = math.inf if given[1] in (math.inf, "inf") else document.number(given[1], where)
        if first >= last:
            fault, remedy = (
                ("empty", f"Write at = {first:g} for one instant.") if first == last else ("reversed", "Swap its ends.")
            )
            document.fail(where, f"is [{first:g}, {last:g}], a window that is {fault}. {remedy}")
    else:
        last = document.number(given, where, " For a time with no end, write during = [5, inf].")
        first = last if kind == "at" else min(last, 0.0)
    if first < 0:
        document.fail(where, "names a time before the start, which is time 0. Correct it.")
    if "next" in document.file and not all(time == math.inf or time.is_integer() for time in (first, last)):
        document.fail(where, "must be in whole numbers, since with [next] time counts steps. Correct it.")
    return first, last


def read_angles(document: Document) -> tuple[int, ...]:
    """The places of the angles among the states."""
    names, states = document.file.get("angles", []), document.states
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        document.fail("angles", f'must be a list of states in quotes, such as angles = ["{states[0]}"].')
    for name in names:
        if name not in states:
            document.fail("angles", f"lists {shorten(name)!r}, which is no state. {suggest(name, states)}")
        if name in document.table("domain"):
            document.fail(f"[domain] {name}", "is an angle, which ranges over the whole circle. Remove that entry.")
    return tuple(index for index, name in enumerate(states) if name in names)


def require_periodic(document: Document, dynamics: Graph) -> None:
    """A whole turn of an angle must change nothing, but for whole turns of the angles' own next values."""
    angles, stepped = read_angles(document), "next" in document.file
    for angle in angles:
        for index, winding in enumerate(windings(dynamics, angle)):
            if winding is None or (winding.denominator != 1 if stepped and index in angles else winding != 0):
                name = document.states[angle]
                document.fail(
                    f"the equation of {document.states[index]}",
                    f"cannot be shown to be periodic in the angle {name}. Use {name} only within sin, cos or tan of "
                    f"whole multiples of it{', and do not wrap its next value' * stepped}, or take it out of `angles`.",
                )
