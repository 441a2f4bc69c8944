"""What an elementwise function declares."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from solvers.native.lanes import Lane, Real
from solvers.native.rounding import LIBRARY, TINY

Array: TypeAlias = NDArray[np.float64]


class Symbolic(Protocol):
    """What a derivative is written with. The graph's nodes offer this, so the functions need not know the graph."""

    def apply(self, name: str) -> Self: ...
    def __neg__(self) -> Self: ...
    def __add__(self, other: Any) -> Self: ...
    def __sub__(self, other: Any) -> Self: ...
    def __mul__(self, other: Any) -> Self: ...
    def __truediv__(self, other: Any) -> Self: ...
    def __rtruediv__(self, other: Any) -> Self: ...


Symbol = TypeVar("Symbol", bound=Symbolic)


@dataclass
class Series:
    """|f(z) - Σ terms[k] (z - centre)ᵏ| ≤ error for every z in the interval that it was made for."""

    terms: list[Real]
    error: Real
    tail: Real = 0.0  # at least this much of the error shrinks as |z - centre|ᵖ⁺¹, for the last term p


class Function(ABC):
    nonnegative = False
    increasing = False  # strictly, on all the reals
    positive = False
    smooth = True  # whether `series` gains from a higher order

    def __init__(self, name: str) -> None:
        self.name = name

    @abstractmethod
    def value(self, z: Array) -> Array:
        """In plain floats."""

    @abstractmethod
    def derivative(self, z: Symbol, result: Symbol) -> Symbol:
        """f'(z), given the node for f(z)."""

    @abstractmethod
    def range(self, low: Lane, high: Lane) -> tuple[Lane, Lane]:
        """An interval that holds f on [low, high]; not finite unless f is defined on all of it."""

    @abstractmethod
    def series(self, centre: Lane, low: Lane, high: Lane, radius: Lane, order: int) -> Series:
        """At most order + 1 terms, for low ≤ centre ≤ high and |z - centre| ≤ radius. NaN gives up."""


def lagrange(terms: list[Real], sizes: list[Real], next_term: Real, radius: Lane, slack: float = LIBRARY) -> Series:
    """Taylor's theorem: the error is at most next_term radiusᵖ⁺¹, where next_term ≥ |f⁽ᵖ⁺¹⁾| / (p + 1)! throughout.

    Term k was computed to within (k + 1) slack sizes[k] + TINY, which adds that much times radiusᵏ.
    """
    error = next_term * (1 + (len(terms) + 1) * slack) + TINY
    tail = next_term
    for k in reversed(range(len(terms))):
        tail = tail * radius
        error = error * radius + (sizes[k] * ((k + 1) * slack) + TINY)
    return Series(terms, error, tail)


def rising(f: Callable[[Lane], Lane], low: Lane, high: Lane, absolute: float = TINY) -> tuple[Lane, Lane]:
    """The range of an increasing f that is computed to within LIBRARY |f| + absolute."""
    bottom, top = f(low), f(high)
    return bottom - (abs(bottom) * LIBRARY + absolute), top + (abs(top) * LIBRARY + absolute)
