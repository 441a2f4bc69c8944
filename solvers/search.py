"""The search for counterexamples: samples, then quasi-Newton descent from the best of them. All in plain floats."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import takewhile
from weakref import WeakKeyDictionary

import numpy as np

from solvers.claim import Budget, Claim
from solvers.descent import Landscape, descend
from solvers.graph import Array

_MANY_VARIABLES = 16
_landscapes: WeakKeyDictionary[Claim, Landscape] = WeakKeyDictionary()


def landscape(claim: Claim) -> Landscape:
    if claim not in _landscapes:
        _landscapes[claim] = Landscape(claim)
    return _landscapes[claim]


def sample(claim: Claim, count: int, random: np.random.Generator) -> Array:
    """Half are uniform. The rest are drawn towards the focus, since a level set can be a tiny part of the volume."""
    regions = random.integers(len(claim.regions), size=count)
    low, high = (side[regions] for side in landscape(claim).sides)
    points = low + (high - low) * random.random(low.shape)
    focus = 0.5 * low + 0.5 * high if claim.focus is None else np.clip(claim.focus, low, high)
    pull = np.where(np.arange(count) % 2, 10 ** (-2.5 * random.random(count) ** 2), 1.0)
    offsets = (points - focus) * pull[:, None]
    if (size := claim.input.size) > _MANY_VARIABLES:  # a level set reaches furthest where few of them are off the focus
        offsets[: count // 2] *= random.random((count // 2, size)) < 2 / size
    return np.asarray(np.clip(focus + offsets, low, high))


def explore(claim: Claim, seed: int, effort: float, starts: Array | None, steps: Iterable[int]) -> tuple[Array, Array]:
    """Points at which only the first alternative can hold, and its slack there; lowest first."""
    land, random = landscape(claim), np.random.default_rng(seed)
    points = sample(claim, int(256 * effort * min(claim.input.size, 4)), random)
    slack = land.slack(points)
    chosen = points[_promising(slack, int(16 * effort))]
    if starts is not None:
        chosen = np.concatenate([land.inside(np.atleast_2d(starts))[0], chosen])
    refined = descend(land, chosen, steps)
    points, slack = np.concatenate([refined, points]), np.concatenate([land.slack(refined), slack])
    usable = np.flatnonzero((slack[:, 1:] < 0).all(axis=1) & np.isfinite(slack[:, 0]))
    order = usable[np.argsort(slack[usable, 0], kind="stable")]
    return points[order], slack[order, 0]


def _steps(count: int, budget: Budget | None) -> Iterator[int]:
    return takewhile(lambda _: budget is None or not budget.spent, range(count))


def _promising(slack: Array, count: int) -> np.ndarray:
    """The lowest slacks, overall and within bands of the other alternatives: it is always low near an equilibrium."""
    excuse = np.nan_to_num(slack[:, 1:], nan=np.inf).max(axis=1, initial=-np.inf)
    main = np.nan_to_num(slack[:, 0], nan=np.inf)
    order = np.lexsort((main, np.maximum(excuse, 0)))
    usable = order[excuse[order] < 0]
    if slack.shape[1] == 1 or len(usable) < 2 * count:
        return order[:count]
    bands = np.array_split(usable[np.argsort(slack[usable, 1])], count - count // 4)
    return np.unique([*order[: count // 4], *(band[main[band].argmin()] for band in bands)])


def weakest_point(
    claim: Claim, seed: int = 0, effort: float = 1, starts: Array | None = None, budget: Budget | None = None
) -> Array | None:
    """Where the first alternative comes closest to failing, or fails worst, among points where no other holds."""
    points, _ = explore(claim, seed, effort, starts, _steps(20 + 6 * claim.input.size, budget))
    return points[0] if len(points) else None


def counterexamples(
    claim: Claim,
    count: int,
    seed: int = 0,
    effort: float = 1,
    starts: Array | None = None,
    budget: Budget | None = None,
) -> Array:
    """Distinct points that seem to break the claim, worst first."""
    points, slack = explore(claim, seed, effort, starts, _steps(6 + 3 * min(claim.input.size, _MANY_VARIABLES), budget))
    points = points[slack <= 0]
    _, first = np.unique(np.round(points / landscape(claim).scale * 1000), axis=0, return_index=True)
    return points[np.sort(first)[:count]]


def find_witness(claim: Claim, budget: Budget) -> Array | None:
    """A confirmed counterexample."""
    lookout = Lookout(claim)
    lookout.search(budget)
    return lookout.witness


class Lookout:
    """Keeps the first confirmed counterexample."""

    def __init__(self, claim: Claim) -> None:
        self.claim = claim
        self.witness: Array | None = None
        self._searches = 0

    def search(self, budget: Budget, effort: float = 1) -> None:
        if self.witness is None and not budget.spent:
            found = counterexamples(self.claim, 64, self._searches, effort, budget=budget)
            self._searches += 1
            self.examine(found)

    def examine(self, points: Array) -> None:
        from solvers.witness import breaks  # it needs the engine, which needs this module

        land = landscape(self.claim)
        points = land.inside(points)[0]
        points = points[(land.slack(points) <= 0).all(axis=1)]
        for point in points[breaks(self.claim, points)] if len(points) else ():
            if self.witness is None and any(region.contains(point) for region in self.claim.regions):
                self.witness = point

    def explain(self, point: Array) -> str:
        from solvers.witness import enclose

        nodes = self.claim.nodes()
        if not all(np.isfinite(low).all() for low, _ in enclose(nodes, self.claim.input, point, point)):
            return "a value is undefined or overflows"
        return "precision ran out: there is a pole or a kink, or the margin is below the rounding error"
