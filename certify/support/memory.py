"""Refusing work that cannot fit in memory, and telling when it has run out."""

import math
import os
import re
import sys
from contextlib import suppress
from pathlib import Path

from solvers.errors import InputError

_LARGEST_LIBRARY = 256e6  # bytes of address space, which loading it asks for at once
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_memory(floats: int, what: str, remedy: str) -> None:
    needed, present = 8.0 * min(floats, 10**300), memory()
    if needed > 0.8 * present:
        size = f"{needed / 1e9:,.0f}" if 1e11 < needed < 1e16 else f"{needed / 1e9:.3g}"
        raise InputError(
            f"{what} needs about {size} GB of memory, and this machine has {present / 1e9:.3g} GB. {remedy}"
        )


def memory() -> float:
    """In bytes: the machine's, its container's, or what `ulimit` allows."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(min(sizes, default=16e9), address_limit())


def address_limit() -> float:
    """In bytes: the lower of `ulimit -v` and `ulimit -d`."""
    return min(_limits())


def address_room(process: int) -> float:
    """The bytes that a process with our limits can still ask for."""
    pages = Path(f"/proc/{process}/statm").read_text().split()
    sizes = (int(pages[index]) * os.sysconf("SC_PAGE_SIZE") for index in (0, 5))
    return min(limit - size for limit, size in zip(_limits(), sizes, strict=True))


def _limits() -> list[float]:
    """On all addresses, and on data. Only Linux enforces them."""
    if sys.platform != "linux":
        return [math.inf, math.inf]
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return [math.inf if limit == resource.RLIM_INFINITY else limit for limit in limits]


def ran_out(error: BaseException) -> bool:
    """Close to a limit, the lack of memory also shows as a library that will not load, or a thread that won't start."""
    if isinstance(error, MemoryError):
        return True
    if isinstance(error, InputError):
        cause = error.__cause__ or error.__context__
        return isinstance(cause, InputError | ImportError | MemoryError | RuntimeError) and ran_out(cause)
    with suppress(OSError):
        if peak := re.search(r"VmPeak:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return 1024 * int(peak[1]) + _LARGEST_LIBRARY > address_limit()
    return False
