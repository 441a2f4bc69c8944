"""Checks on what a system file says, once its form is right."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from certify.systems.system import System
from solvers.evaluate import evaluate
from solvers.graph import Array

_AT_REST = 1e-7  # of a rate's typical size: above rounding, and below a mistyped digit
_CLEARLY_POSITIVE = 1e-9  # of the largest eigenvalue; their rounding errors are about size * 1e-16 of it


def is_positive_definite(matrix: Array) -> bool:
    """For a symmetric matrix. A close call is settled exactly: every pivot of the elimination must be positive."""
    if not matrix.size:
        return True
    eigenvalues = np.linalg.eigvalsh(matrix)
    if abs(eigenvalues[0]) > _CLEARLY_POSITIVE * np.abs(eigenvalues).max():
        return bool(eigenvalues[0] > 0)
    rows = [[Fraction(entry) for entry in row] for row in matrix.tolist()]
    while rows:
        (pivot, *top), *rest = rows
        if pivot <= 0:
            return False
        rows = [[a - lead / pivot * b for a, b in zip(row, top, strict=True)] if lead else row for lead, *row in rest]
    return True


def equilibrium_warnings(system: System) -> Iterator[str]:
    low, high = system.domain.low, system.domain.high
    spread = np.modf(np.outer(np.arange(1, 33), np.sqrt(np.arange(len(low)) + 1.3)))[0]
    states = np.vstack([system.state_at_rest, low + spread * (high - low)])
    rates = evaluate(system.dynamics, np.hstack([states, np.tile(system.input_at_rest, (len(states), 1))]))
    if system.discrete:
        rates = rates - states
    typical = np.median(np.abs(np.nan_to_num(rates[1:], posinf=0.0, neginf=0.0)), axis=0)
    moving = [
        f"{name} moves by {rate:.3g} in one step" if system.discrete else f"d({name})/dt = {rate:.3g}"
        for name, rate, size in zip(system.states, rates[0], typical, strict=True)
        if not abs(rate) <= _AT_REST * size + 1e-12
    ]
    if moving:
        table = "next" if system.discrete else "dynamics"
        yield f"the stated equilibrium is not one: {', '.join(moving)} there. Check [equilibrium] and [{table}]."
    for name, lowest, value, highest in zip(
        system.inputs, system.limits.low, system.input_at_rest, system.limits.high, strict=True
    ):
        if not lowest <= value <= highest:
            yield f"the equilibrium needs {name} = {value:g}, outside its limits. Check [equilibrium] and [limits]."
