"""Closed-loop trajectories and what they cost. This is evidence in floats, never proof."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from certify.loop.closed import ClosedLoop
from certify.loop.plant import Plant
from certify.simulation.rollout import Rollout
from certify.systems.constants import equilibria
from certify.systems.linear import decay_rate, linearise, lqr
from certify.systems.system import Policy, System
from solvers.evaluate import evaluate
from solvers.graph import Array, Graph, affine, concat, constant, variable

REST = 1e-3  # a state is at rest within this share of the domain's half-width from x*
_NEAR = 0.05  # and within this where noise or a disturbance keeps it moving
_TIME_CONSTANTS = 15
_SLOW_HORIZON = 1e4  # where nothing decays exponentially
_SAMPLES = 241


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Values are NaN from the time at which a trajectory is lost: it escapes, is undefined or takes too many steps."""

    times: Array  # [T]
    states: Array  # [T, count, n]
    inputs: Array  # [T, count, k], within the limits
    accumulated: Array  # [T, count], the cost so far
    at_rest: NDArray[np.bool_]  # [count], whether it ends at x*
    constants: Array | None = None  # [count, c], where the system has any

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


def default_horizon(system: System, loop: ClosedLoop | None = None) -> float:
    """It depends on the system alone, so that the costs of different controllers compare. But it waits for a memory."""
    reference = lqr(system, system.deploy.clock)
    rate = reference.rate if reference else decay_rate(linearise(system).a, system.discrete)
    if loop is not None and system.memory and (own := loop.decay_rate(loop.equilibrium, 1e-5 * loop.scale)) > 0:
        rate = min(rate, own) if rate > 0 else own
    return horizon_for(rate)


def loop_starts(loop: ClosedLoop, starts: ArrayLike) -> Array:
    """The loop's states for rows of the plant's states, and then of any constants. Those left out are drawn."""
    rows, ranges = np.atleast_2d(np.asarray(starts, dtype=np.float64)), loop.starts.ranges
    drawn = np.random.default_rng(1).uniform(ranges.low, ranges.high, (len(rows), len(ranges.low)))
    return evaluate(loop.from_start, np.hstack([rows, drawn[:, rows.shape[1] :]]))


def offsets_from_rest(loop: ClosedLoop, states: Array) -> Array:
    """x - x*, each about its own equilibrium, for states of the loop along the last axis."""
    return loop.state.part("state", states) - equilibria(loop.system, loop.state.part("constants", states))


def simulate(
    system: System, law: Graph | None, starts: ArrayLike, horizon: float | None = None, tolerance: float = 1e-4
) -> Trajectories:
    """Follows the plant under `law`, from readings to input, which the limits clip. None holds the input at u*.

    A system with no cost is charged ‖x - x*‖² + ‖u - u*‖².
    """
    if law is None and system.inputs:
        law = Graph(variable(len(system.readings)), constant(system.input_at_rest))
    loop, n = ClosedLoop(system, law), len(system.states)
    first, rollout = loop_starts(loop, starts), Rollout(loop, tolerance, rounded=True)
    runs = rollout.run(first, horizon or default_horizon(system, loop), records=_SAMPLES)
    unsettled = bool(loop.plant.varying) or system.deploy.noise is not None
    misses = np.abs(offsets_from_rest(loop, runs.states[-1]) / loop.scale[:n]).max(axis=1)
    constants = loop.state.part("constants", first) if system.constants else None
    at_rest = misses <= (_NEAR if unsettled else REST)
    return Trajectories(runs.times, runs.states[:, :, :n], runs.inputs, runs.costs, at_rest, constants)


def lqr_loop(system: System) -> tuple[System, Graph] | None:
    """The system with no memory, and the LQR of its linearisation as a law. That is told what the controller knows."""
    if (reference := lqr(system, system.deploy.clock)) is None:
        return None
    knows = tuple(name for name in system.policy.knows if name in system.constants)
    system, n = replace(system, memory=None, policy=Policy(knows=knows)), len(system.states)
    if not knows:
        return system, reference.controller
    readings = variable(n + len(knows))
    told = (readings[n + knows.index(name)] if name in knows else system.parameters[name] for name in system.constants)
    state_at_rest, input_at_rest = Plant(system).rest(concat(told))
    return system, Graph(readings, affine(reference.gain, readings[:n] - state_at_rest) + input_at_rest)


def simulate_lqr(system: System, starts: ArrayLike, horizon: float | None = None) -> Trajectories | None:
    """The same plant under the LQR of its linearisation, where it has one."""
    reference = lqr_loop(system)
    return simulate(*reference, starts, horizon) if reference else None
