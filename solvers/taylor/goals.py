"""Restates each alternative in the form that bounds best: factor · sign · term > level, with factor > 0."""

from dataclasses import dataclass

import numpy as np

from solvers.claim import Inequality
from solvers.graph import Apply, Node, Product, apply, constant, variable
from solvers.taylor.enclosure import intervals


@dataclass(frozen=True, eq=False)
class EngineGoal:
    """Where it holds and `needs` are defined, so does the inequality that it came from."""

    term: Node
    factor: Node
    sign: float
    level: float
    needs: tuple[Node, ...]
    same_units: bool  # whether a margin on the goal is one on the inequality


def to_goal(one: Inequality) -> EngineGoal:
    """A final sigmoid flattens V and scales its rate over many decades. Both bound far better without it."""
    term, level = one.term, one.sign * one.bound
    if isinstance(term, Product) and level >= 0:
        factor, rest = term.args
        if isinstance(factor, Apply) and factor.function.positive:
            return EngineGoal(rest, factor, one.sign, level, (*one.needs, factor), True)
    if isinstance(term, Apply) and term.function.increasing:
        inner = _preimage(term, one.sign, one.bound)
        if inner is not None:
            return EngineGoal(term.args[0], constant(1.0), one.sign, one.sign * inner, one.needs, False)
    return EngineGoal(term, constant(1.0), one.sign, level, one.needs, True)


def _preimage(term: Apply, sign: float, bound: float) -> float | None:
    """A z at which sign · f(z) > sign · bound is proved, and only just. As f increases, it holds beyond z too."""
    low, high = -700.0, 700.0
    with np.errstate(all="ignore"):
        for _ in range(12):
            grid = np.linspace(low, high, 65)
            index = int(np.searchsorted(term.function.value(grid), bound))
            if not 0 < index < len(grid):
                return None
            low, high = grid[index - 1], grid[index]
    candidates = low + sign * (1 + abs(low)) * np.logspace(-14, -7, 8)[:, None]
    z = variable(1)
    ((bottom, top),) = intervals([apply(term.function.name, z)], z)(candidates, candidates)
    proved = candidates[bottom > bound if sign > 0 else top < bound]
    return float(proved[0]) if len(proved) else None
