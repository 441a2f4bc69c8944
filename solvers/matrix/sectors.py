"""Bounds on an elementwise function f around a centre c, over a range of z = c + d.

The chord (f(z) - f(c)) / d is the mean of f' from c to z. The curvature (f(z) - f(c) - f'(c) d) / d² is half the mean,
weighted by the distance from c, of such means of f''. Both derivatives are bounded on equal cells on each side of c.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from solvers.differentiate import gradient
from solvers.graph import Array, apply, is_step, variable, walk
from solvers.native.rounding import ULP, UP
from solvers.taylor.enclosure import Encloser, intervals

_CELLS = 64
_ROOM = 1e-3  # of a bound's width. It covers the rounding here, and lets the second checker confirm the bound.
_STEEPEST = 16  # a sector that is this much wider than the range of values is dropped
_MOST_BENT = 3  # and so is a curvature that gives this much more than the sector


@dataclass(frozen=True, eq=False)
class Sector:
    """Each is a low and a high row. Those that are not finite say nothing."""

    values: Array
    chords: Array
    curvatures: Array
    value_at_centre: Array
    slope_at_centre: Array

    def table(self) -> Array:
        return np.vstack([self.values, self.chords, self.curvatures]).T


@cache
def _derivatives(name: str) -> tuple[Encloser, bool]:
    """Encloses f, f' and f'', and says whether f' is continuous, so that f'' means something."""
    z = variable(1)
    slope = gradient(value := apply(name, z), z)
    return intervals([value, slope, gradient(slope, z)], z), not any(map(is_step, walk([value, slope])))


def _enclosed(name: str, low: Array, high: Array) -> Array:
    """[f, f' or f'', low or high, *the shape of low]."""
    bounds = _derivatives(name)[0](low.reshape(-1, 1), high.reshape(-1, 1))
    return np.array(bounds).reshape(3, 2, *low.shape)


def values_on(name: str, low: Array, high: Array) -> Array:
    """A low and a high row, which hold NaN unless f is defined on all of the range."""
    return np.asarray(_enclosed(name, low, high)[0])


def sector(name: str, centre: Array, low: Array, high: Array) -> Sector:
    """For low ≤ centre ≤ high."""
    reach = np.array([low - centre, high - centre]) * UP
    edges = centre[:, None] + reach[..., None] * (np.arange(_CELLS + 1) / _CELLS)  # [side, element, edge]
    blur = np.where(reach == 0, 0.0, np.abs(centre) + np.abs(reach))[..., None] * (4 * ULP)
    near, far = edges[..., :-1], edges[..., 1:]
    values, slopes, bends = _enclosed(name, np.minimum(near, far) - blur, np.maximum(near, far) + blur)
    values, radius = _hull(values), np.abs(reach).max(axis=0)
    chords = _hull(_running_means(slopes, np.ones(_CELLS)))
    if name == "step":  # it changes by at most 1, and only once |d| ≥ |c|
        chords[1] = np.where((low > 0) | (high < 0), chords[1], (1 + _ROOM) / np.abs(centre))
    width = chords[1] - chords[0]
    usable = width * radius <= _STEEPEST * (values[1] - values[0])
    curvatures = _hull(_running_means(_running_means(bends, np.ones(_CELLS)), 2.0 * np.arange(_CELLS) + 1)) / 2
    curved = usable & _derivatives(name)[1] & (np.abs(curvatures) * radius <= _MOST_BENT * width)
    unlimited = np.array([[-np.inf], [np.inf]])
    at_centre = _enclosed(name, centre, centre)
    return Sector(values, np.where(usable, chords, unlimited), np.where(curved, curvatures, unlimited), *at_centre[:2])


def _running_means(cells: Array, weights: Array) -> Array:
    """For each cell, bounds on the mean from the centre to any point in it. That lies between the means at its ends."""
    ends = np.cumsum(cells * weights, axis=-1) / np.cumsum(weights)
    ends += np.array([-1.0, 1.0])[:, None, None, None] * np.abs(cells).max(axis=-1, keepdims=True) * (2 * _CELLS * ULP)
    starts = np.concatenate([ends[..., :1], ends[..., :-1]], axis=-1)
    return np.array([np.minimum(starts[0], ends[0]), np.maximum(starts[1], ends[1])])


def _hull(cells: Array) -> Array:
    low, high = cells[0].min(axis=(0, 2)), cells[1].max(axis=(0, 2))
    room = (high - low) * _ROOM + np.maximum(-low, high) * 1e-12 + 1e-100
    return np.array([low - room, high + room])
