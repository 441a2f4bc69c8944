"""From a solver's approximate point to a confirmed counterexample."""

import numpy as np

from solvers.claim import Box, Claim
from solvers.graph import Array
from solvers.search import landscape

_SCALES = 10.0 ** -np.arange(2, 14)  # of the region's width
_SAMPLES = 16  # at each scale
_CONFIRMED = 3


def confirmed_near(claim: Claim, region: Box, point: Array) -> Array | None:
    """A solver's point tends to lie on the very edge of the failing set, so its neighbours are tried too."""
    from solvers.witness import confirm  # loads the bound engine, which a proof does not need

    offsets = np.random.default_rng(0).normal(size=(len(_SCALES), _SAMPLES, len(point))) * _SCALES[:, None, None]
    nearby = point + offsets.reshape(-1, len(point)) * (region.high - region.low)
    points = np.clip(np.vstack([point, nearby]), region.low, region.high)
    with np.errstate(all="ignore"):
        slack = landscape(claim).slack(points).max(axis=1)
    failing = [index for index in np.argsort(slack)[:_CONFIRMED] if slack[index] <= 0]
    return next((points[index] for index in (*failing, 0) if confirm(claim, points[index])), None)
