"""Proposes how a hold is followed, and a bound on its defect, from samples. The condition `enclosure` proves it."""

import math
import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from certify.loop.hold import Hold, Stride
from certify.loop.plant import Plant
from certify.loop.variables import Block, Variables, scalar_block
from solvers.claim import Box
from solvers.evaluate import Evaluator
from solvers.graph import Apply, Array, Graph, walk
from solvers.linearise import jacobian_at

DEFAULT_TOLERANCE, _TIGHTEST = 3e-3, 1e-6
_SAMPLES = 3000
_BRIEF = 0.25  # of the domain's half-width: the most that a brief stride moves a state
_LONG = 0.05  # of the domain's half-width: a hold that moves a state further is allowed no more error for that
_SLACK = 1.5  # between the largest defect that was seen and the one that is claimed
_PASSES = 8  # in which the bound and its tube must settle
NEAR = 0.05
_MOST_FITTERS, _LOCK = 16, threading.Lock()
_FITTERS: dict[tuple[object, ...], "HoldFitter"] = {}


class HoldFitter:
    """A `tolerance` is the error of a hold, as a share of how far the hold moves a state that is as far from rest.

    The fit is tightest at the distance `near` from rest, as a share of the domain. `matrix` is the plant's Jacobian
    at rest, unless another is given.
    """

    def __init__(self, plant: Plant, clock: float, cover: Box, near: float = NEAR, matrix: Array | None = None) -> None:
        self._plant, self._clock, self._cover, self._near = plant, clock, cover, near
        system, n, random = plant.system, len(plant.states), np.random.default_rng(0)
        self._half = (system.domain.high - system.domain.low) / 2
        rest = np.concatenate([system.state_at_rest, system.input_at_rest])
        start = Block((*system.states, *system.inputs), cover, np.clip(rest, cover.low, cover.high))
        blocks = {"start": start, "constants": plant.constants, "parameters": plant.varying}
        self.variables = variables = Variables(blocks | {"place": scalar_block("place", 0.0, 1.0)})
        x, u, constants = variables["start"][:n], variables["start"][n:], variables.get("constants")
        low, high = variables.ranges.low, variables.ranges.high
        points = low + (high - low) * random.uniform(-0.2, 1.2, (_SAMPLES, len(low))).clip(0, 1)
        # Half are drawn towards rest, and on some axes only, since a defect may be largest along one of them.
        centres = np.clip(np.hstack(Evaluator(plant.rest(constants))(points)), cover.low, cover.high)
        pulls = (near / 10) ** (random.random((_SAMPLES, 1)) * (np.arange(_SAMPLES) % 2)[:, None])
        pulls = pulls * np.where((random.random(centres.shape) < 0.4) & (pulls < 1), 0.0, 1.0)
        points[:, : len(rest)] = centres + (points[:, : len(rest)] - centres) * pulls
        self._points, self._corners = points, random.choice([-1.0, 1.0], (_SAMPLES, n))
        slopes = Evaluator([plant.field(x, u, plant.joined(None, constants))])(points)[0]
        self._speeds = np.abs(np.nan_to_num(slopes, posinf=0.0, neginf=0.0)).max(axis=0) + 1e-9 * self._half / clock
        smooth = Graph(variables.input, plant.field(x, u))
        # A secant of this reach steps over a jump at rest, and is exact for a linear plant.
        reach = 1e-4 * (high - low) + 1e-300
        exact, secant = (jacobian_at(smooth, variables.nominal, steps)[:, :n] for steps in (None, reach))
        self._matrix = np.where(np.isfinite(exact), exact, secant) if matrix is None else matrix
        self._slack, self._holds = _SLACK, dict[float, Hold | None]()
        self._lock = threading.Lock()

    def learn(self, point: Array) -> None:
        """Notes a point at which a bound was not proved, in the layout of `variables`."""
        with self._lock:
            self._points = np.vstack([self._points, np.tile(point, (8, 1))])
            self._corners = np.vstack([self._corners, self._corners[:8]])
            self._slack, self._holds = self._slack * 1.3, {}

    def curve(self) -> Hold:
        """A hold with no bound, which is accurate enough for searches and for training."""
        fitted = self.fit(DEFAULT_TOLERANCE)
        return replace(fitted or max(self._schemes(DEFAULT_TOLERANCE), key=_evaluations), weights=None)

    def fit(self, tolerance: float) -> Hold | None:
        """The cheapest hold within the tolerance, or else the most accurate. None if no bound settles."""
        with self._lock, np.errstate(all="ignore"):
            if tolerance not in self._holds:
                best: tuple[float, Hold | None] = (math.inf, None)
                for scheme in self._schemes(tolerance):
                    excess, hold = self._bounded(scheme, tolerance)
                    best = (excess, hold) if excess < 0.6 * best[0] else best
                    if best[0] < 4:
                        break
                self._holds[tolerance] = best[1]
            return self._holds[tolerance]

    def bound(self, scheme: Hold) -> Hold | None:
        """The strides and curve of another hold, with as tight a bound as this fitter's cover allows."""
        with np.errstate(all="ignore"):
            scale = np.concatenate([self._half, self._speeds])
            return self._bounded(replace(scheme, cover=self._cover, scale=scale, weights=None), _TIGHTEST)[1]

    def _schemes(self, tolerance: float) -> Iterator[Hold]:
        """In the order of their cost."""
        from solvers.flow.exponential import pieces_within  # it loads Arb, which only a clock needs

        n, scale = len(self._half), np.concatenate([self._half, self._speeds])
        # Across a kink a difference has many values, and a polynomial through several of those is very wide.
        nodes = walk([self._plant.system.dynamics.output])
        kinked = any(isinstance(node, Apply) and node.function.name in ("abs", "relu") for node in nodes)
        choices = [(0, 1), (1, 1), (2, 1), (3, 1), (2, 2), (3, 2), (2, 4), (3, 4), (2, 8), (2, 16)]
        if kinked:  # no degree follows a kink, so only shorter strides help
            choices = [(0, 1), (1, 1), (1, 2), (1, 4)]
        for degree, strides in choices:
            span = self._clock / strides
            with suppress(ValueError):  # the linear part overflows in so long a stride
                depths = pieces_within(
                    self._matrix, span, self._half, tolerance * min(1.0, _LONG / self._movement(span))
                )
                depths = depths if len(depths) > 1 or degree < 3 else (1, 1)
                hold = Hold(self._clock, strides, self._matrix, degree, depths, False, self._cover, scale, None)
                moves = hold.response.gain @ self._speeds / self._half
                yield replace(hold, brief=bool(moves.max() < _BRIEF) and not (degree and kinked))
            if n > 24 and degree:  # the exponentials would take longer than the proof
                return

    def _movement(self, span: float) -> float:
        """About how far a state can move in this time, as a share of the domain."""
        return min(float((self._speeds * span / self._half).max()), 1.0)

    def _bounded(self, hold: Hold, tolerance: float) -> tuple[float, Hold | None]:
        """The hold with a bound that seems to hold, and its error as a multiple of the tolerance."""
        from scipy.optimize import nnls  # slow to import

        plant, n, gain = self._plant, len(self._half), hold.response.gain
        variables = Variables(self.variables.blocks | {"error": plant.states})
        stride = Stride(plant, hold, variables["start"][:n], variables["start"][n:], variables.get("constants"))
        place = variables["place"] * float(len(hold.depths))
        survey = Evaluator(stride.survey(place, variables["error"], variables.get("parameters")))
        defects, sizes = survey(np.hstack([self._points, 0 * self._corners]))
        usable = np.isfinite(defects).all(axis=1) & np.isfinite(sizes).all(axis=1)
        if usable.mean() < 0.5:
            return math.inf, None
        points, corners, sizes = self._points[usable], self._corners[usable], sizes[usable]
        # A looser bound is proved faster, so each equation is given at least what the tolerance affords.
        movement = min(float((gain @ self._speeds / self._half).max()), _LONG / hold.strides)
        affordable = tolerance * movement / (gain / self._half[:, None]).max(axis=0) / math.sqrt(n)
        shape = np.array([self._near**2, *[1 / n] * (2 * n), 0.0])
        least, distances = np.outer(affordable**2, shape), sizes @ shape
        weights = least
        for _ in range(_PASSES):
            bounds = np.sqrt(sizes @ weights.T)
            defects = survey(np.hstack([points, corners * 1.2 * (bounds @ gain.T)]))[0]
            needed = np.square(self._slack * np.nan_to_num(defects, nan=0.0, posinf=1e100, neginf=1e100))
            if (needed <= 1.1 * bounds**2).all():
                fitted = replace(hold, weights=weights)
                smooth = [axis for axis in range(n) if axis not in plant.rough]
                excess = (bounds / np.sqrt(sizes @ least.T))[distances < 0.5][:, smooth].max(initial=1.0)
                return float(excess), fitted
            shapes = np.array([nnls(sizes / distances[:, None], one / distances, maxiter=9999)[0] for one in needed.T])
            shapes += 0.02 * np.outer((needed / distances[:, None]).mean(axis=0), shape) + 1e-300
            short = ((needed - sizes @ least.T) / (sizes @ shapes.T)).max(axis=0).clip(0)
            weights = np.maximum(weights, least + shapes * short[:, None] * 1.1)
            if not np.isfinite(weights).all():
                break
        return math.inf, None


def fitter_for(plant: Plant, clock: float, cover: Box, near: float = NEAR) -> HoldFitter:
    """One fitter serves every V and every controller that a search tries on the same plant."""
    system = plant.system
    key = (system.dynamics, system.uncertain, clock, near, *(one.tobytes() for one in (cover.low, cover.high)))
    with _LOCK:
        if key not in _FITTERS:
            if len(_FITTERS) >= _MOST_FITTERS:
                del _FITTERS[next(iter(_FITTERS))]
            _FITTERS[key] = HoldFitter(plant, clock, cover, near)
        return _FITTERS[key]


def _evaluations(hold: Hold) -> int:
    return hold.strides * (1 + hold.degree * (hold.degree + 1) // 2)
