"""Many trajectories of one stiff ODE at once, each with its own step size.

The method is the L-stable Rosenbrock pair of order 2(3) of Shampine and Reichelt. SciPy's solvers would share one step
among all trajectories, so that one which escapes or chatters stalls the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from solvers.graph import Array

_GAMMA = 1 / (2 + np.sqrt(2))
_MAX_STEPS = 20_000
_LINGER = 500  # steps in a row below the floor: such a trajectory chatters across a jump at zero, and stays there
_ESCAPE = 1e3  # times the scale
_FLOOR = 1e-3  # times the scale: smaller states are held to an absolute error


@dataclass(frozen=True, eq=False)
class Ode:
    """y' = field(y), for y [count, n + 1]: n states near zero of size `scale`, then a running total."""

    field: Callable[[Array], Array]
    scale: Array


def integrate(ode: Ode, starts: Array, times: Array, tolerance: float) -> Array:
    """The values [times, count, n + 1] from time zero on. NaN once a trajectory escapes or cannot be followed."""
    y, t, horizon = starts.copy(), np.zeros(len(starts)), times[-1]
    values = np.full((len(times), *y.shape), np.nan)
    values[0] = y
    lingered = np.zeros(len(y), dtype=int)
    with np.errstate(all="ignore"):
        speed = np.abs(ode.field(y)[:, :-1] / ode.scale).max(axis=1)
        h = np.minimum(horizon / 100, 0.01 / speed)
        live = np.flatnonzero(np.isfinite(speed))
        for _ in range(_MAX_STEPS):
            if not live.size:
                break
            step = np.minimum(h[live], horizon - t[live])
            ahead, error = _step(ode, y[live], step[:, None])
            good = error <= tolerance
            size = np.abs(np.where(good[:, None], ahead, y[live])[:, :-1] / ode.scale).max(axis=1)
            lingered[live] = np.where(size < _FLOOR, lingered[live] + 1, 0)
            until = np.where((step < h[live]) | (lingered[live] > _LINGER), horizon, t[live] + step)[good]
            moved, ahead = live[good], ahead[good]

            when, which = np.nonzero((t[moved] < times[:, None]) & (times[:, None] <= until))
            share = (times[when] - t[moved][which]) / (until - t[moved])[which]
            values[when, moved[which]] = y[moved][which] + share[:, None] * (ahead - y[moved])[which]

            y[moved], t[moved] = ahead, until
            h[live] = step * np.clip(0.85 * (tolerance / error) ** (1 / 3), 0.2, 5.0)
            live = live[(size < _ESCAPE) & (t[live] < horizon) & (h[live] > 1e-15 * t[live] + 1e-100)]
    return values


def _step(ode: Ode, y: Array, h: Array) -> tuple[Array, Array]:
    """The next values, and their relative error."""
    size = np.abs(y[:, :-1] / ode.scale).max(axis=1, keepdims=True) + _FLOOR
    slope, jacobian = _with_jacobian(ode, y, 1e-6 * size * ode.scale)
    inverse = np.linalg.inv(np.eye(y.shape[1]) - _GAMMA * h[:, :, None] * jacobian)

    def solve(right: Array) -> Array:
        return (inverse @ right[:, :, None])[:, :, 0]

    first = solve(slope)
    middle = ode.field(y + h / 2 * first)
    second = solve(middle - first) + first
    ahead = y + h * second
    third = solve(ode.field(ahead) - (6 + np.sqrt(2)) * (second - middle) - 2 * (first - slope))
    error = np.abs(h / 6 * (first - 2 * second + third))[:, :-1] / (size * ode.scale)
    return ahead, np.where(np.isfinite(ahead + third).all(axis=1), error.max(axis=1), np.inf)


def _with_jacobian(ode: Ode, y: Array, nudge: Array) -> tuple[Array, Array]:
    count, size = y.shape
    probes = np.repeat(y[:, None], size, axis=1)
    states = np.arange(size - 1)
    probes[:, states, states] += nudge  # the last probe is y itself
    slopes = ode.field(probes.reshape(-1, size)).reshape(count, size, size)
    columns = slopes - slopes[:, -1:]
    columns[:, :-1] /= nudge[:, :, None]
    return slopes[:, -1], np.where(np.isfinite(columns), columns, 0.0).transpose(0, 2, 1)
