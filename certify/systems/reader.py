"""From the text of a system file to a `System`."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from certify.support.textfile import check_keys, parse_toml, printable, shorten, suggest
from certify.systems.deployment import updated
from certify.systems.document import MAX_VARIABLES, Document
from certify.systems.mechanics import mechanical_rates
from certify.systems.sanity import equilibrium_warnings, is_positive_definite
from certify.systems.system import Constraint, Cost, Deployment, Policy, System, Uncertainty
from solvers.claim import Box
from solvers.graph import Array, Graph, concat, total, walk


def parse_system(text: str, origin: str, folder: Path | None = None) -> System:
    """`origin` names the file in messages. Paths under [models] are relative to `folder`, else to the current one."""
    document = Document(text, origin, folder)
    name = document.file.get("name", "")
    if not isinstance(name, str):
        document.fail("name", "must be text. Put it in quotes.")
    dynamics = _dynamics(document)
    domain = _box(document.interval(pair, f"[domain] {state}") for state, pair in document.each_state("domain").items())
    state_at_rest, input_at_rest = _equilibrium(document, domain)
    system = System(
        name=printable(name or PurePath(origin).stem).replace("\n", " "),
        states=document.states,
        inputs=document.inputs,
        dynamics=dynamics,
        domain=domain,
        state_at_rest=state_at_rest,
        input_at_rest=input_at_rest,
        cost=_cost(document),
        limits=_limits(document),
        policy=_policy(document),
        text=text,
        start=_controller(document, document.table("training", ("start",)).get("start"), "[training] start"),
        discrete="next" in document.file,
        safe=tuple(_constraints(document)),
        deploy=_deployment(document),
        models=document.models.all(),
        folder=folder,
        parameters={key: document.number(value, key) for key, value in document.table("parameters").items()},
    )
    system = _with_ranges(system, document, document.table("uncertain"))
    warnings = [*equilibrium_warnings(system), *_frozen_parameters(system)]
    warnings += [warning for model in system.models for warning in model.warnings]
    return replace(system, warnings=tuple(f"{origin}: {warning}" for warning in warnings))


def parse_function(expressions: Sequence[str], system: System, where: str = "expression") -> Graph:
    """Expressions of the states as one function. They may use the system's parameters, definitions and models."""
    return _document_of(system).function(list(expressions), where)


def with_uncertainty(system: System, ranges: Mapping[str, tuple[float, float]]) -> System:
    """The system with these ranges added to the [uncertain] table of its file, or in place of those there."""
    table = {name: [float(low), float(high)] for name, (low, high) in ranges.items()}
    document = _document_of(system)
    return _with_ranges(system, document, document.table("uncertain") | table)


def _document_of(system: System) -> Document:
    return Document(system.text, system.name, system.folder, system.models)


def _with_ranges(system: System, nominal: Document, table: Mapping[str, Any]) -> System:
    ranges, pinned = {}, {}
    for name, pair in table.items():
        where = f"[uncertain] {shorten(name)}"
        if name not in system.parameters:
            hint = f" {suggest(name, system.parameters)}" if system.parameters else ""
            nominal.fail(where, f"is not under [parameters]. Give its nominal value there, 0 for a disturbance.{hint}")
        low, high = nominal.interval(pair, where, point=True)
        if not low <= system.parameters[name] <= high:
            nominal.fail(
                where,
                f"is [{low:g}, {high:g}], which leaves out its nominal value {system.parameters[name]:g}. Widen the "
                "range, or change the value under [parameters].",
            )
        if low < high:
            ranges[name] = (low, high)
        else:
            pinned[name] = low
    if len(ranges) > MAX_VARIABLES:
        nominal.fail("[uncertain]", f"has {len(ranges)} names, and the limit is {MAX_VARIABLES}. Remove some.")
    if not ranges:
        return replace(system, uncertain=None, safe=tuple(_constraints(nominal))) if system.uncertain else system
    # Equal numbers are one node, so these parameters cannot be picked out of the nominal graph. The text is read again.
    names = tuple(ranges)
    varied = Document(system.text, nominal.origin, system.folder, system.models, names, pinned)
    values = np.array([system.parameters[name] for name in names])
    uncertain = Uncertainty(names, _box(ranges.values()), values, _dynamics(varied))
    return replace(system, uncertain=uncertain, safe=tuple(_constraints(varied)))


def plant_uses(system: System, parameter: str) -> bool:
    """Whether the plant or [safe] depends on it, itself or through other names. If not, nothing varies with it."""
    document = _following(system, parameter)
    terms = [_dynamics(document).output, *(constraint.excess.output for constraint in _constraints(document))]
    return document.variables[parameter] in walk(terms)


def _frozen_parameters(system: System) -> Iterator[str]:
    """Warns of a controller that seems to be scheduled on a parameter, which it is never told."""
    policy = parse_toml(system.text, system.name).get("policy", {}) if system.uncertain else {}
    texts = [text for entry in policy.values() for text in (entry if isinstance(entry, list) else [entry])]
    for name in system.uncertain.names if system.uncertain and texts else ():
        document = _following(system, name)
        if document.variables[name] in walk([document.expression(text, "[policy]") for text in texts]):
            yield (
                f"[policy] uses {name}, which is uncertain. The controller that is checked takes its nominal value, "
                f"{system.parameters[name]:g}; the result says nothing of one that is given the true {name}."
            )


def _following(system: System, parameter: str) -> Document:
    """The file with this parameter as a variable. Those with a range of their own do not follow it."""
    own_range = parse_toml(system.text, system.name).get("uncertain", {})
    pinned = {name: system.parameters[name] for name in own_range if name != parameter}
    return Document(system.text, system.name, system.folder, system.models, (parameter,), pinned)


def _dynamics(document: Document) -> Graph:
    key = "next" if "next" in document.file else "dynamics"
    if key == "next" and "dynamics" in document.file:
        document.fail("the file", "has both [dynamics] and [next]. Keep one: derivatives, or next values.")
    table, states, inputs = document.table(key), document.states, document.inputs
    if "mechanics" in document.file:
        return Graph(document.source, mechanical_rates(document))
    if not {"A", "B"} & set(table) or {"A", "B"} & set(states):
        entries = document.each_state(key).items()
        return Graph(document.source, concat(document.expression(text, f"[{key}] {state}") for state, text in entries))
    if set(table) != ({"A", "B"} if inputs else {"A"}):
        wanted = "the matrices A and B" if inputs else "the matrix A, since there are no inputs"
        document.fail(f"[{key}]", f"has {shorten(', '.join(table))}. Give an expression for each state, or {wanted}.")
    parts = [
        document.product(
            document.matrix(table[letter], f"[{key}] {letter}", len(states), len(names), "state"),
            [document.variables[name] for name in names],
            f"[{key}] {letter}",
        )
        for letter, names in (("A", states), ("B", inputs))
        if names
    ]
    return Graph(document.source, sum(parts[1:], parts[0]))


def _equilibrium(document: Document, domain: Box) -> tuple[Array, Array]:
    states = document.states
    table = document.table("equilibrium", states + document.inputs)
    values = np.array([document.number(table.get(name, 0), f"[equilibrium] {name}") for name in document.variables])
    for name, low, value, high in zip(states, domain.low, values, domain.high, strict=False):
        if not low < value < high:
            document.fail(
                f"the equilibrium {name} = {value:g}",
                f"is not strictly inside its domain [{low:g}, {high:g}]. Widen [domain], or set [equilibrium].",
            )
    return values[: len(states)], values[len(states) :]


def _cost(document: Document) -> Cost | None:
    if "cost" not in document.file:
        return None
    table, size = document.table("cost", ("q", "r")), len(document.inputs)
    if "q" not in table or (size and "r" not in table):
        document.fail("[cost]", "needs both q, an expression of the states, and r, a matrix. Add the missing one.")
    rows = document.weights(table.get("r", []), "[cost] r", size, "input")
    r = np.array([[document.number(entry, "[cost] r") for entry in row] for row in rows]).reshape(size, size)
    if not np.array_equal(r, r.T):
        document.fail("[cost] r", "is not symmetric. Make r[i][j] equal to r[j][i].")
    if not is_positive_definite(r):
        document.fail("[cost] r", "is not positive definite. Every input must have a cost: raise the diagonal.")
    if not isinstance(table["q"], list):
        return Cost(document.function([table["q"]], "[cost] q"), r)
    at_rest = document.table("equilibrium")
    errors = [document.variables[name] - document.number(at_rest.get(name, 0), name) for name in document.states]
    weighted = document.product(document.weights(table["q"], "[cost] q", len(errors), "state"), errors, "[cost] q")
    return Cost(document.of_states(total(concat(errors) * weighted), "[cost] q"), r)


def _limits(document: Document) -> Box:
    table = document.table("limits", document.inputs)
    pairs = {name: table.get(name, [-math.inf, math.inf]) for name in document.inputs}
    return _box(document.interval(pair, f"[limits] {name}", bounded=False) for name, pair in pairs.items())


def _policy(document: Document) -> Policy:
    table, size = document.table("policy", ("observe", "outputs", "scale", "offset", "law")), len(document.inputs)
    if "law" in table and (others := [key for key in ("outputs", "scale", "offset") if key in table]):
        document.fail(f"[policy] {others[0]}", "applies to a network, but `law` gives the inputs itself. Remove one.")
    observe = document.function(table["observe"], "[policy] observe") if "observe" in table else None
    scale, offset = (
        document.numbers(table[key], f"[policy] {key}", size, "input") if key in table else None
        for key in ("scale", "offset")
    )
    outputs = None
    if "outputs" in table:
        outputs = tuple(table["outputs"]) if isinstance(table["outputs"], list) else (table["outputs"],)
        if len(outputs) != size or not all(type(index) is int and index >= 0 for index in outputs):
            example = shorten(str(list(range(size))))
            document.fail("[policy] outputs", f"must hold one index for each input, counted from 0, such as {example}.")
    return Policy(observe, scale, offset, _controller(document, table.get("law"), "[policy] law"), outputs)


def _controller(document: Document, expressions: Any, where: str) -> Graph | None:
    if expressions is None:
        return None
    graph = document.function([expressions] if isinstance(expressions, str) else expressions, where)
    if graph.output.size != len(document.inputs):
        document.fail(where, f"has {graph.output.size} expressions. Give one for each input.")
    return graph


def _constraints(document: Document) -> Iterator[Constraint]:
    for name, text in document.table("safe").items():
        where = f"[safe] {shorten(name)}"
        for excess, strict in document.inequalities(text, where):
            yield Constraint(name, text, Graph(document.source, excess), strict)


def _deployment(document: Document) -> Deployment:
    table, states = document.table("deploy", ("period", "delay", "precision", "noise")), document.states
    given = table.get("noise", 0)
    if isinstance(given, dict):
        check_keys(given, states, f"{document.origin}: [deploy] noise names each state it applies to")
        given = [given.get(name, 0) for name in states]
    noise = document.numbers(given, "[deploy] noise", len(states), "state")
    if (noise < 0).any():
        document.fail("[deploy] noise", "is negative. Give the largest size of the error, which may have either sign.")
    period, delay = (
        document.number(table[key], f"[deploy] {key}") if key in table else None for key in ("period", "delay")
    )
    deploy, where = Deployment(noise=noise if noise.any() else None), f"{document.origin}: [deploy]"
    return updated(deploy, "next" in document.file, where, period, delay, table.get("precision"))


def _box(intervals: Iterable[tuple[float, float]]) -> Box:
    low, high = np.array(list(intervals), dtype=float).reshape(-1, 2).T
    return Box(low.copy(), high.copy())
