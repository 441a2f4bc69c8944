"""A system file's tables and names, and the forms that its values take: numbers, ranges, matrices, expressions."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from adapters import LoadedModel
from certify.support.textfile import check_keys, parse_toml, shorten, suggest
from certify.systems.expressions import Inequation, Scope
from certify.systems.models import PlantModels
from solvers.claim import Box
from solvers.errors import InputError
from solvers.graph import Array, Graph, Node, Select, affine, concat, select, substitute, variable, walk

MAX_VARIABLES = 256  # states, inputs, and uncertain parameters
_KEYS = (
    *("mechanics", "angles", "require"),
    *("name", "states", "inputs", "parameters", "define", "models", "dynamics", "next", "domain", "equilibrium"),
    *("cost", "limits", "policy", "uncertain", "constant", "memory", "deploy", "safe", "start", "training"),
)


class Document:
    """Expressions are terms over `source`: the states, the inputs, the parameters in `free`, and the memory.

    Any names in `further` come last.

    A parameter in `pinned` keeps that value, where its own expression would make it follow a free one.
    """

    def __init__(
        self,
        text: str,
        origin: str,
        folder: Path | None,
        models: Sequence[LoadedModel] | PlantModels = (),
        free: Sequence[str] = (),
        pinned: Mapping[str, float] = {},
        further: Sequence[str] = (),
    ) -> None:
        self.origin, self.free = origin, tuple(free)
        self._text, self._folder, self.file = text, folder, parse_toml(text, origin)
        if not self.file:
            self.fail("the file", "is empty. `certify systems pendulum` prints one to start from.")
        check_keys(self.file, _KEYS, origin)
        self.states, self.inputs = self._names("states"), self._names("inputs")
        if not self.states:
            self.fail("states", 'is missing or empty. Before the first table, write states = ["x1", "x2"].')
        self.memory = tuple(self.table("memory"))
        if len(self.memory) > MAX_VARIABLES:
            self.fail("[memory]", f"has {len(self.memory)} names, and the limit is {MAX_VARIABLES}. Remove some.")
        self.readings, self.ranged = (*self.states, *self.memory, *free), self._ranged()
        names = (*self.states, *self.inputs, *free, *self.memory, *further)
        self.source = variable(len(names))
        self.variables = {name: self.source[index] for index, name in enumerate(names)}
        self.scope = Scope([*names, *self.table("models"), *self.table("parameters"), *self.table("define")])
        for key, declared in (("states", self.states), ("inputs", self.inputs), ("[memory]", self.memory)):
            for name in declared:
                self.scope.declare(name, self.variables[name], f"{origin}: {key}")
        self.models = (
            models if isinstance(models, PlantModels) else PlantModels(self.table("models"), origin, folder, models)
        )
        for name in self.table("models"):
            self.scope.declare_model(name, partial(self.models.graph, name), f"{origin}: [models]")
        for name, value in self.table("parameters").items():
            if not free:
                self.number(value, f"[parameters] {name}", " An expression of the states goes under [define].")
            node = self.variables[name] if name in free else self.expression(value, f"[parameters] {name}")
            if name in pinned and self.source in walk([node]):
                node = self.scope.terms.number(pinned[name])
            self.scope.declare(name, node, f"{origin}: [parameters]")
        for name, value in self.table("define").items():
            self.scope.declare(name, self.expression(value, f"[define] {name}"), f"{origin}: [define]")
        for name in further:
            self.scope.declare(name, self.variables[name], origin)

    def with_free(self, free: Sequence[str], further: Sequence[str] = ()) -> "Document":
        """The same file with these parameters as variables. Those with a range of their own do not follow them."""
        if not (free or further):
            return self
        parameters = self.table("parameters")
        pinned = {name: self.number(parameters[name], name) for name in self.ranged if name not in free}
        return Document(self._text, self.origin, self._folder, self.models, free, pinned, further)

    def table(self, key: str, known: Sequence[str] | None = None) -> dict[str, Any]:
        table = self.file.get(key, {})
        if not isinstance(table, dict):
            self.fail(key, f"must be a table. Write [{key}] on a line of its own, with its keys below.")
        if known is not None:
            check_keys(table, known, f"{self.origin}: [{key}]")
        return table

    def each_state(self, key: str) -> dict[str, Any]:
        table = self.table(key, self.states)
        if missing := [name for name in self.states if name not in table]:
            self.fail(f"[{key}]", f"has no entry for {shorten(', '.join(missing))}. Add one for each state.")
        return {name: table[name] for name in self.states}

    def expression(self, value: Any, where: str) -> Node:
        if isinstance(value, str):
            return self.scope.parse(value, f"{self.origin}: {where}")
        if not is_number(value):
            self.fail(where, f"must be an expression in quotes, not {shorten(repr(value))}.")
        return self.scope.terms.number(self.number(value, where))

    def function(self, expressions: Any, where: str, names: Sequence[str] | None = None) -> Graph:
        """A list of expressions, as a function of these variables. By default, they are the states."""
        if not isinstance(expressions, list) or not expressions:
            self.fail(where, f'must be a list of expressions, such as ["{self.states[0]}"].')
        return self.graph(concat(self.expression(text, where) for text in expressions), where, names or self.states)

    def of_plant(self, output: Node, where: str) -> Graph:
        """As a function of the states, the inputs and the free parameters."""
        return self.graph(output, where, (*self.states, *self.inputs, *self.free))

    def graph(self, output: Node, where: str, names: Sequence[str]) -> Graph:
        """As a function of these variables. It may use no other."""
        own, places = list(self.variables), {name: index for index, name in enumerate(names)}
        if own == list(names):
            return Graph(self.source, output)
        x, replacements = variable(len(names)), dict[Node, Node]()
        for node in walk([output]):
            if node is self.source or (isinstance(node, Select) and node.args[0] is self.source):
                used = [own[index] for index in node.indices] if isinstance(node, Select) else own[: len(own) == 1]
                for name in used:
                    if name not in places:
                        kind = "input" if name in self.inputs else "memory" if name in self.memory else "variable"
                        allowed = "the states" if tuple(names) == self.states else shorten(", ".join(names), 80)
                        self.fail(where, f"uses the {kind} {name!r}. It may depend on {allowed} only.")
                replacements[node] = select(x, [places[name] for name in used]) if used else x
        return Graph(x, substitute([output], replacements)[0])

    def number(self, value: Any, where: str, hint: str = "") -> float:
        """A number, or a constant expression such as "pi/2" as a float."""
        number = value if is_number(value) else None
        if isinstance(value, str):
            number = self.scope.value(self.expression(value, where), f"{self.origin}: {where}")
        if number is None:
            self.fail(where, f'must be a number, or a constant like "pi/2", not {shorten(repr(value))}.{hint}')
        if not abs(number) <= np.finfo(float).max.item():
            self.fail(where, "is not a finite float. Give a finite number.")
        return float(number)

    def inequalities(self, text: Any, where: str) -> list[Inequation]:
        """A statement made of inequalities with `and`, `or` and `not`. It is true wherever all of these hold."""
        if not isinstance(text, str):
            example = f'"abs({self.states[0]}) <= 0.5"'
            self.fail(where, f"must be an inequality in quotes, with <=, >=, < or >, such as {example}.")
        return self.scope.comparisons(text, f"{self.origin}: {where}")

    def numbers(self, value: Any, where: str, count: int, noun: str) -> Array:
        """One number for each state or input, or a single one for all of them."""
        values = value if isinstance(value, list) else [value] * count
        if len(values) != count:
            self.fail(where, f"has {len(values)} numbers. Give a single number, or a list with one for each {noun}.")
        return np.array([self.number(entry, where) for entry in values])

    def interval(self, pair: Any, where: str, bounded: bool = True, point: bool = False) -> tuple[float, float]:
        """[low, high]. An end may be infinite unless `bounded`, and the ends may be equal if `point`."""
        if not isinstance(pair, list) or len(pair) != 2:
            self.fail(where, f"must be [low, high], such as [-0.5, 0.5], not {shorten(repr(pair))}.")
        low, high = (end if not bounded and end in (-math.inf, math.inf) else self.number(end, where) for end in pair)
        if not (low < high or (point and low == high)):
            self.fail(where, f"is [{low:g}, {high:g}]. Give [low, high] with low below high.")
        if bounded and math.isinf(high - low):
            self.fail(where, "is wider than a float can hold. Narrow it.")
        return low, high

    def matrix(self, rows: Any, where: str, height: int, width: int, noun: str) -> list[list[Any]]:
        """The entries, row by row. A matrix of one row or one column may be a plain list."""
        flat = isinstance(rows, list) and not any(isinstance(row, list) for row in rows)
        if flat and 1 in (height, width):
            rows = [rows] if height == 1 else [[entry] for entry in rows]
        shaped = isinstance(rows, list) and all(isinstance(row, list) and len(row) == width for row in rows)
        if not shaped or len(rows) != height:
            example = shorten(str(np.eye(height, width).tolist()))
            self.fail(where, f"must be a {height} by {width} matrix, a row for each {noun}, such as {example}.")
        return list(rows)

    def weights(self, value: Any, where: str, size: int, noun: str) -> list[list[Any]]:
        """A square matrix, which may be given by its diagonal or by one number for the whole diagonal."""
        diagonal = value if isinstance(value, list) else [value] * size
        if len(diagonal) == size and not any(isinstance(entry, list) for entry in diagonal):
            return [[entry if row == column else 0 for column in range(size)] for row, entry in enumerate(diagonal)]
        return self.matrix(value, where, size, size, noun)

    def product(self, rows: list[list[Any]], vector: Sequence[Node], where: str) -> Node:
        """The matrix times the vector. An entry may be an expression, which is not rounded."""
        plain = [[0.0 if isinstance(entry, str) else self.number(entry, where) for entry in row] for row in rows]
        written = [
            (index, self.expression(entry, where) * factor)
            for index, row in enumerate(rows)
            for entry, factor in zip(row, vector, strict=True)
            if isinstance(entry, str)
        ]
        placed = np.eye(len(rows))[:, [index for index, _ in written]]
        return affine(np.hstack([plain, placed]), concat([*vector, *(term for _, term in written)]))

    def fail(self, where: str, message: str) -> NoReturn:
        raise InputError(f"{self.origin}: {where} {message}")

    def _ranged(self) -> tuple[str, ...]:
        """The names under [uncertain] and [constant]."""
        parameters = self.table("parameters")
        for key in ("uncertain", "constant"):
            for name in self.table(key):
                if name not in parameters:
                    hint = f" {suggest(name, parameters)}" if parameters else ""
                    remedy = f"Give its nominal value there, 0 for a disturbance.{hint}"
                    self.fail(f"[{key}] {shorten(name)}", f"is not under [parameters]. {remedy}")
                if key == "constant" and name in self.table("uncertain"):
                    self.fail(
                        name,
                        "is under both [constant] and [uncertain]. Keep it under [constant] if it has one value for a "
                        "whole run, and under [uncertain] if it may change.",
                    )
        return (*self.table("uncertain"), *self.table("constant"))

    def _names(self, key: str) -> tuple[str, ...]:
        names = self.file.get(key, [])
        if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
            self.fail(key, f'must be a list of names in quotes, such as {key} = ["a", "b"].')
        if len(names) > MAX_VARIABLES:
            self.fail(key, f"has {len(names)} names, and the limit is {MAX_VARIABLES}. Use a smaller model.")
        return tuple(names)


def box_of(intervals: Iterable[tuple[float, float]]) -> Box:
    low, high = np.array(list(intervals), dtype=float).reshape(-1, 2).T
    return Box(low.copy(), high.copy())


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)
