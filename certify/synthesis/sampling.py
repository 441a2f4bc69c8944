"""Where training looks. Points are the columns of an array, in the cube that `change` describes."""

from collections.abc import Callable

import numpy as np

from certify.synthesis.change import random_extras
from certify.synthesis.task import Task
from solvers.graph import Array

Function = Callable[[Array], Array]
_PARTICLES = 8192
_BEYOND = 1.6  # over the number of states, is the height up to which the particles spread beyond the region


class Sampler:
    """Keeps particles spread evenly over the region and a little beyond, however small a part of the domain that is."""

    def __init__(self, task: Task, random: np.random.Generator) -> None:
        self._task, self._random, self._size = task, random, len(task.scale)
        self._centre = self.position(task.centre[None])
        self.particles, self._stride = self._uniform(_PARTICLES), 0.5
        self.inside = 1.0  # the share of the particles that lie in the region itself

    def position(self, states: Array) -> Array:
        """The points' first rows, for states that are the rows of an array."""
        return np.clip((states - self._task.system.domain.low) / self._task.scale - 1, -1, 1).T

    def states(self, points: Array) -> Array:
        domain = self._task.system.domain
        return np.clip(domain.low + (points[: self._size].T + 1) * self._task.scale, domain.low, domain.high)

    def complete(self, positions: Array) -> Array:
        return np.vstack([positions, random_extras(self._task, positions.shape[1], self._random)])

    @property
    def spread(self) -> Array:
        """The particles' covariance."""
        return np.atleast_2d(np.cov(self.particles[:, :1024]))

    def move(self, height: Function) -> None:
        """A Metropolis step. It proposes the difference of two other particles, which suits a thin region too."""
        random, particles, limit = self._random, self.particles, min(_BEYOND / self._size, 0.6)
        first, second = (np.roll(particles, shift, axis=1) for shift in random.integers(1, _PARTICLES, 2))
        proposed = particles + (first - second) * (self._stride * 2 * random.random(_PARTICLES))
        proposed[:, :512] = self._uniform(512)
        proposed += 1e-6 * self._uniform(1)
        here, there = height(particles)[0], height(proposed)[0]
        accepted = (there < limit) & (np.abs(proposed).max(axis=0) <= 1)
        self._stride = min(self._stride * np.exp(accepted[512:].mean() - 0.5), 1.0)
        particles, here = np.where(accepted, proposed, particles), np.where(accepted, there, here)
        stranded = ~(here < limit)
        if stranded.mean() > 0.9:
            particles = self._centre + (particles - self._centre) * np.where(stranded, 0.7, 1.0)
        elif stranded.any():
            particles[:, stranded] = particles[:, random.choice(np.flatnonzero(~stranded), stranded.sum())]
        self.particles, self.inside = particles.take(random.permutation(_PARTICLES), axis=1), float((here < 0).mean())

    def even(self, count: int) -> Array:
        """Samples of the volume."""
        return self.particles.take(np.arange(count) + self._random.integers(_PARTICLES), axis=1, mode="wrap")

    def awkward(self, count: int) -> Array:
        """Where even samples are rare: near the centre, on the ball, on faces and edges, and far from the region."""
        random, cuts = self._random, [count * sixteenths // 16 for sixteenths in (2, 3, 8, 14)]
        near, ball, faces, edges, far = np.split(self.even(count), cuts, axis=1)
        near = self._centre + (near - self._centre) * 10 ** random.uniform(-1.7, 0, near.shape[1])
        radii, rest = self._task.radii / self._task.scale, self.position(self._task.system.state_at_rest[None])
        ball = rest + (ball - rest) / (np.linalg.norm((ball - rest) / radii[:, None], axis=0) + 1e-12)
        axes, columns = (np.abs(faces) + 0.5 * random.random(faces.shape)).argmax(axis=0), np.arange(faces.shape[1])
        faces[axes, columns] = np.where(faces[axes, columns] < 0, -1.0, 1.0)
        edges = self._centre + (edges - self._centre) * random.uniform(1, 1.6, edges.shape)
        points = np.clip(np.hstack([near, ball, faces, edges, 1.2 * self._uniform(far.shape[1])]), -1, 1)
        return points.take(random.permutation(count), axis=1)

    def climb(self, slope: Function, points: Array, steps: int) -> tuple[Array, Array]:
        """Ascends the first output of `slope`, whose last rows are its gradient. A point on a face stays on it."""
        size = len(points)
        metric, free = np.eye(size), np.ones(points.shape)
        metric[: self._size, : self._size] = self.spread + 1e-12 * np.eye(self._size)
        free[: self._size] = np.abs(points[: self._size]) < 1
        distance = np.linalg.norm(points[: self._size] - self._centre, axis=0) / np.sqrt(metric[: self._size].trace())
        stride = 0.6 * np.minimum(distance, 1.0) * 0.03 ** (self._random.random(len(distance)) ** 3)
        values, heading = slope(points), np.zeros(points.shape)
        best, record = points, values[:-size]
        # The worst points lie on narrow ridges. Momentum follows those, where steps that must each gain would stall.
        for _ in range(steps):
            gradient = values[-size:] * free
            direction = metric @ gradient * free
            heading = 0.8 * heading + direction * (0.2 / (np.sqrt(np.abs((direction * gradient).sum(axis=0))) + 1e-30))
            points, stride = np.clip(points + heading * stride, -1, 1), stride * 0.1 ** (1 / steps)
            values = slope(points)
            better = values[0] > record[0]
            best, record = np.where(better, points, best), np.where(better, values[:-size], record)
        return best, record

    def _uniform(self, count: int) -> Array:
        return self._random.uniform(-1, 1, (self._size, count))
