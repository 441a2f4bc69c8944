"""Confirms a counterexample at which a claim only touches its bound, which no rounded evaluation can."""

import math
import operator
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

from solvers.outside.query import RELATIONS, Query

_MOST_BITS = 900  # so that a replay, which works with 1024 bits, computes the same numbers without rounding


class _InexactError(ArithmeticError):
    """A term has no single value that is a short binary fraction."""


def holds_exactly(query: Query, values: Mapping[str, float]) -> bool:
    """Whether the query holds at these states in exact arithmetic.

    The answer is no if any step is at its jump. A solver picks one value for it there, but a counterexample must break
    the claim for every value.
    """
    operations: dict[str, Callable[..., Any]] = {
        "variable": lambda name: Fraction(values.get(name, 0.0)),
        "number": Fraction,
        "+": lambda *args: sum(args),
        "*": operator.mul,
        "square": lambda z: z * z,
        "abs": abs,
        "relu": lambda z: max(z, Fraction(0)),
        "step": _step,
        "reciprocal": lambda z: 1 / z,
        "sqrt": _root,
    }
    try:
        terms = query.interpret({op: _checked(f) for op, f in operations.items()}, [*query.sides(), *query.needs])
    except ArithmeticError:
        return False
    return all(RELATIONS[relation](terms[left], terms[right]) for left, relation, right in query.atoms)


def _checked(operation: Callable[..., Fraction]) -> Callable[..., Fraction]:
    def checked(*args: Any) -> Fraction:
        value = operation(*args)
        if value.denominator.bit_count() != 1 or value.numerator.bit_length() > _MOST_BITS:
            raise _InexactError
        return value

    return checked


def _step(z: Fraction, at_zero: Fraction) -> Fraction:
    if z == 0:
        raise _InexactError
    return Fraction(z > 0)


def _root(z: Fraction) -> Fraction:
    root = Fraction(math.isqrt(abs(z.numerator)), math.isqrt(z.denominator))
    if root * root != z:
        raise _InexactError
    return root
