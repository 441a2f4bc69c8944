"""A Taylor model in memory.

A record describes one scalar v over a box, in coordinates t in [-1, 1]ⁿ:

    v(t) = P(t) + e(t),  |e| ≤ ERROR,  |v - MIDDLE| ≤ RADIUS.

It also says where e comes from: e = Σ SLOPE[i] e(argument i) + l, with |l| ≤ LOCAL. `backward` uses that to let errors
cancel. An ERROR that is not finite means that v may be undefined, and every kernel passes that on.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, product
from math import comb, prod
from typing import NamedTuple, TypeAlias

from solvers.native.kernel import Pointer
from solvers.native.lanes import Lane, Real, add_up, larger, smaller
from solvers.native.rounding import TINY, ULP, UP

# SIZE bounds |v|, |e| and Σ|coefficients|. ADJOINT and BLAME are zero except during a backward pass.
SLOPE, OTHER_SLOPE, LOCAL, SIZE, ADJOINT, BLAME, RADIUS, ERROR, MIDDLE, TERMS = range(10)

Monomial: TypeAlias = tuple[int, ...]  # its variables, sorted: t₀² t₂ is (0, 0, 2)
Polynomial: TypeAlias = dict[Monomial, Lane]


class Space(NamedTuple):
    """Polynomials in some variables, up to some degree."""

    variables: int
    degree: int

    @property
    def terms(self) -> int:
        return comb(self.variables + self.degree, self.degree)

    def up_to(self, degree: int) -> "Space":
        return Space(self.variables, min(self.degree, degree))


@cache
def monomials(space: Space) -> list[Monomial]:
    """By rising degree, so that a lower space is a prefix."""
    return [m for k in range(space.degree + 1) for m in combinations_with_replacement(range(space.variables), k)]


def is_even(monomial: Monomial) -> bool:
    return all(power % 2 == 0 for power in Counter(monomial).values())


@cache
def fold(monomial: Monomial, degree: int) -> tuple[dict[Monomial, float], float]:
    """A polynomial of the given degree near a monomial, and their largest distance on the box.

    In products of Chebyshev polynomials, a monomial has non-negative coefficients that sum to one. Those above the
    degree are dropped, and their sum is the distance. All these numbers are short binary fractions, hence exact.
    """
    powers = Counter(monomial)
    kept: dict[Monomial, float] = {}
    distance = 1.0
    for orders in product(*(range(power % 2, power + 1, 2) for power in powers.values())):
        if sum(orders) <= degree:
            pairs = zip(powers.values(), orders, strict=True)
            weight = prod(comb(n, (n - j) // 2) / 2 ** (n - (j > 0)) for n, j in pairs)
            distance -= weight
            for terms in product(*(enumerate(chebyshev(j)) for j in orders)):
                lower = tuple(axis for axis, (power, _) in zip(powers, terms, strict=True) for _ in range(power))
                if coefficient := weight * prod(c for _, c in terms):
                    kept[lower] = kept.get(lower, 0.0) + coefficient
    return kept, distance


@cache
def chebyshev(order: int) -> tuple[int, ...]:
    """The coefficients of Tₙ = 2t Tₙ₋₁ - Tₙ₋₂."""
    if order < 2:
        return ((1,), (0, 1))[order]
    return tuple(2 * a - b for a, b in zip((0, *chebyshev(order - 1)), (*chebyshev(order - 2), 0, 0), strict=True))


def norms(polynomial: Polynomial) -> list[Real]:
    """Σ|coefficients| for each degree, which bounds that part on the box."""
    top = max(map(len, polynomial))
    return [add_up(abs(c) for m, c in polynomial.items() if len(m) == k) for k in range(top + 1)]


def multiply(left: Polynomial, right: Polynomial, degree: int) -> Polynomial:
    """The terms of the product up to a degree."""
    result: Polynomial = {}
    for one, a in left.items():
        for two, b in right.items():
            if len(one) + len(two) <= degree:
                monomial = tuple(sorted(one + two))
                result[monomial] = result[monomial] + a * b if monomial in result else a * b
    return result


def convolve(left: Sequence[Real], right: Sequence[Real]) -> list[Real]:
    """The norms of a product are at most this convolution of the factors' norms."""
    parts: list[list[Real]] = [[] for _ in range(len(left) + len(right) - 1)]
    for i, a in enumerate(left):
        for j, b in enumerate(right):
            if isinstance(a, Lane) and isinstance(b, Lane):  # the others are absent degrees
                parts[i + j].append(a * b)
    return [add_up(part) for part in parts]


@dataclass
class LaneModel:
    polynomial: Polynomial
    error: Lane
    low: Lane
    high: Lane

    @staticmethod
    def load(record: Pointer, space: Space) -> "LaneModel":
        polynomial = dict(zip(monomials(space), record.rows(TERMS, space.terms), strict=True))
        middle, radius = record[MIDDLE], record[RADIUS]
        return LaneModel(polynomial, record[ERROR], middle - radius, middle + radius)

    def store(self, record: Pointer, space: Space, local: Real) -> None:
        """Keeps the tighter of the two enclosures. `low` and `high` may each carry one rounding."""
        centre = self.polynomial[()]
        record.fill(TERMS, [self.polynomial.get(m, 0.0) for m in monomials(space)])
        odd = add_up(abs(c) for m, c in self.polynomial.items() if not is_even(m))
        even = [c for m, c in self.polynomial.items() if m and is_even(m)]
        above = add_up(larger(c, 0.0) for c in even)
        below = add_up(larger(-c, 0.0) for c in even)
        error = self.error * UP + TINY
        low = larger(centre - (error + odd + below) * UP, self.low)
        high = smaller(centre + (error + odd + above) * UP, self.high)
        middle = (low + high) * 0.5
        # The last term covers that rounding, the midpoint's, and the one in `load`.
        radius = abs(high - low) * (0.5 * UP) + (abs(middle) * (2 * ULP) + TINY)
        size = (abs(centre) + odd + above + below + error) * UP + radius
        record[MIDDLE], record[RADIUS], record[SIZE] = middle, radius, size
        record[ERROR] = error + size * 0.0  # NaN unless everything is finite
        record[LOCAL] = local * UP + TINY
