"""The gate as one call, for a test suite."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from certify.api.checking import check
from certify.gate.containment import read_boxes
from certify.gate.judgement import objection
from certify.support.arguments import make_budget
from certify.systems import load_system
from certify.systems.system import System
from certify.verification.outcome import Result

Ranges: TypeAlias = Mapping[str, Sequence[float]]


def assert_verified(
    value: Any,
    system: str | os.PathLike[str] | System,
    *,
    contains: Ranges | Sequence[Ranges] | None = None,
    **options: Any,
) -> Result:
    """Raises AssertionError unless the check is rigorously verified and its region holds each `contains` box.

    `contains` maps states to (low, high), as in a gate manifest. The other keywords are those of `certify.check`.
    """
    __tracebackhide__ = True  # pytest then shows the caller's line
    boxes = read_boxes(contains, load_system(system))
    budget = make_budget(options.get("timeout"), options.get("jobs"))
    result = check(value, system, **options)
    if (found := objection(result, boxes, budget)) is not None:
        raise AssertionError(f"{found[1]}\n\n{result}" if result else str(result))
    return result
