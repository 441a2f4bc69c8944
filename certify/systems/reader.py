"""From the text of a system file to a `System`."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from certify.support.textfile import printable, shorten
from certify.systems.deployment import read_deployment
from certify.systems.document import MAX_VARIABLES, Document, box_of
from certify.systems.mechanics import mechanical_rates
from certify.systems.policy import known_names, read_law, read_memory, read_policy
from certify.systems.requirements import read_angles, read_requirements, require_periodic
from certify.systems.sanity import equilibrium_warnings, is_positive_definite
from certify.systems.system import Constraint, Cost, System, Uncertainty
from solvers.claim import Box
from solvers.exact_range import upper_bound
from solvers.graph import Array, Graph, concat, constant, total, walk
from solvers.structure import element, inputs_used

_HALF_TURN = math.pi + 2.0**-48  # above π, even after its sum with an angle is rounded


def parse_system(text: str, origin: str, folder: Path | None = None) -> System:
    """`origin` names the file in messages. Paths under [models] are relative to `folder`, else to the current one."""
    document = Document(text, origin, folder)
    name = document.file.get("name", "")
    if not isinstance(name, str):
        document.fail("name", "must be text. Put it in quotes.")
    dynamics = _dynamics(document)
    angles = read_angles(document)
    state_at_rest, input_at_rest = _equilibrium(document)
    starts = _starts(document, state_at_rest)
    domain, lacking = _domain(document, state_at_rest, starts, angles)
    told = document.with_free(known_names(document))
    training = document.table("training", ("start",))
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
        policy=read_policy(told),
        text=text,
        start=read_law(document, training.get("start"), "[training] start", document.states),
        discrete="next" in document.file,
        safe=tuple(_constraints(document)),
        deploy=read_deployment(document),
        models=document.models.all(),
        folder=folder,
        parameters={key: document.number(value, key) for key, value in document.table("parameters").items()},
        memory=read_memory(told),
        starts=starts,
        requirements=tuple(read_requirements(document)),
        angles=angles,
        stand_in_domain=lacking,
    )
    system = _with_ranges(system, document, document.table("uncertain"), document.table("constant"))
    needs_rest = not lacking and ("equilibrium" in document.file or not system.requirements)
    require_periodic(document, dynamics)
    warnings = [*(equilibrium_warnings(system) if needs_rest else ()), *_frozen_parameters(system)]
    warnings += [warning for model in system.models for warning in model.warnings]
    return replace(system, warnings=tuple(f"{origin}: {warning}" for warning in warnings))


def parse_function(expressions: Sequence[str], system: System, where: str = "expression") -> Graph:
    """Expressions of the states as one function. They may use the system's parameters, definitions and models."""
    return _document_of(system).function(list(expressions), where)


def parse_law(expressions: Sequence[str], system: System) -> Graph:
    """Likewise, as a function of the controller's readings."""
    told = _document_of(system).with_free(system.policy.knows)
    return told.function(list(expressions), "expression", told.readings)


def parse_value(expression: str, system: System) -> Graph:
    """Likewise, as a function of all that V takes."""
    document = _document_of(system).with_free(system.constants, system.waiting_names)
    return document.function([expression], "expression", system.loop_states)


def with_uncertainty(system: System, ranges: Mapping[str, tuple[float, float]], steady: bool = False) -> System:
    """The system with these ranges under [uncertain], or if `steady` under [constant], in place of the file's."""
    document, given = _document_of(system), {name: [float(low), float(high)] for name, (low, high) in ranges.items()}
    varying, constants = document.table("uncertain"), document.table("constant")
    if steady or given.keys() & constants.keys():
        varying = {name: pair for name, pair in varying.items() if name not in given}
        return _with_ranges(system, document, varying, constants | given)
    return _with_ranges(system, document, varying | given, constants)


def _document_of(system: System) -> Document:
    return Document(system.text, system.name, system.folder, system.models)


def _with_ranges(system: System, nominal: Document, varying: Mapping[str, Any], constants: Mapping[str, Any]) -> System:
    ranges = {}
    for name, pair in {**varying, **constants}.items():
        where = f"[{'constant' if name in constants else 'uncertain'}] {name}"
        low, high = nominal.interval(pair, where, point=name not in constants)
        if not low <= system.parameters[name] <= high:
            nominal.fail(
                where,
                f"is [{low:g}, {high:g}], which leaves out its nominal value {system.parameters[name]:g}. Widen the "
                "range, or change the value under [parameters].",
            )
        if low < high:
            ranges[name] = (low, high)
    if len(ranges) > MAX_VARIABLES:
        nominal.fail("[uncertain]", f"has {len(ranges)} names, and the limit is {MAX_VARIABLES}. Remove some.")
    if not ranges:
        return _with_inequalities(replace(system, uncertain=None), nominal) if system.uncertain else system
    # Equal numbers are one node, so these parameters cannot be picked out of the nominal graph. The text is read again.
    names, box = tuple(ranges), box_of(ranges.values())
    varied, values = nominal.with_free(names), np.array([system.parameters[name] for name in names])
    limits, widest = _varying_limits(varied, system.limits, box)
    equilibrium = _moving_equilibrium(nominal.with_free(tuple(constants))) if constants else None
    uncertain = Uncertainty(names, box, values, _dynamics(varied), limits, widest, equilibrium)
    require_periodic(varied, uncertain.dynamics)
    return _with_inequalities(replace(system, uncertain=uncertain, constants=tuple(constants)), varied)


def _with_inequalities(system: System, document: Document) -> System:
    return replace(system, safe=tuple(_constraints(document)), requirements=tuple(read_requirements(document)))


def _varying_limits(varied: Document, nominal: Box, ranges: Box) -> tuple[Graph | None, Box | None]:
    """The limits as a function of the free parameters, and a box that holds them all. None if they do not vary."""
    table, ends = varied.table("limits"), np.concatenate([nominal.low, nominal.high])
    places = [(name, side) for side in (0, 1) for name in varied.inputs]
    terms = [
        varied.expression(table[name][side] if math.isfinite(end) else 0, f"[limits] {name}")
        for (name, side), end in zip(places, ends, strict=True)
    ]
    if not any(moving := [varied.source in walk([term]) for term in terms]):
        return None, None
    terms = [
        term if moves else constant(np.nan_to_num(end)) for term, moves, end in zip(terms, moving, ends, strict=True)
    ]
    limits, size = varied.graph(concat(terms), "[limits]", varied.free), len(varied.inputs)
    for index in np.flatnonzero(moving).tolist():
        sign = -1.0 if index < size else 1.0
        farthest = upper_bound(element(limits.output, index) * sign, ranges)
        ends[index] = sign * (float(farthest) if float(farthest) >= farthest else math.nextafter(farthest, math.inf))
    return limits, Box(ends[:size], ends[size:])


def _moving_equilibrium(document: Document) -> Graph | None:
    """x* and u* as a function of the free parameters. None if they do not move."""
    table, where = document.table("equilibrium"), "[equilibrium]"
    terms = [document.expression(table.get(name, 0), where) for name in document.states + document.inputs]
    return document.graph(concat(terms), where, document.free) if document.source in walk(terms) else None


def plant_uses(system: System, parameter: str) -> bool:
    """Whether the plant, [limits] or [safe] depends on it, itself or through other names."""
    document = _document_of(system).with_free((parameter,))
    limits = [end for pair in document.table("limits").values() for end in pair if isinstance(end, str)]
    graphs = [_dynamics(document), *(constraint.excess for constraint in _constraints(document))]
    place = len(system.states) + len(system.inputs)
    return any(place in inputs_used(graph) for graph in graphs) or _uses(document, limits, parameter)


def _frozen_parameters(system: System) -> Iterator[str]:
    """Warns of a controller that seems to be scheduled on a parameter, which it is never told."""
    if system.uncertain is None:
        return
    document = _document_of(system)
    tables: list[dict[str, Any]] = [document.table("policy") | {"knows": []}, *document.table("memory").values()]
    entries = [entry for table in tables for key, entry in table.items() if key != "range"]
    texts = [text for entry in entries for text in (entry if isinstance(entry, list) else [entry])]
    for name in system.uncertain.names if texts else ():
        if name not in system.policy.knows and _uses(document.with_free((name,)), texts, name):
            yield (
                f"[policy] uses {name}, which is uncertain. The controller that is checked takes its nominal value, "
                f"{system.parameters[name]:g}; the result says nothing of one that is given the true {name}. If it is "
                f'given that, add knows = ["{name}"] under [policy].'
            )


def _uses(document: Document, expressions: Sequence[Any], name: str) -> bool:
    return document.variables[name] in walk([document.expression(text, name) for text in expressions])


def _dynamics(document: Document) -> Graph:
    key = "next" if "next" in document.file else "dynamics"
    if key == "next" and "dynamics" in document.file:
        document.fail("the file", "has both [dynamics] and [next]. Keep one: derivatives, or next values.")
    table, states, inputs = document.table(key), document.states, document.inputs
    if "mechanics" in document.file:
        return document.of_plant(mechanical_rates(document), "[mechanics]")
    if not {"A", "B"} & set(table) or {"A", "B"} & set(states):
        entries = document.each_state(key).items()
        return document.of_plant(concat(document.expression(text, f"[{key}] {x}") for x, text in entries), f"[{key}]")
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
    return document.of_plant(sum(parts[1:], parts[0]), f"[{key}]")


def _equilibrium(document: Document) -> tuple[Array, Array]:
    names = document.states + document.inputs
    table = document.table("equilibrium", names)
    values = np.array([document.number(table.get(name, 0), f"[equilibrium] {name}") for name in names])
    return values[: len(document.states)], values[len(document.states) :]


def _domain(document: Document, rest: Array, starts: Box | None, angles: tuple[int, ...]) -> tuple[Box, str]:
    """A file with [require] may lack a domain around its equilibrium. It then gets a stand-in, and what it lacks."""
    table, states, for_reach = document.table("domain", document.states), document.states, "require" in document.file
    missing = [name for index, name in enumerate(states) if name not in table and index not in angles]
    if missing and (table or not for_reach):
        document.fail("[domain]", f"has no entry for {shorten(', '.join(missing))}. Add one for each state.")
    far = np.zeros(len(states)) if starts is None else np.maximum(starts.high - rest, rest - starts.low)
    sides, lacking = [], "There is no [domain]. Add one, with a range for each state." * bool(missing)
    for index, (name, value) in enumerate(zip(states, rest.tolist(), strict=True)):
        if index in angles and abs(value) > math.pi:
            document.fail(f"[equilibrium] {name}", "is an angle. Give it between -pi and pi.")
        half = _HALF_TURN if index in angles else 2 * float(far[index]) or 1 + abs(value)
        low, high = (
            document.interval(table[name], f"[domain] {name}") if name in table else (value - half, value + half)
        )
        if not low < value < high:
            fault = f"is not strictly inside its domain [{low:g}, {high:g}]. Widen [domain], or set [equilibrium]."
            if not for_reach:
                document.fail(f"the equilibrium {name} = {value:g}", fault)
            lacking = f"The equilibrium {name} = {value:g} {fault}"
        sides.append((low, high))
    return box_of(sides), lacking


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
    return Cost(document.graph(total(concat(errors) * weighted), "[cost] q", document.states), r)


def _limits(document: Document) -> Box:
    table = document.table("limits", document.inputs)
    pairs = {name: table.get(name, [-math.inf, math.inf]) for name in document.inputs}
    return box_of(document.interval(pair, f"[limits] {name}", bounded=False) for name, pair in pairs.items())


def _starts(document: Document, state_at_rest: Array) -> Box | None:
    if "start" not in document.file:
        return None
    table = document.table("start", document.states)
    entries = {name: table.get(name, at) for name, at in zip(document.states, state_at_rest.tolist(), strict=True)}
    return box_of(
        document.interval(one if isinstance(one, list) else [one, one], f"[start] {name}", point=True)
        for name, one in entries.items()
    )


def _constraints(document: Document) -> Iterator[Constraint]:
    for name, text in document.table("safe").items():
        where = f"[safe] {shorten(name)}"
        for excess, strict in document.inequalities(text, where):
            yield Constraint(name, text, document.of_plant(excess, where), strict)
