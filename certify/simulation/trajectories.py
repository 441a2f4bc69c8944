"""Closed-loop trajectories and what they cost. This is evidence in floats, never proof."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from certify.simulation.integrate import Ode, integrate
from certify.simulation.stepping import MOST_STEPS, Stepper, is_stepped
from certify.systems.linear import decay_rate, linearise, lqr
from certify.systems.system import System
from solvers.evaluate import Evaluator
from solvers.graph import Array, Graph

REST = 1e-3  # a state is at rest within this share of the domain's half-width from x*
_NEAR = 0.05  # and within this where noise or a disturbance keeps it moving
_TIME_CONSTANTS = 15
_SLOW_HORIZON = 1e4  # where nothing decays exponentially
_SAMPLES = 241


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Values are NaN from the time at which a trajectory is lost: it escapes, is undefined or chatters."""

    times: Array  # [T]
    states: Array  # [T, count, n]
    inputs: Array  # [T, count, k], within the limits
    accumulated: Array  # [T, count], the cost so far
    at_rest: NDArray[np.bool_]  # [count], whether it ends at x*

    @property
    def lost(self) -> NDArray[np.bool_]:
        return np.isnan(self.accumulated[-1])

    @property
    def costs(self) -> Array:
        return np.where(self.lost, np.inf, self.accumulated[-1])

    @property
    def mean_cost(self) -> float:
        return float(self.costs.mean())


def sample_starts(system: System, count: int = 100, seed: int = 0) -> Array:
    """Uniform in the domain."""
    return np.random.default_rng(seed).uniform(system.domain.low, system.domain.high, (count, len(system.states)))


def horizon_for(rate: float) -> float:
    """Long enough for a mode that decays at this rate to die out."""
    return _TIME_CONSTANTS / rate if rate > 0 else _SLOW_HORIZON


def default_horizon(system: System) -> float:
    """It depends on the system alone, so that the costs of different controllers compare."""
    reference = lqr(system)
    return horizon_for(reference.rate if reference else decay_rate(linearise(system).a, system.discrete))


def simulate(
    system: System, law: Graph | None, starts: ArrayLike, horizon: float | None = None, tolerance: float = 1e-4
) -> Trajectories:
    """Follow the plant under `law`, from state to input, which the system's limits clip. None holds the input at u*.

    A system with no cost is charged ‖x - x*‖² + ‖u - u*‖².
    """
    loop = _Loop(system, law)
    offsets = np.atleast_2d(np.asarray(starts, dtype=np.float64)) - system.state_at_rest
    horizon = horizon or default_horizon(system)
    scale = (system.domain.high - system.domain.low) / 2
    if is_stepped(system):
        stepper = Stepper(system, law)
        steps = min(math.ceil(horizon / stepper.period), MOST_STEPS)
        kept = np.unique(np.round(steps * np.linspace(0, 1, _SAMPLES) ** 2).astype(int))
        states, inputs, costs = (rows[kept] for rows in stepper.run(offsets + system.state_at_rest, steps, loop.cost))
        unsettled = system.uncertain is not None or system.deploy.noise is not None
        at_rest = np.abs((states[-1] - system.state_at_rest) / scale).max(axis=1) <= (_NEAR if unsettled else REST)
        return Trajectories(kept * stepper.period, states, inputs, costs, at_rest)
    times = horizon * np.linspace(0, 1, _SAMPLES) ** 3  # closer at first, where the fast modes are
    values = integrate(Ode(loop.field, scale), np.pad(offsets, ((0, 0), (0, 1))), times, tolerance)
    states = values[:, :, :-1] + system.state_at_rest
    inputs = loop.control(states.reshape(-1, len(scale))).reshape(_SAMPLES, len(offsets), len(system.inputs))
    at_rest = np.abs(values[-1, :, :-1] / scale).max(axis=1) <= REST
    return Trajectories(times, states, inputs, values[:, :, -1], at_rest)


def simulate_lqr(system: System, starts: ArrayLike, horizon: float | None = None) -> Trajectories | None:
    """The same plant under the LQR of its linearisation, where it has one."""
    reference = lqr(system)
    return simulate(system, reference.controller, starts, horizon) if reference else None


class _Loop:
    def __init__(self, system: System, law: Graph | None) -> None:
        self._system = system
        self._law = Evaluator([law.output]) if law else None
        self._dynamics = Evaluator([system.dynamics.output])
        self._state_cost = Evaluator([system.cost.q.output]) if system.cost else None
        self._r = system.cost.r if system.cost else np.eye(len(system.inputs))

    def control(self, states: Array) -> Array:
        system = self._system
        wanted = self._law(states)[0] if self._law else np.tile(system.input_at_rest, (len(states), 1))
        return np.clip(wanted, system.limits.low, system.limits.high)

    def cost(self, states: Array, inputs: Array) -> Array:
        effort, offsets = inputs - self._system.input_at_rest, states - self._system.state_at_rest
        of_state = self._state_cost(states)[0][:, 0] if self._state_cost else (offsets**2).sum(axis=1)
        return np.asarray(of_state + (effort @ self._r * effort).sum(axis=1))

    def field(self, values: Array) -> Array:
        states = values[:, :-1] + self._system.state_at_rest
        inputs = self.control(states)
        return np.column_stack([self._dynamics(np.hstack([states, inputs]))[0], self.cost(states, inputs)])
