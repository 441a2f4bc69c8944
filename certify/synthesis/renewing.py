"""A new V for a loop that differs from the nominal one, so that `margins` can go on where the first V gives out."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

import adapters
from certify.loop.closed import ClosedLoop
from certify.simulation.coverage import covered_share
from certify.simulation.resting import locate_rest
from certify.specification.loop import LyapunovLoop, close_loop
from certify.specification.problem import Problem
from certify.synthesis.finding import find_value
from certify.synthesis.task import task_for_controller
from certify.systems.linear import decay_rate
from certify.systems.system import System
from certify.verification.ball import ball
from certify.verification.bisection import narrow
from certify.verification.levels import Chooser
from certify.verification.outcome import Verification
from certify.verification.prover import complete, decide
from certify.verification.rulings import Watcher
from solvers.claim import Box, Budget
from solvers.evaluate import evaluate
from solvers.graph import Array, Graph
from solvers.linearise import jacobian_at
from solvers.spread import evenly

_MOST_STATES = 12  # for which the quadratic is tuned
_SHARPNESS = 20.0  # of a smooth maximum
_VOLUME, _STAYING = 0.6, 0.01  # the weights of a large region and of keeping the first shape, against that of decay
_LEAST_DECAY, _ENOUGH_DECAY = 0.03, 0.25  # of the slowest mode's. With less than the first, a proof takes too long.
_INNER_SHARE = 0.5  # of the highest c1 that the ball allows, which leaves that proof much room
_ROOM = 1.03  # of the level that just holds what must be kept


class Renewal:
    """Each new region keeps the ball, and [start]. With no [start], it keeps that `share` of the first one's volume."""

    def __init__(self, nominal: Verification, share: float | None, watch: Watcher | None) -> None:
        self._nominal, self._watch = nominal, watch
        self._volume = 0.0 if share is None else share * (nominal.share or 1.0)
        left_out: dict[str, Any] = dict.fromkeys(("c1", "c2", "mu", "certificate", "value_out", "checkpoint"))
        self._options = replace(nominal.options, eps=nominal.eps, **left_out)

    def __call__(self, system: System, trains: bool, budget: Budget) -> bool:
        """Whether some V proves this loop. It is the quadratic of the linearisation, unless it `trains` one."""
        guide, problem = self._guide(system), self._nominal.problem
        with np.errstate(all="ignore"):
            if trains:
                found = find_value(
                    guide, replace(self._options, c2="max"), budget.at_most(0.7 * budget.seconds_left), None
                )
                value, highest = found.problem.value.graph, found.levels.c2 if found.conditions_hold else -np.inf
            else:
                rest = locate_rest(guide.loop.closed, ball(system, self._options.eps)[0], budget).point
                policy = guide.controller.graph if guide.controller else None
                task = task_for_controller(guide.system, self._options, policy, rest)
                form = _common_form(task.form, guide.loop.closed, task.centre)
                if form is None:
                    return False
                value, highest = replace(task, form=form).quadratic, np.inf
            loop = close_loop(system, value, problem.controller.graph if problem.controller else None)
            level = self._least_level(loop, budget)
        if budget.spent or not level <= _ROOM * highest:
            return False
        renewed = Problem(system, adapters.LoadedModel(value, "a new V"), problem.controller, loop)
        options = replace(self._options, c2=min(level, highest))
        if loop.closed.timing.stepped and not (trains or system.uncertain or system.deploy.noise is not None):
            bottom, inner = evaluate(value, loop.equilibrium).item(), Chooser(loop, options, budget).setting().levels.c1
            options = replace(options, c1=bottom + _INNER_SHARE * (inner - bottom)) if bottom < inner else options
        result = decide(renewed, options, budget, self._watch)
        result = complete(result, budget) if result.conditions_hold and not result else result  # for [start]
        return (
            bool(result) and (result.share or 0.0) >= self._volume and (result.rigorous or not self._nominal.rigorous)
        )

    def _guide(self, system: System) -> Problem:
        """The loop that V is made for. In it, the gain at the middle of a range of gains is the nominal one."""
        problem, gains = self._nominal.problem, system.deploy.gain
        controller, command = problem.controller, problem.loop.command
        if gains is not None and command is not None and (middle := sum(gains) / 2) > 0:
            law = Graph(command.input, (command.output - system.input_at_rest) * middle + system.input_at_rest)
            deploy = replace(system.deploy, gain=(gains[0] / middle, gains[1] / middle))
            system, controller, command = (
                replace(system, policy=replace(system.policy, law=law), deploy=deploy),
                None,
                law,
            )
        closed = ClosedLoop(system, command)
        stand_in = Graph(closed.state.input, closed.state.input[0])
        return Problem(system, adapters.LoadedModel(stand_in, "no V"), controller, LyapunovLoop(closed, stand_in))

    def _least_level(self, loop: LyapunovLoop, budget: Budget) -> float:
        """A small region is the easiest to prove."""
        bottom = evaluate(loop.function, loop.equilibrium).item()
        level = bottom if loop.system.starts is None else _highest_start(loop, loop.system.starts)
        if self._volume:

            def is_short(size: float) -> float | None:
                return size if (covered_share(loop, bottom + np.exp(size)) or 0.0) < self._volume else None

            top = np.log(2 * (_highest_start(loop, loop.system.domain) - bottom))
            level = max(level, bottom + np.exp(narrow(is_short, top, top - 16, lambda a, b: a - b < 0.05, budget)[0]))
        return float(bottom + _ROOM * (level - bottom))


def _extremes(closed: ClosedLoop, centre: Array) -> list[Array]:
    """The linearised loop with its gain and its varying parameters all at their lowest, and all at their highest."""
    variables, moving = closed.variables(), closed.size - len(closed.plant.constants)
    state, varying = variables.state, variables.get("parameters")
    sample = closed.sample(state, variables.get("noise"), None if closed.timing.sampled else varying)
    flow = Graph(variables.input, closed.advance(state, sample, varying).flow)
    is_noise = np.isin(variables.names, closed.system.states)
    ends = (np.where(is_noise, 0.0, end)[closed.size :] for end in (variables.ranges.low, variables.ranges.high))
    return [jacobian_at(flow, np.append(centre, end), 2e-5 * closed.scale)[:moving, :moving] for end in ends]


def _common_form(form: Array, closed: ClosedLoop, centre: Array) -> Array | None:
    """A P near this one, for which xᵀPx falls at both extremes and a large level set fits in the domain, or None."""
    changes, stepped, n = _extremes(closed, centre), closed.timing.stepped, len(closed.system.states)
    room = np.minimum(closed.domain.high - centre, centre - closed.domain.low)[:n]
    size, first = len(form), np.linalg.cholesky(form).T
    changes, upper = [first @ one @ np.linalg.inv(first) for one in changes], np.triu_indices(size)
    slowest = min(decay_rate(one + stepped * np.eye(size), stepped) for one in changes)
    if slowest <= 0 or size > _MOST_STATES:
        return form if slowest > 0 else None

    def factor(moves: Array) -> Array:
        matrix = np.eye(size)
        matrix[upper] += moves
        return matrix

    def growth(moves: Array) -> Array:
        """The rates of V over V along its principal directions, against that of the slowest mode."""
        turned = np.array([factor(moves) @ one @ np.linalg.pinv(factor(moves)) for one in changes])
        return np.asarray(np.linalg.eigvalsh(turned + turned.mT + stepped * turned.mT @ turned).ravel() / (2 * slowest))

    def smallness(moves: Array) -> float:
        """Minus the logarithm of the mean half-axis of the starts in the largest level set that fits."""
        whole = factor(moves) @ first
        reach = np.log((np.linalg.pinv(whole)[:n] ** 2).sum(axis=1) / room**2)
        return float(_smooth_maximum(reach) + np.linalg.slogdet(whole[:, :n].T @ whole[:, :n])[1] / n) / 2

    def loss(moves: Array) -> float:
        too_slow = _smooth_maximum(np.append(growth(moves), -_ENOUGH_DECAY))
        return float(too_slow + _VOLUME * smallness(moves) + _STAYING * moves @ moves)

    moves = minimize(loss, np.zeros(len(upper[0])), method="BFGS", options={"maxiter": 60}).x
    whole = factor(moves) @ first
    return whole.T @ whole if growth(moves).max() < -_LEAST_DECAY else None


def _smooth_maximum(values: Array) -> float:
    return float(np.logaddexp.reduce(_SHARPNESS * values) / _SHARPNESS)


def _highest_start(loop: LyapunovLoop, box: Box) -> float:
    """Of V, at corners of the box and at points within it."""
    ranges, n = loop.closed.starts.ranges, len(box.low)
    low, high = np.append(box.low, ranges.low[n:]), np.append(box.high, ranges.high[n:])
    shares = evenly(2048, len(low))
    return float(evaluate(loop.start_value, low + (high - low) * np.vstack([shares, shares.round()])).max())
