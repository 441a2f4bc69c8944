"""From the text of a system file to a `System`."""

import math
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any, NoReturn

import numpy as np

from certify.support.textfile import check_keys, parse_toml, shorten
from certify.systems.expressions import Scope
from certify.systems.sanity import equilibrium_warnings, is_positive_definite
from certify.systems.system import Cost, Policy, System
from solvers.claim import Box
from solvers.errors import InputError
from solvers.graph import Array, Graph, Node, concat, substitute, variable, walk

MAX_VARIABLES = 256  # states, and inputs
_TABLES = ("parameters", "define", "dynamics", "domain", "equilibrium", "cost", "limits", "policy", "training")


def parse_system(text: str, origin: str) -> System:
    """`origin` names the file in messages."""
    system = _Reader(text, origin).system()
    return replace(system, warnings=tuple(f"{origin}: {warning}" for warning in equilibrium_warnings(system)))


def parse_function(expressions: Sequence[str], system: System) -> Graph:
    """Expressions of the states as one function. They may use the system's parameters and definitions."""
    return _Reader(system.text, system.name).function(list(expressions), "expression")


class _Reader:
    def __init__(self, text: str, origin: str) -> None:
        self._text, self._origin = text, origin
        self._file = parse_toml(text, origin)
        if not self._file:
            self._fail("the file", "is empty. `certify systems pendulum` prints one to start from.")
        check_keys(self._file, ("name", "states", "inputs", *_TABLES), origin)
        self._states, self._inputs = self._names("states"), self._names("inputs")
        if not self._states:
            self._fail("states", 'is missing or empty. Before the first table, write states = ["x1", "x2"].')
        self._source = variable(len(self._states) + len(self._inputs))
        self._variables = {name: self._source[index] for index, name in enumerate(self._states + self._inputs)}
        self._scope = Scope()
        for key, names in (("states", self._states), ("inputs", self._inputs)):
            for name in names:
                self._scope.declare(name, self._variables[name], f"{origin}: {key}")
        for name, value in self._table("parameters").items():
            if isinstance(value, str):
                self._fail(f"[parameters] {name}", "must be a number, with no quotes. Expressions go under [define].")
            number = self._scope.terms.number(self._number(value, f"[parameters] {name}"))
            self._scope.declare(name, number, f"{origin}: [parameters]")
        for name, value in self._table("define").items():
            self._scope.declare(name, self._expression(value, f"[define] {name}"), f"{origin}: [define]")

    def system(self) -> System:
        name = self._file.get("name", PurePath(self._origin).stem)
        if not isinstance(name, str):
            self._fail("name", "must be text. Put it in quotes.")
        rates = [self._expression(text, f"[dynamics] {state}") for state, text in self._each_state("dynamics").items()]
        domain = _box([self._interval(pair, f"[domain] {state}") for state, pair in self._each_state("domain").items()])
        state_at_rest, input_at_rest = self._equilibrium(domain)
        return System(
            name=name,
            states=self._states,
            inputs=self._inputs,
            dynamics=Graph(self._source, concat(rates)),
            domain=domain,
            state_at_rest=state_at_rest,
            input_at_rest=input_at_rest,
            cost=self._cost(),
            limits=self._limits(),
            policy=self._policy(),
            text=self._text,
            start=self._start(),
        )

    def function(self, expressions: Any, where: str) -> Graph:
        """A function of the states alone."""
        if not isinstance(expressions, list) or not expressions:
            self._fail(where, f'must be a list of expressions, such as ["{self._states[0]}"].')
        output = concat(self._expression(text, where) for text in expressions)
        used = set(walk([output]))
        for name in self._inputs:
            if self._variables[name] in used:
                self._fail(where, f"uses the input {name!r}. It may depend on the states only.")
        x = variable(len(self._states))
        states = {self._variables[name]: x[index] for index, name in enumerate(self._states)}
        return Graph(x, substitute([output], {self._source: x, **states})[0])

    def _equilibrium(self, domain: Box) -> tuple[Array, Array]:
        table = self._table("equilibrium", self._states + self._inputs)
        values = np.array([self._number(table.get(name, 0), f"[equilibrium] {name}") for name in self._variables])
        for name, low, value, high in zip(self._states, domain.low, values, domain.high, strict=False):
            if not low < value < high:
                self._fail(
                    f"the equilibrium {name} = {value:g}",
                    f"is not strictly inside its domain [{low:g}, {high:g}]. Widen [domain], or set [equilibrium].",
                )
        return values[: len(self._states)], values[len(self._states) :]

    def _cost(self) -> Cost | None:
        if "cost" not in self._file:
            return None
        table, size = self._table("cost", ("q", "r")), len(self._inputs)
        if "q" not in table or (size and "r" not in table):
            self._fail("[cost]", "needs both q, an expression of the states, and r, a matrix. Add the missing one.")
        rows = table.get("r", [])
        square = isinstance(rows, list) and all(isinstance(row, list) and len(row) == size for row in rows)
        if not square or len(rows) != size:
            example = shorten(str(np.eye(size).tolist()))
            self._fail("[cost] r", f"must be a {size} by {size} matrix, a row for each input, such as {example}.")
        r = np.array([[self._number(entry, "[cost] r") for entry in row] for row in rows]).reshape(size, size)
        if not np.array_equal(r, r.T):
            self._fail("[cost] r", "is not symmetric. Make r[i][j] equal to r[j][i].")
        if not is_positive_definite(r):
            self._fail("[cost] r", "is not positive definite. Every input must have a cost: raise the diagonal.")
        return Cost(self.function([table["q"]], "[cost] q"), r)

    def _limits(self) -> Box:
        table = self._table("limits", self._inputs)
        pairs = {name: table.get(name, [-math.inf, math.inf]) for name in self._inputs}
        return _box([self._interval(pair, f"[limits] {name}", bounded=False) for name, pair in pairs.items()])

    def _policy(self) -> Policy:
        table = self._table("policy", ("observe", "scale", "offset"))
        observe = self.function(table["observe"], "[policy] observe") if "observe" in table else None
        scale, offset = (
            self._per_input(table[key], f"[policy] {key}") if key in table else None for key in ("scale", "offset")
        )
        return Policy(observe, scale, offset)

    def _start(self) -> Graph | None:
        table = self._table("training", ("start",))
        if "start" not in table:
            return None
        start = self.function(table["start"], "[training] start")
        if start.output.size != len(self._inputs):
            self._fail("[training] start", f"has {start.output.size} expressions. Give one for each input.")
        return start

    def _names(self, key: str) -> tuple[str, ...]:
        names = self._file.get(key, [])
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            self._fail(key, f'must be a list of names in quotes, such as {key} = ["a", "b"].')
        if len(names) > MAX_VARIABLES:
            self._fail(key, f"has {len(names)} names, and the limit is {MAX_VARIABLES}. Use a smaller model.")
        return tuple(names)

    def _table(self, key: str, known: Sequence[str] | None = None) -> dict[str, Any]:
        table = self._file.get(key, {})
        if not isinstance(table, dict):
            self._fail(key, f"must be a table. Write [{key}] on a line of its own, with its keys below.")
        if known is not None:
            check_keys(table, known, f"{self._origin}: [{key}]")
        return table

    def _each_state(self, key: str) -> dict[str, Any]:
        table = self._table(key, self._states)
        if missing := [name for name in self._states if name not in table]:
            self._fail(f"[{key}]", f"has no entry for {shorten(', '.join(missing))}. Add one for each state.")
        return {name: table[name] for name in self._states}

    def _expression(self, value: Any, where: str) -> Node:
        if isinstance(value, str):
            return self._scope.parse(value, f"{self._origin}: {where}")
        if not _is_number(value):
            self._fail(where, f"must be an expression in quotes, not {shorten(repr(value))}.")
        return self._scope.terms.number(self._number(value, where))

    def _number(self, value: Any, where: str) -> float:
        """A number, or the float nearest to arithmetic on numbers such as "pi/2"."""
        exact = value if _is_number(value) else None
        if isinstance(value, str):
            exact = self._scope.terms.rational.get(self._expression(value, where))
        if exact is None:
            self._fail(where, f'must be a number, or arithmetic on numbers like "pi/2", not {shorten(repr(value))}.')
        if not abs(exact) <= sys.float_info.max:
            self._fail(where, "is not a finite float. Give a finite number.")
        return float(exact)

    def _interval(self, pair: Any, where: str, bounded: bool = True) -> tuple[float, float]:
        if not isinstance(pair, list) or len(pair) != 2:
            self._fail(where, f"must be [low, high], such as [-0.5, 0.5], not {shorten(repr(pair))}.")
        low, high = (end if not bounded and end in (-math.inf, math.inf) else self._number(end, where) for end in pair)
        if not low < high:
            self._fail(where, f"is [{low:g}, {high:g}]. Give [low, high] with low below high.")
        if bounded and math.isinf(high - low):
            self._fail(where, "is wider than a float can hold. Narrow it.")
        return low, high

    def _per_input(self, value: Any, where: str) -> Array:
        values = value if isinstance(value, list) else [value] * len(self._inputs)
        if len(values) != len(self._inputs):
            self._fail(where, f"has {len(values)} numbers. Give a single number, or a list with one for each input.")
        return np.array([self._number(entry, where) for entry in values])

    def _fail(self, where: str, message: str) -> NoReturn:
        raise InputError(f"{self._origin}: {where} {message}")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _box(intervals: list[tuple[float, float]]) -> Box:
    return Box(np.array([low for low, _ in intervals]), np.array([high for _, high in intervals]))
