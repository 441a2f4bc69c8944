"""Choosing the levels. Nothing here is rigorous: it proposes, and the prover proves."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from certify.specification.base import Condition, Setting, level_first
from certify.specification.conditions import specify
from certify.specification.levels import Levels
from certify.specification.loop import LyapunovLoop
from certify.verification.ball import ball
from certify.verification.bisection import narrow
from certify.verification.options import Options
from certify.verification.outcome import state_at
from certify.verification.subject import setting_for
from solvers.blocks.backend import MOST_FOR_BOXES
from solvers.claim import Budget, Claim, Inequality
from solvers.evaluate import Evaluator
from solvers.graph import Array
from solvers.matrix.shapes import level_shape
from solvers.search import counterexamples, weakest_point

_BACK_OFF = 0.004  # of c - V(x*): room for the proof, within the 1% that is promised
_HOLD_ROOM = 0.2
_MOST_BACK_OFF = 0.4
_PROOF_STEP = 0.02  # how closely `max` finds the level where each trial is a whole proof
_SMALLEST_REGION = 1e-4  # of the default c2 - V(x*): `max` goes no lower, or an unstable loop would shrink for ever


def default_eps(loop: LyapunovLoop) -> float:
    return ball(loop.system, None)[0]


def has_many_states(loop: LyapunovLoop) -> bool:
    """Whether it is a loop for matrices: too large for boxes, and with no flow between samples to enclose."""
    return loop.x.size > MOST_FOR_BOXES and not loop.closed.timing.sampled


class Chooser:
    """Proposes levels just under the lowest V seen where it matters, and lowers them when a proof finds a lower one."""

    def __init__(self, loop: LyapunovLoop, options: Options, budget: Budget, by_matrices: bool = False) -> None:
        self._loop, self._request, self._budget = loop, options.request, budget
        self._evaluate = Evaluator([loop.value])
        at_rest = self._value(loop.equilibrium if loop.closed.plain else self._lowest_point())
        self._bottom = at_rest if math.isfinite(at_rest) else 0.0
        eps, half_axes = ball(loop.system, options.eps)
        lowest = Levels(self._bottom, self._bottom, eps, options.mu, half_axes)
        self._template = setting_for(loop, options, lowest)
        # For each level that is to be chosen: a value at which some condition is known to fail.
        self._ceilings = {level: math.inf for level in ("c1", "c2") if not isinstance(getattr(options, level), float)}
        self._back_off = dict.fromkeys(self._ceilings, _BACK_OFF)
        self.suspects: dict[str, Array] = {}  # by claim: the point that shows it
        if loop.closed.plain:
            self.suspects["nonempty"] = loop.equilibrium
        # For `max`, matrices keep the region off the faces: each face that it touches would need one of its own.
        off_faces = replace(self._template, inward=False, request=replace(self._request, c2=None))
        for condition in specify(off_faces if by_matrices and options.c2 == "max" else self._template):
            for claim in condition.limit_claims() if condition.limits in self._ceilings else ():
                on_faces = by_matrices and claim.input is loop.x and len(claim.regions) > 2
                self._estimate(condition, claim, self._touching_points() if on_faces else None)
        if self._ceilings.get("c2") == math.inf:
            self._ceilings["c2"] = self._above_all()
        self._widest = self._ceilings.get("c2", math.inf)

    def setting(self) -> Setting:
        c1, c2 = self._request.c1, self._request.c2
        if not isinstance(c2, float):
            c2 = self._under("c2")
        return self._at(self._inner_level(c2) if c1 is None else c1, c2)

    def suspect(self, claim: Claim) -> Array | None:
        """The likeliest counterexample, where an estimate of a level has already searched this very claim."""
        return self.suspects.get(claim.name) if not self._loop.system.discrete or claim.name != "boundary" else None

    def retreat(self, condition: Condition, claim: Claim, points: Array, confirmed: bool) -> bool:
        """Lowers a chosen level past points at which the claim fails, or is stuck. False if none is lowered."""
        before, level = condition.levels, condition.limits
        if level is None or level not in self._ceilings:
            return False
        if not condition.sets_default:
            if self._request.c2 == "max":
                self._limit_by_search(condition, min(before.c2, *map(self._value, points)))
        elif self._ceilings[level] > self._floor(level):
            if confirmed or condition.rests_on_tube(claim):
                self._lower(condition, claim, points[0], at_most=getattr(before, level))
            if level == "c1" and condition.setting.clocked and not confirmed:  # a hold's error needs real room
                self._ceilings[level] -= _HOLD_ROOM * (self._ceilings[level] - self._floor(level))
            self._estimate(condition, claim, starts=points)
            if self.setting().levels == before and not confirmed and self._back_off[level] < _MOST_BACK_OFF:
                self._back_off[level] *= 5  # nothing lower was found, so rounding may be what leaves the proof no room
        return self.setting().levels != before

    def limit_by_proof(self, holds: Callable[[Setting, Budget], bool]) -> None:
        """Lowers c2 to about the highest level that `holds`. If none does, it stays, for the search to explain."""
        budget, floor, highest = self._budget.at_most(0.7 * self._budget.seconds_left), self._floor("c2"), self._widest

        def failure(height: float) -> float | None:
            """A height is the logarithm of a share of the highest level."""
            self._ceilings["c2"] = floor + (highest - floor) * math.exp(height)
            return None if holds(self.setting(), budget) else height

        bad, good = 0.0, 0.0
        while floor < highest < math.inf and failure(good) is not None:
            bad, good = good, 1.5 * good - 1.0
            if budget.spent or math.exp(good) < _SMALLEST_REGION:
                self._ceilings["c2"] = highest
                return
        good, _ = narrow(failure, good, bad, lambda low, high: high - low < _PROOF_STEP, budget)
        self._ceilings["c2"] = floor + (highest - floor) * math.exp(good) if good else highest

    def _at(self, c1: float, c2: float) -> Setting:
        return replace(self._template, levels=replace(self._template.levels, c1=c1, c2=c2))

    def _under(self, level: str) -> float:
        return _level_under(self._ceilings[level], self._floor(level), self._back_off[level])

    def _inner_level(self, c2: float) -> float:
        if c2 <= self._bottom:
            return c2 - (abs(c2) / 2 or 1.0)  # any level below c2 shows that `nonempty` fails
        ceiling, middle = self._ceilings["c1"], self._bottom + (c2 - self._bottom) / 2
        if math.isnan(ceiling) or math.isnan(middle):
            return math.nan
        halfway = _shortened(middle, middle - self._bottom)
        return halfway if ceiling == math.inf else min(self._under("c1"), halfway)

    def _floor(self, level: str) -> float:
        """What this level must stay above."""
        given = self._request.c1
        return self._bottom if level == "c1" or given is None else max(self._bottom, given)

    def _above_all(self) -> float:
        """Where nothing limits c2, the region is the whole domain."""
        loop = self._loop
        highest = Claim("highest", loop.x, (loop.domain,), (Inequality(loop.value, "<", self._bottom),))
        point = weakest_point(highest, budget=self._budget)
        return math.inf if point is None else self._bottom + (self._value(point) - self._bottom) * (1 + 2 * _BACK_OFF)

    def _touching_points(self) -> Array | None:
        """Where an ellipsoid like V's level sets would first touch a face. Samples cannot cover so many faces."""
        loop, domain = self._loop, self._loop.domain
        level = self._value(np.append(domain.high[0], loop.equilibrium[1:]))
        with np.errstate(all="ignore"):
            shape = level_shape(loop.value, level, loop.x, domain, loop.equilibrium)
        if shape is None or len(shape.variables) < loop.x.size:
            return None
        spread = np.linalg.inv(shape.metric.T @ shape.metric)
        offsets = [((side - shape.centre) / spread.diagonal())[:, None] * spread for side in (domain.low, domain.high)]
        points = np.clip(shape.centre + np.vstack(offsets), domain.low, domain.high)
        return np.asarray(points[np.argsort(self._evaluate(points)[0][:, 0])[:16]])

    def _lowest_point(self) -> Array:
        """With memory, waiting commands or constants, the start at x* need not be where V is least."""
        loop = self._loop
        lowest = Claim("lowest", loop.x, (loop.domain,), (Inequality(loop.value, ">", 0.0),), loop.equilibrium)
        point = weakest_point(lowest, starts=loop.equilibrium, budget=self._budget)
        return loop.equilibrium if point is None else point

    def _estimate(self, condition: Condition, claim: Claim, starts: Array | None = None) -> None:
        # With V > level as the first alternative, the weakest point is that of least V where all the others fail.
        level, turned = str(condition.limits), claim if claim.alternatives[0].relation == ">" else level_first(claim)
        if self._budget.spent:
            self._ceilings[level] = math.nan if self._ceilings[level] == math.inf else self._ceilings[level]
        elif (point := weakest_point(turned, starts=starts, budget=self._budget)) is not None:
            self._lower(condition, claim, point)

    def _lower(self, condition: Condition, claim: Claim, point: Array, at_most: float = math.inf) -> None:
        level, value = str(condition.limits), min(at_most, self._value(state_at(condition, claim, point)))
        if value < self._ceilings[level]:
            self._ceilings[level], self.suspects[claim.name] = value, point

    def _limit_by_search(self, condition: Condition, high: float) -> None:
        """Finds the lowest c2 at which the condition fails, given that it fails or is stuck at `high`."""
        c1 = condition.levels.c1
        ceiling = self._lowest_failure(type(condition), c1, high, lambda _: c1)
        if ceiling is None and self._request.c1 is None:  # a chosen c1 follows c2 down
            ceiling = self._lowest_failure(type(condition), self._bottom, min(c1, high), self._inner_level)
        if ceiling is not None:
            self._ceilings["c2"] = min(ceiling, self._ceilings["c2"])

    def _lowest_failure(
        self, kind: type[Condition], floor: float, high: float, c1_for: Callable[[float], float]
    ) -> float | None:
        """Bisects for the c2 at which the search starts to refute a condition. None if no useful c2 is free of that."""
        bottom, smallest = self._bottom, self._bottom + _SMALLEST_REGION * (self._widest - self._bottom)

        def failure(c2: float) -> float | None:
            found = (counterexamples(claim, 1, budget=self._budget) for claim in kind(self._at(c1_for(c2), c2)).claims)
            return next((min(c2, self._value(points[0])) for points in found if len(points)), None)

        def close(low: float, high: float) -> bool:
            return high <= smallest or high - low <= _BACK_OFF / 2 * (high - bottom)

        low, high = narrow(failure, floor, high, close, self._budget)
        return high if low > floor and high > max(smallest, floor) and not self._budget.spent else None

    def _value(self, point: Array) -> float:
        return float(self._evaluate(point[: self._loop.x.size])[0][0, 0])


def with_margin(levels: Levels, margin: float | None) -> Levels:
    """The levels to report: where no μ was asked for, the one that the proof reached, rounded down."""
    if levels.mu is not None or margin is None or not 0 < margin < math.inf:
        return levels
    return replace(levels, mu=_shortened(margin, margin))


def _level_under(ceiling: float, floor: float, back_off: float) -> float:
    """A level just under the ceiling and above the floor. If there is none, one just above the floor: it is refuted."""
    if math.isinf(ceiling):
        return floor + max(1.0, abs(floor))
    if ceiling <= floor:
        gap = max((floor - ceiling) / 1000, abs(floor) * 1e-9, 1e-12)
        return _shortened(floor + gap, gap)
    return _shortened(ceiling - back_off * (ceiling - floor), ceiling - floor)


def _shortened(level: float, gap: float) -> float:
    """The level, less at most gap / 1000, with so few digits that it is printed whole and can be typed back."""
    if not 0 < gap < math.inf:
        return level
    digits = 3 - math.floor(math.log10(gap))
    near = round(level, digits)
    return near if near <= level else min(level, round(near - 10.0**-digits, digits))
