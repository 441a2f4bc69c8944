"""Boxes of states, as a manifest or a Python caller gives them."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from certify.support.textfile import check_keys
from certify.systems import constant_value
from certify.systems.system import System
from solvers.claim import Box
from solvers.errors import InputError


def read_boxes(contains: Any, system: System) -> tuple[Box, ...]:
    """From one table of state = [low, high], or a list of them. A state left out is held at the equilibrium."""
    if contains is None:
        return ()
    tables = contains if isinstance(contains, list | tuple) else [contains]
    if not tables or not all(isinstance(table, Mapping) and table for table in tables):
        raise InputError(f"`contains` must give ranges by state, as in {{ {system.states[0]} = [-0.1, 0.1] }}.")
    boxes = []
    for table in tables:
        check_keys(table, system.states, "`contains`")
        rest = zip(system.states, system.state_at_rest.tolist(), strict=True)
        boxes.append(Box(*np.array([_range(state, table.get(state, [at, at])) for state, at in rest]).T))
    return tuple(boxes)


def _range(state: str, ends: Any) -> list[float]:
    ends = ends.tolist() if isinstance(ends, np.ndarray) else ends
    pair = isinstance(ends, list | tuple) and len(ends) == 2
    with suppress(InputError):
        ends = [constant_value(end) if isinstance(end, str) else end for end in ends] if pair else ends
    numbers = pair and all(isinstance(end, int | float) and not isinstance(end, bool) for end in ends)
    if not (numbers and -1e300 < ends[0] <= ends[1] < 1e300):
        raise InputError(f"`contains`: {state} is {ends!r}. Give [low, high], two finite numbers in that order.")
    return [float(end) for end in ends]
