"""Numbers that record what is done with them, so that a function of NumPy operations writes its own equations."""

from __future__ import annotations

import itertools
import math
import numbers
from collections import Counter
from collections.abc import Container, Sequence
from typing import Any, NoReturn

_EITHER, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(6)  # how tightly each form binds
_DEEPEST = 12  # a term that nests more than this gets a name
_BRANCH = (
    "it branches on a state, an input or a parameter, so one run does not show all that it does. Write the choice with "
    "np.where, np.clip, np.minimum, np.maximum or np.sign, and join conditions with & and |"
)
_CONVERTS = (
    "it turns a state, an input or a parameter into a plain number. Use NumPy's functions in place of those of math or "
    "a compiled library, and build the result with np.array([...])"
)


class Untraceable(BaseException):
    """It is no `Exception`, so that the traced function cannot catch it and take another path."""


class Recorded:
    """`form` has a {} for each argument, which is bracketed unless it binds at least as tightly as `needs` says."""

    def __init__(self, form: str, args: Sequence[Recorded] = (), binds: int = _ATOM, needs: Sequence[int] = ()) -> None:
        self.form, self.args, self.binds, self.needs = form, tuple(args), binds, needs or (_EITHER,) * len(args)

    def __bool__(self) -> NoReturn:
        raise Untraceable(_BRANCH)

    def __eq__(self, other: object) -> NoReturn:
        raise Untraceable("it tests a state, an input or a parameter for equality. Use an inequality, with np.where")

    __ne__ = __eq__
    __hash__ = None  # type: ignore[assignment]

    def __float__(self) -> NoReturn:
        raise Untraceable(_CONVERTS)

    __int__ = __index__ = __complex__ = __float__

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **keywords: Any) -> Any:
        return self.arrays.__array_ufunc__(ufunc, method, *args, **keywords)

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        return self.arrays.__array_function__(function, types, args, keywords)

    arrays: Any  # an array that knows NumPy's functions. The module that defines its class sets it.

    def __add__(self, other: Any) -> Any:
        return _arithmetic("+", self, other)

    def __radd__(self, other: Any) -> Any:
        return _arithmetic("+", other, self)

    def __sub__(self, other: Any) -> Any:
        return _arithmetic("-", self, other)

    def __rsub__(self, other: Any) -> Any:
        return _arithmetic("-", other, self)

    def __mul__(self, other: Any) -> Any:
        return _arithmetic("*", self, other)

    def __rmul__(self, other: Any) -> Any:
        return _arithmetic("*", other, self)

    def __truediv__(self, other: Any) -> Any:
        return _arithmetic("/", self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return _arithmetic("/", other, self)


class Symbol(Recorded):
    """A real number."""

    value: float | None = None  # of a literal

    def __neg__(self) -> Symbol:
        return Symbol("-{}", [self], _SIGN, [_POWER]) if self.value is None else symbol(-self.value)

    def __pos__(self) -> Symbol:
        return self

    def __abs__(self) -> Symbol:
        return call("abs", self)

    def __pow__(self, other: Any) -> Any:
        return _arithmetic("^", self, other)

    def __rpow__(self, other: Any) -> Any:
        return _arithmetic("^", other, self)

    def __mod__(self, other: Any) -> Any:
        return call("mod", self, other) if is_scalar(other) else NotImplemented

    def __rmod__(self, other: Any) -> Symbol:
        return call("mod", other, self)

    def __floordiv__(self, other: Any) -> Any:
        return call("floor", self / other) if is_scalar(other) else NotImplemented

    def __round__(self) -> Symbol:
        return call("round", self)

    def __lt__(self, other: Any) -> Any:
        return _compared("<", self, other)

    def __le__(self, other: Any) -> Any:
        return _compared("<=", self, other)

    def __gt__(self, other: Any) -> Any:
        return _compared(">", self, other)

    def __ge__(self, other: Any) -> Any:
        return _compared(">=", self, other)

    def item(self) -> Symbol:
        return self


class Truth(Recorded):
    """The outcome of a comparison. In arithmetic it is 1 or 0."""

    def __and__(self, other: Any) -> Any:
        return self._joined("and", other)

    def __or__(self, other: Any) -> Any:
        return self._joined("or", other)

    __rand__, __ror__ = __and__, __or__

    def __invert__(self) -> Truth:
        return Truth("not {}", [self], _SIGN, [_ATOM])

    def _joined(self, word: str, other: Any) -> Any:
        if isinstance(other, Truth):
            return Truth(f"{{}} {word} {{}}", [self, other], _EITHER, [_SUM, _SUM])
        return (self if bool(other) == (word == "and") else bool(other)) if is_scalar(other) else NotImplemented


def is_scalar(value: Any) -> bool:
    return isinstance(value, Recorded | numbers.Real) or type(value).__name__ == "bool"


def is_zero(value: Symbol) -> bool:
    return value.value == 0


def symbol(value: Any) -> Symbol:
    """A number as a literal, with every digit."""
    if isinstance(value, Recorded):
        return value if isinstance(value, Symbol) else where(value, 1, 0)
    if not is_scalar(value) or not math.isfinite(value):
        raise Untraceable(f"it computes with {value!r:.60}, which is not a finite real number")
    literal = Symbol(repr(float(value)).removesuffix(".0"), binds=_SIGN if math.copysign(1, value) < 0 else _ATOM)
    literal.value = float(value)
    return literal


def call(function: str, *args: Any) -> Symbol:
    return Symbol(f"{function}({', '.join(['{}'] * len(args))})", [symbol(arg) for arg in args])


def where(truth: Any, chosen: Any, other: Any) -> Any:
    if not isinstance(truth, Truth):
        return chosen if truth else other
    return Symbol("where({}, {}, {})", [truth, symbol(chosen), symbol(other)])


def _compared(sign: str, left: Symbol, right: Any) -> Any:
    return Truth(f"{{}} {sign} {{}}", [left, symbol(right)], _SUM) if is_scalar(right) else NotImplemented


def _arithmetic(sign: str, one: Any, two: Any) -> Any:
    """It drops only what changes nothing: adding zero, a factor of one, and zero times what is always defined."""
    if not (is_scalar(one) and is_scalar(two)):
        return NotImplemented
    if sign == "+" and isinstance(one, Truth) and isinstance(two, Truth):
        raise Untraceable("it adds two comparisons, which NumPy takes for `or`. Use |, or np.where on each")
    left, right = symbol(one), symbol(two)
    if right.value == (0 if sign in "+-" else 1):
        return left
    if sign in "+-" and left.value == 0:
        return right if sign == "+" else -right
    if sign == "*" and left.value == 1:
        return right
    if sign == "*" and 0 in (left.value, right.value) and not (left.args or right.args):
        return symbol(0)
    if sign == "^":
        return Symbol("{}^{}", [left, right], _POWER, [_ATOM, _ATOM])
    if sign in "+-":
        return Symbol(f"{{}} {sign} {{}}", [left, right], _SUM, [_SUM, _PRODUCT])
    return Symbol(f"{{}}{sign}{{}}", [left, right], _PRODUCT, [_PRODUCT, _POWER])


def written(results: Sequence[Symbol], taken: Container[str]) -> tuple[dict[str, str], list[str]]:
    """The parts that are named, because they are shared or deep, and the text of each result."""
    order = _parts_first(results)
    uses = Counter(id(arg) for arg in [*results, *(arg for part in order for arg in part.args)])
    names = (name for index in itertools.count(1) if (name := f"t{index}") not in taken)
    definitions: dict[str, str] = {}
    shown: dict[int, tuple[str, int, int]] = {}  # the text, how tightly it binds, and how deep it is
    for part in order:
        args = [(*shown[id(arg)], needs) for arg, needs in zip(part.args, part.needs, strict=True)]
        texts = [text if binds >= needs else f"({text})" for text, binds, _, needs in args]
        depth = max((deep + (binds != part.binds or binds == _ATOM) for _, binds, deep, _ in args), default=0)
        shown[id(part)] = text, _, _ = part.form.format(*texts) if args else part.form, part.binds, depth
        if args and isinstance(part, Symbol) and (uses[id(part)] > 1 or depth > _DEEPEST):
            definitions[name := next(names)] = text
            shown[id(part)] = name, _ATOM, 0
    return definitions, [shown[id(result)][0] for result in results]


def _parts_first(results: Sequence[Recorded]) -> list[Recorded]:
    order: list[Recorded] = []
    seen: set[int] = set()
    stack = [(result, False) for result in reversed(results)]
    while stack:
        part, is_ready = stack.pop()
        if is_ready:
            order.append(part)
        elif id(part) not in seen:
            seen.add(id(part))
            stack += [(part, True), *((arg, False) for arg in reversed(part.args))]
    return order
