"""Refusing settings that make no sense, or that cannot fit in memory."""

import math
import os
from collections.abc import Collection
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path

from solvers.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_whole(least: int, **settings: object) -> None:
    for name, value in settings.items():
        if value is not None and (isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least):
            raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}.")


def require_size(*, zero: bool = False, **settings: object) -> None:
    for name, value in settings.items():
        if value is not None and not (
            isinstance(value, Real) and (0 < float(value) < math.inf or (zero and value == 0))
        ):
            raise InputError(f"{name} must be a finite number, {'zero or ' * zero}above zero, not {value!r}.")


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def require_memory(floats: int, what: str, remedy: str) -> None:
    needed, present = 8.0 * min(floats, 10**300), memory()
    if needed > 0.8 * present:
        size = f"{needed / 1e9:,.0f}" if 1e11 < needed < 1e16 else f"{needed / 1e9:.3g}"
        raise InputError(
            f"{what} needs about {size} GB of memory, and this machine has {present / 1e9:.3g} GB. {remedy}"
        )


def memory() -> float:
    """In bytes: the machine's, or its container's."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes, default=16e9)
