"""Checks a claim on a batch of boxes."""

from dataclasses import dataclass

import numpy as np

from certify.certificates.checker import hints
from certify.certificates.checker.functions import INCREASING, POSITIVE, extent, is_nonnegative
from certify.certificates.checker.models import Model, Tape
from certify.certificates.checker.polynomials import TINY, U, above, basis, below
from solvers.claim import Claim, Inequality
from solvers.graph import Affine, Apply, Array, Concat, Constant, Node, Product, Select, Sum, affine, walk


@dataclass(frozen=True, eq=False)
class Alternative:
    """An alternative holds where its `needs` are defined and factor · sign · term > level. The factor is positive."""

    term: Node
    sign: float
    level: float  # not negative if there is a factor
    needs: tuple[Node, ...]
    factor: Node | None = None

    @staticmethod
    def of(one: Inequality) -> "Alternative":
        """A final sigmoid flattens V and scales its rate. Both are bounded far better without it."""
        term, level = one.term, one.sign * one.bound
        if isinstance(term, Product) and level >= 0 and _name(term.args[0]) in POSITIVE:
            return Alternative(term.args[1], one.sign, level, (*one.needs, term.args[0]), term.args[0])
        if _name(term) in INCREASING:  # if sign · f > level at a point, then it is beyond that point too
            candidates = hints.preimages(_name(term), one.bound)
            bottom, top = extent(_name(term), candidates, candidates)
            if len(proved := candidates[bottom > level if one.sign > 0 else -top > level]):
                return Alternative(term.args[0], one.sign, float((one.sign * proved).min()), one.needs)
        return Alternative(term, one.sign, level, one.needs)


class BoxChecker:
    """Boxes are in coordinates y, with x = origin + matrix y."""

    def __init__(self, claim: Claim, origin: Array, matrix: Array) -> None:
        self._input, self._frame = claim.input, affine(matrix, claim.input, origin)
        self._goals = [Alternative.of(one) for one in claim.alternatives]
        self.nodes = walk([claim.input, *(node for goal in self._goals for node in (goal.term, *goal.needs))])[1:]
        self._twins, self._nonnegative = twins(self.nodes), _nonnegative(self.nodes)

    def check(self, low: Array, high: Array, regions: Array, degrees: hints.Degrees) -> tuple[np.ndarray, Array]:
        """Whether the claim holds on the part of each box in its region [boxes, 2, n], and which axes are to blame."""
        tape = Tape(low, high, degrees)
        x = tape.model(self._frame, [tape.coordinates])
        holds = np.array(((x.low > regions[:, 1]) | (x.high < regions[:, 0])).any(axis=1))
        x.low, x.high = np.maximum(x.low, regions[:, 0]), np.minimum(x.high, regions[:, 1])
        models, forms, blames = self.models(tape, x), [], []
        for goal in self._goals:
            quadratic = tape.lowered(models[goal.term], 2)
            parts = tape.tighten(quadratic)
            level = np.full(len(low), goal.level)
            if goal.factor is not None and goal.level > 0:
                level = above(level / np.maximum(models[goal.factor].low[:, 0], 0.0))
            level[np.isnan(sum(models[node].error.sum(axis=1) for node in (goal.term, *goal.needs)))] = np.nan
            holds |= (quadratic.low if goal.sign > 0 else -quadratic.high)[:, 0] > level
            forms.append(_form(quadratic, goal.sign, level, low.shape[1]))
            blames.append(hints.blame(parts, forms[-1]))
        for first, second in [(form, None) for form in forms] + [(forms[0], form) for form in forms[1:]]:
            if len(rest := np.flatnonzero(~holds & hints.promising(first, second))):
                holds[rest] = _positive(first[rest], None if second is None else second[rest])
        return holds, hints.weighed(blames, forms)

    def models(self, tape: Tape, x: Model) -> dict[Node, Model]:
        models: dict[Node, Model] = {self._input: x}
        for node in self.nodes:
            if self._twins[node] is not node:
                models[node] = models[self._twins[node]]
                continue
            models[node] = model = tape.model(node, [models[arg] for arg in node.args])
            if self._nonnegative[node].any():  # rounding outward must not put a sum of squares below zero
                model.low = np.where(self._nonnegative[node], np.maximum(model.low, 0.0), model.low)
        return models


def _form(model: Model, sign: float, level: Array, n: int) -> Array:
    """Symmetric matrices Q with sign · v - level ≥ (t, 1)ᵀ Q (t, 1). They hold NaN where v may be undefined."""
    form = np.zeros((len(level), n + 1, n + 1))
    for m, term in zip(basis(n, model.degree).monomials, sign * model.terms[..., 0], strict=True):
        i, j = (*m, n, n)[:2]
        form[:, i, j] = form[:, j, i] = term if i == j else term / 2
    form[:, n, n] = below(below(form[:, n, n] - level) - model.error[:, 0])
    return form


def _positive(first: Array, second: Array | None) -> np.ndarray:
    """Whether first + λ second - Σ squares > 0 on the cube, with λ ≥ 0. Then at each point one of the two is positive.

    What is left is bounded entry by entry: |tᵢ tⱼ| ≤ 1, and 0 ≤ tᵢ² ≤ 1.
    """
    multiplier, rows = hints.squares(first, second)
    added = 0 * first if second is None else np.abs(multiplier)[:, None, None] * second
    rest, size = first + added - rows.mT @ rows, np.abs(first) + np.abs(added) + np.abs(rows.mT) @ np.abs(rows)
    count = first.shape[1]
    least = np.where(np.eye(count, dtype=bool), np.minimum(rest, 0.0), -np.abs(rest))
    least[:, -1, -1] = rest[:, -1, -1]
    rounding = size.sum(axis=(1, 2)) * (2 * (count * count + rows.shape[1] + 3) * U) + TINY * (1 + np.abs(multiplier))
    return np.asarray(least.sum(axis=(1, 2)) > rounding)


def _name(node: Node) -> str:
    return node.function.name if isinstance(node, Apply) else ""


def twins(nodes: list[Node]) -> dict[Node, Node]:
    """For each node, the first that does the same to the same arguments. Each step is an unknown of its own."""
    first: dict[Node, Node] = {}
    seen: dict[object, Node] = {}
    for node in nodes:
        numbers = tuple(value.tobytes() for value in vars(node).values() if isinstance(value, np.ndarray))
        key = type(node), _name(node), numbers, tuple(first.get(arg, arg) for arg in node.args)
        first[node] = node if _name(node) == "step" else seen.setdefault(key, node)
    return first


def _nonnegative(nodes: list[Node]) -> dict[Node, np.ndarray]:
    """Which elements cannot be negative, from the graph's structure alone."""
    known: dict[Node, np.ndarray] = {}
    for node in nodes:
        args = [known.get(arg, np.zeros(arg.size, dtype=bool)) for arg in node.args]
        match node:
            case Constant():
                known[node] = node.values >= 0
            case Sum() | Product():
                known[node] = args[0] & args[1]
            case Affine():
                known[node] = ((node.weight == 0) | ((node.weight > 0) & args[0])).all(axis=1) & (node.bias >= 0)
            case Select():
                known[node] = args[0][node.indices]
            case Concat():
                known[node] = np.concatenate(args)
            case _:
                known[node] = np.full(node.size, is_nonnegative(_name(node)))
    return known
