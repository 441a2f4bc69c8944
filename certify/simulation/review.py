"""The numbers of a design review, from the linearised loop. They are estimates, and no proof rests on them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from certify.simulation.linearised import LinearLoop
from solvers.graph import Array
from solvers.linearise import exponential

_PER_DECADE, _HALVINGS = 40, 14
_FARTHEST_GAIN = 1e6  # a gain margin beyond this factor, up or down, counts as no limit


@dataclass(frozen=True)
class Review:
    """The loop is broken at one input of the plant at a time, with the others closed, and each margin is the worst.

    An unstable loop has no margins.
    """

    poles: tuple[complex, ...]
    stable: bool
    gain_margins: tuple[float, float] | None = None  # the factors on the command between which the loop is stable
    phase_margin: float | None = None  # in degrees
    delay_margin: float | None = None  # beyond any delay that the loop has already
    noise_gains: tuple[float, ...] | None = None  # by state: the largest gain from an error in it to the command


def review(loop: LinearLoop) -> Review:
    """T is the response of a command to a disturbance of its own input, so the loop transfer is L = -T / (1 + T)."""
    poles = tuple(loop.poles.tolist())
    if not loop.is_stable:
        return Review(poles, False)
    grid, gains, phases, delays = _frequencies(loop), [0.0, math.inf], [math.inf], [math.inf]
    ends = np.array([0.0] if loop.period is None else [0.0, math.pi / loop.period])
    for index, sampled in enumerate(loop.response(loop.disturbance, grid).diagonal(axis1=1, axis2=2).T):

        def transfer(frequencies: Array, index: int = index) -> Array:
            return loop.response(loop.disturbance[:, [index]], frequencies)[:, index, 0]

        # A factor k puts a pole on the boundary where (k - 1) T = 1, and |L| = 1 where the real part of T is -1/2.
        real = transfer(np.append(ends, _crossings(np.imag, transfer, grid, sampled))).real
        gains += (1 + 1 / real[np.abs(real) > 1 / _FARTHEST_GAIN]).tolist()
        crossovers = _crossings(lambda values: values.real + 0.5, transfer, grid, sampled)
        angles = np.angle((at := transfer(crossovers)) / (1 + at))
        phases += np.degrees(np.abs(angles)).tolist()
        delays += (angles % (2 * math.pi) / crossovers).tolist()
    low, high = max(gain for gain in gains if gain < 1), min(gain for gain in gains if gain > 1)
    noise = np.linalg.norm(loop.response(loop.noise, np.append(ends, grid)) + loop.direct, axis=1).max(axis=0)
    margins = (low if low > 1 / _FARTHEST_GAIN else 0.0, high)
    return Review(poles, True, margins, min(phases), min(delays), tuple(noise.tolist()))


def step_response(loop: LinearLoop, horizon: float) -> tuple[Array, Array, Array]:
    """To a unit step that is added to the first input: the times, the loop's state, and the commands."""
    size = len(loop.a)
    whole = np.pad(np.hstack([loop.a, loop.disturbance[:, :1]]), ((0, 1), (0, 0)))
    if loop.period is None:
        span, step = horizon / 400, exponential(whole * horizon / 400)
    else:
        whole[size, size], samples = 1.0, max(1, round(horizon / 400 / loop.period))
        span, step = samples * loop.period, np.linalg.matrix_power(whole, samples)
    states = [np.eye(size + 1)[size]]
    for _ in range(max(round(horizon / span), 8)):
        states.append(step @ states[-1])
    return (
        np.linspace(0, span * (len(states) - 1), len(states)),
        np.array(states)[:, :size],
        np.array(states)[:, :size] @ loop.c.T,
    )


def _frequencies(loop: LinearLoop) -> Array:
    """Evenly on a logarithmic scale, and closely around each resonance."""
    poles = loop.poles
    sizes = np.abs(poles) if len(poles) else np.array([1 / (loop.period or 1.0)])
    highest = 1e3 * sizes.max() if loop.period is None else (1 - 1e-6) * math.pi / loop.period
    lowest = 1e-3 * min(sizes.min(), highest)
    even = np.geomspace(lowest, highest, int(_PER_DECADE * math.log10(highest / lowest)))
    near = (poles.imag + poles.real * np.linspace(-2, 2, 9)[:, None]).ravel()
    return np.unique(np.append(even, near[(lowest < near) & (near < highest)]))


def _crossings(part: Callable[[Array], Array], transfer: Callable[[Array], Array], grid: Array, values: Array) -> Array:
    """The frequencies at which that part of the transfer changes sign."""
    above = part(values) > 0
    (places,) = np.nonzero(above[:-1] != above[1:])
    low, high = grid[places], grid[places + 1]
    for _ in range(_HALVINGS if len(places) else 0):
        middle = (low + high) / 2
        same = (part(transfer(middle)) > 0) == above[places]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return (low + high) / 2
