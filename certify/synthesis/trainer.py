"""A round of training, from the models' own weights."""

from dataclasses import dataclass

import numpy as np

from certify.synthesis.demands import Demands
from certify.synthesis.goal import Goal, Pool, Tactics
from certify.synthesis.lesson import Lesson, outline_level
from certify.synthesis.loss import Loss, Models, Networks, Snapshot
from certify.synthesis.marquardt import Marquardt
from certify.synthesis.plant import Plant
from certify.synthesis.region import cast_rays
from certify.synthesis.survey import Survey
from solvers.claim import Budget
from solvers.evaluate import evaluate
from solvers.graph import Array, Graph, affine, apply, concat, select

_IMPROVEMENTS = 5  # of the policy in a round, at most
_STEPS = 10  # of the optimiser for each
_MOST_POINTS = 700
LOOSE = 0.05  # a mean squared relative residual above which V is a poor fit
_SETTLED = 0.02  # a policy that moves by less than this share has converged


@dataclass(frozen=True, eq=False)
class Trained:
    models: Models
    losses: dict[str, float]
    steps: int


class Trainer:
    def __init__(self, goal: Goal, original: Models) -> None:
        self._goal, self._original = goal, original
        self._plant = Plant(goal.system, original.controller is not None)

    def snapshot(self, models: Models) -> Snapshot:
        networks = Networks(models, self._plant, self._goal.frozen)
        return Snapshot(networks, networks.weights)

    def can_train(self, models: Models) -> bool:
        return Networks(models, self._plant, frozen=True).weights.size > 0

    def train(self, models: Models, seen: Survey, tactics: Tactics, pool: Pool, seed: int, budget: Budget) -> Trained:
        networks = Networks(models, self._plant, self._goal.frozen)
        weights, optimiser = networks.weights, Marquardt(networks.layers)
        at = Snapshot(networks, weights)
        count = min(max(len(weights), 150 * len(self._goal.centre)), _MOST_POINTS)
        lesson = Lesson(self._goal, tactics, seen, at, count, seed)
        self._rescale(lesson, seen, at)
        # The conditions wait for a round in which V has a region: until then they would only fight the new shape.
        demands = list(Demands(lesson, seen, at, pool).terms()) if tactics.pressure and not lesson.outlined else []
        inputs = self._policy(at, lesson.points, tactics.gain, tactics.fresh)
        if lesson.outlined:
            weights = optimiser.fit(Loss(networks, list(lesson.shaping())), weights, 2 * _STEPS, budget)
            at, tactics.evaluates = Snapshot(networks, weights), True
            inputs = self._policy(self.snapshot(self._original), lesson.points, tactics.gain, fresh=True)
        for _ in range(_IMPROVEMENTS):
            if tactics.evaluates:
                loss = Loss(networks, [*lesson.evaluation(at, inputs), *demands])
            else:
                good = self.snapshot(self._original) if self._goal.guide is None else at
                loss = Loss(networks, [*lesson.holding(at, good.outputs(lesson.points)), *demands])
            weights = optimiser.fit(loss, weights, _STEPS if tactics.evaluates else 2 * _STEPS, budget)
            at, losses = Snapshot(networks, weights), loss.parts(weights)
            if budget.spent or not tactics.evaluates or losses["residual"] > LOOSE or not inputs.size:
                break  # a policy that is improved from a loose fit may not stabilise
            previous, inputs = inputs, self._policy(at, lesson.points, tactics.gain, fresh=False)
            if np.nanmean(np.square(inputs - previous)) <= _SETTLED**2 * np.nanvar(previous, axis=0).sum():
                break
        if not budget.spent:
            tactics.fresh = tactics.reshape = False
        return Trained(at.models, losses, optimiser.steps)

    def _rescale(self, lesson: Lesson, seen: Survey, at: Snapshot) -> None:
        """A multiple of the cost to go is still a Lyapunov function, and so meets a given c2 without distortion."""
        c2, tactics = self._goal.request.c2, lesson.tactics
        if isinstance(c2, float):
            room = lesson.height
            if not lesson.outlined:
                room = (float(at.values(seen.lowest["boundary"][None])[0]) - lesson.bottom) / tactics.gain
            tactics.gain = max(1.0, (c2 - tactics.bottom) / room * (1.03 if c2 - tactics.bottom > room else 1.0))

    def _policy(self, at: Snapshot, points: Array, gain: float, fresh: bool) -> Array:
        """The inputs whose cost to go V is fitted to."""
        goal, state = self._goal, at.state(points)
        if fresh and goal.guide is not None:
            return self._plant.clip(evaluate(goal.guide, points))
        inputs = self._plant.control(*state)
        return inputs if fresh or goal.frozen else self._plant.improved(points, state[1] / gain, inputs)


def widen(goal: Goal, value: Graph, neurons: int, seed: int) -> Graph:
    """The same function, plus a quadratic form and tanh neurons whose output weights are zero."""
    random, states, domain = np.random.default_rng(seed), len(goal.centre), goal.system.domain
    shape = cast_rays(goal.outline, outline_level(goal), goal.centre, domain, 64 * states, seed).shape
    directions = random.standard_normal((neurons, states)) / np.sqrt(states)
    # Half vary over the region, and half over the domain.
    weight = np.vstack([directions[::2] @ np.linalg.inv(shape), directions[1::2] * 2 / (domain.high - domain.low)])
    offset = value.input - goal.centre if goal.centre.any() else value.input
    hidden = apply("tanh", affine(weight, value.input, random.normal(0, 0.7, neurons) - weight @ goal.centre))
    left, right = np.triu_indices(states)
    features = concat([select(offset, left) * select(offset, right), offset])
    return Graph(
        value.input, value.output + affine(np.zeros(neurons), hidden) + affine(np.zeros(features.size), features)
    )
