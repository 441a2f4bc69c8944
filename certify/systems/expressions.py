"""The expression parser. Expressions are never executed.

sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed}
signed  = ("+" | "-") signed | atom [("^" | "**") signed]
atom    = number | name | function "(" sum {"," sum} ")" | model "(" sum {"," sum} ")" ["[" digits "]"] | "(" sum ")"
"""

import math
import re
import sys
import unicodedata
from collections.abc import Callable
from functools import partial, reduce
from typing import NoReturn

from certify.support.textfile import shorten, suggest
from certify.systems.terms import UNARY, VARIADIC, Terms
from solvers.errors import InputError
from solvers.evaluate import Evaluator
from solvers.graph import Graph, Input, Node, walk

MAX_DEPTH = 100
MAX_TOKENS = 100_000  # in all the expressions of one file
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_SYMBOL = re.compile(r"\*\*|[-+*/^(),\[\]]")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{_SYMBOL.pattern}|[^-+*/^(),\[\]\s]+")
_END = ""


class Scope:
    """The names that expressions may use, and the terms made of them so far."""

    def __init__(self) -> None:
        self.terms = Terms()
        self.names: dict[str, Node] = {"pi": self.terms.number(math.pi)}
        self.models: dict[str, Callable[[int], Graph]] = {}  # each gives its graph, for that many arguments
        self._tokens_left = MAX_TOKENS

    def declare(self, name: str, node: Node, where: str) -> None:
        self.names[self._new(name, where)] = node

    def declare_model(self, name: str, graph: Callable[[int], Graph], where: str) -> None:
        self.models[self._new(name, where)] = graph

    def _new(self, name: str, where: str) -> str:
        if not name.isidentifier():
            raise InputError(
                f"{where}: {shorten(name)!r} cannot be a name. Use letters, digits and _, with no digit first."
            )
        if _canonical(name) in self.names or _canonical(name) in self.models:
            owner = "built in" if name == "pi" else "already in use"
            raise InputError(f"{where}: the name {name!r} is {owner}. Remove or rename this one.")
        return _canonical(name)

    def parse(self, text: str, where: str) -> Node:
        tokens = _TOKEN.findall(_canonical(text))
        self._tokens_left -= len(tokens)
        if self._tokens_left < 0:
            raise InputError(
                f"{where}: the expressions hold more than {MAX_TOKENS:,} names, numbers and symbols, which is the "
                "limit. Name repeated parts under [define]."
            )
        return _Parser(self, tokens, f"{where} = {shorten(text)!r}").whole()

    def value(self, node: Node) -> float | None:
        """A constant term as a float, which may be NaN or infinite. None if the term is not constant."""
        if (exact := self.terms.rational.get(node)) is not None:
            return float(exact) if abs(exact) <= sys.float_info.max else math.inf
        if any(isinstance(part, Input) for part in walk([node])):
            return None
        return float(Evaluator([node])([0.0])[0][0, 0])


def constant_value(text: str, where: str = "the number") -> float:
    """The value of an expression with no variables, such as "-pi/8". `where` names it in messages."""
    scope = Scope()
    value = scope.value(scope.parse(text, where))
    if value is None or not math.isfinite(value):
        raise InputError(f"{where} = {shorten(text)!r} is not a finite float. Give a finite number.")
    return value


def _canonical(text: str) -> str:
    """Editors differ in whether é is one character or two."""
    return unicodedata.normalize("NFC", text)


class _Parser:
    def __init__(self, scope: Scope, tokens: list[str], where: str) -> None:
        self._scope, self._make, self._where = scope, scope.terms.make, where
        self._ahead = [_END, *reversed(tokens)]
        self._depth = 0

    def whole(self) -> Node:
        node = self._sum()
        self._expect(_END)
        return node

    def _sum(self) -> Node:
        node = self._product()
        while symbol := self._take("+", "-"):
            node = self._make(symbol, node, self._product())
        return node

    def _product(self) -> Node:
        node = self._signed()
        while symbol := self._take("*", "/"):
            node = self._make(symbol, node, self._signed())
        return node

    def _signed(self) -> Node:
        if self._depth > MAX_DEPTH:
            self._fail(f"nested more than {MAX_DEPTH} deep, which is the limit. Name inner parts under [define].")
        self._depth += 1
        if sign := self._take("+", "-"):
            node = self._signed() if sign == "+" else self._make("negate", self._signed())
        else:
            node = self._atom()
            if self._take("^", "**"):
                node = self._make("^", node, self._signed())
        self._depth -= 1
        return node

    def _atom(self) -> Node:
        if self._take("("):
            node = self._sum()
            self._expect(")")
            return node
        token = self._ahead.pop()
        if token == _END or _SYMBOL.fullmatch(token):
            self._fail(f"a number or a name is missing {f'before {token!r}' if token else 'at the end'}. Add it.")
        if _NUMBER.fullmatch(token):
            if math.isinf(float(token)):
                self._fail(f"{shorten(token)} is too large for a float. Rescale it.")
            return self._scope.terms.number(float(token))
        self._require_name(token)
        return self._call(token) if self._take("(") else self._variable(token)

    def _variable(self, name: str) -> Node:
        if name in self._scope.names:
            return self._scope.names[name]
        if name in UNARY + VARIADIC or name in self._scope.models:
            self._fail(f"{name} is a function. Write {name}(...).")
        self._fail(f"unknown name {shorten(name)!r}. {suggest(name, self._scope.names)}")

    def _call(self, name: str) -> Node:
        if name in self._scope.models:
            return self._model(name, self._arguments())
        if name not in UNARY + VARIADIC:
            remedy = f"To multiply, write {name}*(...)." if name in self._scope.names else None
            known = [*UNARY, *VARIADIC, *self._scope.models]
            self._fail(f"unknown function {shorten(name)!r}. {remedy or suggest(name, known)}")
        args = self._arguments()
        if (name in UNARY) != (len(args) == 1):
            self._fail(f"{name} takes {'one argument' if name in UNARY else 'two or more arguments'}, not {len(args)}.")
        return self._make(name, args[0]) if name in UNARY else reduce(partial(self._make, name), args)

    def _model(self, name: str, args: list[Node]) -> Node:
        graph = self._scope.models[name](len(args))
        if graph.input.size != len(args):
            self._fail(f"{name} takes {graph.input.size} arguments, not {len(args)}. Give one for each of its inputs.")
        size, index = graph.output.size, "0"
        if self._take("["):
            index = self._ahead.pop()
            if not re.fullmatch("[0-9]{1,9}", index) or not self._take("]") or int(index) >= size:
                self._fail(f"{name} has {size} output{'s' * (size > 1)}. Give an index from [0] to [{size - 1}].")
        elif size > 1:
            self._fail(f"{name} has {size} outputs. Choose one, as in {name}(...)[0].")
        return self._scope.terms.call(graph, args, int(index))

    def _arguments(self) -> list[Node]:
        args = [self._sum()]
        while self._take(","):
            args.append(self._sum())
        self._expect(")")
        return args

    def _take(self, *symbols: str) -> str | None:
        return self._ahead.pop() if self._ahead[-1] in symbols else None

    def _expect(self, symbol: str) -> None:
        token = self._ahead.pop()
        if token == symbol:
            return
        if token in (_END, ")"):
            self._fail(f"a {'(' if token else ')'!r} is missing. Balance the brackets.")
        if token in ("[", "]"):
            self._fail(f"unexpected {token!r}. Group with ( and ), and call each state by its own name.")
        if token == ",":
            self._fail("unexpected ','. Write decimals with a point, as in 0.5.")
        if token != "(" and not _NUMBER.fullmatch(token):
            self._require_name(token)
        self._fail(f"an operator is missing before {shorten(token)!r}. To multiply, write *.")

    def _require_name(self, token: str) -> None:
        if not token.isidentifier():
            odd = next((letter for letter in token if not f"_{letter}".isidentifier()), token[0])
            self._fail(f"unexpected character {odd!r} (U+{ord(odd):04X}). The operators are + - * / ^ and **.")

    def _fail(self, message: str) -> NoReturn:
        raise InputError(f"{self._where}: {message}")
