"""Many runs of the nominal loop at once, within a fixed amount of work. They are evidence, never proof."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from certify.simulation.trajectories import default_horizon, sample_starts
from certify.specification.plant import bind, plant
from certify.synthesis.task import Task
from solvers.claim import Budget
from solvers.evaluate import evaluate
from solvers.graph import Array, Graph, Node, affine, concat, constant, total, variable
from solvers.tape import FloatTape

_STEPS = 6000
_TOLERANCE = 1e-3
_ESCAPE = 1e3  # times the domain's size
_AT_REST = 0.02  # of the ball. The cost from there on is negligible.


@dataclass(frozen=True, eq=False)
class Runs:
    costs: Array  # infinite where a run escapes
    settled: NDArray[np.bool_]  # whether each ends in the ball
    visited: Array  # some states outside the ball on the runs that do

    def mean_cost(self, reference: "Runs") -> float:
        """Over the starts that settle in the reference, if any do. One that never settles would drown the others."""
        return float(self.costs[reference.settled | ~reference.settled.any()].mean())


class Trials:
    """A system with no [cost] is charged ‖x - x*‖² + ‖u - u*‖². `value` is at most zero where runs surely settle."""

    def __init__(self, task: Task, law: Graph | None, value: Graph | None = None) -> None:
        self._task, self._law, self._value, self._size = task, law, value, len(task.scale)
        self._horizon = default_horizon(task.system)
        self._held = task.hold > self._horizon / _STEPS * 2  # a shorter hold is as good as none
        self._longest = 1.0 if task.system.discrete else task.hold if self._held else self._horizon / 20
        self._step = FloatTape(lambda _: self._step_graph(), 1)

    def run(self, starts: Array, budget: Budget, confined: bool = False) -> Runs:
        """With `confined`, a run that leaves the domain or [safe] is lost."""
        task, size, system = self._task, self._size, self._task.system
        costs, settled = np.full(len(starts), np.inf), np.zeros(len(starts), dtype=bool)
        rest, scale, radii = (one[:, None] for one in (system.state_at_rest, task.scale, task.radii))
        middle, live = (system.domain.low + task.scale)[:, None], np.arange(len(starts))
        now = np.vstack([starts.T, np.zeros((2, len(starts)))])  # the state, the cost and the time
        steps = np.full(len(starts), 1.0 if system.discrete else min(self._longest, 0.01 / task.speed))
        owners, visited = [live[:0]], [starts[:0]]
        horizon = self._horizon * (4 if confined else 1)
        for count in range(_STEPS):
            result = self._step(np.zeros(1), np.vstack([now, steps]))
            ahead, error, (level, *excesses) = np.split(result, [size + 2, 2 * size + 2])
            allowed = _TOLERANCE * (np.abs((now[:size] - rest) / scale).max(axis=0) + 1e-3)
            ratio = np.abs(error / scale).max(axis=0) / allowed
            extent = np.abs((now[:size] - middle) / scale).max(axis=0)
            lost = ~(extent <= (1 + 1e-9 if confined else _ESCAPE)) | np.isnan(ratio)
            lost |= confined & (np.max(excesses, axis=0) > 0)
            distance = np.linalg.norm((now[:size] - rest) / radii, axis=0)
            ended = lost | (distance < _AT_REST) | (level <= 0) | (now[-1] >= horizon)
            ended |= count == _STEPS - 1 or budget.spent
            if not confined and count % (1 + count // 100) == 0:
                owners.append(live[distance > 1])
                visited.append(now[:size, distance > 1].T)
            if ended.any():
                settled[live[ended]] = (((distance < 1) | (level <= 0)) & ~lost)[ended]
                costs[live[ended]] = np.where(lost, np.inf, now[size])[ended]
            now = np.where(ratio <= 1, ahead, now)[:, ~ended]
            steps = np.minimum(steps * np.clip(0.85 * (ratio + 1e-9) ** (-1 / 3), 0.2, 3.0), self._longest)[~ended]
            if not (live := live[~ended]).size:
                break
        return Runs(costs, settled, np.vstack(visited)[settled[np.concatenate(owners)]])

    def _step_graph(self) -> Graph:
        """One step of the Bogacki-Shampine pair, or of a [next] plant. Then its error, `value` and [safe]."""
        system, size, column = self._task.system, self._size, variable(self._size + 3)
        now, state, step = column[:-1], column[:size], column[-1]
        first = self._law(state) if self._law else None

        def slope(at: Node) -> Node:
            x = at[:size]
            u = first if self._held or at is now or self._law is None else self._law(x)
            offset = x - system.state_at_rest
            cost = system.cost.q(x) if system.cost else total(offset * offset)
            if u is not None:
                effort = u - system.input_at_rest
                cost = cost + total(effort * (affine(system.cost.r, effort) if system.cost else effort))
            return concat([plant(system, x, u) - x if system.discrete else plant(system, x, u), cost, 1.0])

        k1 = slope(now)
        ahead, error = now + k1, state * 0.0
        if not system.discrete:
            k2 = slope(now + k1 * (step * 0.5))
            k3 = slope(now + k2 * (step * 0.75))
            ahead = now + (k1 * 2.0 + k2 * 3.0 + k3 * 4.0) * (step * (1 / 9))
            error = ((k1 * -5.0 + k2 * 6.0 + k3 * 8.0 + slope(ahead) * -9.0) * (step * (1 / 72)))[:size]
        nominal = constant(system.uncertain.nominal) if system.uncertain else None
        excesses = [bind(one.excess, state, first, nominal) for one in system.safe]
        return Graph(column, concat([ahead, error, self._value(state) if self._value else 1.0, -1.0, *excesses]))


def starts_within(task: Task, excess: Graph, count: int = 64) -> Array:
    """Seeded states at which `excess` is at most zero. They are spread evenly, unless those are few in the domain."""
    states = sample_starts(task.system, 256 * count)
    for _ in range(20):
        inside = evaluate(excess, states)[:, 0] <= 0
        if inside.sum() >= count:
            break
        states = np.where(inside[:, None], states, task.centre + 0.8 * (states - task.centre))
    return states[inside][:count]


def basin_share(task: Task, law: Graph | None, excess: Graph, coverage: float, budget: Budget) -> float | None:
    """A certified region, where `excess` is at most zero, and the share of the rest from which runs enter it."""
    starts = sample_starts(task.system, 8192)
    starts = starts[~(evaluate(excess, starts)[:, 0] <= 0)]
    settled = Trials(task, law, excess).run(starts, budget, confined=True).settled
    return None if budget.spent else coverage + (1 - coverage) * float(settled.sum()) / max(len(starts), 1)
