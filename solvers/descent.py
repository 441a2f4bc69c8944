"""Lowers the slack of a claim's first alternative while keeping the others false, from many starts at once."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from solvers.claim import Claim
from solvers.differentiate import gradient
from solvers.evaluate import Evaluator
from solvers.graph import Array


class Landscape:
    """Each alternative's slack, which is positive where it holds."""

    def __init__(self, claim: Claim) -> None:
        self.sides = np.array([box.low for box in claim.regions]), np.array([box.high for box in claim.regions])
        width = self.sides[1].max(axis=0) - self.sides[0].min(axis=0)
        self.scale = np.where(width > 0, width, 1.0)
        self._input, self._terms = claim.input, [one.term for one in claim.alternatives]
        self._signs = np.array([one.sign for one in claim.alternatives])
        self._bounds = np.array([one.bound for one in claim.alternatives])
        self._values = Evaluator(self._terms)

    @cached_property
    def _with_gradients(self) -> Evaluator:
        gradients = {term: gradient(term, self._input) for term in set(self._terms)}
        return Evaluator(self._terms + [gradients[term] for term in self._terms])

    def slack(self, points: Array) -> Array:
        """[points, alternatives]."""
        return (np.hstack(self._values(points)) - self._bounds) * self._signs

    def slopes(self, points: Array) -> tuple[Array, Array]:
        """The slack, and its gradients [points, alternatives, n]."""
        values, count = self._with_gradients(points), len(self._terms)
        slack = (np.hstack(values[:count]) - self._bounds) * self._signs
        return slack, np.stack(values[count:], axis=1) * self._signs[:, None]

    def inside(self, points: Array) -> tuple[Array, Array, Array]:
        """The nearest point of the regions to each, and that region's corners."""
        clipped = np.clip(np.nan_to_num(points)[:, None], *self.sides)
        nearest = np.nan_to_num(np.abs(clipped - points[:, None]) / self.scale).sum(axis=2).argmin(axis=1)
        return clipped[np.arange(len(points)), nearest], self.sides[0][nearest], self.sides[1][nearest]


def descend(land: Landscape, starts: Array, steps: Iterable[int]) -> Array:
    """The best point reached from each start, by BFGS steps that follow the nearest constraint."""
    with np.errstate(all="ignore"):
        walk = _Walk(land, starts)
        for _ in steps if (walk.low < walk.high).any() else ():
            if not walk.step():
                break
        return walk.best


def _dot(left: Array, right: Array) -> Array:
    return np.asarray((left * right).sum(axis=-1))


def _times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[:, :, None])[:, :, 0])


class _Walk:
    def __init__(self, land: Landscape, starts: Array) -> None:
        self.land, self.rows = land, np.arange(len(starts))
        self.x, self.low, self.high = land.inside(starts)
        self.slack, self.slopes = land.slopes(self.x)
        self.best, self.record = self.x.copy(), np.full(len(starts), np.inf)
        self._remember(self.x, self.slack)
        steepness = np.linalg.norm(self.slopes[:, 0] * land.scale, axis=1) + 1e-300
        self.inverse = np.diag(land.scale**2) * (0.03 / steepness)[:, None, None]
        self.length = np.ones(len(starts))

    def _remember(self, x: Array, slack: Array) -> None:
        better = (slack[:, 1:] < 0).all(axis=1) & (slack[:, 0] < self.record)
        self.best[better], self.record[better] = x[better], slack[better, 0]

    def _direction(self) -> tuple[Array, np.ndarray, Array, np.ndarray]:
        """The step, the constraint that it follows, that one's multiplier, and which coordinates may move."""
        pushed = self.slopes[:, 0]
        free = ~(((self.x <= self.low) & (pushed >= 0)) | ((self.x >= self.high) & (pushed <= 0)))
        inverse = self.inverse * free[:, :, None] * free[:, None, :]
        step = -_times(inverse, pushed)
        if self.slack.shape[1] == 1:
            return step, np.zeros(len(step), dtype=int), np.zeros(len(step)), free
        sizes = np.linalg.norm(self.slopes * self.land.scale, axis=2)
        ahead = self.slack + _times(self.slopes, step) + 1e-6 * sizes  # aim a little inside
        nearest = 1 + np.nan_to_num(ahead / sizes, nan=-np.inf)[:, 1:].argmax(axis=1)
        normal = self.slopes[self.rows, nearest]
        along = _times(inverse, normal)
        multiplier = np.nan_to_num(np.maximum(ahead[self.rows, nearest], 0) / _dot(normal, along), posinf=0)
        return step - along * multiplier[:, None], nearest, multiplier, free

    def step(self) -> bool:
        step, nearest, multiplier, free = self._direction()
        step *= np.minimum(self.length, 0.25 / np.abs(step / self.land.scale).max(axis=1))[:, None]
        x = np.clip(self.x + np.nan_to_num(step), self.low, self.high)
        moved = x - self.x
        slack, slopes = self.land.slopes(x)
        self._remember(x, slack)

        def merit(values: Array) -> Array:
            return values[:, 0] + 1.5 * multiplier * values[:, 1:].max(axis=1, initial=0)

        change = slopes - self.slopes
        self._learn(moved, (change[:, 0] + multiplier[:, None] * change[self.rows, nearest]) * free)
        # A step along a curved constraint leaves it slightly; the Lagrangian forgives that, and the next step mends it.
        gain = self.slack - slack
        better = (merit(slack) < merit(self.slack)) | (gain[:, 0] + multiplier * gain[self.rows, nearest] > 0)
        self.x[better], self.slack[better], self.slopes[better] = x[better], slack[better], slopes[better]
        self.length = np.where(better, np.minimum(1, self.length * 3), self.length * 0.3)
        return bool((np.abs(moved) > 1e-7 * self.land.scale).any())

    def _learn(self, moved: Array, change: Array) -> None:
        curvature, mapped = _dot(moved, change), _times(self.inverse, change)
        convex = curvature > 1e-8 * _dot(change, mapped)
        unit = moved / curvature[:, None]
        cross = unit[:, :, None] * mapped[:, None, :]
        weight = (curvature + _dot(change, mapped))[:, None, None]
        updated = self.inverse - cross - cross.transpose(0, 2, 1) + weight * unit[:, :, None] * unit[:, None, :]
        usable = convex & np.isfinite(updated).all(axis=(1, 2))
        self.inverse = np.where(usable[:, None, None], updated, self.inverse * 2)
