"""Bounds a claim on batches of boxes with Taylor models."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from solvers.branch.boxes import Boxes, Verdicts
from solvers.claim import Claim
from solvers.graph import Array, Node, affine, substitute, variable
from solvers.native.kernel import ROW_BYTES
from solvers.native.lanes import WIDTH
from solvers.native.rounding import TINY, ULP, UP
from solvers.taylor.enclosure import Runner
from solvers.taylor.goals import EngineGoal, to_goal
from solvers.taylor.kernels import quadratic, trim
from solvers.taylor.kernels.model import OTHER_SLOPE, TERMS, Space
from solvers.taylor.kernels.quadratic import Rows
from solvers.taylor.rates import OPERATION
from solvers.taylor.settings import Settings
from solvers.taylor.shallow import replace_shallow

_BATCH_WORK = 6e-3  # nominal seconds, so that Python's part is small and Ctrl-C is prompt
_BOX_WORK = 4e-7  # NumPy's part in each box
_LIMITS: list[Any] = []  # one for each `one_blas_thread` that is open, in any thread
_LIMITS_LOCK = threading.Lock()


class TaylorBounder:
    def __init__(self, claim: Claim, settings: Settings) -> None:
        self.settings, self.frame = settings, settings.frame
        self._region = claim.regions[0]
        n = claim.input.size
        self._rows, space = Rows(n), Space(n, settings.order)
        self._goals = [to_goal(one) for one in claim.alternatives]
        nodes = [node for goal in self._goals for node in (goal.term, goal.factor, *goal.needs)]
        y, planned = claim.input, nodes
        if self.frame:
            y = variable(n)
            planned = substitute(nodes, {claim.input: affine(self.frame.matrix, y, self.frame.origin)})
        roots = Boxes.roots(claim, self.frame)
        self._widths = roots.extent + TINY
        reach = np.maximum(-roots.low, roots.high).max(axis=0)
        planned, ridges = replace_shallow(planned, y, reach, space, settings.ridge_order)
        self._runner = Runner(space, y, ridges, settings.tighten, settings.bend, settings.coarse)
        self._plan(dict(zip(nodes, planned, strict=True)))
        program = self._runner.program
        self.shallow, self.deep, self.kinked, self.dense = bool(ridges), program.deep, program.kinked, program.dense
        self.work = _BOX_WORK + program.work + sum(ridge.work for ridge in ridges.values())  # nominal seconds a box
        self.batch = int(np.clip(_BATCH_WORK / self.work, 192 if ridges else 32, 2048)) // 8 * 8

    def _plan(self, planned: dict[Node, Node]) -> None:
        program, rows, n = self._runner.program, self._rows, self._rows.space.variables
        ledgers: dict[Node, int] = {}
        places = []
        for goal in self._goals:
            if goal.term not in ledgers:  # only the size of the error is shared: each goal subtracts all of it
                ledgers[goal.term] = program.ledger(program.records(planned[goal.term]))
            places.append(self._plan_goal(goal, planned, ledgers[goal.term]))
            program.routine.add((quadratic.minimise, n, False), places[-1], 2)
        self._alone = program.export([place + Rows.BOUND * ROW_BYTES for place in places])
        main, *others = places
        steering = np.arange(rows.terms + 1 + n) * ROW_BYTES
        self._main, self._partner = program.export(main + steering), None
        while len(others) > 1:
            chosen = program.reserve(rows.count)
            program.routine.add((quadratic.choose_partner, n), chosen, main, others.pop(), others.pop())
            others.append(chosen)
        if others:
            program.routine.add((quadratic.minimise, n, True), main, 8, others[0])
            self._partner = program.export(others[0] + steering)
        self._edges = self._plan_trimming(places, others) if self.settings.trim else None
        turns = 2 * len(places) + 8 + 2 * n * (len(places) + 2) * self.settings.trim
        program.work += turns * (n**3 / 3 + 8 * n**2 + 60) * OPERATION

    def _plan_trimming(self, places: list[int], partners: list[int]) -> slice:
        """By each goal alone, and then by the first with its partner."""
        program, n, main = self._runner.program, self._rows.space.variables, places[0]
        edges, faces = program.reserve(2 * n), (trim.orders(n), np.tile([1.0, -1.0], n))
        program.routine.add((trim.untrimmed, n), edges)
        for place in places:
            program.routine.add((trim.trim, n, False), edges, *faces, 1, trim.SPARE * (place == main), place)
        for partner in partners:
            program.routine.add((trim.trim, n, True), edges, *faces, 2, trim.SPARE, main, partner)
        return program.export(edges + np.arange(2 * n) * ROW_BYTES)

    def _plan_goal(self, goal: EngineGoal, planned: dict[Node, Node], ledger: int) -> int:
        program = self._runner.program
        term, factor = (int(program.records(planned[node]).offsets[0]) for node in (goal.term, goal.factor))
        needs = np.array([offset for node in goal.needs for offset in program.records(planned[node]).offsets], int)
        place = program.reserve(self._rows.count)
        program.routine.add(
            (quadratic.goal, program.space),
            *(place, term, ledger, factor, float(goal.sign), float(goal.level), len(needs), needs),
        )
        return place

    def __call__(self, low: Array, high: Array) -> Verdicts:
        sheet = self._runner(low, high)
        alone, main = sheet[self._alone], sheet[self._main]
        partner = main if self._partner is None else sheet[self._partner]
        with np.errstate(all="ignore"):
            bound = np.fmax(alone[0], partner[Rows.BOUND])
            excused = (alone[1:] > 0).any(axis=0)
            if self.frame:
                bottom, top = self.frame.hull(low, high)
                excused |= ((bottom > self._region.high) | (top < self._region.low)).any(axis=1)
            margin = np.where(excused, np.inf, bound * main[Rows.FACTOR] / UP) if self._goals[0].same_units else None
            point = partner[self._rows.point : self._rows.terms].T
            suspects = low + (high - low) * (0.5 + 0.5 * point)
            deficit = np.nan_to_num(-bound / main[Rows.SPREAD], nan=np.inf)
            scores = self._scores(main, partner, bound, (high - low) / self._widths)
            slack = main[Rows.SLACK] + (0 if self._partner is None else partner[Rows.SLACK] * partner[Rows.MULTIPLIER])
            enough = np.cbrt(np.fmax(1 + bound / slack, 0.0)) * 1.15  # the slack goes as about the cube of the widths
            closed, remains = excused | (bound > 0), None
            if self._edges is not None:
                remains = _within(low, high, sheet, sheet[self._edges])
                if margin is not None:
                    spare = main[Rows.SLACK] * main[Rows.FACTOR] * (trim.SPARE / 2)
                    margin = np.where(closed, margin, np.where(spare >= 0, spare, np.inf))
                closed |= (remains[0] > remains[1]).any(axis=1)
        return Verdicts(closed, scores, margin, suspects, deficit, remains, enough)

    def metrics(self, low: Array, high: Array) -> Array:
        """[boxes, n, n]: the sum over neurons of blame times the outer product of their gradients."""
        n, metrics = low.shape[1], []
        rows = np.concatenate([np.zeros(0, int), *self._runner.program.affine_records]) // ROW_BYTES
        for start in range(0, len(low), WIDTH):
            half = self._runner(low[start : start + WIDTH], high[start : start + WIDTH])[n : 2 * n]
            memory = self._runner.workspace[:, : half.shape[1]]
            with np.errstate(all="ignore"):
                slopes = memory[rows[:, None] + TERMS + 1 + np.arange(n)] / half
                metrics.append(np.einsum("vb,vib,vjb->bij", memory[rows + OTHER_SLOPE], slopes, slopes))
        return np.concatenate(metrics)

    def _scores(self, main: Array, partner: Array, bound: Array, widths: Array) -> Array:
        """Each axis's part in the error terms, and in the curvature when those do not explain the deficit."""
        rows = self._rows
        # Where the first goal is false, only its partner can close the box, so that one's errors must count as much.
        least = np.where(main[Rows.BOUND] + 2 * main[Rows.SLACK] < 0, main[Rows.SPREAD] / partner[Rows.SPREAD], 0.0)
        weight = np.fmax(partner[Rows.MULTIPLIER], least)
        both = main if self._partner is None else main + partner * weight
        blame, bend = both[rows.blame : rows.bend], both[rows.bend : rows.point]
        other = np.abs(partner[rows.terms + 1 :]) * (1 if self._partner is None else weight)
        shape = bend + 0.1 * (np.abs(main[rows.terms + 1 :]) + other)
        gap = np.maximum(-bound - both[Rows.SLACK], 0) + both[Rows.SLACK] * 0.02
        scores = (blame + shape * (gap / (shape.sum(axis=0) + TINY))).T
        total = scores.sum(axis=1, keepdims=True)
        widths = widths / (widths.max(axis=1, keepdims=True) + TINY)
        return np.where((total > 0) & (total < np.inf), scores / total, 0.0) + 0.01 * widths


def _within(low: Array, high: Array, sheet: Array, edges: Array) -> tuple[Array, Array]:
    """The part of each box within its edges, rounded outward. Where nothing is left, some low exceeds its high."""
    n = low.shape[1]
    centre, half = sheet[:n], sheet[n : 2 * n]
    rounding = (np.abs(centre) + half) * (4 * ULP)
    bottom, top = centre - half * edges[1::2] - rounding, centre + half * edges[::2] + rounding
    return np.fmax(low, bottom.T), np.fmin(high, top.T)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The cores are shared out by boxes, so BLAS must not start threads of its own.

    The setting is the whole process's, so with checks in several threads the last to finish restores it.
    """
    with _LIMITS_LOCK:
        _LIMITS.append(_thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LIMITS_LOCK:
            _LIMITS.pop().restore_original_limits()  # only the first of them holds the caller's setting


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
