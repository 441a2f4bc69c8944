"""Chooses the length of each step, and when to give a part up. No proof rests on any of this."""

import math
from dataclasses import dataclass

import numpy as np

from solvers.graph import Array
from solvers.reach.process import CENTRE, ERROR, FIRST_AXIS, HIGH, LOW
from solvers.reach.stepping import Stepper, Stride

DEEPEST = 40  # a step is the period, halved at most this often
_LOST = 4.0  # a part is given up once its errors are this many times all that single runs travel
_STEPS_WHEN_DISTURBED = 64


@dataclass(frozen=True, eq=False)
class Effort:
    """How carefully parts are followed."""

    tolerance: float = 3e-4  # the error of one step, as a share of the set's width and of its move
    unknowns: int = 4  # for each element of the state. More of them keep errors from growing over many steps.
    shortest: int = DEEPEST  # the most halvings of the period
    travel: Array | None = None  # how far each element of the state moves in single runs
    thorough: bool = False  # whether a part that cannot be proved goes on, in case it can be shown to fail
    patience: float = math.inf  # the time after which a goal with no end is given up


class Pace:
    """One length of step serves all parts of a batch: the period, halved `level` times."""

    def __init__(self, stepper: Stepper, effort: Effort) -> None:
        self._stepper, self._effort, process = stepper, effort, stepper.process
        self._disturbed = stepper.step.allowed.size > stepper.step.smooth
        # A disturbance is bounded to first order in the step, however exact the series is.
        steps = _STEPS_WHEN_DISTURBED * (Effort.tolerance / effort.tolerance) ** 0.4 if self._disturbed else 1
        longest = max(process.horizon, process.period) / steps
        self.level = self._coarsest = min(max(math.ceil(math.log2(process.period / longest)), 0), DEEPEST)
        self.finest, self._steady, self._unchecked = self.level, 0, 0

    def accepts(self, sets: Array, stride: Stride, level: int) -> bool:
        """Whether a step of this level is good enough for most parts. Either way it sets the level to try next."""
        if self._unchecked and stride.valid.all():
            self._unchecked -= 1
            return True
        step, n = self._stepper.step, self._stepper.step.smooth
        move = np.abs(stride.end[:n, CENTRE] - sets[:n, CENTRE])
        size = (sets[:n, HIGH] - sets[:n, LOW]) / 2 + 0.3 * move
        if self._disturbed:
            size += stride.needed[n:, ERROR]
        size += 1e-4 * size.max(axis=0) + 1e-9 * np.abs(sets[:n, CENTRE]) + 1e-100
        error = stride.needed[:n, ERROR]
        if self._disturbed:  # the remainder's whole width tells whether the step is short beside the time constants
            error = (stride.needed[:n, HIGH] - stride.needed[:n, LOW]) * (4.0 if step.order > 2 else 0.1)
        ratios = np.sort(np.where(stride.valid, (error / size).max(axis=0), np.inf))
        ratio = float(ratios[(3 * len(ratios) - 1) // 4]) / self._effort.tolerance
        limit = max(self._effort.shortest, self._coarsest)
        if ratio > 1 and level < limit:
            more = math.ceil(math.log2(ratio) / (step.order + 1)) if ratio < math.inf else 1
            self.level = min(level + min(more, 4), limit)
            self._steady = self._unchecked = 0
            return False
        self.finest = max(self.finest, level)
        if level <= self.level:
            self.level = max(level - (ratio < 0.5 ** (step.order + 1.5)), self._coarsest)
        self._steady = self._steady + 1 if self.level == level and ratio < 0.5 else 0
        self._unchecked = min(self._steady // 2, 7)  # while the level stays, it is checked less and less often
        return True


def hopeless(sets: Array, axes: int, effort: Effort) -> np.ndarray:
    """The parts whose errors have swamped them."""
    if effort.travel is None:
        return np.zeros(sets.shape[2], bool)
    width = (sets[:, HIGH] - sets[:, LOW]) / 2
    explained = np.abs(sets[:, FIRST_AXIS : FIRST_AXIS + axes]).sum(axis=1)
    return np.asarray((width - explained > _LOST * effort.travel[:, None]).any(axis=0))
