"""Chooses the length of each step, and when to give a part up. No proof rests on any of this."""

import math
from dataclasses import dataclass, replace

import numpy as np

from solvers.graph import Array, Graph
from solvers.linearise import jacobian_at
from solvers.reach.parts import Parts
from solvers.reach.process import CENTRE, ERROR, FIRST_AXIS, HIGH, LOW
from solvers.reach.stepping import Flow, SetStride, Stepper, size_of
from solvers.structure import steps_in

DEEPEST = 40  # a step is the period, halved at most this often
_LOST = 1.0  # a part is given up once its errors exceed this share of all that single runs travel
_STEPS_WHEN_DISTURBED = 64
_FIRST_TRIAL, _MANY_STEPS, _HOPELESS_HALVINGS, _MOST_CURVES = 24, 1500, 12, 48


@dataclass(frozen=True, eq=False)
class FollowingEffort:
    """How carefully parts are followed."""

    tolerance: float = 3e-4  # the error of one step, as a share of the set's width and of its move
    unknowns: int = 4  # for each element of the state. More of them keep errors from growing over many steps.
    shortest: int = DEEPEST  # the most halvings of the period
    travel: Array | None = None  # how far each element of the state moves in single runs
    thorough: bool = False  # whether a part that cannot be proved goes on, in case it can be shown to fail
    patience: float = math.inf  # the time after which a goal with no end is given up


def effort_for(parts: Parts, whole: FollowingEffort) -> FollowingEffort:
    """Smaller parts have smaller errors of their own, and so are worth shorter steps."""
    finer = float(np.median(parts.halvings.max(axis=1) / 2 + parts.retries * 4))
    shortest = min(whole.shortest + math.ceil(finer / 3), DEEPEST)
    tolerance, unknowns = (
        whole.tolerance * 0.5 ** min(finer, 14),
        whole.unknowns * 2 ** min(int(parts.retries.max()), 2),
    )
    return replace(whole, tolerance=tolerance, unknowns=unknowns, shortest=shortest)


class Pace:
    """One kind and length of step serve all parts of a batch. The length is the period, halved `level` times.

    Steps are those of the series. Where those are very many, or fail, a curve that takes the linear part exactly is
    tried now and then, with a longer step. It is kept for as long as it does better.
    """

    def __init__(self, stepper: Stepper, effort: FollowingEffort) -> None:
        self._stepper, self._effort, process = stepper, effort, stepper.process
        self._n = stepper.series.step.end.size
        # A disturbance is bounded to first order in the step, however exact the rest is.
        assert process.field is not None
        self._disturbed = disturbed = bool(steps_in(process.field))
        steps = _STEPS_WHEN_DISTURBED * (FollowingEffort.tolerance / effort.tolerance) ** 0.4 if disturbed else 1
        longest = max(process.horizon, process.period) / steps
        self.level = self._coarsest = min(max(math.ceil(math.log2(process.period / longest)), 0), DEEPEST)
        self.finest, self._steady, self._unchecked, self._failures = self.level, 0, 0, 0
        self._matrix: Array | None = None  # of the curve, while one is used
        self._stiff, self._rescues = False, 1  # a rescue is a turn to the curve after the series has failed
        self._series_level, self._steps, self._next_trial = 0, 0, _FIRST_TRIAL

    def flow(self, level: int) -> Flow:
        if self._matrix is not None and (
            curve := self._stepper.curve(self._matrix, self._stepper.process.period / 2**level)
        ):
            return curve
        self._matrix = None
        return self._stepper.series

    def accepts(self, flow: Flow, sets: Array, stride: SetStride, level: int) -> bool:
        """Whether a step of this level is good enough for most parts. Either way it chooses the step to try next."""
        self._steps += 1
        if self._unchecked and stride.valid.all():
            self._unchecked -= 1
            return True
        order, ratio = flow.step.order + 1, self._error(flow, sets, stride) / self._effort.tolerance
        limit = max(self._effort.shortest, self._coarsest)
        self._failures = self._failures + 1 if ratio == math.inf else 0
        if (
            self._matrix is None
            and self._failures
            and (self._failures == _HOPELESS_HALVINGS or level >= limit)
            and self._rescues
        ):
            self._rescues -= 1
            self._try_curve(sets, level + 1 - self._failures, DEEPEST)
            return False
        if ratio > 1 and level < limit:
            self.level = min(level + (min(math.ceil(math.log2(ratio) / order), 4) if ratio < math.inf else 1), limit)
            self._steady = self._unchecked = 0
            if self._matrix is not None and self.level > self._series_level - 2:
                self._matrix, self.level = None, min(self._series_level, limit)
            return False
        self.finest = max(self.finest, level)
        if level <= self.level:
            self.level = max(level - (ratio < 0.5 ** (order + 0.5)), self._coarsest)
        self._steady = self._steady + 1 if self.level == level and ratio < 0.5 else 0
        self._unchecked = min(self._steady // 2, 7)  # while the level stays, it is checked less and less often
        if self._steps >= self._next_trial:
            self._try_the_other(sets)
        return True

    def _error(self, flow: Flow, sets: Array, stride: SetStride) -> float:
        """Of this step, as a share of the set's width and of its move. A quarter of the parts may have more."""
        n, gain, disturbed = self._n, flow.step.gain, self._disturbed and len(stride.needed) > self._n
        size = (sets[:n, HIGH] - sets[:n, LOW]) / 2 + 0.3 * np.abs(stride.end[:n, CENTRE] - sets[:n, CENTRE])
        error = stride.needed[:n, ERROR] if gain is None else gain @ size_of(stride.needed[:n])
        if len(stride.needed) > n and not disturbed:  # from crossing a kink, which few steps do
            error = error + 0.2 * stride.needed[n:, ERROR]
        if disturbed:
            size += stride.needed[n:, ERROR] if gain is None else gain @ stride.needed[n:, ERROR]
        if disturbed and gain is None:  # the remainder's whole width tells whether the step is short for the flow
            error = error + (stride.needed[:n, HIGH] - stride.needed[:n, LOW]) * (2.0 if flow.step.order > 2 else 0.01)
        size += 1e-4 * size.max(axis=0) + 1e-9 * np.abs(sets[:n, CENTRE]) + 1e-100
        shares = np.sort(np.where(stride.valid, (error / size).max(axis=0), np.inf))
        return float(shares[(3 * len(shares) - 1) // 4])

    def _try_the_other(self, sets: Array) -> None:
        process, self._next_trial = self._stepper.process, 2 * self._steps
        duration = process.horizon if self._effort.patience == math.inf else self._effort.patience
        if self._matrix is None:
            if self.level >= self._coarsest + 2 and duration / process.period * 2**self.level > _MANY_STEPS:
                self._try_curve(sets, self.level - 2, self.level)
        elif (
            self._series_level == DEEPEST and not self._stiff
        ):  # the series met a pole in a derivative, and may be past it
            self._matrix, self._unchecked, self._rescues = None, 0, 1

    def _try_curve(self, sets: Array, level: int, series_level: int) -> None:
        process = self._stepper.process
        assert process.field is not None
        slopes = jacobian_at(Graph(process.state, process.field), np.median(sets[:, CENTRE], axis=1))[:, : self._n]
        matrix, known = np.nan_to_num(slopes, posinf=0.0, neginf=0.0), self._stepper.matrices
        alike = [one for one in known if np.abs(one - matrix).max() <= 0.01 * np.abs(matrix).max()]
        self._matrix = alike[0] if alike else known[-1] if len(known) >= _MOST_CURVES else matrix
        self.level, self._series_level = max(level, self._coarsest), series_level
        self._stiff = bool(np.abs(np.linalg.eigvals(matrix)).max() * process.period / 2**self.level > 1)
        self._steady = self._unchecked = 0


def hopeless(sets: Array, axes: int, effort: FollowingEffort) -> np.ndarray:
    """The parts whose errors have swamped them."""
    if effort.travel is None:
        return np.zeros(sets.shape[2], bool)
    width = (sets[:, HIGH] - sets[:, LOW]) / 2
    explained = np.abs(sets[:, FIRST_AXIS : FIRST_AXIS + axes]).sum(axis=1)
    return np.asarray((width - explained > _LOST * effort.travel[:, None]).any(axis=0))
