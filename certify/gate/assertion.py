"""The gate as one call, for a test suite."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from certify.api.checking import run_check
from certify.api.keywords import takes_options
from certify.api.result import Result
from certify.gate.containment import read_boxes
from certify.gate.judgement import objection
from certify.systems import load_system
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
    given, boxes = Options(value=value, system=system, **options), read_boxes(contains, load_system(system))
    verification = run_check(given, budget := given.budget())
    result = Result(verification)
    if (found := objection(verification, boxes, budget)) is not None:
        raise AssertionError(f"{found[1]}\n\n{result}" if result else str(result))
    return result
