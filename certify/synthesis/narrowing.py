"""`retrain --gap`: trains a model whose region is proved until its cost is provably near the least."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from certify.simulation.coverage import region_samples
from certify.specification.cost_factors import CostFactors
from certify.specification.gap import Gap
from certify.specification.loop import close_loop
from certify.synthesis.attempts import Attempt, Examiner
from certify.synthesis.layers import Network, kept
from certify.synthesis.networks import own_network
from certify.synthesis.task import Models, Task
from certify.verification.gap import Estimate, prove_gap
from solvers.claim import Budget
from solvers.evaluate import Evaluator
from solvers.graph import Array, Graph, concat
from solvers.search import counterexamples, sample
from solvers.tape import FloatTape

_ROUNDS, _STEPS = 10, 30  # of the optimiser in each round
_MOST_WEIGHTS, _NUDGE = 400, 1e-7  # that a round moves, and the step of the differences in each
_FRESH, _FOUND = 1024, 64  # points in each round: spread over the band, and against each of the two claims
_AIM = 0.3  # of the gap that is asked for. The rest is room for the proof, and for points that were not seen.


def narrow_gap(
    examiner: Examiner, task: Task, first: Attempt, seed: int, budget: Budget, after: Callable[[Attempt], None]
) -> Attempt:
    """The first attempt whose gap is proved too, or else the one with the smallest gap that has a proved region."""
    allowed, random = examiner.options.gap, np.random.default_rng(seed)
    assert isinstance(allowed, float)
    value, controller = own_network(first.models.value, task.usual, random), kept(first.models.controller)
    if first.models.controller is not None and not examiner.keeps_controller:
        controller = own_network(first.models.controller, task.observations, random)
    student = _GapStudent(value, controller)
    condition, factors = Gap(first.result.setting), CostFactors(allowed=allowed)
    attempt, best, least, found = first, first, np.inf, np.zeros((0, condition.claims[0].input.size))
    steps = 0
    for count in range(_ROUNDS + 1):
        gap = np.inf
        if attempt.result.conditions_hold:
            condition = Gap(attempt.result.setting)
            estimate = Estimate(condition, budget)
            gap = estimate.gap
            factors = estimate.factors(_AIM * allowed, allowed) if gap < np.inf else factors
        if attempt and gap < least:
            best, least = attempt, gap
        is_met = attempt and gap < allowed
        is_met = is_met and prove_gap(condition, attempt.result.problem, budget, False).status == "verified"
        aimed = Gap(replace(student.condition(condition, student.weights).setting, cost_factors=factors))
        claims = () if is_met else aimed.claims[:2]
        fresh = np.vstack([found[:0], *(counterexamples(one, _FOUND, seed + count, 2, None, budget) for one in claims)])
        if count and (attempt.proved or not budget.spent):
            missed = None if is_met or not attempt else f"its gap seems to be {gap:.3%}, and is not proved as asked"
            shown = replace(attempt, found={"gap": fresh[:, : len(task.scale)]}, rejected=attempt.rejected or missed)
            examiner.record(shown, None, steps, examiner.rounds[-1].neurons_added)
            after(shown)
        if is_met or count == _ROUNDS or budget.spent or not student.weights.size:
            return attempt if is_met else best
        found = np.vstack([fresh, found])[: _FRESH // 2]
        steps = student.train(aimed, np.vstack([found, _band_points(aimed, random)]), random, budget)
        attempt = examiner.examine(student.models(student.weights), budget.at_most(budget.seconds_left / 2))
    return best


def _band_points(condition: Gap, random: np.random.Generator) -> Array:
    """They reach a little beyond both levels, which may be chosen anew for the trained V."""
    loop, levels = condition.loop, condition.levels
    values = Evaluator([loop.value])
    bottom = values(loop.equilibrium)[0].item()
    states = region_samples(loop, levels.c2 + 0.1 * (levels.c2 - bottom), 8 * _FRESH)
    states = random.permutation(states[values(states)[0][:, 0] > (bottom + levels.c1) / 2])[:_FRESH]
    points = sample(condition.claims[0], len(states), random)  # which has the parameters and the errors too
    points[:, : loop.x.size] = states
    return points


class _GapStudent:
    def __init__(self, value: Network, controller: Network | None) -> None:
        self._value, self._controller = value, controller
        self._layers = [*value.layers, *(controller.layers if controller else ())]
        self.weights = np.concatenate([[], *(layer.start.ravel() for layer in self._layers)])

    def models(self, weights: Array) -> Models:
        parts = np.split(weights, np.cumsum([layer.start.size for layer in self._layers]))
        matrices = [part.reshape(layer.start.shape) for layer, part in zip(self._layers, parts, strict=False)]
        count, controller = len(self._value.layers), self._controller
        return Models(self._value.build(matrices[:count]), controller.build(matrices[count:]) if controller else None)

    def condition(self, like: Gap, weights: Array) -> Gap:
        models = self.models(weights)
        return Gap(replace(like.setting, loop=close_loop(like.system, models.value, models.controller)))

    def train(self, aimed: Gap, points: Array, random: np.random.Generator, budget: Budget) -> int:
        """Levenberg-Marquardt on the shares by which the two claims fail at the points. Returns the steps taken."""
        factors = aimed.setting.cost_factors
        assert factors is not None

        def misses(weights: Array) -> Graph:
            condition = self.condition(aimed, weights)
            (rate, cost), (best, least) = condition.under_controller(), condition.under_best_input(factors.beta)
            shares = concat([rate * factors.gamma / cost + 1.0, -(best / least / factors.beta) - 1.0])
            return Graph(condition.setting.motion.variables.input, shares)

        tape, batch, damping = FloatTape(misses, len(self.weights)), np.ascontiguousarray(points.T), 1e-3
        paces = np.concatenate([np.broadcast_to(layer.pace, layer.start.shape).ravel() for layer in self._layers])
        moves = np.zeros((min(len(paces), _MOST_WEIGHTS), len(paces)))  # each row nudges one weight
        chosen = random.permutation(len(paces))[: len(moves)]
        moves[np.arange(len(moves)), chosen] = paces[chosen]

        def at(weights: Array) -> Array:
            return np.nan_to_num(tape(weights, batch).ravel(), nan=1e6, posinf=1e6, neginf=-1e6)

        for step in range(_STEPS):
            if budget.spent or not ((now := at(self.weights)) > 0).any():
                return step
            near = now > -factors.allowed  # points that hold narrowly must be kept from failing
            slopes = np.array([(at(self.weights + _NUDGE * move) - now)[near] / _NUDGE for move in moves])
            normal, pull = slopes @ slopes.T, slopes @ np.maximum(now[near], 0.0)
            for _ in range(20):
                damped = normal + (damping * normal.diagonal().mean() + 1e-300) * np.eye(len(normal))
                tried = self.weights - np.linalg.solve(damped, pull) @ moves
                if np.linalg.norm(np.maximum(at(tried), 0.0)) < np.linalg.norm(np.maximum(now, 0.0)):
                    self.weights, damping = tried, max(damping / 10, 1e-14)
                    break
                damping *= 4
            else:
                return step
        return _STEPS
