"""The gate as one call, for a test suite."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from certify.api.checking import run_check
from certify.api.keywords import takes_options
from certify.api.result import Result
from certify.gate.judgement import objection
from certify.systems.system import System
from certify.verification.options import OPTIONS, Options

Ranges: TypeAlias = Mapping[str, Sequence[float]]


@takes_options(OPTIONS)
def assert_verified(
    value: Any,
    system: str | os.PathLike[str] | System,
    *,
    contains: Ranges | Sequence[Ranges] | None = None,
    **options: Any,
) -> Result:
    """Raises AssertionError unless the check is rigorously verified and its region holds each `contains` box.

    Args:
        value: V, in any form that `check` takes.
        system: a built-in's name, the path of a system file, or a `System`.
        contains: maps states to (low, high), as in a gate manifest; or a list of such boxes.
        **options: the keywords of `check`.
    """
    __tracebackhide__ = True  # pytest then shows the caller's line
    given = Options(value=value, system=system, contains=contains, **options)
    result = Result(verification := run_check(given, given.budget()))
    if (found := objection(verification)) is not None:
        raise AssertionError(f"{found[1]}\n\n{result}" if verification.conditions_hold else str(result))
    return result
