"""Checks on what comes from a flag, or from the Python argument or manifest key of the same name.

Messages are written once, with flags. `as_arguments` respells them for those who gave arguments or keys.
"""

import inspect
import math
import numbers
import os
import re
import time
from collections.abc import Callable, Collection
from functools import wraps
from types import NoneType, UnionType
from typing import Any, ParamSpec, TypeVar, get_args, get_origin

from certify.support.textfile import shorten
from solvers.claim import Budget
from solvers.errors import InputError

MAX_JOBS = 1024
_COMMAND_OR_FLAG = re.compile(r"`[^`]*`|(?<![\w/-])--(c2 max|[a-z][a-z0-9]*(?:-[a-z0-9]+)*)(?![\w/-]|\.\w)")
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def as_arguments(message: str, known: Collection[str] | None = None) -> str:
    """Respells the known flags, or all of them. A quoted command stays as it is."""

    def respelled(match: re.Match[str]) -> str:
        name = (match[1] or "").replace("-", "_")
        if name == "c2 max":
            return '`c2 = "max"`'
        return f"`{name}`" if name and (known is None or name in known) else match[0]

    return _COMMAND_OR_FLAG.sub(respelled, message)


def public(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Makes a function of the Python API refuse arguments of a wrong type, and name its arguments in errors."""
    signature = inspect.signature(function)

    @wraps(function)
    def called(*args: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        __tracebackhide__ = True  # for pytest
        try:
            for name, value in [*zip(signature.parameters, args, strict=False), *keywords.items()]:
                if name in signature.parameters:
                    require_type(name, value, signature.parameters[name].annotation)
            return function(*args, **keywords)
        except InputError as error:
            error.args = (as_arguments(str(error)),)
            raise

    return called


def require_type(name: str, value: Any, annotation: Any) -> None:
    """For paths, text, switches and functions. Numbers, models and systems are checked where they are read."""
    if isinstance(annotation, str) and annotation.startswith("Callable"):  # one that was left unevaluated
        annotation = Callable | None
    kinds = (
        {get_origin(one) or one for one in get_args(annotation)} if isinstance(annotation, UnionType) else {annotation}
    )
    if value is None and (NoneType in kinds or bool in kinds):
        return
    kinds.discard(NoneType)
    if kinds == {str, os.PathLike}:
        path = os.fspath(value) if isinstance(value, os.PathLike) else value
        wanted = "" if isinstance(path, str) and "\0" not in path else "a path"
    elif kinds == {bool}:
        wanted = "" if isinstance(value, numbers.Integral) or type(value).__name__ == "bool" else "True or False"
    elif kinds == {str}:
        wanted = "" if isinstance(value, str) else "text"
    else:
        wanted = "a function" if kinds == {Callable} and not callable(value) else ""
    if wanted:
        raise InputError(f"{flag(name)} is {shorten(repr(value))}. Give {wanted}.")


def finite(name: str, value: Any) -> float:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not (abs(value) < 2**1023 if isinstance(value, int) else math.isfinite(value))
    ):
        raise InputError(f"{flag(name)} is {shorten(repr(value))}. Give a finite number.")
    return float(value)


def positive(name: str, value: Any, zero: bool = False) -> float:
    if finite(name, value) < 0 or (value == 0 and not zero):
        raise InputError(f"{flag(name)} is {value}. Give {'zero or ' * zero}a number above zero.")
    return float(value)


def require_size(*, zero: bool = False, **settings: object) -> None:
    for name, value in settings.items():
        if value is not None:
            positive(name, value, zero)


def require_whole(least: int, most: float = math.inf, **settings: Any) -> None:
    for name, value in settings.items():
        whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        if value is not None and not (whole and least <= value <= most):
            span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
            raise InputError(f"{flag(name)} is {value!r}. Give a whole number {span}.")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{flag(name)} is {value!r}. Give one of {', '.join(choices)}.")


def make_budget(timeout: float | None, jobs: int | None) -> Budget:
    """A budget that starts now. By default it has no deadline, and every usable core."""
    require_whole(1, MAX_JOBS, jobs=jobs)
    if jobs is None:
        jobs = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return Budget(math.inf if timeout is None else time.monotonic() + positive("timeout", timeout), int(jobs))
