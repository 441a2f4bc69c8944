"""The tables that describe the controller: [policy] and [memory]."""

from typing import Any

from certify.support.textfile import check_keys, shorten, suggest
from certify.systems.document import Document, box_of
from certify.systems.system import Memory, Policy
from solvers.graph import Graph, concat

_KEYS = ("observe", "outputs", "scale", "offset", "law", "knows")


def known_names(document: Document) -> tuple[str, ...]:
    """The parameters that the controller is told."""
    listed = document.table("policy", _KEYS).get("knows", [])
    names, ranged = [listed] if isinstance(listed, str) else listed, document.ranged
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        document.fail("[policy] knows", 'must be a list of parameters in quotes, such as knows = ["setpoint"].')
    for name in names:
        if name not in ranged:
            hint = f" {suggest(name, ranged)}" if ranged else ""
            where = f"[policy] knows lists {shorten(name)!r}, which"
            document.fail(where, f"is under neither [constant] nor [uncertain]. Give its range there.{hint}")
        if names.count(name) > 1:
            document.fail("[policy] knows", f"lists {name} twice. Give each name once.")
    return tuple(names)


def read_policy(told: Document) -> Policy:
    """The free parameters of `told` are those that the controller knows."""
    table, size = told.table("policy", _KEYS), len(told.inputs)
    if "law" in table and (others := [key for key in ("outputs", "scale", "offset") if key in table]):
        told.fail(f"[policy] {others[0]}", "applies to a network, but `law` gives the inputs itself. Remove one.")
    observe = told.function(table["observe"], "[policy] observe", told.readings) if "observe" in table else None
    scale, offset = (
        told.numbers(table[key], f"[policy] {key}", size, "input") if key in table else None
        for key in ("scale", "offset")
    )
    outputs = None
    if "outputs" in table:
        outputs = tuple(table["outputs"]) if isinstance(table["outputs"], list) else (table["outputs"],)
        if len(outputs) != size or not all(type(index) is int and index >= 0 for index in outputs):
            example = shorten(str(list(range(size))))
            told.fail("[policy] outputs", f"must hold one index for each input, counted from 0, such as {example}.")
    law = read_law(told, table.get("law"), "[policy] law", told.readings)
    return Policy(observe, scale, offset, law, outputs, told.free)


def read_law(document: Document, expressions: Any, where: str, names: tuple[str, ...]) -> Graph | None:
    if expressions is None:
        return None
    graph = document.function([expressions] if isinstance(expressions, str) else expressions, where, names)
    if graph.output.size != len(document.inputs):
        document.fail(where, f"has {graph.output.size} expressions. Give one for each input.")
    return graph


def read_memory(told: Document) -> Memory | None:
    if not told.memory:
        return None
    if not told.inputs:
        told.fail("[memory]", "belongs to a controller, and this plant has no inputs. Add `inputs`, or remove it.")
    ranges, updates, starts = [], [], []
    for name, entry in told.table("memory").items():
        where = f"[memory] {name}"
        if isinstance(entry, dict):
            check_keys(entry, ("next", "range", "start"), f"{told.origin}: {where}")
        if not isinstance(entry, dict) or not entry.keys() >= {"next", "range"}:
            example = f'{name} = {{ next = "{name} + 0.01*{told.states[0]}", range = [-1, 1] }}'
            told.fail(where, f"needs both `next` and `range`, as in {example}.")
        ranges.append(told.interval(entry["range"], f"{where}.range"))
        updates.append(told.expression(entry["next"], f"{where}.next"))
        starts.append(told.expression(entry.get("start", 0), f"{where}.start"))
        low, high = ranges[-1]
        if (first := told.scope.value(starts[-1], f"{told.origin}: {where}")) is not None and not low <= first <= high:
            told.fail(where, f"starts at {first:g}, outside its range [{low:g}, {high:g}]. Set `start`, or widen it.")
    return Memory(
        told.memory,
        box_of(ranges),
        told.graph(concat(updates), "[memory] next", told.readings + told.inputs),
        told.graph(concat(starts), "[memory] start", told.states + told.free),
    )
