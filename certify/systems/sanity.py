"""Checks on what a system file says, once its form is right."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from certify.systems.constants import at_constants, constant_samples
from certify.systems.system import System
from solvers.evaluate import evaluate
from solvers.graph import Array, Graph
from solvers.linearise import newton

_AT_REST = 1e-7  # of a rate's typical size: above rounding, and below a mistyped digit
_NEAR = 0.1  # of the domain's width: a point further off is another equilibrium, not a correction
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
    """About the nominal equilibrium, or else about the first values of the constants for which it is wrong."""
    yield from (nominal := list(_warnings_at_rest(system)))
    if system.constants and not nominal:
        for constants in constant_samples(system):
            place = ", ".join(f"{name} = {value:g}" for name, value in zip(system.constants, constants, strict=True))
            if warnings := list(_warnings_at_rest(at_constants(system, constants))):
                yield from (f"for {place}, {warning}" for warning in warnings)
                return


def _warnings_at_rest(system: System) -> Iterator[str]:
    low, high = system.domain.low, system.domain.high
    spread = np.modf(np.outer(np.arange(1, 33), np.sqrt(np.arange(len(low)) + 1.3)))[0]
    states = np.vstack([system.state_at_rest, low + spread * (high - low)])
    rates = evaluate(_motion(system), np.hstack([states, np.tile(system.input_at_rest, (len(states), 1))]))
    typical = np.median(np.abs(np.nan_to_num(rates[1:], posinf=0.0, neginf=0.0)), axis=0)
    tolerance, table = _AT_REST * typical + 1e-12, "next" if system.discrete else "dynamics"
    moving = [
        f"{name} moves by {rate:.3g} in one step" if system.discrete else f"d({name})/dt = {rate:.3g}"
        for name, rate, allowed in zip(system.states, rates[0], tolerance, strict=True)
        if abs(rate) > allowed
    ]
    if undefined := [name for name, rate in zip(system.states, rates[0], strict=True) if not np.isfinite(rate)]:
        yield (
            f"[{table}] {', '.join(undefined)} is undefined at the equilibrium, so nothing can be proved. Look for a "
            "division by zero; write sin(x)/x as sinc(x), and (1 - cos(x))/x as sin(x/2)*sinc(x/2)."
        )
    elif moving:
        corrected = _corrected(system, tolerance)
        remedy = f"The plant rests at {corrected}: put that under [equilibrium], or check" if corrected else None
        remedy = f"{remedy or 'Check [equilibrium] and'} [{table}]."
        yield f"the stated equilibrium is not one: {', '.join(moving)} there. {remedy}"
    if not system.domain.contains(system.state_at_rest):
        yield f"the equilibrium ({system.describe(system.state_at_rest, 3)}) is outside [domain]. Widen it."
    for name, lowest, value, highest in zip(
        system.inputs, system.limits.low, system.input_at_rest, system.limits.high, strict=True
    ):
        if not lowest <= value <= highest:
            yield f"the equilibrium needs {name} = {value:g}, outside its limits. Check [equilibrium] and [limits]."


def _motion(system: System) -> Graph:
    """Of the states and the inputs. It is zero at an equilibrium."""
    both, values = system.dynamics.input, system.dynamics.output
    return Graph(both, values - both[: len(system.states)]) if system.discrete else system.dynamics


def _corrected(system: System, tolerance: Array) -> str | None:
    """The changes that make a nearby equilibrium. Values with more digits were more likely rounded, so move first."""
    stated, count = np.concatenate([system.state_at_rest, system.input_at_rest]), len(system.states)
    width = system.domain.high - system.domain.low
    scale = np.concatenate([width, np.where(stated[count:], np.abs(stated[count:]), 1.0)])
    digits = [len(f"{abs(value):.5e}".partition("e")[0].replace(".", "").rstrip("0")) for value in stated]
    rank = 2 * np.array(digits) + (np.arange(len(stated)) >= count)
    for least in np.unique(rank)[::-1]:
        if (point := newton(_motion(system), stated, scale * (rank >= least))) is None:
            continue
        point = np.where(np.abs(point - stated) < 1e-13 * scale, stated, point)
        resting = (np.abs(evaluate(_motion(system), point)[0]) <= tolerance / 100).all()
        if resting and (np.abs(point - stated)[:count] <= _NEAR * width).all():
            changes = zip((*system.states, *system.inputs), point, stated, strict=True)
            return ", ".join(f"{name} = {new:.12g}" for name, new, old in changes if new != old)
    return None
