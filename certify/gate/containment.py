"""Proves that a box of states lies in the certified region."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from certify.support.textfile import check_keys
from certify.systems import constant_value
from certify.systems.system import System
from certify.verification.outcome import Verification
from solvers.claim import Box, Budget, Claim, Inequality
from solvers.errors import InputError
from solvers.evaluate import Evaluator
from solvers.taylor import Taylor


def read_boxes(contains: Any, system: System) -> list[Box]:
    """From one table of state = [low, high], or a list of them. A state left out is held at the equilibrium."""
    if contains is None:
        return []
    tables = contains if isinstance(contains, list | tuple) else [contains]
    if not tables or not all(isinstance(table, Mapping) and table for table in tables):
        raise InputError(f"`contains` must give ranges by state, as in {{ {system.states[0]} = [-0.1, 0.1] }}.")
    boxes = []
    for table in tables:
        check_keys(table, system.states, "`contains`")
        rest = zip(system.states, system.state_at_rest.tolist(), strict=True)
        boxes.append(Box(*np.array([_range(state, table.get(state, [at, at])) for state, at in rest]).T))
    return boxes


def _range(state: str, ends: Any) -> list[float]:
    ends = ends.tolist() if isinstance(ends, np.ndarray) else ends
    pair = isinstance(ends, list | tuple) and len(ends) == 2
    with suppress(InputError):
        ends = [constant_value(end) if isinstance(end, str) else end for end in ends] if pair else ends
    numbers = pair and all(isinstance(end, int | float) and not isinstance(end, bool) for end in ends)
    if not (numbers and -1e300 < ends[0] <= ends[1] < 1e300):
        raise InputError(f"`contains`: {state} is {ends!r}. Give [low, high], two finite numbers in that order.")
    return [float(end) for end in ends]


def inside_region(result: Verification, box: Box) -> Claim:
    loop = result.problem.loop
    return Claim("contains", loop.x, (box,), (Inequality(loop.value, "<=", result.levels.c2),))


def shortfall(result: Verification, box: Box, budget: Budget) -> str | None:
    """Why the box is not proved to lie in {x in the domain : V ≤ c2}, or None if it is."""
    loop, system, c2 = result.problem.loop, result.problem.system, result.levels.c2
    for corner in (box.low, box.high):
        if not loop.domain.contains(corner):
            return f"`contains` reaches outside the domain, at {system.describe(corner)}."
    answer = Taylor().decide(inside_region(result, box), budget)
    if answer.status == "verified":
        return None
    if answer.witness is None:
        return f"`contains` is undecided: {answer.reason}."
    value = Evaluator([loop.value])(answer.witness)[0][0, 0]
    return (
        f"`contains` fails at {system.describe(answer.witness)}: there V = {value:.6g}, above c2 = {c2}. "
        "The controller is certified, but on less than the box."
    )
