"""Checks on numbers that come from a flag or from a Python argument of the same name."""

import math
import numbers
import os
import time
from typing import Any

from solvers.claim import Budget
from solvers.errors import InputError

MAX_JOBS = 1024


def finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not abs(float(value)) < math.inf:
        raise InputError(f"--{name} is {value!r}. Give a finite number.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if finite(name, value) <= 0:
        raise InputError(f"--{name} is {value}. Give a number above zero.")
    return float(value)


def make_budget(timeout: float | None, jobs: int | None) -> Budget:
    """A budget that starts now. By default it has no deadline, and every usable core."""
    if jobs is None:
        jobs = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    elif isinstance(jobs, bool) or not isinstance(jobs, numbers.Integral) or not 1 <= jobs <= MAX_JOBS:
        raise InputError(f"--jobs is {jobs!r}. Give a whole number from 1 to {MAX_JOBS}.")
    return Budget(math.inf if timeout is None else time.monotonic() + positive("timeout", timeout), int(jobs))
