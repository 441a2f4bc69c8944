"""Where training looks. Points are the columns of an array, in the cube that `change` describes."""

from collections.abc import Callable

import numpy as np

from certify.loop.closed import ClosedLoop
from certify.synthesis.change import random_extras
from certify.synthesis.task import Task
from certify.systems.constants import equilibria
from solvers.claim import Box
from solvers.evaluate import Evaluator
from solvers.graph import Array

Function = Callable[[Array], Array]
_PARTICLES, _FRESH = 8192, 512
_BEYOND = 1.6  # over the number of states, is the height up to which the particles spread beyond the region


class Particles:
    """Keeps points spread evenly over a region and a little beyond, however small a part of the cube that is."""

    def __init__(self, centre: Array, breadth: int, random: np.random.Generator) -> None:
        self._centre, self._random, self._limit = centre, random, min(_BEYOND / breadth, 0.6)
        self.points, self._stride = self.uniform(_PARTICLES), 0.5
        self.inside = 1.0  # the share of the points that lie in the region itself

    def move(self, height: Function) -> None:
        """A Metropolis step. It proposes the difference of two other particles, which suits a thin region too."""
        random, particles = self._random, self.points
        first, second = (np.roll(particles, shift, axis=1) for shift in random.integers(1, _PARTICLES, 2))
        proposed = particles + (first - second) * (self._stride * 2 * random.random(_PARTICLES))
        proposed[:, :_FRESH] = self.uniform(_FRESH)
        proposed += 1e-6 * self.uniform(1)
        here, there = height(particles)[0], height(proposed)[0]
        accepted = (there < self._limit) & (np.abs(proposed).max(axis=0) <= 1)
        self._stride = min(self._stride * np.exp(accepted[_FRESH:].mean() - 0.5), 1.0)
        particles, here = np.where(accepted, proposed, particles), np.where(accepted, there, here)
        stranded = ~(here < self._limit)
        if stranded.mean() > 0.9:
            particles = self._centre + (particles - self._centre) * np.where(stranded, 0.7, 1.0)
        elif stranded.any():
            particles[:, stranded] = particles[:, random.choice(np.flatnonzero(~stranded), stranded.sum())]
        self.points, self.inside = particles.take(random.permutation(_PARTICLES), axis=1), float((here < 0).mean())

    def draw(self, count: int) -> Array:
        return self.points.take(np.arange(count) + self._random.integers(_PARTICLES), axis=1, mode="wrap")

    def uniform(self, count: int) -> Array:
        return self._random.uniform(-1, 1, (len(self._centre), count))


class Sampler:
    """The conditions are trained on all states of the region, and its volume on the starts that it holds."""

    def __init__(self, task: Task, loop: ClosedLoop, random: np.random.Generator) -> None:
        self._task, self._random, self._size, self._layout = task, random, len(task.scale), loop.state
        self._centre, n = self.position(task.centre[None]), len(task.system.states)
        self.region = Particles(self._centre, task.breadth, random)
        self._start_axes = [*range(n), *range(self._size)[loop.state.slices.get("constants", slice(0))]]
        self._from_start = Evaluator([loop.from_start.output])
        whole = len(self._start_axes) == self._size
        self.starts = self.region if whole else Particles(self._centre[self._start_axes], n, random)

    def position(self, states: Array) -> Array:
        """The points' first rows, for states that are the rows of an array."""
        return np.clip((states - self._task.domain.low) / self._task.scale - 1, -1, 1).T

    def states(self, points: Array) -> Array:
        domain = self._task.domain
        return np.clip(domain.low + (points[: self._size].T + 1) * self._task.scale, domain.low, domain.high)

    def complete(self, positions: Array) -> Array:
        return np.vstack([positions, random_extras(self._task, positions.shape[1], self._random)])

    def offsets(self, positions: Array) -> Array:
        """Of the plant's state from x*, in units of the ball's half-axes. They are rows."""
        states, task = self.states(positions), self._task
        rests = equilibria(task.system, self._layout.part("constants", states))
        return np.asarray((self._layout.part("state", states) - rests) / task.radii)

    def move(self, height: Function) -> None:
        self.region.move(height)
        if self.starts is not self.region:
            self.starts.move(lambda places: height(self._started(places)))

    def even(self, count: int) -> Array:
        return self.region.draw(count)

    def even_starts(self, count: int) -> Array:
        """Samples of the volume."""
        return self._started(self.starts.draw(count))

    def required(self, count: int) -> Array:
        """Starts that the region must hold: those of [start], mostly on its faces, and those at the equilibria."""
        task, n = self._task, len(self._task.system.states)
        box = task.system.starts or Box(task.centre[:n], task.centre[:n])
        places = np.clip(3 * self.starts.uniform(count), -1, 1)
        states = box.low + (places[:n].T + 1) / 2 * (box.high - box.low)
        constants = self._layout.part("constants", self.states(self._started(places)))
        resting = slice(count // 4 if task.system.starts else None)
        states[resting] = equilibria(task.system, constants[resting])
        return self.position(self._from_start(np.hstack([states, constants]))[0])

    def awkward(self, count: int) -> Array:
        """Where even samples are rare: near the centre, on the ball, on faces and edges, and far from the region."""
        random, cuts = self._random, [count * sixteenths // 16 for sixteenths in (2, 3, 8, 14)]
        near, ball, faces, edges, far = np.split(self.even(count), cuts, axis=1)
        nearest = min(-1.7, np.log10((self._task.radii / self._task.scale[: len(self._task.radii)]).min() / 5))
        near = self._stretched(near, np.power(10, random.uniform(nearest, 0, near.shape[1])))
        ball = self._stretched(ball, 1 / (np.linalg.norm(self.offsets(ball), axis=1) + 1e-12), stated=True)
        faced = len(self._task.form) - len(self._task.system.waiting_names)
        axes = (np.abs(faces) + 0.5 * random.random(faces.shape))[:faced].argmax(axis=0)
        columns = np.arange(faces.shape[1])
        faces[axes, columns] = np.where(faces[axes, columns] < 0, -1.0, 1.0)
        edges = self._centre + (edges - self._centre) * random.uniform(1, 1.6, edges.shape)
        points = np.hstack([near, ball, faces, edges, 1.2 * self.region.uniform(far.shape[1])])
        # The worst waiting commands and constants are mostly at their ends.
        points[faced:, cuts[1] :] *= 1.5
        return np.clip(points, -1, 1).take(random.permutation(count), axis=1)

    def climb(self, slope: Function, points: Array, steps: int) -> tuple[Array, Array]:
        """Ascends the first output of `slope`, whose last rows are its gradient. A point on a face stays on it."""
        size = len(points)
        metric, free = np.eye(size), np.ones(points.shape)
        metric[: self._size, : self._size] = np.cov(self.region.points[:, :1024]) + 1e-12 * np.eye(self._size)
        free[: self._size] = np.abs(points[: self._size]) < 1
        distance = np.linalg.norm(points[: self._size] - self._centres(points), axis=0) / np.sqrt(
            metric[: self._size].trace()
        )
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

    def _started(self, places: Array) -> Array:
        """The positions of starts, from the rows for the plant's states and the constants."""
        if self.starts is self.region:
            return places
        low, scale = self._task.domain.low[self._start_axes], self._task.scale[self._start_axes]
        return self.position(self._from_start(low + (places.T + 1) * scale)[0])

    def _centres(self, points: Array) -> Array:
        return (
            self.position(self._task.chart.centres(self.states(points)))
            if self._task.system.constants
            else self._centre
        )

    def _stretched(self, positions: Array, factors: Array, stated: bool = False) -> Array:
        """Moved by these factors from the centre, or from x* if `stated`.

        The region is cut off at the ends of the waiting commands, so smaller level sets reach further along those.
        """
        centres, n = self._centres(positions) + 0 * positions, len(self._task.radii)
        if stated:
            centres[:n] = positions[:n] - (self.offsets(positions) * self._task.radii / self._task.scale[:n]).T
        factors = np.tile(factors, (self._size, 1))
        if (waiting := self._layout.slices.get("waiting")) is not None:
            factors[waiting] **= self._random.random(positions.shape[1])
        return np.asarray(centres + (positions - centres) * factors)
