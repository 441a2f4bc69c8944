"""Points in and around a level set, found along rays. Uniform samples would miss a thin set in many states."""

from dataclasses import dataclass

import numpy as np

from solvers.claim import Box
from solvers.evaluate import Evaluator
from solvers.graph import Array, Graph

_SHORTEST = 1e-4  # of the way to the domain's boundary
_BISECTIONS = 13
_RESHAPINGS = 6


@dataclass(frozen=True, eq=False)
class Rays:
    """From a centre to where V reaches a level, evenly spread in the coordinates in which that set is round."""

    centre: Array
    spokes: Array  # [count, n], from the centre to the set's surface
    room: Array  # [count], how many spokes' lengths away the domain's boundary is
    volumes: Array  # [count], the share of the set's volume that each ray stands for
    shape: Array  # maps the unit ball to about the set

    def at(self, lengths: Array | float) -> Array:
        """A point on each ray, this many spokes out, or else on the domain's boundary."""
        return self.centre + self.spokes * np.minimum(lengths, self.room)[:, None]


def cast_rays(value: Graph, level: float, centre: Array, domain: Box, count: int, seed: int) -> Rays:
    random, evaluate, states = np.random.default_rng(seed), Evaluator([value.output]), len(centre)
    half = (domain.high - domain.low) / 2
    shape = np.diag(half)
    for size in [32 * states] * _RESHAPINGS + [count]:
        directions = random.standard_normal((size, states))
        directions = (directions / np.linalg.norm(directions, axis=1, keepdims=True)) @ shape.T
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.fmax((domain.high - centre) / directions, (domain.low - centre) / directions).min(axis=1)
        room = np.maximum(room, 1e-12)
        near, far = room * _SHORTEST, room
        for _ in range(_BISECTIONS):
            middle = np.sqrt(near * far)
            inside = evaluate(centre + directions * middle[:, None])[0][:, 0] <= level
            near, far = np.where(inside, middle, near), np.where(inside, far, middle)
        spokes = directions * far[:, None]
        shape = np.linalg.cholesky(spokes.T @ spokes * (states / size) + np.diag(1e-6 * half) ** 2)
    volumes = (far / far.max()) ** states
    return Rays(centre, spokes, room / far, volumes / volumes.sum(), shape)
