"""Checks on what comes from a flag, or from the Python argument or manifest key of the same name.

Messages are written once, with flags. `as_arguments` respells them for those who gave arguments or keys.
"""

import math
import numbers
import os
import re
import time
from collections.abc import Callable, Collection
from functools import wraps
from typing import Any, ParamSpec, TypeVar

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
    """Makes the errors of a function of the Python API name its arguments."""

    @wraps(function)
    def called(*args: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        __tracebackhide__ = True  # for pytest
        try:
            return function(*args, **keywords)
        except InputError as error:
            error.args = (as_arguments(str(error)),)
            raise

    return called


def finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(float(value)) < math.inf:
        raise InputError(f"{flag(name)} is {value!r}. Give a finite number.")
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
