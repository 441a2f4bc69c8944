"""Checks a proof by matrix inequalities. Each step is the S-procedure, with the multipliers that the proof gives.

At a counterexample, the alternatives are not positive and the facts are not negative. So if the target, plus multiples
of the first, less multiples of the second, is positive for all unknowns, then the target is positive there.
"""

from typing import TypeAlias

import numpy as np

from certify.certificates.checker.boxes import Alternative
from certify.certificates.checker.linearised import Linearised, UnconfirmedError, added, magnitude, mixed
from certify.certificates.checker.polynomials import TINY, UP, U, above
from solvers.claim import Box, Budget, Claim
from solvers.graph import Array, walk
from solvers.multipliers import Confinement, MatrixProof, MatrixStep

_Terms: TypeAlias = list[tuple[Array, Array, Array]]  # the sum of weights · left · right


def matrices_prove(claim: Claim, proof: MatrixProof, budget: Budget) -> bool:
    """Raises TimeoutError when the budget is spent."""
    if len(proof.centre) != claim.input.size:
        return False
    lows, highs = zip(*((region.low, region.high) for region in claim.regions), strict=True)
    hull, ellipsoids, cleared = Box(np.min(lows, axis=0), np.max(highs, axis=0)), list[Confinement](), set[int]()
    for step in proof.steps:
        if budget.spent:
            raise TimeoutError
        try:
            if not _Step(claim, hull, proof.centre, ellipsoids, step).holds():
                return False
        except (UnconfirmedError, np.linalg.LinAlgError):
            return False
        if (new := step.ellipsoid) is not None:  # no two that are kept share a variable
            ellipsoids = [*(old for old in ellipsoids if not np.isin(old.variables, new.variables).any()), new]
        elif step.region is not None:
            cleared.add(step.region)
    low, high = Linearised([], claim.input, hull, proof.centre, ellipsoids, np.zeros((0, 6))).ranges[claim.input]
    return all(
        index in cleared or ((low > region.high) | (high < region.low)).any()
        for index, region in enumerate(claim.regions)
    )


class _Step:
    def __init__(self, claim: Claim, hull: Box, centre: Array, ellipsoids: list[Confinement], step: MatrixStep) -> None:
        if not set(step.alternatives) <= set(range(len(claim.alternatives))):
            raise UnconfirmedError
        if step.ellipsoid is None and step.region not in range(len(claim.regions)):
            raise UnconfirmedError
        if step.ellipsoid is not None:
            variables = step.ellipsoid.variables.tolist()
            if len(set(variables) & set(range(len(centre)))) != len(variables):
                raise UnconfirmedError
        self._step, self._source, self._centre, self._ellipsoids = step, claim.input, centre, ellipsoids
        self._box = hull if step.ellipsoid is not None or step.region is None else claim.regions[step.region]
        self._goals = [Alternative.of(claim.alternatives[index].with_own_steps()) for index in step.alternatives]
        nodes = walk([claim.input, *(node for goal in self._goals for node in (goal.term, *goal.needs))])[1:]
        self._graph = Linearised(nodes, claim.input, hull, centre, ellipsoids, step.bounds)

    def holds(self) -> bool:
        graph, multipliers = self._graph, self._step.multipliers
        if not len(multipliers):
            return any((goal.sign * graph.range_of(goal.term) > self._level(goal)).all() for goal in self._goals)
        x, (low, high) = graph.lines[self._source], map(graph.number, (self._box.low, self._box.high))
        facts = [(added(x, low, -1), added(high, x, -1)), *graph.facts]
        counts = [len(self._goals), len(self._ellipsoids), 1, *(len(left) for left, _ in facts)]
        if len(multipliers) != sum(counts) or not (multipliers >= 0).all():
            return False
        of_goals, of_ellipsoids, (of_cube,), *of_facts = np.split(multipliers, np.cumsum(counts)[:-1])
        terms = [] if self._step.ellipsoid is None else self._room(self._step.ellipsoid)
        for goal, factor in zip(self._goals, of_goals, strict=True):
            line = added(graph.number(np.array([-self._level(goal)])), graph.lines[goal.term], goal.sign)
            terms += [(weights * factor, a, b) for weights, a, b in graph.lower_bound(line)]
        for ellipsoid, factor in zip(self._ellipsoids, of_ellipsoids, strict=True):
            terms += [(weights * -factor, a, b) for weights, a, b in self._room(ellipsoid)]
        return _positive(terms + [(-factors, *fact) for factors, fact in zip(of_facts, facts, strict=True)], of_cube)

    def _level(self, goal: Alternative) -> float:
        if goal.factor is None or goal.level == 0:
            return goal.level
        if not (least := self._graph.ranges[goal.factor][0, 0]) > 0:
            raise UnconfirmedError
        return float(above(goal.level / least))

    def _room(self, ellipsoid: Confinement) -> _Terms:
        """1 - ‖metric (x - centre)‖²."""
        graph = self._graph
        offset = added(graph.lines[self._source], graph.number(self._centre), -1)
        place, unit = mixed(ellipsoid.metric, offset[ellipsoid.variables]), graph.number(np.ones(1))
        return [(np.ones(1), unit, unit), (-np.ones(len(place)), place, place)]


def _positive(terms: _Terms, of_cube: float) -> bool:
    """Whether the sum is positive for all unknowns. It gains of_cube (tⱼ² - 1) for each, which is not positive.

    Any sum of squares is then taken away, here that of the eigenvectors, and what is left is bounded entry by entry.
    """
    kept = [tuple(array[term[0] != 0] for array in term) for term in terms]
    weights, left, right = map(np.concatenate, zip(*kept, strict=True))
    left_size, right_size = magnitude(left), magnitude(right)
    doubts = left[:, -1] * right_size + right[:, -1] * left_size + left_size * right_size * ((len(left) + 16) * U)
    used = np.flatnonzero(left[:, 1:-1].any(axis=0) | right[:, 1:-1].any(axis=0)) + 1
    half = (left[:, [0, *used]].T * weights) @ right[:, [0, *used]] / 2
    matrix = half + half.T + np.diag([-len(used), *np.ones(len(used))]) * of_cube
    if not np.isfinite(matrix).all():
        return False
    balance = np.sqrt(np.abs(np.diag(matrix)[1:])) + TINY
    values, vectors = np.linalg.eigh(matrix[1:, 1:] / balance / balance[:, None])
    roots = np.sqrt(np.maximum(values, TINY))
    squares = np.vstack([matrix[0, 1:] / balance @ vectors / roots, balance[:, None] * vectors * roots])
    rest = matrix - squares @ squares.T
    lost = (
        np.abs(rest.ravel()[1:]).sum() + np.abs(weights) @ doubts + (np.abs(matrix).sum() + len(used) * of_cube) * 8 * U
    )
    lost += (np.abs(squares).sum(axis=0) ** 2).sum() * ((len(matrix) + 2) * U)
    return bool(rest[0, 0] > lost * UP + TINY)
