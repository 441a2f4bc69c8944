"""The controller that policy iteration starts from, and the test that it stabilises."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from certify import simulation
from certify.learn.linear import decay_rate, jacobian_at
from certify.learn.problem import Problem
from solvers.claim import Box
from solvers.errors import InputError
from solvers.graph import Graph

_TRIALS = 16
_ARRIVED = 0.02  # of the domain's half-width: a learned start rarely rests exactly at x*
_REMEDY = "Give a controller that does with --start, or shrink [domain]."


def starting_law(problem: Problem, start: Any) -> Graph:
    """`start` is None, expressions of the states, or a controller in any form that the adapters read."""
    system = problem.system
    if start is not None:
        law, name = _read(problem, start), "the starting controller"
    elif system.start is not None:
        law, name = system.start, "its own starting controller"
    elif problem.lqr is not None:
        law, name = problem.lqr.controller, "LQR on the linearisation"
    else:
        raise InputError(
            f"{system.name}: LQR cannot stabilise its linearisation, so there is nothing to start from. "
            "Give a stabilising controller with --start, as a file or an expression."
        )
    _require_stabilising(problem, law, name)
    return law


def _read(problem: Problem, start: Any) -> Graph:
    from certify.loop import control_law
    from certify.problem import load_controller
    from certify.systems import parse_function

    system = problem.system
    if isinstance(start, str) and not (start.lower().endswith(".onnx") or os.path.isfile(start)):
        start = start.split(";")
    if isinstance(start, Sequence) and not isinstance(start, str):
        if len(start) != len(system.inputs):
            raise InputError(
                f"--start: {len(start)} expressions for the inputs {', '.join(system.inputs)}. "
                "Give one for each, separated by semicolons."
            )
        return parse_function(start, system)
    return control_law(system, None, load_controller(start, system).graph)


def _require_stabilising(problem: Problem, law: Graph, name: str) -> None:
    system = problem.system
    rate = decay_rate(problem.linear.closed(jacobian_at(law, problem.rest)))
    if rate < 0:
        raise InputError(
            f"{system.name}: {name} does not stabilise it: at the equilibrium a mode grows at the rate {-rate:.3g}. "
            "Give a controller that does with --start."
        )
    free = np.full(len(system.inputs), np.inf)
    starts = simulation.sample_starts(system, _TRIALS)
    runs = simulation.simulate(
        replace(system, limits=Box(-free, free)), law, starts, simulation.horizon_for(rate), 1e-2
    )
    failed = ~(np.abs(runs.states[-1] - problem.rest) <= _ARRIVED * problem.half_width).all(axis=1)
    if failed.any():
        raise InputError(
            f"{system.name}: {name} does not stabilise it: {failed.sum()} of {_TRIALS} simulated starts do not reach "
            f"the equilibrium, such as {simulation.describe_state(system, starts[failed][0])}. {_REMEDY}"
        )
