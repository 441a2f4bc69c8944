"""How the nominal loop fares from many starts, within a fixed amount of work. It is evidence, never proof."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from certify.loop.closed import ClosedLoop
from certify.simulation.integrator import Ending
from certify.simulation.rollout import Rollout
from certify.simulation.trajectories import default_horizon, loop_starts, offsets_from_rest, sample_starts
from certify.synthesis.task import Task
from solvers.claim import Budget
from solvers.evaluate import evaluate
from solvers.graph import Array, Graph, minimum, total

_STEPS, _RECORDS = 6000, 100
_AT_REST = 0.02  # of the ball. The cost from there on is negligible.


@dataclass(frozen=True, eq=False)
class Trial:
    costs: Array  # infinite where a run escapes
    settled: NDArray[np.bool_]  # whether each ends in the ball
    visited: Array  # some states outside the ball on the runs that do

    def mean_cost(self, reference: "Trial") -> float:
        """Over the starts that settle in the reference, if any do. One that never settles would drown the others."""
        return float(self.costs[reference.settled | ~reference.settled.any()].mean())


def run_trial(
    task: Task, loop: ClosedLoop, starts: Array, budget: Budget, confined: bool = False, excess: Graph | None = None
) -> Trial:
    """With `confined`, a run that leaves the domain or [safe] is lost. `excess` is at most zero where runs settle."""
    system, horizon = loop.system, default_horizon(loop.system, loop) * (4 if confined else 1)
    if task.jitters and loop.timing.period * _STEPS / 2 < horizon:  # so short a hold is as good as none
        untimed = replace(system, deploy=replace(system.deploy, period=None, delay=0.0))
        loop = ClosedLoop(untimed, loop.command)
    state, nearest = loop.state.input, (task.radii / task.scale[: len(task.radii)]).min()
    x, memory, _, constants = loop.parts(state)
    offset = (x - loop.plant.rest(constants)[0]) * (1 / task.radii)
    offset = offset if memory is None else task.chart.coordinates(state) * (1 / nearest)
    goal = total(offset * offset) - _AT_REST**2
    rollout = Rollout(loop, 1e-3, Graph(state, minimum(goal, excess(state)) if excess else goal), confined, {})
    runs = rollout.run(loop_starts(loop, starts), horizon, budget, 0 if confined else _RECORDS, _STEPS)
    followed = ~runs.lost | (runs.endings == Ending.OUT_OF_WORK)
    in_ball = np.linalg.norm(offsets_from_rest(loop, runs.last) / task.radii, axis=1) < 1
    settled = (runs.endings == Ending.ARRIVED) | (followed & in_ball)
    states = runs.states[:, settled].reshape(-1, loop.size)
    visited = (
        states[np.linalg.norm(offsets_from_rest(loop, states) / task.radii, axis=1) > 1] if len(states) else states
    )
    return Trial(np.where(followed, runs.spent, np.inf), settled, visited)


def starts_within(task: Task, loop: ClosedLoop, excess: Graph, count: int = 64) -> Array:
    """Seeded starts at which `excess` is at most zero. They are spread evenly, unless those are few in the domain."""
    states, n = loop_starts(loop, sample_starts(task.system, 256 * count)), len(task.system.states)
    starts, centres = (
        np.hstack([states[:, :n], loop.state.part("constants", states)]),
        task.chart.centres(states)[:, :n],
    )
    for _ in range(20):
        inside = evaluate(excess, loop_starts(loop, starts))[:, 0] <= 0
        if inside.sum() >= count:
            break
        starts[~inside, :n] = (centres + 0.8 * (starts[:, :n] - centres))[~inside]
    return starts[inside][:count]


def basin_share(task: Task, loop: ClosedLoop, excess: Graph, coverage: float, budget: Budget) -> float | None:
    """A certified region, where `excess` is at most zero, and the share of the rest from which runs enter it."""
    states = loop_starts(loop, sample_starts(task.system, 4096 if loop.timing.sampled else 8192))
    states = states[~(evaluate(excess, states)[:, 0] <= 0)]
    starts = np.hstack([loop.state.part(name, states) for name in ("state", "constants")])
    settled = run_trial(task, loop, starts, budget, True, excess).settled if len(starts) else np.zeros(0)
    return None if budget.spent else coverage + (1 - coverage) * float(settled.sum()) / max(len(starts), 1)
