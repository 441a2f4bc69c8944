"""The closed loop near its equilibrium: where it really rests, and whether any V or any controller can help."""

from dataclasses import dataclass

import numpy as np

from certify.loop.closed import ClosedLoop
from certify.simulation.settling import Settling, follow
from certify.simulation.trajectories import loop_starts
from certify.systems.linear import linearise
from certify.systems.system import System
from solvers.claim import Box, Budget
from solvers.evaluate import Evaluator
from solvers.graph import Array

_STEPS = 2000


@dataclass(frozen=True, eq=False)
class RestingPoint:
    point: Array | None  # a state at which the closed loop stands still, if one was found
    stable: bool  # whether its linearisation there decays
    settling: Settling  # of starts next to x*. Every certified region holds those, so they must end in the ball.


def locate_rest(loop: ClosedLoop, eps: float, budget: Budget) -> RestingPoint:
    """Newton's method from x*. If that finds nothing stable, then from where trajectories go."""
    n, nominal = len(loop.system.states), loop.starts.nominal
    nudges = np.eye(n, len(nominal)) * np.minimum(loop.scale[:n, None], eps) / 50
    settling = follow(loop, loop_starts(loop, nominal + np.vstack([nudges, -nudges])), eps, budget, _STEPS)
    starts = [loop.equilibrium] if settling.end is None else [loop.equilibrium, settling.end]
    points = [point for start in starts if (point := loop.find_rest(start)) is not None]
    for point in points:
        if loop.domain.contains(point) and _attracts(loop, point):
            return RestingPoint(point, True, settling)
    return (
        RestingPoint(points[0], _attracts(loop, points[0]), settling) if points else RestingPoint(None, False, settling)
    )


def resting_point(loop: ClosedLoop, near: Box, budget: Budget) -> Array | None:
    """Like `locate_rest`, but it simulates only if Newton's method from x* finds no stable point in this box."""
    point = loop.find_rest(loop.equilibrium)
    if point is not None and near.contains(point) and _attracts(loop, point):
        return point
    return locate_rest(loop, float((near.high - near.low)[: len(loop.system.states)].max()) / 2, budget).point


def _attracts(loop: ClosedLoop, point: Array) -> bool:
    return loop.decay_rate(point, 1e-5 * loop.scale) > 0


def controller_fault(system: System, rest: RestingPoint, eps: float) -> str | None:
    """Why no V can verify this controller, if simulation shows that."""
    if rest.settling.outcome != "diverges":
        return None
    end = rest.settling.end
    goes = "escapes" if end is None else f"goes to {system.describe(end, 3)}"
    return (
        f"The controller does not hold the plant within {eps:g} of the equilibrium: in simulation, a start right next "
        f"to it {goes}. No V can verify that."
    )


def plant_fault(system: System) -> str | None:
    """Why no controller can stabilise the plant: by Hautus's test, a growing mode that no input reaches."""
    linear = linearise(system)
    if not np.isfinite(linear.a).all() or not np.isfinite(linear.b).all():
        return None
    if system.inputs and not linear.b.any():
        return None  # an input that acts only away from x*, as in x' = x u, can still confine the state
    size = np.linalg.norm(linear.a, 2)
    reach = linear.b / np.maximum(np.linalg.norm(linear.b, axis=0), 1e-300) * size
    for pole in np.linalg.eigvals(linear.a):
        modes, gains, _ = np.linalg.svd(np.hstack([linear.a - pole * np.eye(len(linear.a)), reach]))
        rate = np.log(max(abs(pole), 1e-300)) if system.discrete else pole.real
        if rate > 1e-6 * size and gains[-1] < 1e-9 * size:
            return (
                f"{system.name} cannot be stabilised: at the equilibrium a mode, mostly of "
                f"{system.states[np.abs(modes[:, -1]).argmax()]}, grows at the rate {rate:.3g}, and no input acts "
                "on it. No training can help. Check [dynamics] and `inputs`."
            )
    return None


def conserved_fault(system: System) -> str | None:
    """Why no controller can stabilise the plant: a sum of states that no sampled state and input changes."""
    random, low, high = np.random.default_rng(0), system.domain.low, system.domain.high
    states, rest = random.uniform(low, high, (256, len(low))), system.input_at_rest
    inputs = rest + (1 + np.abs(rest)) * random.normal(size=(256, len(rest)))
    changes = Evaluator([system.dynamics.output])(np.hstack([states, inputs]))[0] - states * system.discrete
    changes = changes[np.isfinite(changes).all(axis=1)]
    if len(changes) < 64:
        return None
    _, sizes, sums = np.linalg.svd(changes / (np.abs(changes).max(axis=0) + 1e-300), full_matrices=False)
    if sizes[-1] > 1e-11:
        return None
    names = [name for name, weight in zip(system.states, sums[-1], strict=True) if abs(weight) > 1e-6]
    what = names[0] if len(names) == 1 else f"a weighted sum of {', '.join(names)}"
    return (
        f"{system.name} cannot be stabilised: {what} never changes, whatever the input. No training can help. Check "
        "the equations, or leave that quantity out of the states."
    )
