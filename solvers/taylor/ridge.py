"""High-order Taylor models of a shallow layer, Σₘ Aⱼₘ f(wₘ·y + bₘ), by matrix products in BLAS.

The coefficient of tᵅ is multinomial(α) hᵅ Σₘ Aⱼₘ wₘᵅ aₘ, where aₘ is term |α| of neuron m's series and h holds the
half-widths. Large weights cancel in that sum, and only then are the high terms moved into the error.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from math import factorial, prod

import numpy as np

from solvers.functions.base import Function
from solvers.graph import Array
from solvers.native.rounding import ROUND, SMALLEST_RADIUS, TINY, ULP, UP
from solvers.native.routine import Routine, aligned_rows
from solvers.taylor.kernels import ridge
from solvers.taylor.kernels.model import Space, fold, monomials
from solvers.taylor.rates import MULTIPLICATION, ROW, SERIES

HIGHEST_ORDER = 12  # with the floors below, no power underflows


@dataclass(frozen=True, eq=False)
class RidgeLayer:
    """function(weight @ y + bias ± doubt), where the doubt also covers the rounding of that sum."""

    function: Function
    weight: Array
    bias: Array
    doubt: Array
    integral: Function | None = None  # a function whose derivative this one is


@dataclass(frozen=True, eq=False)
class _Tables:
    starts: list[int]  # of each degree, among the monomials
    parents: np.ndarray  # each monomial without its last variable
    lasts: np.ndarray
    exponents: Array  # [variables, monomials]
    multinomials: Array


@cache
def _tables(space: Space) -> _Tables:
    listed = monomials(space)
    position = {m: i for i, m in enumerate(listed)}
    return _Tables(
        [0, *(space.up_to(k).terms for k in range(space.degree + 1))],
        np.array([position[m[:-1]] for m in listed]),
        np.array([m[-1] if m else 0 for m in listed]),
        np.array([[m.count(axis) for m in listed] for axis in range(space.variables)], dtype=float),
        np.array([factorial(len(m)) / prod(map(factorial, Counter(m).values())) for m in listed]),
    )


@cache
def _raised(space: Space) -> np.ndarray:
    """[i, α]: the position of the monomial α + eᵢ."""
    position = {m: i for i, m in enumerate(monomials(Space(space.variables, space.degree + 1)))}
    return np.array([[position[tuple(sorted((*m, i)))] for m in monomials(space)] for i in range(space.variables)])


@cache
def _folding(space: Space, order: int) -> tuple[Array, Array]:
    """The map from all terms up to two degrees higher to the kept ones; and what each term costs in the error."""
    listed = monomials(Space(space.variables, order))
    position = {m: i for i, m in enumerate(listed[: space.terms])}
    matrix = np.eye(space.terms, Space(space.variables, min(order, space.degree + 2)).terms)
    costs = np.ones(len(listed))
    costs[: space.terms] = 0
    for column in range(space.terms, matrix.shape[1]):
        kept, costs[column] = fold(listed[column], space.degree)
        matrix[[position[m] for m in kept], column] = list(kept.values())
    return matrix, costs


def _powers(space: Space, first: Array, values: Array) -> Array:
    """first · valuesᵅ, for every monomial α."""
    tables = _tables(space)
    result = np.empty((space.terms, values.shape[1]))
    result[0] = first
    for start, stop in pairwise(tables.starts[1:]):
        np.multiply(result[tables.parents[start:stop]], values[tables.lasts[start:stop]], out=result[start:stop])
    return result


class Ridge:
    """Models of mixing @ layer. With `gradient`, mixing is one row s, and output i is Σₘ sₘ wₘᵢ fₘ.

    Those outputs share most of their sums, since wᵢ wᵅ is again a monomial. If the layer has an integral F, the same
    sums give one more output, Σₘ sₘ Fₘ. `mixing` may carry two roundings.
    """

    def __init__(self, layer: RidgeLayer, mixing: Array, gradient: bool, space: Space, order: int) -> None:
        n, self._neurons = space.variables, len(layer.bias)
        self._space, self._order, self._full = space, order, Space(n, order + gradient)
        mixing = np.where(np.abs(mixing) < 2.0**-200, 0.0, mixing)
        sizes = np.abs(mixing) + 2.0**-140  # γ times this covers what was flushed
        self._table = np.stack([_powers(self._full, row, layer.weight.T) for row in mixing], axis=1)
        self._table = self._table.reshape(-1, self._neurons)
        self._starts = [start * len(mixing) for start in _tables(self._full).starts[gradient:]]
        self._index = _raised(Space(n, order)) if gradient else np.arange(len(self._table)).reshape(-1, len(mixing)).T
        self._error_weights = _with_pulls(sizes * np.abs(layer.weight.T) if gradient else sizes, layer)
        self._integral_weights = _with_pulls(sizes, layer) if layer.integral else None
        self.outputs = len(self._index) + bool(layer.integral)

        exponents = _tables(self._full).exponents
        self._degrees = np.maximum(exponents.sum(axis=0), 1)
        self._folding, costs = _folding(space, order)
        costs = np.concatenate([costs, np.ones(self._full.terms - len(costs))])
        rounding = 16 * ROUND + self._folding.shape[1] * 16 * ULP  # of the folding, whose columns sum to at most 16
        self._costs = np.vstack([costs + rounding, costs * exponents / self._degrees])
        self._routine = Routine()
        self._routine.add(
            (ridge.series, n, layer.function.name, order, layer.integral and layer.integral.name),
            self._neurons,
            np.column_stack([layer.weight, layer.bias, layer.doubt]),
            (self._neurons + 2 * order + 16) * ULP,
        )

    @property
    def work(self) -> float:
        """Nominal seconds for each box."""
        series = self._neurons * (SERIES + self._order * 4 * ROW)
        return self._table.size * MULTIPLICATION * 3 + series + self._full.terms * (self.outputs + 2) * 8 * ROW

    def fill(self, boxes: Array, out: Array) -> None:
        """From rows of centres and half-widths, writes the rows that `transfer.load` reads."""
        n, count, half = self._space.variables, boxes.shape[1], boxes[self._space.variables :]
        sheet = np.empty((2 * n + (self._order + (2 if self._integral_weights is None else 4)) * self._neurons, count))
        sheet[: 2 * n] = boxes
        self._routine.run(aligned_rows(1), sheet, turns=self._neurons)
        series = sheet[2 * n :].reshape(-1, self._neurons, count)
        sums = np.empty((len(self._table), count))
        for k, (start, stop) in enumerate(pairwise(self._starts)):
            np.matmul(self._table[start:stop], series[k], out=sums[start:stop])
        scales = _powers(self._full, np.ones(count), half)
        scales *= _tables(self._full).multinomials[:, None]
        outputs = out.reshape(self.outputs, -1, count)
        errors = self._error_weights @ series[self._order + 1]
        for index, error, rows in zip(self._index, errors, outputs, strict=False):
            self._cut(sums[index], scales, error, errors[-n:] * half, rows)
        if self._integral_weights is not None:
            sums[0] = self._table[0] @ series[-2]
            sums /= self._degrees[:, None]
            errors = self._integral_weights @ series[-1]
            self._cut(sums, scales, errors[0], errors[1:] * half, outputs[-1])

    def _cut(self, sums: Array, scales: Array, error: Array, pulls: Array, rows: Array) -> None:
        """One output, brought down to the order of the other models. It overwrites `sums`."""
        terms = self._space.terms
        sums *= scales[: len(sums)]
        np.matmul(self._folding, sums[: self._folding.shape[1]], out=rows[:terms])
        np.matmul(self._costs[:, : len(sums)], np.abs(sums, out=sums), out=rows[terms:])
        rows[terms] = (rows[terms] + error) * UP + TINY
        rows[terms + 1 :] = (rows[terms + 1 :] + pulls * (error / (pulls.sum(axis=0) + TINY))) / rows[terms]


def _with_pulls(sizes: Array, layer: RidgeLayer) -> Array:
    """The weights of the neurons' errors in each output, and then in the blame on each axis."""
    return np.vstack([sizes, sizes.sum(axis=0) * np.abs(layer.weight.T)])


def flush(weight: Array, reach: Array) -> tuple[Array, Array]:
    """The weights without those whose powers would underflow, and what that changes over |y| ≤ reach."""
    small = np.abs(weight) < SMALLEST_RADIUS
    return np.where(small, 0.0, weight), (small * np.abs(weight)) @ reach * UP
