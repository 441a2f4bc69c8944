"""Choosing the levels. Nothing here is rigorous: it proposes, and the pipeline proves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from certify.specification import conditions
from certify.specification.conditions import ClosedLoop
from certify.support.arguments import finite, positive
from solvers.claim import Answer, Budget, Claim
from solvers.errors import InputError
from solvers.evaluate import Evaluator
from solvers.graph import Array
from solvers.search import find_witness, weakest_point

_BACK_OFF = 0.004  # of c - V(x*): room for the proof, within the 1% that is promised
_SMALLEST_REGION = 1e-4  # of the boundary's c2 - V(x*): `max` goes no lower, or an unstable loop would shrink for ever


@dataclass(frozen=True)
class Request:
    """The levels that the user fixed. None leaves one to be chosen."""

    c1: float | None = None
    c2: float | Literal["max"] | None = None
    eps: float | None = None
    mu: float | None = None

    def __post_init__(self) -> None:
        for name, check in (("c1", finite), ("c2", finite), ("eps", positive), ("mu", finite)):
            value = getattr(self, name)
            if value is not None and (name, value) != ("c2", "max"):
                object.__setattr__(self, name, check(name, value))
        if self.mu is not None and self.mu < 0:
            raise InputError(f"--mu is {self.mu}, which would let V rise. Give a positive number, or leave it out.")
        if self.c1 is not None and isinstance(self.c2, float) and not self.c1 < self.c2:
            raise InputError(f"--c1 {self.c1} is not below --c2 {self.c2}. Lower c1, raise c2, or leave one out.")


@dataclass(frozen=True)
class Levels:
    """c1 and c2 are NaN if the check was stopped before they were chosen."""

    c1: float
    c2: float
    eps: float
    mu: float | None


def claims_at(loop: ClosedLoop, levels: Levels) -> dict[str, Claim]:
    """The four claims, cheapest first."""
    claims = (
        conditions.nonempty(loop, levels.c1),
        conditions.boundary(loop, levels.c2),
        conditions.inner(loop, levels.c1, levels.eps),
        conditions.decrease(loop, levels.c1, levels.c2, levels.mu),
    )
    return {claim.name: claim for claim in claims}


def default_eps(loop: ClosedLoop) -> float:
    return float(np.minimum(loop.equilibrium - loop.domain.low, loop.domain.high - loop.equilibrium).min()) / 10


class Chooser:
    """Proposes levels just under the lowest V seen where it matters, and lowers them when a proof finds a lower one."""

    def __init__(self, loop: ClosedLoop, request: Request, budget: Budget) -> None:
        self._loop, self._request, self._budget = loop, request, budget
        self._evaluate = Evaluator([loop.value])
        self._eps = request.eps or default_eps(loop)
        at_rest = self._value(loop.equilibrium)
        self._bottom = at_rest if math.isfinite(at_rest) else 0.0
        self._ceilings: dict[str, float] = {}  # by condition: a level at which it is known to fail
        self.suspects: dict[str, Array] = {"nonempty": loop.equilibrium}  # by condition: the point that shows it
        if not isinstance(request.c2, float):
            self._estimate(conditions.boundary(loop, self._bottom))
        if request.c1 is None:
            self._estimate(conditions.inner(loop, self._bottom, self._eps))

    def levels(self) -> Levels:
        c1, c2 = self._request.c1, self._request.c2
        if not isinstance(c2, float):
            ceiling = min(self._ceilings["boundary"], self._ceilings.get("decrease", math.inf))
            c2 = _level_under(ceiling, self._floor("boundary"))
        if c1 is None:
            c1 = self._inner_level(c2)
        return Levels(c1, c2, self._eps, self._request.mu)

    def retreat(self, claim: Claim, answer: Answer) -> bool:
        """Lowers a chosen level past the place where the claim fails or is stuck. False if none is lowered."""
        before = self.levels()
        stuck = [] if self._budget.spent else [box.low / 2 + box.high / 2 for box in answer.stuck]
        points = stuck if answer.witness is None else [answer.witness]
        if not points:
            return False
        if claim.name == "decrease":
            if self._request.c2 == "max":
                self._limit_decrease(before, min(before.c2, *map(self._value, points)))
        elif self._ceilings.get(claim.name, -math.inf) > self._floor(claim.name):
            if answer.witness is not None:
                self._lower(claim.name, answer.witness, at_most=claim.alternatives[0].bound)
            self._estimate(claim, starts=np.array(points))
        return self.levels() != before

    def _inner_level(self, c2: float) -> float:
        if c2 <= self._bottom:
            return c2 - (abs(c2) / 2 or 1.0)  # any level below c2 shows that `nonempty` fails
        ceiling, middle = self._ceilings["inner"], self._bottom + (c2 - self._bottom) / 2
        if math.isnan(ceiling) or math.isnan(middle):
            return math.nan
        halfway = _shortened(middle, middle - self._bottom)
        return halfway if ceiling == math.inf else min(_level_under(ceiling, self._bottom), halfway)

    def _floor(self, name: str) -> float:
        """What the level that this condition bounds must stay above."""
        given = self._request.c1
        return self._bottom if name == "inner" or given is None else max(self._bottom, given)

    def _estimate(self, claim: Claim, starts: Array | None = None) -> None:
        self._ceilings.setdefault(claim.name, math.nan if self._budget.spent else math.inf)
        if not self._budget.spent:
            point = weakest_point(claim, starts=starts, budget=self._budget)
            if point is not None:
                self._lower(claim.name, point)

    def _lower(self, name: str, point: Array, at_most: float = math.inf) -> None:
        level = min(at_most, self._value(point))
        if level < self._ceilings.get(name, math.inf):
            self._ceilings[name], self.suspects[name] = level, point

    def _limit_decrease(self, levels: Levels, high: float) -> None:
        """Finds the lowest level at which `decrease` fails, given that it fails or is stuck at `high`."""
        ceiling = self._lowest_failure(levels.c1, high, lambda _: levels.c1)
        if ceiling is None and self._request.c1 is None:  # a chosen c1 follows c2 down
            ceiling = self._lowest_failure(self._bottom, levels.c1, self._inner_level)
        if ceiling is not None:
            self._ceilings["decrease"] = ceiling

    def _lowest_failure(self, floor: float, high: float, c1_for: Callable[[float], float]) -> float | None:
        """Bisects for the c2 at which the search starts to refute `decrease`. None if no useful c2 is free of that."""
        low, smallest = floor, _SMALLEST_REGION * (self._ceilings["boundary"] - self._bottom)
        while high - self._bottom > smallest and not self._budget.spent:
            middle = low / 2 + high / 2
            if high - low <= _BACK_OFF / 2 * (high - self._bottom) or not low < middle < high:
                return high if low > floor else None
            claim = conditions.decrease(self._loop, c1_for(middle), middle, self._request.mu)
            found = find_witness(claim, self._budget)
            if found is None:
                low = middle
            else:
                high = min(middle, self._value(found))
        return None

    def _value(self, point: Array) -> float:
        return float(self._evaluate(point)[0][0, 0])


def with_margin(levels: Levels, margin: float | None) -> Levels:
    """The levels to report: where no μ was asked for, the one that the proof reached, rounded down."""
    if levels.mu is not None or margin is None or not 0 < margin < math.inf:
        return levels
    return replace(levels, mu=_shortened(margin, margin))


def _level_under(ceiling: float, floor: float) -> float:
    """A level just under the ceiling and above the floor. If there is none, one just above the floor: it is refuted."""
    if math.isinf(ceiling):
        return floor + max(1.0, abs(floor))
    if ceiling <= floor:
        gap = max((floor - ceiling) / 1000, abs(floor) * 1e-9, 1e-12)
        return _shortened(floor + gap, gap)
    return _shortened(ceiling - _BACK_OFF * (ceiling - floor), ceiling - floor)


def _shortened(level: float, gap: float) -> float:
    """The level, less at most gap / 1000, with so few digits that it is printed whole and can be typed back."""
    if not 0 < gap < math.inf:
        return level
    digits = 3 - math.floor(math.log10(gap))
    near = round(level, digits)
    return near if near <= level else min(level, round(near - 10.0**-digits, digits))
