"""A python-control system or a plain function, with tables beside it, as a `System`."""

import inspect
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from certify.systems.python.arrays import plain, wrapped
from certify.systems.python.symbols import Symbol, written
from certify.systems.python.tracing import for_symbols, symbols_in, trace
from certify.systems.reader import parse_system, plant_uses
from certify.systems.system import System
from certify.systems.tokens import INDEXED
from certify.systems.writing import system_text
from solvers.errors import InputError
from solvers.evaluate import evaluate
from solvers.graph import Array

Update = Callable[[Any, Any, Any, Mapping[str, Any]], Any]  # of the time, the state, the input and the parameters
_SAMPLES = 64
_TOLERANCE = 1e-6  # of the largest rate of that state, which lets a function compute in float32
_TIME = "<time>"


@dataclass(frozen=True, eq=False)
class _Source:
    """What a Python object says of its plant."""

    name: str
    update: Update
    symbolic: Update  # the same, for symbols
    discrete: bool | None = None
    states: Sequence[str] | None = None
    inputs: Sequence[str] | None = None
    parameters: Mapping[str, Any] = field(default_factory=dict)
    matrices: Mapping[str, Array] | None = None


def system_from(plant: Any, tables: Mapping[str, Any]) -> System:
    source, given = _source(plant), {key: value for key, value in tables.items() if value is not None}
    name = str(given.pop("name", source.name))
    key = "next" if _is_discrete(name, source.discrete, given.pop("discrete", None)) else "dynamics"
    if equations := {"dynamics", "next", "mechanics"} & given.keys():
        raise InputError(f"{name}: the plant gives the equations. Leave out `{equations.pop()}`.")
    states, inputs, given["domain"] = _names(name, source, given)
    if isinstance(limits := given.get("limits"), list | tuple) and len(limits) == len(inputs):
        given["limits"] = dict(zip(inputs, limits, strict=True))
    values = {**source.parameters, **_table(name, given, "parameters")}
    ranged = [*_table(name, given, "uncertain"), *_table(name, given, "constant")]
    file = {"name": name, "states": states, "inputs": inputs or None, "parameters": given.pop("parameters", None)}
    if source.matrices is not None and not {"A", "B"} & {*states}:
        file[key] = source.matrices
    else:
        rates, named = _traced(name, source, states, inputs, values, ranged)
        keys = [entry for table in given.values() if isinstance(table, Mapping) for entry in table]
        definitions, texts = written(rates, {*states, *inputs, *values, *keys})
        if any(_TIME in text for text in (*definitions.values(), *texts)):
            raise InputError(
                f"{name}: the plant depends on the time. Put that term under `uncertain` as a parameter with a range, "
                "which may then change at any time."
            )
        file["parameters"] = {one: values[one] for one in named} or None
        file["define"] = definitions | _table(name, given, "define") or None
        file[key] = dict(zip(states, texts, strict=True))
    system = parse_system(system_text(file | {k: v for k, v in given.items() if k not in file}), name, Path.cwd())
    _require_varied(system, ranged, given)
    formulas = {one: number for one, number in system.parameters.items() if isinstance(values[one], str)}
    _compare(system, source, values | formulas)
    return system


def _source(plant: Any) -> _Source:
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(plant).__mro__}
    if ("scipy", "StateSpace") in kinds:
        (states, inputs), linear = map(_numbered, "xu", plant.B.shape), _linear(plant)
        return _Source("plant", linear, linear, plant.dt is not None, states, inputs, {}, _matrices(plant))
    if ("control", "NonlinearIOSystem") in kinds:
        if plant.dt is None or plant.nstates in (None, 0):
            lacks = "timebase. Give it dt=0, or its step" if plant.dt is None else "states. Give it `states`"
            raise InputError(f"{plant.name}: this python-control system has no {lacks}.")
        states, inputs = list(map(_as_name, plant.state_labels)), list(map(_as_name, plant.input_labels))
        matrices = _matrices(plant) if ("control", "StateSpace") in kinds else None
        name = "plant" if re.fullmatch(r"sys\[\d+\].*", plant.name) else plant.name  # those count up in each program
        update = _linear(plant) if matrices else plant.dynamics
        return _Source(
            name, update, partial(_rates, plant), bool(plant.dt), states, inputs, _parameters(plant), matrices
        )
    if {package for package, _ in kinds} & {"control", "scipy"}:
        raise InputError(
            f"system: a {type(plant).__name__} has no states to give ranges for. Convert it to a StateSpace first."
        )
    if any(package == "sympy" for package, _ in kinds):
        raise InputError('system: give SymPy expressions by state, as in {"states": [x], "dynamics": {x: -x}, ...}.')
    if not callable(plant):
        raise InputError(
            "system: expected a built-in's name, a path, a dict, a System, a python-control system or a function, not "
            f"{type(plant).__name__}."
        )
    function = plant if inspect.isroutine(plant) or isinstance(plant, partial) else plant.__call__
    name = getattr(plant, "__name__", "").replace("<lambda>", "") or "plant"
    return _Source(name, partial(_called, function), partial(_called, for_symbols(function)))


def _called(function: Any, time: Any, state: Any, control: Any, parameters: Mapping[str, Any]) -> Any:
    """The state comes before the input. The time, and each parameter, is known by the name of its argument."""
    arguments = inspect.signature(function).parameters.values()
    wanted = [one for one in arguments if one.kind in (one.POSITIONAL_ONLY, one.POSITIONAL_OR_KEYWORD)]
    pending, values = [state, *([control] if len(control) else [])], {}
    for one in (one for one in arguments if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)):
        if one.name in parameters and not (pending and one.default is one.empty and one in wanted):
            values[one.name] = parameters[one.name]
        elif one.name in ("t", "time", "_t"):
            values[one.name] = time
        elif pending and one in wanted:
            values[one.name] = pending.pop(-1 if one.name == "u" else 0)
        elif one.name in ("params", "parameters", "p") and (one.default is one.empty or one.default is None):
            values[one.name] = dict(parameters)
        elif one.default is one.empty:
            raise TypeError(f"nothing gives its argument {one.name!r}")
    if pending:
        raise TypeError(f"it takes no argument for the {'input' if len(control) else 'state'}")
    first = [values.pop(one.name) for one in wanted if one.kind == one.POSITIONAL_ONLY and one.name in values]
    return function(*first, **values)


def _linear(plant: Any) -> Update:
    return lambda _, state, control, __: (
        np.asarray(plant.A) @ state + (np.asarray(plant.B) @ control if len(control) else 0)
    )


def _matrices(plant: Any) -> dict[str, Array]:
    return {letter: matrix for letter in "AB" if (matrix := np.asarray(getattr(plant, letter))).size}


def _numbered(letter: str, count: int) -> list[str]:
    return [f"{letter}[{index}]" for index in range(count)]


def _as_name(label: str) -> str:
    return label if INDEXED.sub("", label).isidentifier() else re.sub(r"\W+", "_", label).strip("_")


def _parameters(plant: Any) -> dict[str, Any]:
    """Its own, and those of its subsystems unless two of them differ."""
    inner = [pair for part in getattr(plant, "syslist", ()) for pair in _parameters(part).items()]
    agreed = {key: value for key, value in inner if all(np.array_equal(value, v) for k, v in inner if k == key)}
    return agreed | plant.params


def _rates(
    plant: Any, time: Any, state: Any, control: Any, parameters: Mapping[str, Any], outputs: bool = False
) -> Any:
    """The derivatives or next values of a python-control system, or else its outputs."""
    values = plant.params | dict(parameters)
    if hasattr(plant, "A"):
        return _product(np.hstack([plant.C, plant.D] if outputs else [plant.A, plant.B]), [*state, *control])
    if not hasattr(plant, "syslist"):
        function = plant.outfcn if outputs else plant.updfcn
        arrays = (wrapped(plain(list(one))) for one in (state, control))
        return state if function is None else symbols_in(for_symbols(function)(time, *arrays, values))
    parts = plant.syslist
    states = np.split(plain(list(state)), np.cumsum([part.nstates for part in parts])[:-1])

    def of_parts(inputs: Sequence[Any], outputs: bool) -> list[Any]:
        shares = np.split(plain(list(inputs)), np.cumsum([part.ninputs for part in parts])[:-1])
        triples = (one for one in zip(parts, states, shares, strict=True) if outputs or one[0].nstates)
        return [rate for part, x, u in triples for rate in _rates(part, time, x, u, values, outputs)]

    # With no algebraic loop, each pass settles the inputs of at least one more subsystem.
    inputs = _product(plant.input_map, control)
    for _ in parts:
        inputs = _product(np.hstack([plant.connect_map, plant.input_map]), [*of_parts(inputs, True), *control])
    return _product(plant.output_map, [*of_parts(inputs, True), *inputs]) if outputs else of_parts(inputs, False)


def _product(matrix: Array, vector: Sequence[Any]) -> list[Any]:
    return [sum(a * b for a, b in zip(row, vector, strict=True) if a) for row in matrix.tolist()]


def _is_discrete(name: str, own: bool | None, asked: Any) -> bool:
    if not isinstance(asked, bool | None) or (None not in (own, asked) and own != asked):
        raise InputError(f"{name}: `discrete` is {asked!r}. It is True for a function that gives the next state.")
    return bool(own or asked)


def _table(name: str, given: Mapping[str, Any], key: str) -> dict[str, Any]:
    if not isinstance(table := given.get(key, {}), Mapping):
        raise InputError(f"{name}: `{key}` must be a dict.")
    return {str(entry): value for entry, value in table.items()}


def _names(name: str, source: _Source, given: dict[str, Any]) -> tuple[list[str], list[str], Mapping[Any, Any]]:
    """The states, the inputs, and the domain by name. The first two are taken out of `given`."""
    domain = given["domain"].tolist() if isinstance(given.get("domain"), np.ndarray) else given.get("domain")
    if not isinstance(domain, Mapping | list | tuple):
        raise InputError(
            f"{name}: it needs a range for each state, as in certify.load_system(plant, domain=[(-1, 1), (-2, 2)])."
        )
    found = []
    in_domain = list(domain) if isinstance(domain, Mapping) else len(domain)
    for key, letter, own, default in (("states", "x", source.states, in_domain), ("inputs", "u", source.inputs, 0)):
        names = given.pop(key, default if own is None else own)
        names = _numbered(letter, names) if isinstance(names, int) else names
        if not isinstance(names, list | tuple) or (own is not None and len(names) != len(own)):
            raise InputError(f"{name}: `{key}` must be a list with a name for each of the plant's {key}.")
        found.append([str(one) for one in names])
    if not isinstance(domain, Mapping) and len(domain) != len(found[0]):
        raise InputError(f"{name}: `domain` has {len(domain)} ranges. Give one for each of the {len(found[0])} states.")
    return found[0], found[1], domain if isinstance(domain, Mapping) else dict(zip(found[0], domain, strict=True))


def _can_be_named(key: Any, value: Any) -> bool:
    is_real = isinstance(value, numbers.Real) and not isinstance(value, bool) and np.isfinite(float(value))
    return (is_real or isinstance(value, str)) and isinstance(key, str) and key.isidentifier()


def _traced(
    name: str, source: _Source, states: list[str], inputs: list[str], values: Mapping[str, Any], ranged: list[str]
) -> tuple[list[Symbol], list[str]]:
    """The rates, and the parameters that keep their names. One that is branched on or counted with is left a number."""

    def rates_with(named: Sequence[str]) -> list[Symbol]:
        state, control = (wrapped(plain([Symbol(one) for one in names])) for names in (states, inputs))
        parameters = {**values, **{key: Symbol(key) for key in named}}
        return trace(lambda: source.symbolic(Symbol(_TIME), state, control, parameters), name)

    settings = [key for key, value in source.parameters.items() if isinstance(value, str)]
    named = [
        key for key, value in values.items() if _can_be_named(key, value) and key not in states + inputs + settings
    ]
    try:
        rates = rates_with(named)
    except InputError:
        kept = [key for key in named if key in ranged]
        rates = rates_with(kept)
        for key in [key for key in named if key not in ranged]:
            with suppress(InputError):
                rates, kept = rates_with([*kept, key]), [*kept, key]
        named = [key for key in named if key in kept]
    if len(rates) != len(states):
        raise InputError(f"{name}: it returns {len(rates)} values. It must give one for each of {len(states)} states.")
    return rates, named


def _require_varied(system: System, ranged: Sequence[str], given: Mapping[str, Any]) -> None:
    """A function that has its own copy of a number would make a range for that number look covered."""
    elsewhere = re.findall(r"\w+", str([given.get(key) for key in ("equilibrium", "limits")]))
    for parameter in ranged:
        if not plant_uses(system, parameter) and parameter not in elsewhere:
            raise InputError(
                f"{system.name}: {parameter} has a range, but the plant does not read it, so nothing would vary. Let a "
                f"function take it as an argument called {parameter}, or as params[{parameter!r}]."
            )


def _compare(system: System, source: _Source, values: Mapping[str, Any]) -> None:
    """The text must give what the original does, at seeded states, inputs and times."""
    random, count = np.random.default_rng(0), len(system.states)
    reach = 1 + np.abs(system.input_at_rest)
    low = np.where(np.isfinite(system.limits.low), system.limits.low, system.input_at_rest - reach)
    high = np.where(np.isfinite(system.limits.high), system.limits.high, system.input_at_rest + reach)
    ends = np.hstack([(system.domain.low, system.domain.high), np.sort([low, high], axis=0)])
    points = random.uniform(ends[0], ends[1], (_SAMPLES, ends.shape[1]))
    try:
        with np.errstate(all="ignore"):
            rows = [_original(source, random.uniform(0, 10), one[:count], one[count:], values) for one in points.copy()]
        original = np.array(rows).reshape(_SAMPLES, count)
    except Exception as error:
        raise InputError(
            f"{system.name}: the plant raised {type(error).__name__} ({error}) on numbers from the domain, so its "
            "equations cannot be compared with it. Narrow `domain` or `limits`."
        ) from error
    traced = evaluate(system.dynamics, points)
    sizes = np.abs(np.nan_to_num(original, posinf=0.0, neginf=0.0)).max(axis=0)
    with np.errstate(invalid="ignore"):
        agree = (np.abs(traced - original) <= _TOLERANCE * sizes + 1e-12) | ~(
            np.isfinite(traced) | np.isfinite(original)
        )
    if not agree.all():
        row, column = np.argwhere(~agree)[0]
        remedy = (
            "The function must not be random, keep a state, or act on the type of its arguments."
            if np.isfinite(traced[row, column])
            else "Both values of np.where must be defined everywhere, as np.sqrt(np.maximum(x, 0)) is."
        )
        raise InputError(
            f"{system.name}: at {system.describe(points[row, :count], 4)}, the plant gives {original[row, column]:.8g} "
            f"for {system.states[column]}, and its traced equation gives {traced[row, column]:.8g}. {remedy}"
        )


def _original(source: _Source, time: float, state: Array, control: Array, values: Mapping[str, Any]) -> Array:
    result = source.update(time, state, control, dict(values))
    return np.hstack([np.ravel(one) for one in result] if isinstance(result, list | tuple) else [np.ravel(result)])
