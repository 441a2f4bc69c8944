"""A claim as queries that prove it when none of them can be satisfied.

Solvers drop the points at which a term is undefined, so those points get queries of their own. Put the partial terms
(log, sqrt, 1 / z) in an order in which each comes after those beneath it, and take a point that breaks the claim:
- If all are defined there, every inequality is false there. That is the first query.
- If not, one is the first to be undefined. Its argument is defined and outside its domain, and every alternative that
  uses only earlier ones is defined, and so false. That is one query for each partial term.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from solvers.claim import Box, Budget, Claim, Inequality
from solvers.functions import FUNCTIONS
from solvers.functions.powers import Power
from solvers.graph import Affine, Apply, Concat, Constant, Input, Node, Product, Select, Sum, walk
from solvers.outside import NoAnswerError
from solvers.outside.children import check_time
from solvers.outside.query import Atom, Query, Ranges, Table, state

_NEGATED = {"<": ">=", "<=": ">", ">": "<=", ">=": "<"}
_UNDEFINED_WHEN = {"log": "<=", "sqrt": "<", "reciprocal": "="}  # the argument, against zero
_ANY_SIGN, _NONNEGATIVE, _POSITIVE = range(3)


@dataclass(frozen=True)
class Obligation:
    query: Query  # with no range for the states
    partial: str | None = None  # the function that this shows to be defined; None for the inequalities


def obligations(claim: Claim, budget: Budget) -> list[Obligation]:
    translation = _Translation(budget)
    parts = sorted((translation.negate(one) for one in claim.alternatives), key=lambda part: len(part[1]))
    terms, ranges = translation.table.terms, translation.ranges
    partial = list(dict.fromkeys(index for _, used in parts for index in used))
    found = [Obligation(Query(terms, [atom for atom, _ in parts], ranges, partial))]
    for count, index in enumerate(partial):
        op, (argument,), _ = terms[index]
        earlier = set(partial[:count])
        atoms = [atom for atom, used in parts if earlier.issuperset(used)]
        outside = Atom(argument, _UNDEFINED_WHEN[op], translation.table.zero)
        found.append(Obligation(Query(terms, [outside, *atoms], ranges), op))
    return found


def ranges_of(region: Box) -> Ranges:
    return {state(axis): side for axis, side in enumerate(zip(region.low.tolist(), region.high.tolist(), strict=True))}


def operation_count(claim: Claim) -> int:
    """About how many scalar terms the claim takes, found without making them."""
    nodes = walk(claim.nodes())
    return sum(int(np.count_nonzero(node.weight)) if isinstance(node, Affine) else node.size for node in nodes)


def function_names(claim: Claim) -> set[str]:
    return {node.function.name for node in walk(claim.nodes()) if isinstance(node, Apply)}


def _bell(table: Table, z: int) -> int:
    return table.add(table.one, table.scale(-1.0, table.call("square", table.call("tanh", z))))


def _elu(table: Table, z: int) -> int:
    below = table.scale(-1.0, table.call("relu", table.scale(-1.0, z)))
    return table.add(table.call("relu", z), table.call("exp", below), table.number(-1.0))


def _half_power(table: Table, z: int, function: Power) -> int:
    """max(z, 0)ᵏ √max(z, 0). No solver has other fractional powers at zero."""
    if function.exponent.denominator != 2:
        raise NoAnswerError(f"it cannot raise zero to the power {float(function.exponent):g}, which this claim may do")
    base = table.call("relu", z)
    return reduce(table.times, [base] * int(function.exponent), table.call("sqrt", base))


# Identities of the reals, for the functions that solvers lack.
_REWRITTEN: dict[str, Callable[[Table, int], int]] = {
    "sigmoid": lambda table, z: table.scale(0.5, table.add(table.one, table.call("tanh", table.scale(0.5, z)))),
    "tanh_slope": _bell,
    "sigmoid_slope": lambda table, z: table.scale(0.25, _bell(table, table.scale(0.5, z))),
    "softplus": lambda table, z: table.call("log", table.add(table.one, table.call("exp", z))),
    "elu": _elu,
}


class _Translation:
    def __init__(self, budget: Budget) -> None:
        self.table = Table()
        self.ranges: Ranges = {}
        self._budget = budget
        self._shared: dict[Node, list[int]] = {}
        self._signs: list[int] = []

    def negate(self, inequality: Inequality) -> tuple[Atom, list[int]]:
        """That the inequality is false, and the partial terms that it needs.

        Each alternative may fail at another value of a step, so nothing above a step is shared between them.
        """
        known = dict(self._shared)
        partial: list[int] = []
        for node in walk([inequality.term, *inequality.needs]):
            if node not in known:
                check_time(self._budget)
                known[node] = self._scalars(node, [known[arg] for arg in node.args])
            name = node.function.name if isinstance(node, Apply) else None
            if name != "step" and all(arg in self._shared for arg in node.args):
                self._shared[node] = known[node]
            if name in _UNDEFINED_WHEN:
                partial += [index for index in known[node] if not self._plainly_defined(index)]
        (bound,) = self._numbers(np.array([inequality.bound], dtype=np.float64))
        return Atom(known[inequality.term][0], _NEGATED[inequality.relation], bound), partial

    def _scalars(self, node: Node, args: list[list[int]]) -> list[int]:
        table = self.table
        match node:
            case Input():
                return [table.variable(state(axis)) for axis in range(node.size)]
            case Constant():
                return self._numbers(node.values)
            case Affine():
                biases = self._numbers(node.bias)
                return [self._dot(row, args[0], bias) for row, bias in zip(node.weight, biases, strict=True)]
            case Sum():
                return list(map(table.add, *args))
            case Product():
                return list(map(table.times, *args))
            case Select():
                return [args[0][index] for index in node.indices]
            case Concat():
                return [index for part in args for index in part]
            case Apply():
                return [self._apply(node.function.name, index) for index in args[0]]
        raise NoAnswerError(f"it has no term for {node}")

    def _numbers(self, values: np.ndarray) -> list[int]:
        if not np.isfinite(values).all():
            raise NoAnswerError("the claim holds a number that is not finite")
        return [self.table.number(value) for value in values.tolist()]

    def _dot(self, row: np.ndarray, args: list[int], bias: int) -> int:
        check_time(self._budget)
        used = np.flatnonzero(row)
        return self.table.add(*map(self.table.times, self._numbers(row[used]), (args[at] for at in used)), bias)

    def _apply(self, name: str, z: int) -> int:
        if name == "step":
            at_zero = f"s{len(self.ranges)}"
            self.ranges[at_zero] = (0.0, 1.0)
            return self.table.call("step", z, self.table.variable(at_zero))
        if isinstance(function := FUNCTIONS[name], Power):
            return _half_power(self.table, z, function)
        return _REWRITTEN[name](self.table, z) if name in _REWRITTEN else self.table.call(name, z)

    def _plainly_defined(self, index: int) -> bool:
        """By the argument's form alone. No δ-solver can show that x² + y² is never negative."""
        for op, args, value in self.table.terms[len(self._signs) :]:
            self._signs.append(_sign(op, [self._signs[arg] for arg in args], value))
        op, (argument,), _ = self.table.terms[index]
        return self._signs[argument] >= (_NONNEGATIVE if op == "sqrt" else _POSITIVE)


def _sign(op: str, args: list[int], value: float) -> int:
    """What is known of a term's sign wherever it is defined."""
    match op:
        case "number":
            return _POSITIVE if value > 0 else _NONNEGATIVE if value == 0 else _ANY_SIGN
        case "exp":
            return _POSITIVE
        case "square" | "abs" | "relu" | "sqrt" | "step":
            return max(_NONNEGATIVE, args[0])
        case "*" | "reciprocal":
            return min(args)
        case "+" if min(args) >= _NONNEGATIVE:
            return max(args)
    return _ANY_SIGN
