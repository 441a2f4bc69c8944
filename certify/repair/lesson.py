"""One round's training points, and the terms of the loss on them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from certify.coverage import covered_share
from certify.repair.goal import Goal, Pool, Tactics
from certify.repair.loss import Action, Falling, Height, Roomy, Slope, Snapshot, Term
from certify.repair.region import cast_rays
from certify.repair.survey import Survey
from solvers.evaluate import evaluate
from solvers.graph import Array

Terms = Iterator[tuple[str, Term]]
_BEYOND = 1.15  # the conditions are trained this many spokes out, since the region moves
_SPARE = 1.05  # the volume that is aimed at, over the least that is accepted
_OUTSIDE = 0.5  # the weight of a point outside the region, where only the cost is at stake
_HOLD = 0.3  # the weight that keeps V near its present values


def outline_level(goal: Goal) -> float:
    """The highest level of the outline that stays inside the domain."""
    domain, states = goal.system.domain, len(goal.centre)
    axes = np.eye(states)
    pairs = evaluate(goal.outline, goal.centre + (axes[:, None] + axes).reshape(-1, states)).reshape(states, states)
    form = (pairs - (pairs.diagonal()[:, None] + pairs.diagonal()) / 4) / 2
    room = np.minimum(domain.high - goal.centre, goal.centre - domain.low)
    return float((room**2 / np.linalg.inv(form).diagonal()).min())


class Lesson:
    def __init__(self, goal: Goal, tactics: Tactics, seen: Survey, at: Snapshot, count: int, seed: int) -> None:
        self._goal, self._tactics, self._seen, self._plant = goal, tactics, seen, at.plant
        random, domain = np.random.default_rng(seed), goal.system.domain
        self._bottom = float(at.values(goal.centre[None])[0])
        self.outlined = seen.ceiling is None or not seen.ceiling > self._bottom
        if seen.ceiling is None or self.outlined:
            self.rays = cast_rays(goal.outline, outline_level(goal), goal.centre, domain, count, seed)
            self._inner = min(0.7, goal.eps / float(np.linalg.norm(self.rays.spokes, axis=1).max()))
        else:
            self.rays = cast_rays(at.models.value, seen.ceiling, goal.centre, domain, count, seed)
            self._height = seen.ceiling - self._bottom
            self._inner = float(np.sqrt(np.clip((seen.levels.c1 - self._bottom) / self._height, 1e-6, 0.5)))
        # Half are spread evenly over the scales between the two levels, and half crowd towards the outer one.
        by_scale = _BEYOND * (0.5 * self._inner / _BEYOND) ** random.random(count)
        self.near = self.rays.at(np.where(np.arange(count) % 2, by_scale, _BEYOND * random.random(count) ** 0.4))
        far = [random.uniform(domain.low, domain.high, (0 if goal.frozen else count // 2, len(goal.centre)))]
        if goal.visited is not None and len(goal.visited):
            far.append(random.choice(goal.visited, count // 6))
        self.points = np.vstack([self.near, *far])
        self._weight = np.where(np.arange(len(self.points)) < count, 1.0, _OUTSIDE) / np.sqrt(count)
        self._rest_input = at.plant.control(*at.state(goal.centre[None])) if goal.frozen else goal.system.input_at_rest
        share = None if self.outlined or not tactics.volume else covered_share(seen.loop, self._bottom + self._height)
        self._shell = min(_BEYOND, (_SPARE * tactics.volume / share) ** (1 / len(goal.centre))) if share else None

    def cost(self, points: Array, inputs: Array) -> Array:
        return self._plant.cost(points - self._goal.centre, inputs - self._rest_input)

    def _scale(self, cost: Array) -> Array:
        """What a residual is weighed against: the cost, which is the room that `decrease` has, but never nothing."""
        return np.asarray(cost + 0.1 * self._inner**2 * np.nanmedian(cost[: len(self.near)]) + 1e-300)

    def evaluation(self, at: Snapshot, inputs: Array) -> Terms:
        """PINN-PI: ∇V · F + cost = 0 under these inputs, which a separate controller learns to give."""
        cost, flow = self.cost(self.points, inputs), self._plant.flow(self.points, inputs)
        scale = self._scale(cost)
        misfit = np.abs((at.slopes(self.points) * flow).sum(axis=1) + cost) / scale
        # Outside the basin of attraction the equation has no solution, so points that fit far worse count for less.
        weight = self._weight / np.hypot(1, misfit / max(0.3, 3 * np.nanmedian(misfit))) / scale
        usable = np.isfinite(weight)
        yield "residual", Slope(self.points[usable], (flow * weight[:, None])[usable], (cost * weight)[usable])
        yield from self._pins(at)
        if not self._goal.frozen and at.models.controller is not None:
            yield from self._actions(at, (inputs - self._plant.offset) / self._plant.scale, scale)

    def holding(self, at: Snapshot, original: Array) -> Terms:
        """V stays near its present values, and a separate controller near the outputs that it came with."""
        values = at.values(self.near)
        weight = _HOLD * self._weight[: len(values)] / (np.abs(values - self._bottom) + self._inner**2 * self._height)
        yield "drift", Height(self.near, values, weight)
        if not self._goal.frozen:
            cost = self.cost(self.points, self._plant.control(*at.state(self.points)))
            yield from self._actions(at, original, self._scale(cost))

    def _actions(self, at: Snapshot, outputs: Array, scale: Array) -> Terms:
        weight = self._tactics.grip * self._weight / np.sqrt(scale)
        at_rest = (self._goal.system.input_at_rest - self._plant.offset) / self._plant.scale
        points, outputs = np.vstack([self.points, self._goal.centre]), np.vstack([outputs, at_rest])
        weight = np.append(weight, np.nanmin(scale) ** -0.5)
        usable = np.isfinite(weight)
        for mix in np.linalg.cholesky(self._plant.r).T * self._plant.scale:
            yield "action", Action(points[usable], outputs[usable], np.outer(weight[usable], mix))

    def _pins(self, at: Snapshot) -> Terms:
        """V has its lowest value, and no slope, at the centre."""
        centre = self._goal.centre[None]
        height = outline_level(self._goal) if self.outlined else self._height
        yield "residual", Height(centre, self._tactics.bottom, np.array([0.3 / height]))
        yield "residual", Slope(centre.repeat(centre.size, axis=0), self.rays.shape.T / (self._inner * height), 0.0)

    def conditions(self, at: Snapshot, pool: Pool) -> Terms:
        """The four conditions with a margin, on this round's points and on every counterexample so far."""
        if self.outlined:
            return
        goal, tactics, request, states = self._goal, self._tactics, self._goal.request, len(self._goal.centre)
        bottom, height, gap = tactics.bottom, self._height, self._inner**2 * self._height
        weight = tactics.pressure / np.sqrt(len(self.near))
        yield "decrease", self._falling(at, np.vstack([self.near, pool.of("decrease", states)]), weight)

        # A given level must hold with room to spare. A chosen one follows V, and is only kept from collapsing.
        slack = 0.6 if tactics.evaluates else 0.9
        edge = self._with_known("boundary", self.rays.at(np.inf), pool)
        outer = 1.02 * (request.c2 - bottom) if isinstance(request.c2, float) else slack * height
        if request.c1 is not None:
            outer = max(outer, 1.5 * (request.c1 - bottom))
        yield "boundary", Height(edge, bottom + outer, np.full(len(edge), -weight / height), hinge=True)

        rest = goal.system.state_at_rest
        spokes = self.rays.spokes / np.linalg.norm(self.rays.spokes, axis=1, keepdims=True)
        ring = np.clip(rest + goal.eps * spokes, goal.system.domain.low, goal.system.domain.high)
        away = np.vstack([ring, self.points])
        inside = ((goal.system.domain.low <= away) & (away <= goal.system.domain.high)).all(axis=1)
        away = self._with_known("inner", away[inside & (np.linalg.norm(away - rest, axis=1) >= 0.999 * goal.eps)], pool)
        lift = float(at.values(rest[None])[0]) - self._bottom
        inner = max(slack * gap, 1.1 * lift) if request.c1 is None else 1.05 * (request.c1 - bottom)
        yield "inner", Height(away, bottom + inner, np.full(len(away), -weight / max(inner, gap)), hinge=True)
        yield "nonempty", Height(rest[None], bottom + 0.8 * inner, np.array([tactics.pressure / gap / 3]), hinge=True)

        if self._shell is not None:
            shell = self.rays.at(self._shell)
            if isinstance(request.c2, float):
                yield "volume", Height(shell, request.c2, np.full(len(shell), weight / height / 3), hinge=True)
            else:
                yield "volume", Roomy(edge, shell, self.rays.volumes, weight / height)

    def _with_known(self, name: str, points: Array, pool: Pool) -> Array:
        lowest = [self._seen.lowest[name]] * 4 if name in self._seen.lowest else []
        return np.vstack([points, pool.of(name, points.shape[1]), *lowest])

    def _falling(self, at: Snapshot, points: Array, weight: float) -> Falling:
        state = at.state(points)
        heights = (at.values(points) - self._bottom) / self._height
        rates = at.plant.rate(*state)
        pace = np.nanmedian(np.abs(rates / heights)[: len(self.near)]) * heights
        if self._tactics.evaluates:
            pace = self.cost(points, at.plant.control(*state)) + 1e-3 * pace
        else:
            pace = 0.2 * pace  # the slowest mode is well below the median
        band = (heights > 0.5 * self._inner**2) & (heights < _BEYOND**2) & (pace > 0) & np.isfinite(rates)
        least = 1.2 * (self._goal.request.mu or 0.0) * (heights > 0.9 * self._inner**2)
        margin = np.maximum(self._tactics.margin * pace, least)
        return Falling(points[band], margin[band], weight / np.maximum(pace, margin)[band])


def resembles_cost_to_go(goal: Goal, tactics: Tactics, seen: Survey, at: Snapshot) -> bool:
    """Whether PINN-PI would go on from V, as opposed to replacing it. A V without a region has nothing to lose."""
    lesson = Lesson(goal, replace(tactics, volume=0.0), seen, at, 128, goal.seed)
    if lesson.outlined:
        return True
    points, slopes, outputs = at.state(lesson.near)
    inputs = at.plant.control(points, slopes, outputs)
    misfits = []
    for policy in [inputs] if goal.frozen else [inputs, at.plant.improved(points, slopes, inputs)]:
        cost = lesson.cost(points, policy) + 1e-300
        misfits.append(np.median(np.abs((slopes * at.plant.flow(points, policy)).sum(axis=1) / cost + 1)))
    return bool(min(misfits) < 0.4)
