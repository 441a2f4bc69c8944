"""NumPy's functions on symbols."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from certify.systems.functions import ARGUMENTS, SPELLINGS
from certify.systems.mechanics import solve
from certify.systems.python.symbols import Recorded, Symbol, Truth, Untraceable, call, is_zero, symbol, where


def _extreme(name: str, one: Any, two: Any) -> Any:
    """An infinite limit, as in clip(x, 0, inf), is no limit."""
    nothing = np.inf if name == "min" else -np.inf
    rest = [value for value in (one, two) if isinstance(value, Recorded) or value != nothing]
    return call(name, *rest) if len(rest) == 2 else rest[0]


def _logical(join: Callable[..., Any], *truths: Any) -> Any:
    return join(*(truth if isinstance(truth, Truth) else bool(truth) for truth in truths))


_OPERATORS = {
    **{"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv", "floor_divide": "floordiv"},
    **{"power": "pow", "float_power": "pow", "negative": "neg", "positive": "pos", "remainder": "mod"},
    **{"less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge", "equal": "eq", "not_equal": "ne"},
    **{"bitwise_and": "and_", "bitwise_or": "or_", "invert": "invert"},
}
# By the name of a universal function of NumPy or SciPy: what it does to scalars, of which at least one is recorded.
RULES: dict[str, Callable[..., Any]] = {
    **{name: partial(call, SPELLINGS.get(name, name)) for name in (*ARGUMENTS, *SPELLINGS)},
    **{name: getattr(operator, own) for name, own in _OPERATORS.items()},
    **{name: partial(_extreme, name.strip("f")[:3]) for name in ("minimum", "maximum", "fmin", "fmax")},
    "clip": lambda z, low, high: _extreme("min", _extreme("max", z, low), high),
    "logical_and": partial(_logical, operator.and_),
    "logical_or": partial(_logical, operator.or_),
    "logical_not": partial(_logical, operator.invert),
    "heaviside": lambda z, at_zero: where(z > 0, 1, where(z < 0, 0, at_zero)),
    "copysign": lambda size, z: where(z < 0, -abs(size), abs(size)),
    "logaddexp": lambda a, b: a + call("softplus", b - a),
    "reciprocal": lambda z: 1 / z,
    "conjugate": lambda z: z,
    "rint": partial(call, "round"),
    "expit": partial(call, "sigmoid"),
}


class SymbolArray(np.ndarray):
    """An array of symbols and plain numbers."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, out: Any = None, **keywords: Any) -> Any:
        each: Any = ufunc if ufunc is np.matmul else np.frompyfunc(partial(_on_scalars, ufunc), ufunc.nin, 1)
        if method == "reduce":
            each = np.frompyfunc(partial(_on_scalars, ufunc), 2, 1, identity=ufunc.identity)
        if keywords.pop("where", True) is not True or method == "at":
            raise Untraceable(f"it applies np.{ufunc.__name__} to some elements only. Use np.where")
        keywords.pop("dtype", None)
        result = getattr(each, method)(*map(plain, args), **keywords)
        if out is None:
            return wrapped(result)
        out[0][...] = result
        return out[0]

    def __array_function__(self, function: Any, types: Any, args: Any, keywords: Any) -> Any:
        if function in FUNCTIONS:
            return wrapped(FUNCTIONS[function](*args, **keywords))
        return wrapped(super().__array_function__(function, (np.ndarray,), args, keywords))

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        if np.dtype(dtype).kind not in "fO":
            raise Untraceable(f"it converts a state, an input or a parameter to {np.dtype(dtype)}. Keep it real")
        return self.copy()


def _on_scalars(ufunc: np.ufunc, *values: Any) -> Any:
    if not any(isinstance(value, Recorded) for value in values):
        return ufunc(*values).item()
    if ufunc.__name__ not in RULES:
        raise Untraceable(f"it uses {ufunc.__name__}, which a system file lacks. Write it with other functions")
    return RULES[ufunc.__name__](*(value.item() if isinstance(value, np.generic) else value for value in values))


def plain(value: Any) -> np.ndarray:
    """As an ordinary array of objects, on which NumPy uses Python's operators."""
    return np.asarray(value, dtype=object)


def wrapped(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return type(value)(map(wrapped, value)) if type(value) in (tuple, list) else value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(SymbolArray) if value.ndim else value.item()
    return value


def holds_symbols(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(holds_symbols, value))
    return isinstance(value, Recorded) or (isinstance(value, np.ndarray) and value.dtype == object)


def _each(rule: Callable[..., Any], *args: Any) -> Any:
    return np.frompyfunc(rule, len(args), 1)(*map(plain, args))


def _clip(values: Any, a_min: Any = None, a_max: Any = None, min: Any = None, max: Any = None) -> Any:
    for limit, bound in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        values = values if bound is None else _each(partial(_on_scalars, limit), values, bound)
    return values


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    pairs = reversed(list(zip(conditions, choices, strict=True)))
    return reduce(lambda other, pair: _each(where, *pair, other), pairs, default)


def _interpolated(z: Any, knots: Any, values: Any) -> Any:
    """A lookup table, as a sum of ramps."""
    if holds_symbols(knots) or not (np.diff(knots) > 0).all():
        raise Untraceable("it calls np.interp with knots that are not fixed and increasing")
    result = values[0]
    for left, right, first, second in zip(knots, knots[1:], values, values[1:], strict=False):
        slope = (symbol(second) - first) / (symbol(right) - left)
        result = result + (_each(lambda one: call("clip", one, left, right) - left, z)) * slope  # noqa: B023
    return result


def _solved(matrix: Any, right: Any) -> Any:
    rows, columns = [[symbol(entry) for entry in row] for row in plain(matrix)], plain(right)
    if columns.ndim == 2:
        return np.stack([_solved(matrix, column) for column in columns.T], axis=1)
    if (solution := solve(rows, [symbol(entry) for entry in columns], is_zero)) is None:
        raise Untraceable("it solves with a singular matrix")
    return plain(solution)


def _norm(values: Any) -> Symbol:
    sides = plain(values).ravel()
    return call("hypot" if len(sides) > 1 else "abs", *sides)


FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: partial(_each, where),
    np.select: _select,
    np.clip: _clip,
    np.interp: _interpolated,
    np.sinc: partial(_each, partial(call, "np.sinc")),
    np.round: partial(_each, partial(call, "round")),
    np.linalg.solve: _solved,
    np.linalg.inv: lambda matrix: _solved(matrix, np.eye(len(matrix))),
    np.linalg.norm: _norm,
}
Recorded.arrays = plain([]).view(SymbolArray)
