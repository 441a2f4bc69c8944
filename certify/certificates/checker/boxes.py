"""Checks a claim on one box, or its failure at one point."""

from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from flint import arb

from certify.certificates.checker import hints
from certify.certificates.checker.functions import UndefinedError
from certify.certificates.checker.models import Arithmetic, Model, box_model, cut
from solvers.claim import Box, Claim, Inequality
from solvers.graph import Array, Node, Product, affine, substitute, variable, walk

Polynomial = dict[tuple[int, ...], arb]


@dataclass(frozen=True)
class Outcome:
    holds: bool
    goals: tuple[Polynomial, ...] = ()  # where it may not: one for each alternative that is defined


class BoxChecker:
    """Boxes are in coordinates y, with x = origin + matrix y."""

    def __init__(self, claim: Claim, origin: Array, matrix: Array) -> None:
        self._claim, self._y = claim, variable(claim.input.size)
        self._x = affine(matrix, self._y, origin)
        self._nodes = dict(zip(claim.nodes(), substitute(claim.nodes(), {claim.input: self._x}), strict=True))
        self._arithmetic = Arithmetic(claim.input.size)
        self._walks = {node: walk([node]) for node in (self._x, *self._nodes.values())}
        self._models: dict[Node, Model] = {}

    def check(self, low: list[float], high: list[float], region: Box) -> Outcome:
        """Whether some alternative holds at each point of the box that lies in the region."""
        self._models = {self._y: box_model(low, high)}
        x = self._model(self._x)
        if (x.low > region.high.astype(object)).any() or (x.high < region.low.astype(object)).any():
            return Outcome(True)
        goals: list[Polynomial] = []
        for one in (*self._claim.alternatives[1:], self._claim.alternatives[0]):  # the first is the dearest
            with suppress(UndefinedError):
                bottom, top = self._range(one)
                least = bottom - one.bound if one.sign > 0 else one.bound - top
                goal = self._goal(one)
                if least > 0 or (least >= 0 and not one.strict) or self._positive(goal):
                    return Outcome(True)
                goals.append(goal)
        return Outcome(any(self._positive(goals[-1], other) for other in goals[:-1]), tuple(goals))

    def fails_at(self, point: list[float]) -> bool:
        """Whether every alternative is defined at the point, and false."""
        self._models = {self._y: box_model(point, point)}
        with suppress(UndefinedError):
            ranges = [(one, *self._range(one)) for one in self._claim.alternatives]
            most = [(one, top - one.bound if one.sign > 0 else one.bound - bottom) for one, bottom, top in ranges]
            return all(slack < 0 or (slack <= 0 and one.strict) for one, slack in most)
        return False

    def _model(self, node: Node) -> Model:
        for step in self._walks[node]:
            if step not in self._models:
                self._models[step] = self._arithmetic.model(step, [self._models[arg] for arg in step.args])
        return self._models[node]

    def _range(self, one: Inequality) -> tuple[arb, arb]:
        """Of the term. Raises UndefinedError unless the term and all that it needs are defined on the whole box."""
        for need in one.needs:
            self._model(self._nodes[need])
        bottom, top = self._model(self._nodes[one.term]).bounds
        return bottom[0], top[0]

    def _goal(self, one: Inequality) -> Polynomial:
        """A polynomial such that the inequality holds wherever it is positive.

        Where the term is a b with a > 0, and level ≥ 0, it is enough that sign b > level / min a.
        """
        term, level = self._nodes[one.term], arb(one.sign * one.bound)
        if isinstance(term, Product) and level >= 0 and (least := self._models[term.args[0]].bounds[0][0]) > 0:
            term, level = term.args[1], level / least
        goal = {m: c[0] * one.sign for m, c in cut(self._models[term].terms, 4).items()}
        return goal | {(): goal[()] - level}

    def _positive(self, goal: Polynomial, other: Polynomial | None = None) -> bool:
        """Whether goal + λ other - Σ squares > 0 on the box, with λ ≥ 0. Then goal > 0 or other > 0 at each point."""
        hint = hints.propose(goal, other, self._y.size)
        if hint is None or not hint.multiplier >= 0:
            return False
        rest = dict(goal)
        for m, c in (other or {}).items():
            rest[m] = rest.get(m, 0) + c * hint.multiplier
        for row in hint.squares.tolist():  # (row[0] t₀ + row[1] t₁ + ... + row[n])²
            for i, j in combinations_with_replacement(range(len(row)), 2):
                m = tuple(axis for axis in (i, j) if axis < self._y.size)
                rest[m] = rest.get(m, 0) - arb(row[i]) * row[j] * (1 if i == j else 2)
        return bool(cut({m: np.array([c]) for m, c in rest.items()}, 0)[()][0] > 0)
