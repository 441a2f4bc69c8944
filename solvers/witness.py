"""Rigorous evaluation, at points and over boxes."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from solvers.claim import Claim
from solvers.graph import Array, Input, Node
from solvers.taylor.enclosure import Encloser, Runner, intervals
from solvers.taylor.kernels.model import Space
from solvers.taylor.settings import default_settings
from solvers.taylor.shallow import replace_shallow

_enclosures: WeakKeyDictionary[Claim, Encloser] = WeakKeyDictionary()


def confirm(claim: Claim, point: Array) -> bool:
    """Whether the point lies in a region, and every alternative is defined there and false."""
    point = np.asarray(point, dtype=np.float64)
    return any(region.contains(point) for region in claim.regions) and bool(breaks(claim, point[None])[0])


def breaks(claim: Claim, points: Array) -> np.ndarray:
    """At which points every alternative is certainly defined and false."""
    if claim not in _enclosures:
        _enclosures[claim] = intervals(claim.nodes(), claim.input)
    bounds = iter(_enclosures[claim](points, points))
    fails = np.ones(len(points), dtype=bool)
    for one in claim.alternatives:
        low, high = (side[:, 0] for side in next(bounds))
        fails &= high < one.bound if one.sign > 0 else low > one.bound
        for _ in one.needs:
            fails &= np.isfinite(next(bounds)[0]).all(axis=1)
    return fails


def enclose(nodes: Sequence[Node], source: Input, low: Array, high: Array) -> list[tuple[Array, Array]]:
    """Bounds [count, size] on each node over boxes [count, n]; NaN where it may be undefined."""
    low, high = np.atleast_2d(low, high)
    if np.array_equal(low, high):
        return intervals(nodes, source)(low, high)
    return encloser(nodes, source, np.maximum(-low, high).max(axis=0))(low, high)


def encloser(nodes: Sequence[Node], source: Input, reach: Array) -> Encloser:
    """`enclose` by Taylor models, planned once for many calls. Every box must lie within |x| ≤ reach."""
    settings = default_settings(source.size)
    space = Space(source.size, settings.order)
    outputs, ridges = replace_shallow(nodes, source, reach, space, settings.ridge_order)
    return Encloser(outputs, Runner(space, source, ridges))
