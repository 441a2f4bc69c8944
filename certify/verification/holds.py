"""Chooses the `Hold` of a loop on a clock. Nothing here is rigorous: the condition `enclosure` proves it."""

import math
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from certify.loop.hold import Hold
from certify.loop.hold_fitting import DEFAULT_TOLERANCE, NEAR, HoldFitter, fitter_for
from certify.loop.variables import Variables
from certify.simulation.coverage import region_samples
from certify.specification.base import Setting
from certify.specification.decrease import StepDecrease
from certify.specification.loop import LyapunovLoop
from certify.specification.motion import held_strides
from certify.verification.outcome import Ruling
from solvers.claim import Box
from solvers.differentiate import gradient
from solvers.evaluate import Evaluator
from solvers.graph import Array, concat
from solvers.search import explore
from solvers.witness import enclose

_SAMPLES = 1024
_TOLERANCES = DEFAULT_TOLERANCE * np.array([1, 0.2, 0.03, 0.002])  # a looser one is proved faster
_TOLERABLE = 0.35  # the share of the margin of `decrease` that the error of a hold may take
_REFITS = 4
_ROOM = 0.15  # of the region's extent, between the region and the faces of a cover that is fitted to it
_PROOFS: WeakKeyDictionary[Hold, dict[object, dict[str, Ruling]]] = WeakKeyDictionary()


class HoldChooser:
    """It tries a cover of the whole domain first, since the proof of that hold then serves every V."""

    def __init__(self, loop: LyapunovLoop) -> None:
        self._loop, self._room, self._refits = loop, _ROOM, 0
        self._loosest, self._whole = 0, True  # the first of the tolerances to try, and whether to try the whole domain
        self._fitter: HoldFitter | None = None
        self._hold: Hold | None = None
        self._tolerance = DEFAULT_TOLERANCE

    def fit(self, setting: Setting) -> Hold | None:
        """None if no bound on the error of a hold settles."""
        closed, radii = self._loop.closed, setting.levels.radii(len(self._loop.system.states))
        near = min(NEAR, 2.0 ** math.floor(math.log2((radii / closed.scale[: len(radii)]).min())))
        with np.errstate(all="ignore"):
            survey, best = HoldSurvey(replace(setting, tube=None)), math.inf
            self._hold = None
            for cover in [closed.cover] * self._whole + [survey.cover(self._room)]:
                fitter = fitter_for(closed.plant, closed.timing.period, cover, near)
                for tolerance in _TOLERANCES[self._loosest :].tolist():
                    harm = math.inf if (hold := fitter.fit(tolerance)) is None else survey.harm(hold)
                    if not harm < 0.7 * best:
                        break
                    best, self._hold, self._fitter, self._tolerance = harm, hold, fitter, tolerance
                    if best < _TOLERABLE:
                        return hold
        return self._hold

    def narrow(self, setting: Setting) -> bool:
        """Notes that the last hold left another claim no room. False if no tighter one is worth a try."""
        if self._hold is None or self._loosest or self._tolerance == _TOLERANCES[-1]:
            return False
        self._loosest = int((self._tolerance <= _TOLERANCES).sum())
        return True

    def widen(self, index: int, point: Array) -> bool:
        """Notes where this claim of `enclosure` was not proved. False once it is no use to try again."""
        assert self._fitter is not None
        self._refits += 1
        if index >= 2 * len(self._loop.system.states):
            self._room *= 2
        else:
            self._fitter.learn(point)
            self._whole &= self._refits < _REFITS // 2
        return self._refits <= _REFITS


def proofs_of(hold: Hold, solvers: object) -> dict[str, Ruling]:
    """Where to remember the proofs about this hold, by those solvers."""
    return _PROOFS.setdefault(hold, {}).setdefault(solvers, {})


class HoldSurvey:
    """The loop at seeded samples from the region, and how much room `decrease` has at each."""

    def __init__(self, setting: Setting) -> None:
        self._loop, self._curve, motion = setting.loop, setting.hold, setting.motion
        loop, ranges = setting.loop, motion.variables.ranges
        states, random = region_samples(loop, setting.levels.c2, _SAMPLES), np.random.default_rng(0)
        points = ranges.low + (ranges.high - ranges.low) * random.uniform(-1, 2, (len(states), len(ranges.low))).clip(
            0, 1
        )
        points[:, : loop.x.size] = states
        # Random samples miss the narrow cone in which V falls most slowly.
        self._points = np.vstack([points, explore(StepDecrease(setting).claims[0], 0, 1, None, range(20))[0][:32]])
        self._variables = motion.variables
        assert motion.successor is not None and motion.next_value is not None
        after, rate, value = Evaluator([motion.successor, motion.rate, motion.next_value])(self._points)
        self._slopes = np.abs(Evaluator([gradient(loop.value, loop.x)])(after)[0][:, : len(loop.system.states)])
        self._rooms = np.maximum(-rate, setting.levels.c1 - value)[:, 0]

    def harm(self, hold: Hold) -> float:
        """The share of the margin of `decrease` that the hold's error takes, where that is nearly the largest."""
        errors = Evaluator([one.error for one in held_strides(self._loop, hold, self._variables)[1]])(self._points)
        shares = ((self._slopes * sum(errors)).sum(axis=1) / self._rooms)[self._rooms > 0]
        return float(np.sort(np.nan_to_num(np.append(shares, [0.0] * 3), nan=np.inf))[-3]) + 1e-12

    def cover(self, room: float) -> Box:
        """Around the region and its commands. Its faces lie on a grid, so that similar regions get the same one."""
        whole, n = self._loop.closed.cover, len(self._loop.system.states)
        acting, taken = held_strides(self._loop, self._curve, self._variables)
        seen = np.vstack(Evaluator([concat([one.start, acting]) for one in taken])(self._points))
        low, high = np.nanmin(seen, axis=0), np.nanmax(seen, axis=0)
        grid = 2.0 ** np.floor(np.log2((high - low) / 8 + 1e-9 * (whole.high - whole.low)))
        low, high = (
            np.floor((low - room * (high - low)) / grid) * grid,
            np.ceil((high + room * (high - low)) / grid) * grid,
        )
        limits = self._loop.system.widest_limits
        return Box(
            np.fmax(low, np.append(whole.low[:n], limits.low)), np.fmin(high, np.append(whole.high[:n], limits.high))
        )


def hold_around(loop: LyapunovLoop, curve: Hold, variables: Variables, point: Array) -> Hold | None:
    """A hold with the same strides and curve, which is tight around the one trajectory from this point."""
    closed, (acting, taken) = loop.closed, held_strides(loop, replace(curve, weights=None), variables)
    bounds = enclose([concat([one.start, acting]) for one in taken], variables.input, point, point)
    low, high = np.vstack([one[0] for one in bounds]).min(axis=0), np.vstack([one[1] for one in bounds]).max(axis=0)
    room = 0.1 * (high - low) + 1e-5 * (closed.cover.high - closed.cover.low)
    if not np.isfinite(room).all():
        return None
    return HoldFitter(closed.plant, curve.clock, Box(low - room, high + room), matrix=curve.matrix).bound(curve)
