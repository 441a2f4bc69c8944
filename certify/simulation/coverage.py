"""How much of the domain a level set covers. A sampling estimate, never part of a proof."""

import numpy as np

from certify.simulation.extent import Extent, extent
from certify.specification.loop import LyapunovLoop
from certify.systems.constants import constant_samples
from solvers.blocks.backend import MOST_FOR_BOXES
from solvers.claim import Box
from solvers.evaluate import Evaluator
from solvers.graph import Array, Graph, concat, variable
from solvers.spread import evenly

_SAMPLES = 8192
_ELITE = _SAMPLES // 16
_ROUNDS = 40
_WIDEN = 1.25  # a proposal a little wider than the set keeps the weights even


def covered_share(loop: LyapunovLoop, level: float, box: Box | None = None) -> float | None:
    """The share of the starts in the domain, or in this box of it, that have V ≤ level. It is a mean over constants."""
    ranges, n = loop.closed.starts.ranges, len(loop.system.states)
    if box is None and (found := region_extent(loop, level)) is not None:
        return found.share
    if box is not None:
        ranges = Box(np.append(box.low, ranges.low[n:]), np.append(box.high, ranges.high[n:]))
    return _share(loop.start_value, ranges, level)


def region_extent(loop: LyapunovLoop, level: float) -> Extent | None:
    """Only with many states, where a share of the domain says little."""
    if len(loop.system.states) <= MOST_FOR_BOXES or loop.system.constants:
        return None
    with np.errstate(all="ignore"):
        return extent(loop.start_value, loop.system.domain, level, loop.system.state_at_rest)


def worst_share(loop: LyapunovLoop, level: float) -> tuple[float, Array]:
    """The least share for any of some sampled constants, and those constants."""
    x, samples = variable(len(loop.system.states)), constant_samples(loop.system)
    shares = [_share(Graph(x, loop.start_value(concat([x, one]))), loop.system.domain, level) or 0.0 for one in samples]
    return min(shares), samples[np.argmin(shares)]


def _share(value: Graph, box: Box, level: float) -> float | None:
    """The share of the box's volume where the value is at most the level, or None if sampling does not find the set.

    Uniform samples would miss a small set in many states, so this is the cross-entropy method: each round fits a
    Gaussian to the samples with the lowest V, until enough fall in the set. Importance weights then give its volume.
    """
    random, evaluate = np.random.default_rng(0), Evaluator([value.output])
    low, high = box.low, box.high
    points, weights = evenly(_SAMPLES, len(low)), np.ones(_SAMPLES)  # in the unit cube
    share = None
    for _ in range(_ROUNDS):
        values = evaluate(low + points * (high - low))[0][:, 0]
        values[((points < 0) | (points > 1)).any(axis=1) | np.isnan(values)] = np.inf
        inside, found_before = values <= level, share is not None
        if inside.sum() >= _ELITE:
            share = min(1.0, float(weights[inside].sum()) / _SAMPLES)
            if found_before or share > (0.25 if len(low) > 3 else 0):
                break
        elite = points[inside] if inside.sum() >= _ELITE else points[np.argsort(values)[:_ELITE]]
        try:
            points, weights = _resample(elite, random)
        except np.linalg.LinAlgError:
            break
    return share


def _resample(elite: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """Points from a Gaussian like the elite, and one over its density at each."""
    factor = _WIDEN * np.linalg.cholesky(np.atleast_2d(np.cov(elite.T)))
    normal = random.standard_normal((_SAMPLES, len(factor)))
    log_weights = np.square(normal).sum(axis=1) / 2 + np.log(np.diag(factor) * np.sqrt(2 * np.pi)).sum()
    return elite.mean(axis=0) + normal @ factor.T, np.exp(np.minimum(log_weights, 600.0))


def region_samples(loop: LyapunovLoop, level: float, count: int) -> Array:
    """Seeded states with V ≤ level: half on the region's rim, and the rest at all scales within it."""
    random, evaluate, rest = np.random.default_rng(0), Evaluator([loop.value]), loop.equilibrium
    low, high = loop.domain.low, loop.domain.high

    def rim(offsets: Array) -> Array:
        """Where rays leave the region, to about a hundredth."""
        with np.errstate(all="ignore"):
            rays = offsets * np.abs(np.where(offsets > 0, high - rest, low - rest) / offsets).min(axis=1, keepdims=True)
        inside = np.full((len(rays), 1), -16.0)  # the logarithm of the share of each ray
        for step in (16, *2.0 ** np.arange(3, -7, -1)):
            further = np.minimum(inside + step, 0)
            inside = np.where(evaluate(rest + rays * 2**further)[0] <= level, further, inside)
        return np.asarray(rays * 2**inside)

    offsets = random.standard_normal((max(count // 8, 4 * len(low)), len(low))) * (high - low)
    for size in (len(offsets),) * 3 + (count,):  # each round aims its rays along the shape that the last one found
        found = rim(offsets)
        offsets = random.standard_normal((size, len(found))) @ (
            found * np.linalg.norm(found / (high - low), axis=1)[:, None]
        )
    shares = np.where(np.arange(count) % 2, 1.0, 10 ** (-2 * random.random(count) ** 2))[:, None]
    points = np.clip(rest + rim(offsets) * shares, low, high)
    scattered = random.uniform(low, high, (count // 2, len(low)))
    points = np.vstack([points, scattered])
    return np.vstack([rest, points[evaluate(points)[0][:, 0] <= level]])
