"""The controller that policy iteration starts from, and the test that it stabilises."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from certify.loop.wiring import control_law
from certify.simulation import trajectories as simulation
from certify.specification.problem import load_controller
from certify.systems import parse_function
from certify.systems.linear import decay_rate, linear_controller, linearise, lqr
from certify.systems.system import System
from solvers.claim import Box
from solvers.errors import InputError
from solvers.graph import Array, Graph
from solvers.linearise import jacobian_at

_TRIALS = 16
_MARGIN = 0.05  # of the domain's half-width
_ARRIVED = 0.02  # of the domain's half-width: a learned start rarely rests exactly at x*


@dataclass(frozen=True, eq=False)
class Start:
    system: System
    law: Graph

    @cached_property
    def rate(self) -> float:
        """At which the slowest mode of its loop decays near x*."""
        return decay_rate(linearise(self.system).closed(jacobian_at(self.law, self.system.state_at_rest)))

    def follow(self, starts: Array) -> Array:
        """Rough trajectories [time, count, n], with no limits on the inputs."""
        free = np.full(len(self.system.inputs), np.inf)
        unlimited = replace(self.system, limits=Box(-free, free))
        return simulation.simulate(unlimited, self.law, starts, simulation.horizon_for(self.rate), 1e-2).states

    def fails(self, starts: Array) -> NDArray[np.bool_]:
        misses = np.abs(self.follow(starts)[-1] - self.system.state_at_rest)
        return ~((misses / (self.system.domain.high - self.system.domain.low)).max(axis=1) <= _ARRIVED / 2)


def find_start(system: System, given: Any) -> Start:
    """`given` is None, expressions of the states, or a controller in any form that the adapters read."""
    if given is not None:
        law, name = _read(system, given), "the starting controller"
    elif system.start is not None:
        law, name = system.start, "its own starting controller"
    elif reference := lqr(system):
        law, name = _firm_enough(system, reference.gain), "LQR on the linearisation"
    else:
        raise InputError(
            f"{system.name}: LQR cannot stabilise its linearisation, so there is nothing to start from. "
            "Give a stabilising controller with --start, as a file or an expression."
        )
    start = Start(system, law)
    _require_stabilising(start, name)
    return start


def _firm_enough(system: System, gain: Array) -> Graph:
    """LQR, or a multiple of it where LQR barely holds the domain's corners, so that its cost to go explodes there.

    Any multiple above ½ of an LQR gain stabilises the linearisation.
    """
    low, high = system.domain.low, system.domain.high
    beyond = _MARGIN * (high - low) / 2
    corners = np.where(np.random.default_rng(0).random((_TRIALS, len(low))) < 0.5, low - beyond, high + beyond)
    laws = [linear_controller(system, factor * gain) for factor in (1, 2, 4)]
    return next((law for law in laws if not Start(system, law).fails(corners).any()), laws[0])


def _read(system: System, given: Any) -> Graph:
    if isinstance(given, str) and not (given.lower().endswith(".onnx") or os.path.isfile(given)):
        given = given.split(";")
    if isinstance(given, Sequence) and not isinstance(given, str):
        if len(given) != len(system.inputs):
            raise InputError(
                f"--start: the inputs are {', '.join(system.inputs)}, and the expressions number {len(given)}. "
                "Give one for each, separated by semicolons."
            )
        return parse_function(given, system)
    return control_law(system, None, load_controller(given, system).graph)


def _require_stabilising(start: Start, name: str) -> None:
    system = start.system
    if start.rate < 0:
        raise InputError(
            f"{system.name}: {name} does not stabilise it: at the equilibrium a mode grows at the rate "
            f"{-start.rate:.3g}. Give a controller that does with --start."
        )
    starts = simulation.sample_starts(system, _TRIALS)
    failed = start.fails(starts)
    if failed.any():
        raise InputError(
            f"{system.name}: {name} does not stabilise it: {failed.sum()} of {_TRIALS} simulated starts do not reach "
            f"the equilibrium, such as {system.describe(starts[failed][0], 3)}. "
            "Give a controller that does with --start, or shrink [domain]."
        )
