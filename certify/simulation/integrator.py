"""Moves many runs of a plant through a span of time, each with a step size of its own.

SciPy's solvers would share one step among all runs, so that one which escapes or chatters stalls the rest. Steps are
explicit until they prove too many, and from then on implicit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property, partial
from itertools import count

import numpy as np
from numpy.typing import NDArray

from certify.loop.steppers import BOGACKI_SHAMPINE, RODAS3, mix, stages
from certify.systems.system import System
from solvers.claim import Budget
from solvers.graph import Array, Graph, Node, concat, variable
from solvers.linearise import secants
from solvers.tape import FloatTape

ESCAPE = 1e3  # times the domain's half-width
_FLOOR = 1e-3  # times the domain's half-width: smaller states are held to an absolute error
_MOST_EXPLICIT = 60  # steps in one span
_LINGER = 300  # steps in one span below the floor: such a run chatters across a jump at the equilibrium
_MOST_IN_HOLD = 32  # steps, unless they are badly wrong. A plant with dry friction would otherwise take thousands.


class Ending(IntEnum):
    """Why a run ended."""

    HORIZON = 0  # it was followed for the whole time
    ARRIVED = 1  # it reached the goal, or it chatters across a jump at the equilibrium and so stays there
    LEFT = 2  # it was confined, and left the domain, the memory's range or [safe]
    ESCAPED = 3
    UNDEFINED = 4
    OUT_OF_WORK = 5  # the steps or the time that were allowed ran out


@dataclass(eq=False)
class Stepping:
    """What is kept for each run from one span to the next, and the work that is left for all."""

    cost: Array
    step: Array
    ending: NDArray[np.intp]  # zero while a run goes on
    work: int
    budget: Budget
    stiff: bool = False

    def keep(self, chosen: NDArray[np.bool_]) -> None:
        self.cost, self.step, self.ending = self.cost[chosen], self.step[chosen], self.ending[chosen]


def compiled(graph: Graph) -> Callable[[Array], Array]:
    """The graph as a function from columns to columns."""
    return partial(FloatTape(lambda _: graph, 1), np.zeros(1))


class Integrator:
    """`slope` gives F and then the running cost, for a column that starts with the plant's state."""

    def __init__(self, system: System, slope: Graph, tolerance: float, sampled: bool) -> None:
        self._system, self._slope, self._tolerance, self._sampled = system, slope, tolerance, sampled
        self._rest, self._scale = system.state_at_rest[:, None], (system.domain.high - system.domain.low)[:, None] / 2

    def begin(self, runs: int, work: int, budget: Budget) -> Stepping:
        return Stepping(np.zeros(runs), np.full(runs, np.inf), np.zeros(runs, dtype=np.intp), work, budget)

    def advance(
        self, columns: Array, progress: Stepping, span: float, outside: Callable[[Array], NDArray[np.bool_]] | None
    ) -> None:
        """Changes the plant's rows of the columns, and the progress. For a [next] plant, it takes one step."""
        n, shortest = len(self._rest), span / _MOST_IN_HOLD * self._sampled
        active, left = np.flatnonzero(progress.ending == 0), np.full(columns.shape[1], span)
        for turn in count():
            if progress.work <= 0 or progress.budget.spent:
                progress.ending[active] = Ending.OUT_OF_WORK
                return
            progress.work, progress.stiff = progress.work - 1, progress.stiff or turn == _MOST_EXPLICIT
            if self._system.discrete:
                columns[:n], progress.cost = (values := self._field(columns))[:n], progress.cost + values[n]
                self._turn_back(columns)
                return
            now, step = columns[:, active], np.minimum(progress.step[active], left[active])
            size = np.abs((now[:n] - self._rest) / self._scale).max(axis=0) + _FLOOR
            result = self._implicit(now, step, size) if progress.stiff else self._explicit(np.vstack([now, step]))
            error = np.nan_to_num(np.abs(result[n + 1 :] / self._scale).max(axis=0) / size, nan=np.inf)
            good = (error <= self._tolerance) | ((step <= shortest) & (error * size <= 0.02 * size + _FLOOR))
            moved = active[good]
            columns[:n, moved] += result[:n, good]
            self._turn_back(columns)
            progress.cost[moved] += result[n, good]
            left[moved] -= step[good]
            wanted = step * np.clip(0.85 * (self._tolerance / error) ** (1 / 3), 0.2, 5.0)
            wanted = np.where(good & (step < progress.step[active]), np.maximum(wanted, progress.step[active]), wanted)
            progress.step[active] = np.where(good | (step > shortest), np.maximum(wanted, shortest), wanted)
            going = left[active] > 0
            if not going.any():
                return
            active, size = active[going], size[going]
            progress.ending[active[progress.step[active] < 1e-14 * span]] = Ending.UNDEFINED
            progress.ending[active[size > ESCAPE]] = Ending.ESCAPED
            if turn > _LINGER and not self._sampled:
                progress.ending[active[size < 2 * _FLOOR]] = Ending.ARRIVED
            if outside is not None:
                progress.ending[active[outside(columns[:, active])]] = Ending.LEFT
            if not (active := active[progress.ending[active] == 0]).size:
                return

    def _turn_back(self, columns: Array) -> None:
        if self._system.angles:
            columns[: len(self._rest)] = self._system.turned_back(columns[: len(self._rest)].T).T

    @cached_property
    def _field(self) -> Callable[[Array], Array]:
        return compiled(self._slope)

    @cached_property
    def _explicit(self) -> Callable[[Array], Array]:
        """From a column and a step size to the changes of the state and the cost, and then the state's error."""
        n, column = len(self._rest), variable(self._slope.input.size + 1)

        def field(at: Node) -> Node:
            return self._slope(concat([at[:n], column[n:-1]]) if column.size > n + 1 else at[:n])

        slopes = stages(BOGACKI_SHAMPINE, field, concat([column[:n], 0.0]), column[-1])
        change, error = (mix(weights, slopes, column[-1]) for weights in (BOGACKI_SHAMPINE.b, BOGACKI_SHAMPINE.error))
        return compiled(Graph(column, concat([change, error[:n]])))

    def _implicit(self, columns: Array, step: Array, size: Array) -> Array:
        n = len(self._rest)
        nudges = 1e-6 * size[:, None] * self._scale.T
        jacobians = np.pad(secants(lambda rows: self._field(rows.T).T, columns.T, nudges), ((0, 0), (0, 0), (0, 1)))
        matrices = np.eye(n + 1) - RODAS3.gamma * step[:, None, None] * jacobians
        too_long = ~(np.linalg.det(matrices) > 0)  # for a growing mode: such a step could pass right through a blow-up
        matrices[too_long] = np.eye(n + 1)
        inverses = np.linalg.inv(matrices)

        def field(at: Array) -> Array:
            return self._field(np.vstack([at[:n], columns[n:]]))

        start = np.vstack([columns[:n], 0 * step])
        slopes = stages(RODAS3, field, start, step, lambda right: np.einsum("pij,jp->ip", inverses, right))
        return np.vstack([mix(RODAS3.b, slopes, step), np.where(too_long, np.inf, mix(RODAS3.error, slopes, step)[:n])])
