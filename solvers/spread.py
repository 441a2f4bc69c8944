"""Points that fill a cube evenly."""

import numpy as np

from solvers.graph import Array


def evenly(count: int, size: int) -> Array:
    """Roberts's low-discrepancy sequence. In few dimensions its error is several times below that of random points."""
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (size + 1))
    return np.asarray((0.5 + np.outer(np.arange(1, count + 1), root ** -np.arange(1.0, size + 1))) % 1)
