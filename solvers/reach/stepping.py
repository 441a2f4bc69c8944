"""The maps that move sets of a process on: its start, its update, and one validated step of its flow."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.flow.series import FlowStep, series_step
from solvers.graph import Array, Graph, Node, concat, independent_copy, substitute, variable
from solvers.reach.process import CENTRE, ERROR, HIGH, LOW, Arithmetic, Mapper, Process
from solvers.unknowns import any_share

_TWO_PI_SPARE = 2.0**-51  # 2π lies between its float and that plus this
_ORDER, _GUESSES = 4, 4


@dataclass(frozen=True, eq=False)
class Stride:
    """One step of the flow for each part. Where it is not `valid`, the rest means nothing."""

    end: Array  # the sets of the whole state
    within: Array  # the same, over the window of time that was asked for
    needed: Array  # the sets of the remainders
    allowed: Array  # bounds on their size, for another window of the same step
    valid: np.ndarray
    blame: Array


class Stepper:
    """Each map is planned when it is first needed. Any number of threads may use it."""

    def __init__(self, process: Process, arithmetic: Arithmetic) -> None:
        self.process, self.arithmetic, self._span = process, arithmetic, variable(1)
        self.start = arithmetic.mapper(process.start)
        self.update = None if process.update is None else self._of_state(process.update)
        self.goals = [self._of_state(goal.predicate.excess) for goal in process.goals]
        self.haven = None if process.haven is None else self._of_state(process.haven.excess)

    @cached_property
    def step(self) -> FlowStep:
        state, field = self.process.state, self.process.field
        assert field is not None

        def slope(moving: Node) -> Node:
            whole = concat([moving, state[moving.size :]]) if moving.size < state.size else moving
            return independent_copy([field], {state: whole})[0]

        return series_step(slope, state[: field.size], self._span, _ORDER)

    def flow(self, sets: Array, span: float, window: Array, allowed: Array, patient: bool = True) -> Stride:
        """`window` is [2, parts] or [2, 1], in [0, span]. `allowed` guesses the remainders; `patient` raises it."""
        count, n = sets.shape[2], self.step.smooth
        bounds = np.empty((2, len(allowed) + 2, count))
        bounds[:, :-2], bounds[:, -2], bounds[:, -1] = allowed, span, window
        results, blame = self._flow(sets, self.arithmetic.intervals(bounds[0], bounds[1]))
        valid = np.asarray((_size(results[2 * n :]) < allowed).all(axis=0) & ~np.isnan(results[:n, ERROR]).any(axis=0))
        # A disturbance passes along a chain of integrators by one link for each guess.
        for _ in range((_GUESSES + len(allowed) - n) * patient):
            if valid.all():
                break
            again = np.flatnonzero(~valid & ~np.isnan(results[:, ERROR]).any(axis=0))
            if not len(again):
                break
            allowed = allowed.copy()
            allowed[:, again] = np.maximum(allowed[:, again], self.guess(results[2 * n :, :, again]))
            other = self.flow(sets[..., again], span, bounds[:, -1, again], allowed[:, again], patient=False)
            results[..., again] = np.concatenate([other.end[:n], other.within[:n], other.needed])
            valid[again], blame[:, again] = other.valid, other.blame
        end, within = (np.concatenate([results[first : first + n], sets[n:]]) for first in (0, n))
        return Stride(end, within, results[2 * n :], allowed, valid, blame)

    def guess(self, needed: Array, longer: bool = False) -> Array:
        """Bounds to try next, for the same step or for one twice as long.

        Room for the series costs next to nothing, but room for a disturbance feeds back.
        """
        sizes, n = np.fmax(_size(needed), 1e-100), self.step.smooth
        sizes[:n] *= 3.0 * 2 ** (self.step.order * longer)
        sizes[n:] *= 1.3 * 2**longer
        return np.asarray(sizes)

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
    def _flow(self) -> Mapper:
        step, window = self.step, variable(1)
        inputs = [self.process.state, step.allowed, self._span, window]
        joined, ends = variable(sum(one.size for one in inputs)), np.cumsum([one.size for one in inputs])
        places = {one: joined[end - one.size : end] for one, end in zip(inputs, ends, strict=True)}
        outputs = concat([step.at(self._span), step.at(window), step.needed])
        return self.arithmetic.mapper(Graph(joined, substitute([outputs], places)[0]))

    @cached_property
    def _turn(self) -> Mapper:
        count = len(self.process.angles)
        both = variable(2 * count)
        whole_turn = any_share(1) * _TWO_PI_SPARE + 2 * np.pi
        return self.arithmetic.mapper(Graph(both, both[:count] - both[count:] * whole_turn))

    def _of_state(self, node: Node) -> Mapper:
        return self.arithmetic.mapper(Graph(self.process.state, node))


def _size(sets: Array) -> Array:
    return np.asarray(np.maximum(-sets[:, LOW], sets[:, HIGH]))
