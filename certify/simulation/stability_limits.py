"""How far a quantity can go before the linearised loop turns unstable. These are estimates."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from certify.loop.closed import ClosedLoop
from certify.simulation.linearised import linear_loop
from certify.systems import with_deployment, with_uncertainty
from solvers.claim import Budget
from solvers.errors import InputError
from solvers.graph import Graph, constant, variable
from solvers.structure import bind

Stability = Callable[[float], bool | None]  # of the loop at a value; None where it has no linearisation
_DISTANCES = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99, 1.5, 2.5, 4.0, 7.0, 12.0, 20.0, 35.0, 60.0, 100.0)  # in scales
_HALVINGS = 9


def stability_limit(is_stable: Stability, start: float, scale: float, budget: Budget) -> float | None:
    """The first value from `start`, in the direction of `scale`, at which the loop is unstable, if one is found."""
    good = 0.0
    with np.errstate(all="ignore"):
        for bad in _DISTANCES if scale and is_stable(start or scale * 1e-3) else ():
            if (
                budget.spent
                or not np.isfinite(start + bad * scale)
                or (stable := is_stable(start + bad * scale)) is None
            ):
                return None
            if stable:
                good = bad
                continue
            for _ in range(_HALVINGS):
                middle = (good + bad) / 2
                good, bad = (middle, bad) if is_stable(start + middle * scale) else (good, middle)
            return round(start + bad * scale, 2 - int(np.floor(np.log10(abs(bad * scale))))) + 0.0
    return None


def under_gain(loop: ClosedLoop) -> Stability:
    linear = linear_loop(loop)
    if linear is None:
        return lambda _: None
    return lambda gain: replace(linear, a=linear.a + (gain - 1) * linear.disturbance @ linear.c).is_stable


def under_timing(loop: ClosedLoop, name: str, period: float | None = None) -> Stability:
    """For the "period", or for the "delay" at a period."""
    return lambda value: _is_stable(
        ClosedLoop(with_deployment(loop.system, **{"period": period, name: value}), loop.command)
    )


def under_parameter(loop: ClosedLoop, name: str) -> Stability:
    """Only the plant changes."""
    system, nominal = loop.system, loop.system.parameters[name]
    try:
        ranged = with_uncertainty(system, {name: (math.nextafter(nominal, -math.inf), nominal)}).uncertain
    except InputError:  # it may only be a constant, as a setpoint is
        ranged = None
    if ranged is None or system.constants:
        return lambda _: None

    def is_stable(value: float) -> bool | None:
        both, values = (
            variable(system.dynamics.input.size),
            np.where(np.array(ranged.names) == name, value, ranged.nominal),
        )
        plant = Graph(both, bind(ranged.dynamics, both, constant(values)))
        return _is_stable(ClosedLoop(replace(system, dynamics=plant), loop.command))

    return is_stable


def _is_stable(loop: ClosedLoop) -> bool | None:
    if loop.controller is None:
        return loop.decay_rate(loop.equilibrium, 2e-5 * loop.scale) > 0
    linear = linear_loop(loop)
    return None if linear is None else linear.is_stable
