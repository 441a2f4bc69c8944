"""One round's training points, and the terms of the loss that fit V and the controller on them."""

from collections.abc import Iterator

import numpy as np

from certify.synthesis.goal import Goal, Tactics
from certify.synthesis.loss import Action, Height, Slope, Snapshot, Term
from certify.synthesis.region import cast_rays
from certify.synthesis.survey import Survey
from solvers.claim import Box
from solvers.evaluate import evaluate
from solvers.graph import Array

Terms = Iterator[tuple[str, Term]]
BEYOND = 1.15  # training reaches this many spokes out, since the region moves
_DENSER = 4  # points for the conditions, to each one for the fit: a condition costs little where it holds
_OUTSIDE = 0.5  # the weight of a point outside the region, where only the cost is at stake
_HOLD = 0.3  # the weight that keeps V near its present values
_STEADY = 0.5  # the weight that keeps the next policy near the last
_FLOOR = 0.2  # of the outline: a cost to go is not expected below this


def outline_level(goal: Goal) -> float:
    """The highest level of the outline that stays inside the domain."""
    domain, states = goal.system.domain, len(goal.centre)
    axes = np.eye(states)
    pairs = evaluate(goal.outline, goal.centre + (axes[:, None] + axes).reshape(-1, states)).reshape(states, states)
    form = (pairs - (pairs.diagonal()[:, None] + pairs.diagonal()) / 4) / 2
    room = np.minimum(domain.high - goal.centre, goal.centre - domain.low)
    return float((room**2 / np.linalg.inv(form).diagonal()).min())


def _by_reach(offsets: Array, domain: Box) -> Array:
    """Chances for the visited states. The far ones are few, and a controller that is wrong there loses the plant."""
    reach = np.linalg.norm(offsets / (domain.high - domain.low), axis=1)
    return np.asarray(reach / reach.sum())


class Lesson:
    """Laid out on V's own region. If that is `outlined`, V has none worth keeping, and the outline stands in."""

    def __init__(self, goal: Goal, tactics: Tactics, seen: Survey, at: Snapshot, count: int, seed: int) -> None:
        self.goal, self.tactics, self._plant = goal, tactics, at.plant
        random, domain, rays = np.random.default_rng(seed), goal.system.domain, _DENSER * count
        self.bottom = float(at.values(goal.centre[None])[0])
        self.outlined = tactics.reshape or seen.ceiling is None or not seen.ceiling > self.bottom
        if seen.ceiling is None or self.outlined:
            self.height = outline_level(goal)
            self.rays = cast_rays(goal.outline, self.height, goal.centre, domain, rays, seed)
            inner = goal.eps / float(np.linalg.norm(self.rays.spokes, axis=1).max())
        else:
            self.height = seen.ceiling - self.bottom
            self.rays = cast_rays(at.models.value, seen.ceiling, goal.centre, domain, rays, seed)
            inner = np.sqrt(max(seen.levels.c1 - self.bottom, 0) / self.height)
        self.inner = float(np.clip(inner, 1e-3, 0.7))  # the size of the inner set, in spokes
        # Half are spread evenly over the scales between the two levels, and half crowd towards the outer one.
        by_scale = BEYOND * (0.5 * self.inner / BEYOND) ** random.random(rays)
        self.dense = self.rays.at(np.where(np.arange(rays) % 2, by_scale, BEYOND * random.random(rays) ** 0.4))
        self.near = self.dense[:count]
        far = [random.uniform(domain.low, domain.high, (0 if goal.frozen else count // 2, len(goal.centre)))]
        if goal.visited is not None and len(goal.visited):
            # Blends of the states that good trajectories visit: the control outside the domain decides the cost too.
            offsets = goal.visited - goal.centre
            one, other = random.choice(offsets, (2, count), p=_by_reach(offsets, domain))
            mix = random.uniform([0.8, -0.5], [1.2, 0.5], (count, 2))
            far.append(goal.centre + one * mix[:, :1] + other * mix[:, 1:])
        self.points = np.vstack([self.near, *far])
        self._weight = np.where(np.arange(len(self.points)) < count, 1.0, _OUTSIDE) / np.sqrt(count)
        self._rest_input = at.plant.control(*at.state(goal.centre[None])) if goal.frozen else goal.system.input_at_rest

    def cost(self, points: Array, inputs: Array) -> Array:
        return self._plant.cost(points - self.goal.centre, inputs - self._rest_input)

    def _scale(self, cost: Array) -> Array:
        """What a residual is weighed against: the cost, which is the room that `decrease` has, but never nothing."""
        return np.asarray(cost + 0.1 * self.inner**2 * np.nanmedian(cost[: len(self.near)]) + 1e-300)

    def _outline(self, share: float, sign: float) -> Height:
        heights = self.tactics.gain * evaluate(self.goal.outline, self.points)[:, 0]
        weight = self._weight / (heights + self.inner**2 * self.height)
        return Height(self.points, self.tactics.bottom + share * heights, sign * weight, hinge=sign < 0)

    def shaping(self) -> Terms:
        """V takes the outline's shape. Policy evaluation alone is ill posed on a domain that trajectories leave."""
        yield "shape", self._outline(1.0, 1.0)
        yield from self._pins()

    def evaluation(self, at: Snapshot, inputs: Array) -> Terms:
        """PINN-PI: ∇V · F + cost = 0 under these inputs, which a separate controller learns to give."""
        cost, flow = self.tactics.gain * self.cost(self.points, inputs), self._plant.flow(self.points, inputs)
        scale = self._scale(cost)
        misfit = np.abs((at.slopes(self.points) * flow).sum(axis=1) + cost) / scale
        # Outside the basin of attraction the equation has no solution, so points that fit far worse count for less.
        usual = max(1.0 if self.goal.wide_basin else 0.3, 3 * np.nanmedian(misfit))
        weight = self._weight / np.hypot(1, misfit / usual) / scale
        usable = np.isfinite(weight)
        yield "residual", Slope(self.points[usable], (flow * weight[:, None])[usable], (cost * weight)[usable])
        yield "shape", self._outline(_FLOOR, -3.0)
        yield from self._pins()
        if not self.goal.frozen:
            yield from self._steadying(inputs, scale)
        if not self.goal.frozen and at.models.controller is not None:
            yield from self._actions((inputs - self._plant.offset) / self._plant.scale, scale)

    def _steadying(self, inputs: Array, scale: Array) -> Terms:
        """The improved policy stays near the evaluated one, which costs nothing once the iteration has converged.

        Where the flow is slow the equation says little about gᵀ∇V, and a loose fit there can tip the next policy over.
        """
        plant, points, system = self._plant, self.points, self.goal.system
        unclipped = ((system.limits.low < inputs) & (inputs < system.limits.high)).all(axis=1) & np.isfinite(scale)
        weight = (_STEADY * self._weight / np.sqrt(scale * self.tactics.gain))[unclipped]
        points, inputs = points[unclipped], inputs[unclipped]
        by_axis = [plant.effort(points, axis + 0 * points, inputs) for axis in np.eye(points.shape[1])]
        for mix in np.linalg.cholesky(plant.r).T:
            offset = -self.tactics.gain * (inputs - system.input_at_rest) @ mix
            yield "policy", Slope(points, (np.stack(by_axis, axis=1) @ mix) * weight[:, None], offset * weight)

    def holding(self, at: Snapshot, outputs: Array) -> Terms:
        """V stays near its present values, and a separate controller near these outputs."""
        values = at.values(self.near)
        weight = _HOLD * self._weight[: len(values)] / (np.abs(values - self.bottom) + self.inner**2 * self.height)
        yield "drift", Height(self.near, values, weight)
        yield from self._pins()
        if not self.goal.frozen and at.models.controller is not None:
            cost = self.cost(self.points, self._plant.control(*at.state(self.points)))
            yield from self._actions(outputs, self._scale(cost))

    def _actions(self, outputs: Array, scale: Array) -> Terms:
        weight = self.tactics.grip * self._weight / np.sqrt(scale)
        at_rest = (self.goal.system.input_at_rest - self._plant.offset) / self._plant.scale
        points, outputs = np.vstack([self.points, self.goal.centre]), np.vstack([outputs, at_rest])
        weight = np.append(weight, np.nanmin(scale) ** -0.5)
        usable = np.isfinite(weight)
        for mix in np.linalg.cholesky(self._plant.r).T * self._plant.scale:
            yield "action", Action(points[usable], outputs[usable], np.outer(weight[usable], mix))

    def _pins(self) -> Terms:
        """V has its lowest value, and no slope, at the centre."""
        centre, gap = self.goal.centre[None], self.inner * self.height
        yield "centre", Height(centre, self.tactics.bottom, np.array([0.1 / gap]))
        yield "centre", Slope(centre.repeat(centre.size, axis=0), self.rays.shape.T / gap, 0.0)

    def resembles_cost_to_go(self, at: Snapshot) -> bool:
        """Whether PINN-PI would go on from V, as opposed to replacing it."""
        points, slopes, outputs = at.state(self.near)
        inputs = at.plant.control(points, slopes, outputs)
        misfits = []
        for policy in [inputs] if self.goal.frozen else [inputs, at.plant.improved(points, slopes, inputs)]:
            cost = self.cost(points, policy) + 1e-300
            misfits.append(np.median(np.abs((slopes * at.plant.flow(points, policy)).sum(axis=1) / cost + 1)))
        return bool(min(misfits) < 0.4)
