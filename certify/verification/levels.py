"""Choosing the levels. Nothing here is rigorous: it proposes, and the prover proves."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from certify.specification.base import Condition, Setting
from certify.specification.conditions import specify
from certify.specification.levels import Levels
from certify.specification.loop import ClosedLoop
from certify.verification.options import Options
from solvers.claim import Answer, Budget, Claim
from solvers.evaluate import Evaluator
from solvers.graph import Array
from solvers.search import find_witness, weakest_point

_BACK_OFF = 0.004  # of c - V(x*): room for the proof, within the 1% that is promised
_SMALLEST_REGION = 1e-4  # of the default c2 - V(x*): `max` goes no lower, or an unstable loop would shrink for ever


def default_eps(loop: ClosedLoop) -> float:
    return float(np.minimum(loop.equilibrium - loop.domain.low, loop.domain.high - loop.equilibrium).min()) / 10


class Chooser:
    """Proposes levels just under the lowest V seen where it matters, and lowers them when a proof finds a lower one."""

    def __init__(self, loop: ClosedLoop, options: Options, budget: Budget) -> None:
        self._loop, self._request, self._budget = loop, options.request, budget
        self._evaluate = Evaluator([loop.value])
        at_rest = self._value(loop.equilibrium)
        self._bottom = at_rest if math.isfinite(at_rest) else 0.0
        lowest = Levels(self._bottom, self._bottom, options.eps or default_eps(loop), options.mu)
        self._template = Setting(loop, lowest, options.request)
        # For each level that is to be chosen: a value at which some condition is known to fail.
        self._ceilings = {level: math.inf for level in ("c1", "c2") if not isinstance(getattr(options, level), float)}
        self.suspects: dict[str, Array] = {"nonempty": loop.equilibrium}  # by claim: the point that shows it
        for condition in specify(self._template):
            for claim in condition.limit_claims() if condition.limits in self._ceilings else ():
                self._estimate(str(condition.limits), claim)
        self._widest = self._ceilings.get("c2", math.inf)

    def setting(self) -> Setting:
        c1, c2 = self._request.c1, self._request.c2
        if not isinstance(c2, float):
            c2 = _level_under(self._ceilings["c2"], self._floor("c2"))
        return self._at(self._inner_level(c2) if c1 is None else c1, c2)

    def retreat(self, condition: Condition, claim: Claim, answer: Answer) -> bool:
        """Lowers a chosen level past the place where the claim fails or is stuck. False if none is lowered."""
        before, level = condition.levels, condition.limits
        stuck = [] if self._budget.spent else [box.low / 2 + box.high / 2 for box in answer.stuck]
        points = stuck if answer.witness is None else [answer.witness]
        if not points or level is None or level not in self._ceilings:
            return False
        if not condition.sets_default:
            if self._request.c2 == "max":
                self._limit_by_search(condition, min(before.c2, *map(self._value, points)))
        elif self._ceilings[level] > self._floor(level):
            if answer.witness is not None:
                self._lower(level, claim, answer.witness, at_most=getattr(before, level))
            self._estimate(level, claim, starts=np.array(points))
        return self.setting().levels != before

    def _at(self, c1: float, c2: float) -> Setting:
        return replace(self._template, levels=replace(self._template.levels, c1=c1, c2=c2))

    def _inner_level(self, c2: float) -> float:
        if c2 <= self._bottom:
            return c2 - (abs(c2) / 2 or 1.0)  # any level below c2 shows that `nonempty` fails
        ceiling, middle = self._ceilings["c1"], self._bottom + (c2 - self._bottom) / 2
        if math.isnan(ceiling) or math.isnan(middle):
            return math.nan
        halfway = _shortened(middle, middle - self._bottom)
        return halfway if ceiling == math.inf else min(_level_under(ceiling, self._bottom), halfway)

    def _floor(self, level: str) -> float:
        """What this level must stay above."""
        given = self._request.c1
        return self._bottom if level == "c1" or given is None else max(self._bottom, given)

    def _estimate(self, level: str, claim: Claim, starts: Array | None = None) -> None:
        if self._budget.spent:
            self._ceilings[level] = math.nan if self._ceilings[level] == math.inf else self._ceilings[level]
        elif (point := weakest_point(claim, starts=starts, budget=self._budget)) is not None:
            self._lower(level, claim, point)

    def _lower(self, level: str, claim: Claim, point: Array, at_most: float = math.inf) -> None:
        value = min(at_most, self._value(point))
        if value < self._ceilings[level]:
            self._ceilings[level], self.suspects[claim.name] = value, point

    def _limit_by_search(self, condition: Condition, high: float) -> None:
        """Finds the lowest c2 at which the condition fails, given that it fails or is stuck at `high`."""
        c1 = condition.levels.c1
        ceiling = self._lowest_failure(type(condition), c1, high, lambda _: c1)
        if ceiling is None and self._request.c1 is None:  # a chosen c1 follows c2 down
            ceiling = self._lowest_failure(type(condition), self._bottom, c1, self._inner_level)
        if ceiling is not None:
            self._ceilings["c2"] = min(ceiling, self._ceilings["c2"])

    def _lowest_failure(
        self, kind: type[Condition], floor: float, high: float, c1_for: Callable[[float], float]
    ) -> float | None:
        """Bisects for the c2 at which the search starts to refute a condition. None if no useful c2 is free of that."""
        low, smallest = floor, _SMALLEST_REGION * (self._widest - self._bottom)
        while high - self._bottom > smallest and not self._budget.spent:
            middle = low / 2 + high / 2
            if high - low <= _BACK_OFF / 2 * (high - self._bottom) or not low < middle < high:
                return high if low > floor else None
            tried = (find_witness(claim, self._budget) for claim in kind(self._at(c1_for(middle), middle)).claims)
            found = next((point for point in tried if point is not None), None)
            low, high = (middle, high) if found is None else (low, min(middle, self._value(found)))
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
