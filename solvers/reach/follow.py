"""Follows parts of the box of starts through time, and says which goals each one meets or breaks.

Time is counted exactly, in ticks that divide the period. A step covers the instants from its beginning up to, but not
including, its end. So every instant belongs to one step, and an update at that instant has been made.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from solvers.claim import Budget
from solvers.graph import Apply, Array, walk
from solvers.reach.pace import DEEPEST, FollowingEffort, Pace, hopeless
from solvers.reach.process import CENTRE, ERROR, FIRST_AXIS, HIGH, LOW, Goal
from solvers.reach.stepping import Flow, Stepper

_TICKS = 2**DEEPEST  # in a period
_PIECES, _REFINEMENTS, _MOST_WINDOWS = 8, 4, 4096
_DEFINED_EVERYWHERE = ("relu", "abs", "step", "square", "tanh", "sigmoid", "sin", "cos", "exp", "atan", "erf", "elu")


@dataclass(frozen=True, eq=False)
class Fates:
    """What became of each part, along the last axis. Proofs rest on `met` and `broken`; the rest guides the search."""

    met: np.ndarray  # [goals, parts]: every run from the part meets the goal, and lasts as long as the goals ask
    broken: np.ndarray  # every run from the part breaks it
    when: Array  # an instant at which it is broken
    held: Array  # [parts]: no goal is in doubt before this time
    blame: Array  # [axes, parts]: for the errors
    lean: Array  # [axes, parts]: the slopes of the excess where it came out highest
    excess: Array  # [parts]: about how high that is
    travel: Array  # [elements]: how far the state moved, unless the effort knew that
    finest: int  # the most halvings of the period in one step


Snapshot = tuple[float, float, np.ndarray, Array, Array]  # from and until when, which parts, and their bounds


def follow(
    stepper: Stepper,
    low: Array,
    high: Array,
    effort: FollowingEffort,
    budget: Budget,
    film: list[Snapshot] | None = None,
) -> Fates:
    """The parts are boxes [sides, parts]. If the budget runs out, the goals that are not yet met stay so."""
    with np.errstate(all="ignore"):
        return _Cohort(stepper, low, high, effort, film).run(budget)


class _Cohort:
    """`_parts` lists those that are still followed, and `_sets` holds their states.

    `_news` says that something was learned since the parts were last sorted out.
    """

    def __init__(
        self, stepper: Stepper, low: Array, high: Array, effort: FollowingEffort, film: list[Snapshot] | None
    ) -> None:
        self._stepper, self._effort, self._film = stepper, effort, film
        process = self._process = stepper.process
        self._axes, count = len(process.axes), low.shape[1]
        if not 1e-200 < process.period < math.inf:
            raise ValueError("the period must be finite, and long enough to be halved exactly")
        self._tick, self._unit, self._judged, self._news = 0, Fraction(process.period) / _TICKS, 0.0, False
        self._windows = [(self._tick_of(goal.first), self._tick_of(goal.last)) for goal in process.goals]
        self._last_tick = self._tick_of(process.horizon)
        self._parts, shape = np.arange(count), (len(process.goals), count)
        # For a goal that must always hold, `_sure` is that it has so far, and `_found` that it failed at some instant.
        # For one that must hold once they are the reverse: it has failed throughout, and it held at some instant.
        self._sure, self._found, self._over = np.ones(shape, bool), np.zeros(shape, bool), np.zeros(shape, bool)
        self._once = np.array([goal.once for goal in process.goals])[:, None]
        self._endless = np.array([goal.last == math.inf for goal in process.goals])
        self._when, self._held, self._lasted = np.zeros(shape), np.full(count, np.inf), np.zeros(count, bool)
        self._blame, self._lean = np.zeros((2, self._axes, count))
        self._excess = np.full(count, -np.inf)
        self._sets = stepper.start(stepper.arithmetic.boxes(low, high, process.axes))[0]
        self._range = np.array([np.full(process.state.size, np.inf), np.full(process.state.size, -np.inf)])
        self._pace = None if process.field is None else Pace(stepper, effort)
        self._flow: Flow | None = None  # that takes the present step
        self._allowed = np.zeros((0, count))  # for its remainders
        # Steps that are defined everywhere cannot end early, so then a run need not be followed to the horizon.
        names = {node.function.name for node in walk([process.update or process.state]) if isinstance(node, Apply)}
        self._cannot_end = process.field is None and names <= set(_DEFINED_EVERYWHERE)

    def run(self, budget: Budget) -> Fates:
        self._settle(self._sets, np.zeros((self._axes, len(self._parts))))
        while len(self._parts) and not budget.spent:
            on_the_beat = self._tick % _TICKS == 0
            if on_the_beat or self._process.update is None:
                self._seek_haven()
            if self._pace is None:
                self._look(self._sets, self._tick + 1, None)
                self._pass_to(self._tick + _TICKS)
            if on_the_beat and self._stepper.update is not None and len(self._parts):
                self._settle(*self._stepper.update(self._sets))
            if self._pace is not None and len(self._parts):
                self._step(self._pace)
        self._keep(np.zeros(len(self._parts), bool))
        always = self._sure & self._over
        met = np.where(self._once, self._found, always) & self._lasted
        broken = np.where(self._once, always, self._found)
        travel = np.nan_to_num(self._range[1] - self._range[0], posinf=0.0, neginf=0.0)
        finest = 0 if self._pace is None else self._pace.finest
        return Fates(met, broken, self._when, self._held, self._blame, self._lean, self._excess, travel, finest)

    def _step(self, pace: Pace) -> None:
        """One step. It is the period over a power of two, and divides the time, so it never passes an update."""
        while True:
            ticks = math.gcd(self._tick, _TICKS >> pace.level)
            level, span = DEEPEST + 1 - ticks.bit_length(), self._process.period * (ticks / _TICKS)
            if self._tick + ticks > self._last_tick and not self._endless.any():
                # The flow is not asked to last beyond the horizon. This last step has no use for its end.
                span = min(self._until(self._process.horizon, math.inf), span)
            flow, window = pace.flow(level), np.zeros((2, len(self._parts)))
            if flow is not self._flow or not len(self._allowed):
                self._flow, self._allowed = flow, np.zeros((flow.step.allowed.size, len(self._parts)))
            window[1] = span
            stride = flow(self._sets, span, window, self._allowed)
            if pace.accepts(flow, self._sets, stride, level) or level == DEEPEST:
                break
            self._allowed = self._allowed[:0]
        self._allowed = stride.allowed
        within, end, blame, needed = self._keep(stride.valid, stride.within, stride.end, stride.blame, stride.needed)
        self._look(within, self._tick + ticks, span)
        self._allowed = flow.guess(needed, longer=pace.level < level)
        self._settle(*self._pass_to(self._tick + ticks, end, blame))

    def _until(self, time: float, towards: float) -> float:
        """How long it is until that time, rounded in this direction."""
        exact = Fraction(time) - self._tick * self._unit
        value = float(exact)
        return math.nextafter(value, towards) if (value < exact if towards > 0 else value > exact) else value

    def _look(self, sets: Array, end: int, span: float | None) -> None:
        """Judges the goals on sets that cover one step, or one instant if there is no span."""
        if not len(self._parts):
            return
        if self._film is not None:
            self._film.append((self._time, self._time + (span or 0), self._parts, sets[:, LOW] + 0, sets[:, HIGH] + 0))
        for index, (goal, (first, last)) in enumerate(zip(self._process.goals, self._windows, strict=True)):
            if last < self._tick or first >= end:
                continue
            which = np.flatnonzero(~(self._found[index] | self._over[index])[self._parts])
            window, whole = np.zeros((2, len(which))), span is None or (first < self._tick and last >= end)
            if span is not None:
                window[0] = 0.0 if whole else max(self._until(goal.first, -math.inf), 0.0)
                window[1] = span if last >= end else min(self._until(goal.last, math.inf), span)
            self._judge(index, which, sets[..., which] if whole else None, window, span)

    def _judge(self, index: int, which: np.ndarray, sets: Array | None, window: Array, span: float | None) -> None:
        """Each window holds an instant of the goal's time. One that is in doubt is cut up, where that may help."""
        goal = self._process.goals[index]
        for depth in range(_REFINEMENTS + 1):
            if not len(which):
                return
            sets = self._within(which, window, span) if sets is None else sets
            excess, blame = self._stepper.goals[index](sets)
            holds, fails = goal.predicate.decide(excess[:, LOW], excess[:, HIGH])
            (sure, found), parts = (fails, holds) if goal.once else (holds, fails), self._parts[which]
            if sure.all():
                return
            self._found[index, parts[found]] = self._news = True
            middle = np.clip(self._time + window.mean(axis=0), goal.first, goal.last)
            self._when[index, parts[found][::-1]] = middle[found][::-1]
            doubt = ~sure & ~self._found[index, parts]
            # Pieces of a window are far longer than its rounding, so each still holds an instant of the goal's time.
            cut = doubt & (window[1] - window[0] > 1e-6 * (span or math.inf)) & (depth < _REFINEMENTS)
            if cut.any():
                cut &= self._worth_cutting(index, parts, excess, depth) & (np.cumsum(cut) * _PIECES <= _MOST_WINDOWS)
            self._sure[index, parts[~sure & ~cut]] = False
            self._note(goal, parts, excess, blame, ~holds & ~cut)
            edges = np.linspace(window[0, cut], window[1, cut], _PIECES + 1, axis=1)
            which, window, sets = (
                which[cut].repeat(_PIECES),
                np.array([edges[:, :-1].ravel(), edges[:, 1:].ravel()]),
                None,
            )

    def _within(self, which: np.ndarray, window: Array, span: float | None) -> Array:
        assert span is not None and self._flow is not None
        stride = self._flow(self._sets[..., which], span, window, self._allowed[:, which])
        return np.asarray(np.where(stride.valid, stride.within, np.nan))

    def _worth_cutting(self, index: int, parts: np.ndarray, excess: Array, depth: int) -> np.ndarray:
        """Whether the goal would be decided, were it not for the errors, which are mostly those of the window."""
        goal, error = self._process.goals[index], excess[:, ERROR]
        high = np.maximum(excess[:, HIGH] - error, excess[:, CENTRE])
        holds, fails = goal.predicate.decide(np.minimum(excess[:, LOW] + error, excess[:, CENTRE]), high)
        sure, thorough = self._sure[index, parts], self._effort.thorough
        if goal.once:
            return np.asarray(holds | (fails & sure & thorough) | (depth == 0))
        return np.asarray((holds & sure) | (thorough & (fails | (holds & (depth < 2)))))

    def _note(self, goal: Goal, parts: np.ndarray, excess: Array, blame: Array, open_: np.ndarray) -> None:
        """Keeps what the search needs: where the excess is highest, and which axes keep the goal from being decided."""
        if goal.once:
            open_ = open_ & (excess[:, LOW] <= 0).all(axis=0)
        if not open_.any():
            return
        parts, excess = parts[open_], np.nan_to_num(excess[..., open_])
        slopes = excess[:, FIRST_AXIS : FIRST_AXIS + self._axes]
        tops = excess[:, CENTRE] + np.abs(slopes).sum(axis=1)
        worst, each = tops.argmax(axis=0), np.arange(len(parts))
        higher = tops[worst, each] > self._excess[parts]
        self._excess[parts[higher]] = tops[worst, each][higher]
        self._lean[:, parts[higher]] = slopes[worst, :, each].T[:, higher]
        self._blame[:, parts] += np.nan_to_num(blame[:, open_])

    def _seek_haven(self) -> None:
        if self._stepper.haven is None or self._process.haven is None:
            return
        excess = self._stepper.haven(self._sets)[0]
        inside = self._parts[self._process.haven.decide(excess[:, LOW], excess[:, HIGH])[0]]
        if len(inside):
            self._over[np.ix_(self._endless, inside)] = self._lasted[inside] = self._news = True

    def _pass_to(self, tick: int, *more: Array) -> list[Array]:
        """Notes that every instant before this tick is judged, and drops the parts of which no more can be learned."""
        parts, began = self._parts, self._time
        for index, (goal, (_, last)) in enumerate(zip(self._process.goals, self._windows, strict=True)):
            if self._tick <= last < tick:
                self._over[index, parts] = self._news = True
                if goal.once:
                    self._when[index, parts] = goal.last
        self._tick, overdue = tick, began > self._effort.patience
        if tick > self._last_tick >= tick - _TICKS or overdue:
            self._news = True
        if not self._news:
            self._judged = began if self._pace is None else self._time
            return list(more)
        self._lasted[parts] |= self._cannot_end or tick > self._last_tick
        sure, found, over = self._sure[:, parts], self._found[:, parts], self._over[:, parts]
        missed = np.where(self._once, over & ~found, ~sure).any(axis=0)
        broken = np.where(self._once, over & sure, found).any(axis=0)
        self._held[parts[missed]] = np.minimum(self._held[parts[missed]], self._judged)
        self._judged, self._news = began if self._pace is None else self._time, False
        waiting = ~(found | over | (self._endless[:, None] & overdue))
        unfinished = waiting.any(axis=0) | ~(self._lasted[parts] | missed)
        return self._keep(unfinished & ~(broken if self._effort.thorough else missed), *more)

    def _settle(self, sets: Array, blame: Array) -> None:
        """Takes these as the new states. A part that may be undefined is followed no further."""
        if not len(self._parts):
            return
        self._blame[:, self._parts] += np.fmax(blame, 0.0)
        self._sets = sets
        self._keep(~np.isnan(sets[:, ERROR].sum(axis=0)) & ~hopeless(sets, self._axes, self._effort))
        if len(self._parts):
            self._sets = self._stepper.arithmetic.absorb(self._stepper.turned_back(self._sets))
            if self._effort.travel is None:
                self._range[0] = np.minimum(self._range[0], self._sets[:, LOW].min(axis=1))
                self._range[1] = np.maximum(self._range[1], self._sets[:, HIGH].max(axis=1))

    def _keep(self, chosen: np.ndarray, *more: Array) -> list[Array]:
        if chosen.all():
            return list(more)
        gone = self._parts[~chosen]
        self._held[gone] = np.minimum(self._held[gone], self._judged)
        self._parts, self._sets, self._allowed = self._parts[chosen], self._sets[..., chosen], self._allowed[:, chosen]
        return [one[..., chosen] for one in more]

    @property
    def _time(self) -> float:
        return self._tick / _TICKS * self._process.period

    def _tick_of(self, time: float) -> float:
        """The last tick that is not after this time."""
        return time if time == math.inf else math.floor(Fraction(time) / self._unit)
