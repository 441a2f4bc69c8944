"""Refusing work that cannot fit in memory."""

import os
from contextlib import suppress
from pathlib import Path

from solvers.errors import InputError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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
