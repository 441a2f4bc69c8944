"""One Runge-Kutta step, for graphs and for arrays alike. A method is a tableau.

Stage i solves (I - h gamma J) kᵢ = f(y + h Σ a[i][j] kⱼ) + Σ coupling[i][j] kⱼ, where J is the Jacobian of f. That is
a Rosenbrock method, and an explicit one is the case with no gamma and no coupling.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from solvers.graph import Array, Node

Vector = TypeVar("Vector", Node, Array)
Row = tuple[float, ...]


@dataclass(frozen=True)
class Tableau:
    a: tuple[Row, ...]  # one row for each stage after the first
    b: Row  # the step is h Σ b[i] kᵢ
    error: Row = ()  # and likewise an estimate of its error, which is of third order in h
    gamma: float = 0.0
    coupling: tuple[Row, ...] = ()


CLASSICAL = Tableau(a=((0.5,), (0, 0.5), (0, 0, 1)), b=(1 / 6, 1 / 3, 1 / 3, 1 / 6))
BOGACKI_SHAMPINE = Tableau(
    a=((0.5,), (0, 0.75), (2 / 9, 1 / 3, 4 / 9)), b=(2 / 9, 1 / 3, 4 / 9, 0), error=(-5 / 72, 1 / 12, 1 / 9, -1 / 8)
)
# Sandu and others' RODAS3. It is L-stable, so a stiff mode does not shorten its steps.
RODAS3 = Tableau(
    a=((0,), (1, 0), (1, 0, 0.5)),
    b=(1, 0, 0.5, 0.5),
    error=(0, 0, 0, 0.5),
    gamma=0.5,
    coupling=((2,), (0.5, -0.5), (0.5, -0.5, -4 / 3)),
)


def stages(
    tableau: Tableau,
    field: Callable[[Vector], Vector],
    y: Vector,
    h: Any,
    solve: Callable[[Vector], Vector] | None = None,
) -> list[Vector]:
    """`solve` applies the inverse of I - h gamma J."""
    slopes: list[Vector] = []
    for index, row in enumerate(((), *tableau.a)):
        right = field(y + mix(row, slopes, h) if any(row) else y)
        if index and tableau.coupling:
            right = right + mix(tableau.coupling[index - 1], slopes, 1.0)
        slopes.append(right if solve is None else solve(right))
    return slopes


def mix(weights: Row, slopes: Sequence[Vector], h: Any) -> Vector:
    """h Σ weights[i] slopes[i]."""
    first, *more = (slope * (h * weight) for weight, slope in zip(weights, slopes, strict=True) if weight)
    return sum(more, first)


def dense_step(field: Callable[[Node], Node], start: Node, age: Node, span: float) -> tuple[Node, Node]:
    """The classical step of length `span` as a cubic in the age, and that cubic's derivative."""
    first, second, third, last = stages(CLASSICAL, field, start, span)
    middle, end = second + third - first * 2.0, last - first
    square, cube = (middle - end * 0.5) * (1 / span), (end - middle) * (2 / 3 / span / span)
    return start + age * (first + age * (square + age * cube)), first + age * (square * 2.0 + age * cube * 3.0)
