"""The four conditions as terms of the loss: each with a margin, on a round's points and on every counterexample."""

import numpy as np

from certify.simulation.coverage import covered_share
from certify.synthesis.goal import Pool, law_of
from certify.synthesis.lesson import BEYOND, Lesson, Terms
from certify.synthesis.loss import Falling, Height, Roomy, Snapshot
from certify.synthesis.standing import Course
from certify.synthesis.survey import Survey
from solvers.graph import Array

_SPARE = 1.05  # the volume that is aimed at, over the least that is accepted
_SLOWEST = 0.2  # of the median rate at which V falls: about what the slowest mode manages
_EXIT = 3.0  # the weight of leaving the region, against that of falling inside it
_CONTACTS = 24  # points of the domain's boundary that are tried as the region's point of contact


class Demands:
    def __init__(self, lesson: Lesson, seen: Survey, at: Snapshot, pool: Pool) -> None:
        self._lesson, self._seen, self._at, self._pool = lesson, seen, at, pool
        self._goal, self._tactics = lesson.goal, lesson.tactics
        self._weight = lesson.tactics.pressure / np.sqrt(len(lesson.near))
        # A given level must hold with room to spare. A chosen one follows V, and is only kept from collapsing.
        self._slack = 0.6 if lesson.tactics.evaluates else 1.0

    def terms(self) -> Terms:
        edge = self._with_known("boundary", self._lesson.rays.at(np.inf))
        yield "decrease", self._decrease(self._with_known("decrease", self._lesson.dense))
        yield from self._boundary(edge)
        yield from self._inner()
        yield from self._volume(edge)

    def _with_known(self, name: str, points: Array) -> Array:
        lowest = [self._seen.lowest[name]] * 4 if name in self._seen.lowest else []
        return np.vstack([points, self._pool.of(name, points.shape[1]), *lowest])

    def _above(self, points: Array, height: float, unit: float) -> Height:
        return Height(points, self._tactics.bottom + height, np.full(len(points), -self._weight / unit), hinge=True)

    def _decrease(self, points: Array) -> Falling:
        lesson, at, state = self._lesson, self._at, self._at.state(points)
        heights, rates = (at.values(points) - lesson.bottom) / lesson.height, at.plant.rate(*state)
        pace = _SLOWEST * np.nanmedian(np.abs(rates / heights)[: len(lesson.near)]) * heights
        if self._tactics.evaluates:
            pace = self._tactics.gain * lesson.cost(points, at.plant.control(*state)) + 0.01 * pace
        band = (heights > 0.6 * lesson.inner**2) & (heights < 2) & (pace > 0) & np.isfinite(rates)
        least = 1.2 * (self._goal.request.mu or 0.0) * (heights > 0.9 * lesson.inner**2)
        margin = np.maximum(self._tactics.margin * pace, least)
        outside = self._above(points[band], BEYOND * lesson.height, lesson.height / _EXIT)
        return Falling(points[band], margin[band], self._weight / np.maximum(pace, margin)[band], outside)

    def _boundary(self, edge: Array) -> Terms:
        request, bottom, height = self._goal.request, self._tactics.bottom, self._lesson.height
        outer = 1.02 * (request.c2 - bottom) if isinstance(request.c2, float) else self._slack * height
        if request.c1 is not None:
            outer = max(outer, 1.5 * (request.c1 - bottom))
        yield "boundary", self._above(edge, outer, height)
        if self._goal.frozen and not (isinstance(request.c2, float) or self._tactics.evaluates):
            # If V rose all along the boundary, so would c2, and the points that had left the region would be back.
            nearest = edge[np.argsort(self._at.values(edge))[: 16 * _CONTACTS : 16]]
            system = self._goal.system
            drive = Course(system, nearest, self._goal.eps).drive(law_of(system, self._at.models))
            contact = nearest[drive.settled][:1]
            weight = np.full(len(contact), self._tactics.pressure / height)
            yield "boundary", Height(contact, bottom + 1.02 * outer, weight, hinge=True)

    def _inner(self) -> Terms:
        goal, lesson, bottom = self._goal, self._lesson, self._tactics.bottom
        rest, domain, gap = goal.system.state_at_rest, goal.system.domain, lesson.inner**2 * lesson.height
        directions = lesson.rays.spokes / np.linalg.norm(lesson.rays.spokes, axis=1, keepdims=True)
        away = np.clip(np.vstack([rest + goal.eps * directions, lesson.points]), domain.low, domain.high)
        away = self._with_known("inner", away[np.linalg.norm(away - rest, axis=1) >= 0.999 * goal.eps])
        lift = float(self._at.values(rest[None])[0]) - lesson.bottom
        inner = max(self._slack * gap, 1.1 * lift) if goal.request.c1 is None else 1.05 * (goal.request.c1 - bottom)
        yield "inner", self._above(away, inner, max(inner, gap))
        weight = np.array([self._tactics.pressure / max(inner, gap) / 3])
        yield "nonempty", Height(rest[None], bottom + 0.8 * inner, weight, hinge=True)

    def _volume(self, edge: Array) -> Terms:
        lesson, c2, wanted = self._lesson, self._goal.request.c2, _SPARE * self._tactics.volume
        if not wanted or not (share := covered_share(self._seen.loop, lesson.bottom + lesson.height)):
            return
        count, weight = len(lesson.near), self._weight / lesson.height
        shell = lesson.rays.at(min(BEYOND, (wanted / share) ** (1 / len(self._goal.centre))))[:count]
        if isinstance(c2, float):
            yield "volume", Height(shell, c2, np.full(count, weight / 3), hinge=True)
        else:
            shares = lesson.rays.volumes[:count]
            yield "volume", Roomy(edge, shell, shares / shares.sum(), weight)
