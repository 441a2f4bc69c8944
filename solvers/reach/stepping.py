"""The maps that move sets of a process on: its start, its update, and one validated step of its flow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.flow.series import series_step
from solvers.flow.step import FlowStep, curve_step
from solvers.graph import Array, Graph, Node, concat, independent_copy, substitute, variable
from solvers.periodic import exact_pi
from solvers.reach.process import CENTRE, ERROR, HIGH, LOW, Arithmetic, Mapper, Process

_ORDER, _GUESSES = 4, 4


@dataclass(frozen=True, eq=False)
class SetStride:
    """One step of the flow for each part. Where it is not `valid`, the rest means nothing."""

    end: Array  # the sets of the whole state
    within: Array  # the same, over the window of time that was asked for
    needed: Array  # the sets of the remainders
    allowed: Array  # bounds on their size, for another window of the same step
    valid: np.ndarray
    blame: Array


class Flow:
    """Takes one kind of step."""

    def __init__(self, step: FlowStep, state: Node, arithmetic: Arithmetic) -> None:
        self.step, self._arithmetic, self._n = step, arithmetic, step.end.size
        inputs = [state, step.allowed, step.times]
        joined, ends = variable(sum(one.size for one in inputs)), np.cumsum([one.size for one in inputs])
        places = {one: joined[end - one.size : end] for one, end in zip(inputs, ends, strict=True)}
        self._map = arithmetic.mapper(
            Graph(joined, substitute([concat([step.end, step.within, step.needed])], places)[0])
        )

    def __call__(self, sets: Array, span: float, window: Array, allowed: Array) -> SetStride:
        """`window` is [2, parts], within [0, span]. `allowed` guesses the remainders, and is raised if need be."""
        n, times = self._n, self.step.bound_times(span, window)
        results, blame, valid = self._try(sets, allowed, times)
        for _ in range(_GUESSES + len(allowed) - n):  # a disturbance passes one more integrator with each guess
            if valid.all() or not len(again := np.flatnonzero(~valid & ~np.isnan(results[:, ERROR]).any(axis=0))):
                break
            allowed = allowed.copy()
            allowed[:, again] = np.maximum(allowed[:, again], self.guess(results[2 * n :, :, again]))
            tried = self._try(sets[..., again], allowed[:, again], times[..., again])
            results[..., again], blame[:, again], valid[again] = tried
        end, within = (np.concatenate([results[first : first + n], sets[n:]]) for first in (0, n))
        return SetStride(end, within, results[2 * n :], allowed, valid, blame)

    def _try(self, sets: Array, allowed: Array, times: Array) -> tuple[Array, Array, np.ndarray]:
        results, blame = self._map(sets, self._arithmetic.intervals(*(np.concatenate([allowed, one]) for one in times)))
        defined = ~np.isnan(results[: self._n, ERROR].sum(axis=0))
        return results, blame, (size_of(results[2 * self._n :]) < allowed).all(axis=0) & defined

    def guess(self, needed: Array, longer: bool = False) -> Array:
        """Bounds to try next, for the same step or for one twice as long.

        Room for the series costs next to nothing, but room for a disturbance or a defect adds to the error.
        """
        sizes, n = np.fmax(size_of(needed), 1e-100), self._n
        sizes[:n] *= (3.0 if self.step.gain is None or len(sizes) > n else 1.5) * 2 ** (self.step.order * longer)
        sizes[n:] *= 1.3 * 2 ** (longer and self.step.gain is None)
        return np.asarray(sizes)


class Stepper:
    """Each map is planned when it is first needed. Any number of threads may use it."""

    def __init__(self, process: Process, arithmetic: Arithmetic) -> None:
        self.process, self.arithmetic, self._curves = process, arithmetic, dict[tuple[bytes, float], Flow | None]()
        self.start = arithmetic.mapper(process.start)
        self.update = None if process.update is None else self._of_state(process.update)
        self.goals = [self._of_state(goal.predicate.excess) for goal in process.goals]
        self.haven = None if process.haven is None else self._of_state(process.haven.excess)

    @cached_property
    def series(self) -> Flow:
        return Flow(series_step(self._slope, self._moving, _ORDER), self.process.state, self.arithmetic)

    def curve(self, matrix: Array, span: float) -> Flow | None:
        """Steps of this span that take this linear part exactly. None if that grows beyond the floats."""
        from solvers.flow.exponential import linear_response, pieces_within  # it loads Arb

        if (key := (matrix.tobytes(), span)) not in self._curves:
            try:
                response = linear_response(matrix, span, 1, pieces_within(matrix, span, np.ones(len(matrix)), 1e-3))
            except ValueError:
                self._curves[key] = None
            else:
                step = curve_step(self._slope, self._moving, response)
                self._curves[key] = Flow(step, self.process.state, self.arithmetic)
        return self._curves[key]

    @property
    def matrices(self) -> list[Array]:
        """The linear parts for which there are curves."""
        return [np.frombuffer(key).reshape(self._moving.size, -1) for key, _ in list(self._curves)]

    @cached_property
    def _moving(self) -> Node:
        assert self.process.field is not None
        return self.process.state[: self.process.field.size]

    def _slope(self, moving: Node) -> Node:
        state, field = self.process.state, self.process.field
        assert field is not None
        whole = concat([moving, state[moving.size :]]) if moving.size < state.size else moving
        return independent_copy([field], {state: whole})[0]

    def turned_back(self, sets: Array) -> Array:
        """The same states, with whole turns taken off each angle so that its centre is near zero."""
        if not (angles := list(self.process.angles)):
            return sets
        turns = np.rint(sets[angles, CENTRE] / (2 * np.pi))
        if turns.any():
            sets = sets.copy()
            sets[angles] = self._turn(sets[angles], self.arithmetic.intervals(turns, turns))[0]
        return sets

    @cached_property
    def _turn(self) -> Mapper:
        count = len(self.process.angles)
        both = variable(2 * count)
        return self.arithmetic.mapper(Graph(both, both[:count] - both[count:] * (exact_pi() * 2.0)))

    def _of_state(self, node: Node) -> Mapper:
        return self.arithmetic.mapper(Graph(self.process.state, node))


def size_of(sets: Array) -> Array:
    return np.asarray(np.maximum(-sets[:, LOW], sets[:, HIGH]))
