"""The matrix method as a back end.

It first confines any counterexample to ellipsoids, using the alternatives that hold outside a level set. On those, the
functions are bounded tightly, and one more inequality shows that no counterexample is left.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from solvers.claim import Answer, Box, Budget, Claim
from solvers.graph import Array, Constant, Node
from solvers.matrix.inequality import MatrixInequality, excess, nodes_of
from solvers.matrix.lifting import Lifting, TooManyUnknownsError, UnboundedError
from solvers.matrix.shapes import LevelShape, level_shape
from solvers.multipliers import Confinement, MatrixProof, MatrixStep
from solvers.taylor.bounder import one_blas_thread
from solvers.taylor.goals import to_goal

NOT_FOUND = "no matrix inequality was found: its bounds are too wide on a set of this size, or the claim is false"
_MOST_UNKNOWNS = 1500
_SHRINKINGS = 8
_FEWEST_VARIABLES = 9  # with fewer, boxes are quick


class _NotFoundError(Exception):
    pass


@dataclass(frozen=True, eq=False)
class _Confined:
    """How far one alternative confines the counterexamples."""

    shape: LevelShape
    steps: list[MatrixStep]


class Matrix:
    name = "matrix"
    rigorous = True

    def __init__(self, thrifty: bool = False, most_unknowns: float = np.inf) -> None:
        """If `thrifty`, it declines a matrix that would take longer than boxes are likely to."""
        self._thrifty, self._most_unknowns = thrifty, min(most_unknowns, _MOST_UNKNOWNS)
        self._confined: WeakKeyDictionary[Node, dict[object, _Confined | None]] = WeakKeyDictionary()
        self._liftings: dict[object, Lifting] = {}  # the last one. A claim takes it out, so threads never share it.

    def suits(self, claim: Claim) -> bool:
        return not self._thrifty or claim.input.size >= _FEWEST_VARIABLES

    def decide(self, claim: Claim, budget: Budget) -> Answer:
        # Boxes grow about threefold with each variable, and a matrix costs the cube of its unknowns.
        affordable = 150 * 3.0 ** ((min(claim.input.size, 32) - _FEWEST_VARIABLES) / 3) if self._thrifty else np.inf
        attempt = _Attempt(claim, min(affordable, self._most_unknowns), budget)
        try:
            with one_blas_thread(), np.errstate(all="ignore"):
                attempt.confine(self._confined)
                margin = attempt.finish(self._liftings)
        except TooManyUnknownsError:
            return Answer("unknown", reason="the networks have too many neurons for one matrix")
        except (_NotFoundError, UnboundedError, np.linalg.LinAlgError):
            cause = "interrupted" if budget.cancel.is_set() else "time ran out" if budget.spent else NOT_FOUND
            return Answer("unknown", reason=cause)
        return Answer("verified", share=1.0, margin=margin, cover=MatrixProof(attempt.centre, tuple(attempt.steps)))


class _Attempt:
    def __init__(self, claim: Claim, most_unknowns: float, budget: Budget) -> None:
        self._claim, self._most_unknowns, self._budget = claim, most_unknowns, budget
        self._goals = [to_goal(one.with_own_steps()) for one in claim.alternatives]
        sides = np.array([(region.low, region.high) for region in claim.regions], dtype=float)
        self._hull = hull = Box(sides[:, 0].min(axis=0), sides[:, 1].max(axis=0))
        middle = 0.5 * hull.low + 0.5 * hull.high if claim.focus is None else claim.focus
        self.centre: Array = np.clip(middle, hull.low, hull.high)
        self.steps: list[MatrixStep] = []
        self._ellipsoids: list[Confinement] = []

    def confine(self, known: WeakKeyDictionary[Node, dict[object, _Confined | None]]) -> None:
        """The ellipsoids share no variable. `known` spares the work where many claims have the same alternative."""
        found, taken = [], np.zeros(len(self.centre), dtype=bool)
        for index, (one, goal) in enumerate(zip(self._claim.alternatives, self._goals, strict=True)):
            if one.relation == ">":
                # Only what is found is reused. Its steps hold the alternative and its needs, so those are in the key.
                arrays = (self._hull.low, self._hull.high, self.centre)
                key = (one.bound, *one.needs, self._most_unknowns, *(array.tobytes() for array in arrays))
                results = known.setdefault(one.term, {})
                if key not in results:
                    shape = level_shape(goal.term, goal.level, self._claim.input, self._hull, self.centre)
                    results[key] = None if shape is None else self._confinement(index, shape)
                if (confined := results[key]) is not None:
                    found.append((index, confined))
        for index, confined in sorted(found, key=lambda pair: _order(pair[1])):
            variables = confined.shape.variables
            if not taken[variables].any():
                # Each step was found with no other ellipsoid, so those that come before it get no multiplier.
                others = np.zeros(len(self._ellipsoids))
                for step in confined.steps:
                    multipliers = np.concatenate([step.multipliers[:1], others, step.multipliers[1:]])
                    self.steps.append(replace(step, alternatives=(index,), multipliers=multipliers))
                assert self.steps[-1].ellipsoid is not None
                self._ellipsoids.append(self.steps[-1].ellipsoid)
                taken[variables], self.centre[variables] = True, confined.shape.centre

    def _confinement(self, index: int, shape: LevelShape) -> _Confined | None:
        """Each ellipsoid tightens the bounds that give the next."""
        centre, steps = self.centre.copy(), list[MatrixStep]()
        centre[shape.variables] = shape.centre
        ellipsoid, sides = Confinement(shape.variables, shape.metric), (self._hull.high - self._hull.low) / 2
        reach = np.linalg.norm(np.linalg.inv(shape.metric), axis=1) / sides[shape.variables]
        size = len(reach) / float(np.exp(np.log(reach).mean())) ** 2  # a larger one bounds less well than the box
        while len(steps) < _SHRINKINGS:
            lifting = self._lifting(centre, [step.ellipsoid for step in steps[-1:] if step.ellipsoid])
            try:
                lifting.focus(nodes_of([self._goals[index]]))
                goal = lifting.below(excess(lifting, self._goals[index])[0])
            except UnboundedError:
                break
            inequality = MatrixInequality(lifting, lifting.inside(ellipsoid, centre), [goal], self._hull)
            bound, multipliers = inequality.search(_is_tight, self._most_unknowns, self._budget)
            smaller = max(1 - bound, 1e-6) * (1 + 1e-4)
            if not smaller < 0.95 * size:
                break
            scaled, multipliers = Confinement(shape.variables, shape.metric / np.sqrt(smaller)), multipliers / smaller
            if not MatrixInequality(lifting, lifting.inside(scaled, centre), [goal], self._hull).least(multipliers) > 0:
                break
            steps.append(MatrixStep((index,), _bounds(lifting), multipliers, ellipsoid=scaled))
            if (size := smaller) < 1.01:
                break
        if self._budget.spent:
            raise _NotFoundError
        return _Confined(shape, steps) if steps else None

    def finish(self, liftings: dict[object, Lifting]) -> float | None:
        """Gives the margin of the first alternative, where that is known. The next claim may reuse the lifting."""
        arrays = (self._hull.low, self._hull.high, self.centre)
        key = (self._claim.input, *self._ellipsoids, *(array.tobytes() for array in arrays))
        lifting = liftings.pop(key, None) or self._lifting(self.centre, self._ellipsoids)
        liftings.clear()
        margin = self._finish(lifting)
        liftings[key] = lifting
        return margin

    def _finish(self, lifting: Lifting) -> float | None:
        ranges = lifting.variables
        regions = [
            index
            for index, region in enumerate(self._claim.regions)
            if not ((ranges.low > region.high) | (ranges.high < region.low)).any()
        ]
        if not regions:
            return None
        used = self._defined_goals(lifting)
        excesses, margins = [excess(lifting, self._goals[index]) for index in used], []
        if holding := [index for index, (_, least) in zip(used, excesses, strict=True) if least > 0]:
            self.steps += [MatrixStep(used, _bounds(lifting), np.zeros(0), region=index) for index in regions]
            return excesses[0][1] if holding[0] == 0 and self._has_units else None
        target, *others = (lifting.below(form) for form, _ in excesses)
        for index in regions:
            inequality = MatrixInequality(lifting, target, others, self._claim.regions[index])
            _, multipliers = inequality.search(_is_decided, self._most_unknowns, self._budget)
            margins.append(inequality.least(multipliers))
            if not margins[-1] > 0:
                raise _NotFoundError
            self.steps.append(MatrixStep(used, _bounds(lifting), np.append(1.0, multipliers), region=index))
        return min(margins) if used[0] == 0 and self._has_units else None

    @property
    def _has_units(self) -> bool:
        """Whether a margin on the first goal is one on the first alternative."""
        if any(step.ellipsoid and step.alternatives == (0,) for step in self.steps):
            return False  # outside that ellipsoid it may hold by less
        return self._goals[0].same_units and isinstance(self._goals[0].factor, Constant)

    def _defined_goals(self, lifting: Lifting) -> tuple[int, ...]:
        """An alternative that may be undefined somewhere is left out."""
        used = []
        for index, goal in enumerate(self._goals):
            with suppress(UnboundedError):
                excess(lifting, goal)
                used.append(index)
        if not used:
            raise _NotFoundError
        lifting.focus(nodes_of(self._goals[index] for index in used))
        return tuple(used)

    def _lifting(self, centre: Array, ellipsoids: Sequence[Confinement]) -> Lifting:
        if self._budget.spent:
            raise _NotFoundError
        return Lifting(self._claim.input, self._hull, centre, ellipsoids)


def _order(confined: _Confined) -> tuple[int, float]:
    """Those with the most variables come first, and among them the smallest."""
    ellipsoid = confined.steps[-1].ellipsoid
    assert ellipsoid is not None
    return -len(ellipsoid.variables), -float(np.linalg.slogdet(ellipsoid.metric)[1])


def _bounds(lifting: Lifting) -> Array:
    return np.vstack([np.zeros((0, 6)), *(rest.bounds for rest in lifting.remainders if rest.bounds is not None)])


def _is_tight(bound: float, most: float) -> bool:
    return bound > 1 or most - bound < 1e-4 * (1 - bound)


def _is_decided(bound: float, most: float) -> bool:
    return most < 0 or (bound > 0 and (bound > most / 4 or most == np.inf))
