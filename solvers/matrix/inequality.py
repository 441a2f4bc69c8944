"""One matrix inequality: the S-procedure on a lifted claim.

At a counterexample every alternative that is defined is false, so a lower bound gₖ on what it calls positive has
gₖ ≤ 0. Every fact has hⱼ ≥ 0. So for multipliers that are not negative, target ≥ target + Σ λₖ gₖ - Σ τⱼ hⱼ there, and
a lower bound on that quadratic form is one on the target.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from solvers.claim import Box, Budget
from solvers.graph import Array, Node
from solvers.matrix.forms import AffineForm, QuadraticForm
from solvers.matrix.lifting import Lifting, TooManyUnknownsError, UnboundedError
from solvers.matrix.semidefinite import Pencil, maximise
from solvers.native.rounding import TINY, UP
from solvers.taylor.goals import EngineGoal


def nodes_of(goals: Iterable[EngineGoal]) -> list[Node]:
    return [node for goal in goals for node in (goal.term, *goal.needs, goal.factor)]


def excess(lifting: Lifting, goal: EngineGoal) -> tuple[AffineForm, float]:
    """A number that is positive only where the goal holds, and a lower bound on it from ranges alone."""
    term, *_ = [lifting.lift(node) for node in (goal.term, *goal.needs)]
    term, factor, level = lifting.tightened(term), lifting.lift(goal.factor), goal.level
    if level > 0 and not factor.low[0] == factor.high[0] == 1:
        if not factor.low[0] > 0:
            raise UnboundedError
        level = level / factor.low[0] * UP + TINY
    form, least = (term.form, term.low[0]) if goal.sign > 0 else (-term.form, -term.high[0])
    return form - AffineForm.exactly(np.array([level])), float(least - level) / UP


class MatrixInequality:
    def __init__(self, lifting: Lifting, target: QuadraticForm, goals: Sequence[QuadraticForm], box: Box) -> None:
        """The target is bounded at the counterexamples in the box."""
        self._lifting, self._target, self._box = lifting, target, box
        self._wholes = [*goals, *(fact.times(-1.0) for fact in lifting.ellipsoids)]  # each has one multiplier
        self._facts = [lifting.in_box(box), *(fact for rest in lifting.remainders for fact in rest.facts)]

    def least(self, multipliers: Array) -> float:
        """A rigorous lower bound on the target."""
        if not (multipliers >= 0).all():
            return -np.inf
        counts = [len(self._wholes), 1, *(len(fact.weights) for fact in self._facts)]
        wholes, (cube,), *others = np.split(multipliers, np.cumsum(counts)[:-1])
        parts = [self._target, *(one.times(factor) for one, factor in zip(self._wholes, wholes, strict=True))]
        parts += [fact.times(-factors) for fact, factors in zip(self._facts, others, strict=True) if factors.any()]
        total = QuadraticForm.total(parts)
        unknowns = np.setdiff1d(total.unknowns(), [0])
        return QuadraticForm.total([total, self._lifting.in_cube(unknowns).times(-cube)]).least()

    def search(
        self, settled: Callable[[float, float], bool], most_unknowns: float, budget: Budget
    ) -> tuple[float, Array]:
        """The bound that seems to hold, and its multipliers. Neither is trusted."""
        unknowns, chosen = self._relevant()
        if len(unknowns) > most_unknowns:
            raise TooManyUnknownsError
        facts = QuadraticForm.total([fact.times(-1.0 * rows) for fact, rows in zip(self._facts, chosen, strict=True)])
        cube = self._lifting.in_cube(unknowns[1:]).times(-1.0)
        pencil = Pencil([one.matrix(unknowns) for one in (cube, *self._wholes)], *facts.factors(unknowns))
        bound, found = maximise(self._target.matrix(unknowns), pencil, settled, budget)
        rows, count = np.concatenate(chosen), len(self._wholes)
        others = np.zeros(len(rows))
        others[rows] = found[count + 1 :]
        return bound, np.concatenate([found[1 : count + 1], found[:1], others])

    def _relevant(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The unknowns that the inequality needs, and which terms of each fact are worth a multiplier."""
        lifting, chosen = self._lifting, list[np.ndarray]()
        live, linear = np.arange(lifting.width) < 2, np.zeros(lifting.width, dtype=bool)
        for one in (self._target, *self._wholes):
            live[one.unknowns()] = True
            linear[np.flatnonzero(one.left.rows[0])] = True
        for rest in reversed(lifting.remainders):
            first, second = (live[rest.columns] & (fact.weights > 0) for fact in rest.facts)
            if rest.bounds is not None and lifting.ellipsoids:
                # A function's range adds little to its sector, unless a term is linear in it.
                second &= ~first | (linear[rest.columns] & (rest.scale > 0.25 * np.diff(rest.bounds[:, :2])[:, 0]))
            if rest.signals is not None:
                # A factor that is zero at the centre is a signal, and another its gain. The gain's range says most.
                first, second = (
                    first & ~(rest.signals[0] & ~rest.signals[1]),
                    second & ~(rest.signals[1] & ~rest.signals[0]),
                )
            for fact, rows in zip(rest.facts, (first, second), strict=True):
                if rows.any():
                    live[fact.times(1.0 * rows).unknowns()] = True
            chosen[:0] = first, second
        form = lifting.variables.form
        reach = np.linalg.norm(form.rows[:, 1:], axis=1)
        cut = (form.centre + reach > self._box.high) | (form.centre - reach < self._box.low)
        sides = cut & live[1 : 1 + len(cut)]
        live[self._facts[0].times(1.0 * sides).unknowns()] = True
        return np.flatnonzero(live), [sides, *chosen]
