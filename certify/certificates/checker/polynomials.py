"""Polynomials on the cube [-1, 1]ⁿ, and the allowances for rounding that the whole checker uses.

A polynomial is an array whose first axis runs over the monomials by rising degree. The other axes are a batch.

A sum of k products, in any order, is within k U Σ|products| of its exact value, to first order. A bound that is made of
positive numbers is multiplied by UP, which covers the second order and its own rounding while k < 2²². TINY is added
to it for underflow, which loses at most 10⁻³⁰⁷ in an operation and is then multiplied by at most HUGE.
"""

from functools import cache
from itertools import combinations_with_replacement
from math import comb, factorial, prod

import numpy as np

from solvers.graph import Array

U, UP, TINY, HUGE = 2.0**-53, 1 + 2.0**-30, 1e-150, 1e140


def below(value: Array) -> Array:
    """A lower bound on a number that one operation has rounded to `value`."""
    return value - (np.abs(value) * (4 * U) + TINY)


def above(value: Array) -> Array:
    return value + (np.abs(value) * (4 * U) + TINY)


def combine(weights: Array, terms: Array) -> Array:
    """weights @ terms, along the first axis of the terms."""
    return np.asarray(weights @ terms.reshape(len(terms), prod(terms.shape[1:]))).reshape(
        weights.shape[:-1] + terms.shape[1:]
    )


@cache
def basis(variables: int, degree: int) -> "Basis":
    return Basis(variables, degree)


class Basis:
    """The monomials up to a degree. (0, 0, 2) is t₀² t₂, and () is the constant."""

    def __init__(self, variables: int, degree: int) -> None:
        self.variables, self.degree = variables, degree
        self.monomials = [m for k in range(degree + 1) for m in combinations_with_replacement(range(variables), k)]
        self.index = {m: i for i, m in enumerate(self.monomials)}
        self.ends = [comb(variables + k, k) for k in range(degree + 1)]  # how many there are up to each degree
        self.powers = np.array([np.bincount(m, minlength=variables) if m else [0] * variables for m in self.monomials])
        self.degrees = self.powers.sum(axis=1)
        self.by_degree = (self.degrees == np.arange(degree + 1)[:, None]).astype(float)
        # On the cube, monomial i is within 1 - middles[i] of middles[i], since an even one lies in [0, 1].
        self.middles = np.where(self.degrees == 0, 1.0, (self.powers % 2 == 0).all(axis=1) / 2)

    def add_cross_terms(self, total: Array, left: Array, right: Array, lowest: int = 1) -> None:
        """Adds the product of two polynomials less their constants, up to the degree. `left` starts at `lowest`."""
        for i in range(self.ends[lowest - 1], min(len(left), self.ends[self.degree - 1])):
            places = _products(self, i)[: len(right) - 1]
            total[places] += left[i] * right[1 : len(places) + 1]

    def of_line(self, series: Array, slopes: Array) -> Array:
        """Σ series[k] (slopes · t)ᵏ, by the multinomial theorem. A term is the product of at most degree + 2 floats."""
        terms = np.empty((self.ends[-1], *series.shape[1:]))
        terms[0] = 1.0
        for i, m in enumerate(self.monomials[1:], 1):
            np.multiply(terms[self.index[m[:-1]]], slopes[m[-1]], out=terms[i])
        for term, m, ways in zip(terms, self.monomials, _multinomials(self), strict=True):
            term *= series[len(m)] * ways
        return terms

    def lowered(self, terms: Array, degree: int) -> tuple[Array, Array]:
        """A polynomial of a lower degree, and a bound on its distance from this one.

        The terms are rewritten in products of Chebyshev polynomials. Those lie in [-1, 1], so dropping one costs no
        more than its coefficient.
        """
        count, low = self.ends[degree], basis(self.variables, degree)
        chebyshev = combine(_change(self, back=False), terms)
        rounding = combine(np.full(len(terms), (len(terms) + count * 3**degree) * U), np.abs(terms))
        return combine(_change(low, back=True), chebyshev[:count]), np.abs(chebyshev[count:]).sum(axis=0) + rounding


@cache
def _products(space: Basis, i: int) -> np.ndarray:
    """Where monomial i goes when it is multiplied by each monomial but the constant, as far as the degree allows."""
    m = space.monomials[i]
    others = space.monomials[1 : space.ends[space.degree - len(m)]]
    return np.array([space.index[tuple(sorted(m + other))] for other in others])


@cache
def _multinomials(space: Basis) -> list[int]:
    return [factorial(sum(row)) // prod(map(factorial, row)) for row in space.powers.tolist()]


@cache
def _change(space: Basis, back: bool) -> Array:
    """From monomials to Chebyshev products, or back. Every entry is a short binary fraction, and so is exact.

    A column's absolute sum is 1 one way, and at most 3 to the power of its degree the other.
    """
    convert = np.polynomial.chebyshev.cheb2poly if back else np.polynomial.chebyshev.poly2cheb
    single = np.zeros((space.degree + 1, space.degree + 1))
    for k, unit in enumerate(np.eye(space.degree + 1)):
        single[: k + 1, k] = convert(unit)
    return np.asarray(prod(single[np.ix_(powers, powers)] for powers in space.powers.T))
