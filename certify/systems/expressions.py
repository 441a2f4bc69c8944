"""The expression parser. Expressions are never executed.

sum     = product {("+" | "-") product}
product = signed {("*" | "/" | "%") signed}
signed  = ("+" | "-" | "√") signed | atom [superscript | ("^" | "**") signed]
atom    = number | name [index] | function [superscript] call | model call [index] | choice | "(" sum ")"
call    = "(" sum {"," sum} ")"
index   = "[" digits "]"
choice  = "where" "(" either "," sum "," sum ")" | "Piecewise" "(" piece {"," piece} ")"
piece   = "(" sum "," (either | "True") ")"
either  = both {("or" | "|") both}
both    = test {("and" | "&") test}
test    = ("not" | "~") test | "(" either ")" | sum comparison sum {comparison sum}
"""

import math
import re
import sys
from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import NamedTuple, NoReturn

import numpy as np

from certify.support.textfile import shorten, suggest
from certify.systems.functions import ABSENT, ARGUMENTS, SPELLINGS
from certify.systems.terms import Terms
from certify.systems.tokens import (
    COMPARISON,
    INDEXED,
    LIBRARY,
    NUMBER,
    SUPERSCRIPT,
    SYMBOL,
    canonical,
    exponent_of,
    tokens,
)
from solvers.errors import InputError
from solvers.evaluate import Evaluator
from solvers.graph import Apply, Array, Graph, Input, Node, apply, constant, substitute, walk

MAX_DEPTH = 100
MAX_TOKENS = 100_000  # in all the expressions of one file
_ROUNDING = 1e-12  # of the largest part of a constant term: far more than evaluating it in floats loses
_END = ""
_CONSTANTS = {"pi": math.pi, "π": math.pi}
# A file may use one of these both as a name and as the function.
_NEVER_HIDDEN = ("sin", "cos", "tan", "tanh", "atan", "exp", "log", "sqrt", "abs", "min", "max")
_COUNTS = {1: "one", 2: "two", 3: "three"}
_INSTEAD = {"|": "Write abs(x) for |x|.", "@": "Write the product out, or give the matrices A and B."}
_OR, _AND = ("or", "|"), ("and", "&")


class Inequation(NamedTuple):
    """It holds where excess ≤ 0, or where excess < 0 if it is strict."""

    excess: Node
    strict: bool


class Scope:
    """The names that expressions may use, and the terms made of them so far."""

    def __init__(self, coming: Iterable[str] = ()) -> None:
        """A name in `coming` will be declared, and so hides a built-in one from the start."""
        self.terms = Terms()
        self.coming = {canonical(name) for name in coming}
        self.names: dict[str, Node] = {}
        self.models: dict[str, Callable[[int], Graph]] = {}  # each gives its graph, for that many arguments
        self._tokens_left = MAX_TOKENS

    def declare(self, name: str, node: Node, where: str) -> None:
        self.names[self._new(name, where)] = node

    def declare_model(self, name: str, graph: Callable[[int], Graph], where: str) -> None:
        self.models[self._new(name, where)] = graph

    def _new(self, name: str, where: str) -> str:
        if not INDEXED.sub("", name).isidentifier():
            raise InputError(
                f"{where}: {shorten(name)!r} cannot be a name. Use letters, digits and _, with no digit first."
            )
        if canonical(name) in self.names or canonical(name) in self.models:
            raise InputError(f"{where}: the name {name!r} is already in use. Remove or rename this one.")
        return canonical(name)

    def parse(self, text: str, where: str) -> Node:
        return self._parser(text, where).whole()

    def comparisons(self, text: str, where: str) -> list[Inequation]:
        """A statement such as "-1 < x < 1 or v >= 0". It is true wherever all of these comparisons hold."""
        return self._parser(text, where).statement()

    def _parser(self, text: str, where: str) -> "_Parser":
        found = tokens(text, self.coming)
        self._tokens_left -= len(found)
        if self._tokens_left < 0:
            raise InputError(
                f"{where}: the expressions hold more than {MAX_TOKENS:,} names, numbers and symbols, which is the "
                "limit. Name repeated parts under [define]."
            )
        return _Parser(self, found, f"{where} = {shorten(text)!r}")

    def value(self, node: Node, where: str) -> float | None:
        """A constant term as a float, which may be NaN or infinite. None if the term is not constant."""
        if (exact := self.terms.rational.get(node)) is not None:
            return float(exact) if abs(exact) <= sys.float_info.max else math.inf
        if any(isinstance(part, Input) for part in walk([node])):
            return None
        if _is_at_a_jump(node):
            raise InputError(
                f"{where} rounds, or takes the sign of, a value that is too close to the jump to tell its side. Write "
                "the number itself."
            )
        return _values(node).item()


def _values(constant_term: Node) -> Array:
    return Evaluator([constant_term])([0.0])[0][0]


def _is_at_a_jump(term: Node) -> bool:
    """Whether a constant term depends on which side is taken at a step whose argument is zero, up to rounding."""
    for step in (node for node in walk([term]) if isinstance(node, Apply) and node.function.name == "step"):
        argument = step.args[0]
        size = max(np.abs(part).max() for part in Evaluator(walk([argument]))([0.0]))
        if (near := np.abs(_values(argument)) <= _ROUNDING * size).any():
            sides = (constant(np.where(near, side, _values(step))) for side in (0.0, 1.0))
            below, above = (_values(substitute([term], {step: side})[0]).item() for side in sides)
            if not math.isclose(below, above, rel_tol=_ROUNDING):
                return True
    return False


def constant_value(text: str, where: str = "the number") -> float:
    """The value of an expression with no variables, such as "-pi/8". `where` names it in messages."""
    scope = Scope()
    value = scope.value(scope.parse(text, where), f"{where} = {shorten(text)!r}")
    if value is None or not math.isfinite(value):
        raise InputError(f"{where} = {shorten(text)!r} is not a finite float. Give a finite number.")
    return value


class _Parser:
    def __init__(self, scope: Scope, tokens: list[str], where: str) -> None:
        self._scope, self._make, self._where = scope, scope.terms.make, where
        self._ahead = [_END, *reversed(tokens)]
        self._depth = 0

    def whole(self) -> Node:
        node = self._sum()
        self._expect(_END)
        return node

    def statement(self) -> list[Inequation]:
        parts = self._either(negated=False)
        self._expect(_END)
        return parts

    def _either(self, negated: bool) -> list[Inequation]:
        """A negation is passed down to the comparisons, by De Morgan's laws."""
        groups = [self._both(negated)]
        while self._take(*_OR):
            groups.append(self._both(negated))
        return self._joined(groups, all_hold=negated)

    def _both(self, negated: bool) -> list[Inequation]:
        groups = [self._test(negated)]
        while self._take(*_AND):
            groups.append(self._test(negated))
        return self._joined(groups, all_hold=not negated)

    def _test(self, negated: bool) -> list[Inequation]:
        self._descend()
        if self._ahead[-1] not in self._scope.coming and self._take("not", "~"):
            parts = self._test(not negated)
        elif self._ahead[-1] == "(" and self._after_brackets() in (*_OR, *_AND, ")", ",", _END):
            self._take("(")
            parts = self._either(negated)
            self._expect(")")
        else:
            left, chain = self._sum(), []
            while COMPARISON.fullmatch(self._ahead[-1]):
                symbol, right = self._ahead.pop(), self._sum()
                sides = (left, right) if (symbol[0] in "<≤⩽") != negated else (right, left)
                chain.append([Inequation(self._make("-", *sides), (symbol in ("<", ">")) != negated)])
                left = right
            if not chain:
                self._fail("a condition must be an inequality, with <=, >=, < or >, such as abs(x) <= 0.5.")
            parts = self._joined(chain, all_hold=not negated)
        self._depth -= 1
        return parts

    def _after_brackets(self) -> str:
        """The token that follows the brackets which open next."""
        depth = 0
        for place in range(len(self._ahead) - 1, 0, -1):
            depth += (self._ahead[place] == "(") - (self._ahead[place] == ")")
            if depth == 0:
                return self._ahead[place - 1]
        return _END

    def _joined(self, groups: list[list[Inequation]], all_hold: bool) -> list[Inequation]:
        if all_hold or len(groups) == 1:
            return [part for group in groups for part in group]
        return [self._merged("min", [self._merged("max", group) for group in groups])]

    def _merged(self, extreme: str, parts: list[Inequation]) -> Inequation:
        """All hold if the largest excess does, and one holds if the least does. Being strict only asks for more."""
        excess = reduce(partial(self._make, extreme), (part.excess for part in parts))
        return Inequation(excess, any(part.strict for part in parts))

    def _choice(self, parts: list[Inequation], chosen: Node, other: Node) -> Node:
        """Each choice has a step of its own, since x > 0 and x >= 0 differ where their common excess is zero."""
        excess, strict = self._merged("max", parts)
        if (known := self._scope.terms.rational.get(excess)) is not None:
            holds = self._scope.terms.number(float(known < 0 or (known == 0 and not strict)))
        else:
            holds = apply("step", -excess)
        return self._make("+", other, self._make("*", holds, self._make("-", chosen, other)))

    def _where_call(self) -> Node:
        parts = self._either(negated=False)
        if not self._take(",") or len(args := self._arguments()) != 2:
            self._fail("where takes a condition and two values, as in where(x > 0, a, b).")
        return self._choice(parts, *args)

    def _piecewise(self) -> Node:
        pieces: list[tuple[list[Inequation], Node]] = []
        while self._take("("):
            value = self._sum()
            if not self._take(","):
                break
            if "True" not in self._scope.coming and self._take("True"):
                self._expect(")")
                self._expect(")")
                return reduce(lambda other, piece: self._choice(piece[0], piece[1], other), reversed(pieces), value)
            pieces.append((self._either(negated=False), value))
            self._expect(")")
            self._take(",")
        self._fail("Piecewise takes pairs whose last holds everywhere else, as in Piecewise((a, x > 0), (b, True)).")

    def _descend(self) -> None:
        if self._depth > MAX_DEPTH:
            self._fail(f"nested more than {MAX_DEPTH} deep, which is the limit. Name inner parts under [define].")
        self._depth += 1

    def _sum(self) -> Node:
        node = self._product()
        while symbol := self._take("+", "-"):
            node = self._make(symbol, node, self._product())
        return node

    def _product(self) -> Node:
        node = self._signed()
        while symbol := self._take("*", "/", "%"):
            node = self._make("mod" if symbol == "%" else symbol, node, self._signed())
        return node

    def _signed(self) -> Node:
        self._descend()
        if sign := self._take("+", "-", "√"):
            node = self._signed() if sign == "+" else self._make("negate" if sign == "-" else "sqrt", self._signed())
        else:
            node = self._atom()
            if exponent := self._superscript():
                node = self._make("^", node, exponent)
            elif self._take("^", "**"):
                node = self._make("^", node, self._signed())
        self._depth -= 1
        return node

    def _atom(self) -> Node:
        if self._take("("):
            node = self._sum()
            self._expect(")")
            return node
        token = self._ahead.pop()
        if token == _END or SYMBOL.fullmatch(token):
            self._fail(f"a number or a name is missing {f'before {token!r}' if token else 'at the end'}. Add it.")
        if NUMBER.fullmatch(token):
            if math.isinf(float(token)):
                self._fail(f"{shorten(token)} is too large for a float. Rescale it.")
            return self._scope.terms.number(float(token))
        self._require_name(LIBRARY.sub("", token))
        if (indexed := token + "".join(self._ahead[:-4:-1])) in self._scope.coming and INDEXED.search(indexed):
            del self._ahead[-3:]
            return self._variable(indexed)
        if self._ahead[-2:-1] == ["("] and "⁻" not in self._ahead[-1] and (exponent := self._superscript()):
            self._take("(")
            return self._make("^", self._call(token), exponent)  # sin²(x)
        return self._call(token) if self._take("(") else self._variable(token)

    def _superscript(self) -> Node | None:
        if not SUPERSCRIPT.fullmatch(self._ahead[-1]) or len(self._ahead[-1]) > 9:
            return None
        return self._scope.terms.number(exponent_of(self._ahead.pop()))

    def _variable(self, name: str) -> Node:
        scope, bare = self._scope, LIBRARY.sub("", name)
        if name in scope.names:
            return scope.names[name]
        if name in scope.coming and name not in scope.models:
            self._fail(f"unknown name {shorten(name)!r} at this point. Declare it above its first use.")
        if name in scope.models or SPELLINGS.get(bare, bare) in ARGUMENTS:
            self._fail(f"{name} is a function. Write {name}(...).")
        if bare in _CONSTANTS:
            return scope.terms.number(_CONSTANTS[bare])
        if bare == "e" and bare != name:
            return self._make("exp", scope.terms.number(1.0))
        remedy = "For the exponential, write exp(...)." if name == "e" else suggest(name, [*scope.names, "pi"])
        self._fail(f"unknown name {shorten(name)!r}. {remedy}")

    def _call(self, written: str) -> Node:
        if written in self._scope.models:
            return self._model(written, self._arguments())
        if written not in self._scope.coming and (bare := LIBRARY.sub("", written)) in ("where", "Piecewise"):
            self._descend()  # a choice takes more of Python's stack than a call does
            node = self._where_call() if bare == "where" else self._piecewise()
            self._depth -= 1
            return node
        name = self._function(written)
        args = self._arguments()
        fewest, most = ARGUMENTS[name]
        if not fewest <= len(args) <= (most or len(args)):
            wanted = _COUNTS[fewest] + ("" if most == fewest else f" to {_COUNTS[most]}" if most else " or more")
            self._fail(f"{written} takes {wanted} argument{'s' * (most != 1)}, not {len(args)}.")
        return reduce(partial(self._make, name), args) if name in ("min", "max") else self._make(name, *args)

    def _function(self, written: str) -> str:
        """The function's own name."""
        bare = LIBRARY.sub("", written)
        if written in ("np.sinc", "numpy.sinc", "jnp.sinc", "torch.sinc"):
            return "normalised_sinc"
        if written != bare and bare in ("min", "max") and not written.startswith("torch"):
            self._fail(f"{written} reduces an array along an axis. Write {bare}(a, b).")
        name = SPELLINGS.get(bare, bare)
        if written in self._scope.coming and written not in _NEVER_HIDDEN:
            self._fail(f"{written} is declared in this file, so it is no function. To multiply, write {written}*(...).")
        if name not in ARGUMENTS:
            remedy = ABSENT.get(bare) or suggest(bare, [*ARGUMENTS, *self._scope.models])
            self._fail(f"unknown function {shorten(written)!r}. {remedy}")
        return name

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
        if COMPARISON.fullmatch(token):
            self._fail(f"unexpected {token!r}. To make a number of a comparison, write where(x > 0, 1, 0).")
        if token == ",":
            self._fail("unexpected ','. Write decimals with a point, as in 0.5.")
        if token not in ("(", "√") and not NUMBER.fullmatch(token):
            self._require_name(LIBRARY.sub("", token))
        self._fail(f"an operator is missing before {shorten(token)!r}. To multiply, write *.")

    def _require_name(self, token: str) -> None:
        if not token.isidentifier():
            odd = next((letter for letter in token if not f"_{letter}".isidentifier()), token[0])
            remedy = _INSTEAD.get(odd, "The operators are + - * / % ^ and **.")
            self._fail(f"unexpected character {odd!r} (U+{ord(odd):04X}). {remedy}")

    def _fail(self, message: str) -> NoReturn:
        raise InputError(f"{self._where}: {message}")
