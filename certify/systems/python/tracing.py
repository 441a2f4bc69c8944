"""Runs a function on symbols.

NumPy hands most operations to the symbols by itself. It does not for `np.zeros`, for an array that `np.array` has just
made, or for `math.sin`. So a copy of the function is run, in which those names mean versions that take symbols.
Nothing global is changed, and the function itself is not.
"""

import builtins
import math
import operator
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial, reduce
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from certify.systems.python.arrays import FUNCTIONS, RULES, holds_symbols, plain, wrapped
from certify.systems.python.symbols import Symbol, Untraceable, symbol
from solvers.errors import InputError

_LIBRARIES = {"numpy", "scipy", "control", "torch", "jax", "sympy", "certify", *sys.stdlib_module_names}
_OF_MATH = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "exp"),
    *("expm1", "log", "log1p", "log2", "log10", "sqrt", "cbrt", "pow", "hypot", "fabs", "copysign", "erf", "erfc"),
    *("floor", "ceil", "trunc", "fmod", "radians", "degrees"),
)


def symbols_in(values: Any) -> list[Symbol]:
    """What a function returned, as one list. A list that mixes scalars with arrays of one element is common."""
    if isinstance(values, list | tuple | np.ndarray):
        entries = values.ravel().tolist() if isinstance(values, np.ndarray) else values
        return [one for entry in entries for one in symbols_in(entry)]
    return [symbol(values)]


def trace(run: Callable[[], Any], name: str) -> list[Symbol]:
    """`run` calls functions that `for_symbols` gave."""
    try:
        return symbols_in(run())
    except (Untraceable, Exception) as error:
        frames = traceback.extract_tb(error.__traceback__)
        modules = [frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__)]
        own = [frame for frame, module in zip(frames, modules, strict=True) if not _is_library(module)]
        place = f" at line {own[-1].lineno} of {own[-1].filename}" if own else ""
        failure = f"it raised {type(error).__name__} ({error}). Check `states`, `inputs` and `parameters`"
        cause = error if isinstance(error, Untraceable) else f"{failure}, and use NumPy's operations only"
        raise InputError(f"{name}: the function cannot be traced{place}: {cause}.") from error


def for_symbols(function: Any) -> Any:
    return _Copier().copy(function)


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


class _Copier:
    """Copies a function together with the functions, modules and objects that it names."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}  # by id: the original, which keeps that id its own, and the copy

    def copy(self, value: Any) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        if isinstance(value, ModuleType):
            return _ModuleView(value, self.copy)
        if isinstance(value, MethodType):
            return MethodType(self.copy(value.__func__), self._with_copied_methods(value.__self__))
        if isinstance(value, partial):
            return partial(self.copy(value.func), *value.args, **value.keywords)
        if isinstance(value, np.ufunc):
            return _UniversalFunction(value)
        if id(value) in _STAND_INS:
            return _STAND_INS[id(value)]
        if isinstance(value, FunctionType) and not _is_library(value.__module__):
            return self._function(value)
        return value

    def _function(self, original: FunctionType) -> FunctionType:
        names: dict[str, Any] = dict(original.__globals__)
        cells = tuple(CellType() for _ in original.__closure__ or ())
        copy = FunctionType(original.__code__, names, original.__name__, original.__defaults__, cells)
        copy.__kwdefaults__, self._copies[id(original)] = original.__kwdefaults__, (original, copy)
        for name in set(_names_in(original.__code__)):
            if name in names or name in ("min", "max"):
                names[name] = self.copy(names.get(name, getattr(builtins, name, None)))
        for cell, source in zip(cells, original.__closure__ or (), strict=True):
            with suppress(ValueError):  # the cell is empty
                cell.cell_contents = self.copy(source.cell_contents)
        return copy

    def _with_copied_methods(self, owner: Any) -> Any:
        """A shallow copy of a plain object, so that a method's calls of other methods take symbols too."""
        kind = type(owner)
        if kind.__new__ is not object.__new__ or not hasattr(owner, "__dict__"):
            return owner
        twin = object.__new__(kind)
        vars(twin).update(vars(owner))
        for name in set(dir(kind)) - set(vars(owner)):
            if isinstance(method := next(vars(one)[name] for one in kind.__mro__ if name in vars(one)), FunctionType):
                vars(twin)[name] = MethodType(self.copy(method), twin)
        return twin


class _ModuleView(SimpleNamespace):
    def __init__(self, module: ModuleType, copy: Callable[[Any], Any]) -> None:
        self._module, self._copy = module, copy

    def __getattr__(self, name: str) -> Any:
        return self._copy(getattr(self._module, name))


class _UniversalFunction:
    """It also takes a list of symbols, which NumPy would not hand to them."""

    def __init__(self, ufunc: np.ufunc) -> None:
        self._ufunc = ufunc

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self._ufunc(*(wrapped(plain(arg)) if holds_symbols(arg) else arg for arg in args), **keywords)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._ufunc, name)


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def _either(original: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """The original wherever no symbol is involved."""
    return lambda *args, **keywords: wrapped((rule if holds_symbols(args) else original)(*args, **keywords))


def _fillable(make: Callable[..., Any]) -> Callable[..., Any]:
    """An array of floats that the function makes may later have symbols put into it."""

    def made(*args: Any, **keywords: Any) -> Any:
        array = make(*args, **keywords)
        return wrapped(array.astype(object)) if array.dtype.kind == "f" and array.ndim else wrapped(array)

    return made


def _array(values: Any, dtype: Any = float, copy: bool | None = True, ndmin: int = 0) -> Any:
    if np.dtype(dtype).kind not in "fO":
        raise Untraceable(f"it converts a state, an input or a parameter to {np.dtype(dtype)}. Keep it real")
    return np.array(values, dtype=object, copy=copy, ndmin=ndmin)


def _extreme(name: str, *values: Any) -> Any:
    ufunc = _UniversalFunction(getattr(np, name))
    return reduce(ufunc, values if len(values) > 1 else values[0])


def _logarithm(z: Any, base: Any = None) -> Any:
    return RULES["log"](z) if base is None else operator.truediv(RULES["log"](z), RULES["log"](base))


_PAIRS: list[tuple[Any, Any]] = [
    *((getattr(math, name), _either(getattr(math, name), RULES[name])) for name in _OF_MATH),
    *((function, _either(function, rule)) for function, rule in FUNCTIONS.items()),
    *((make, _fillable(make)) for make in (np.zeros, np.ones, np.empty, np.eye, np.identity)),
    (np.array, _either(_fillable(np.array), _array)),
    (np.asarray, _either(np.asarray, partial(_array, copy=None))),
    (math.log, _either(math.log, _logarithm)),
    (min, _either(min, partial(_extreme, "minimum"))),
    (max, _either(max, partial(_extreme, "maximum"))),
]
_STAND_INS = {id(original): stand_in for original, stand_in in _PAIRS}
