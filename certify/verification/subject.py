"""From the options of a check to the system and the models that it is about."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np

import adapters
from certify.loop.wiring import is_derived
from certify.specification.base import Setting
from certify.specification.cost_factors import CostFactors
from certify.specification.gap import gap_obstacle
from certify.specification.levels import Levels
from certify.specification.loop import LyapunovLoop
from certify.specification.problem import Problem, load_policy, load_problem, with_law, written_value
from certify.systems import load_system, with_deployment
from certify.systems.deployment import SETTINGS
from certify.systems.linear import lqr
from certify.systems.system import System
from certify.verification.ball import ball, step_sizes
from certify.verification.boxes import read_boxes
from certify.verification.options import Options
from solvers.claim import Budget
from solvers.errors import InputError
from solvers.evaluate import Evaluator, evaluate
from solvers.graph import Graph, apply, select, total, variable
from solvers.periodic import with_sines


def system_for(options: Options) -> System:
    """The system, with the law, the timing and the precision of the options in place of its own."""
    system = load_system(options.system)
    system = with_deployment(system, **{name: getattr(options, name) for name in SETTINGS})
    ball(system, options.eps)  # this and the next two refuse a name that the system lacks
    read_boxes(options.contains, system)
    step_sizes(system, options.step)
    return system if options.law is None else with_law(system, written_law(system, options.law))


def problem_for(options: Options, budget: Budget | None = None) -> Problem:
    """With no V among the options, the squared length of the state stands in until one is found."""
    system, controller = system_for(options), options.controller
    if controller is not None:  # first, since V also takes the hidden state of a recurrent one
        system, controller = load_policy(controller, system, options.controller_output, budget)
    value: Any = options.value
    if options.lyapunov is not None:
        value = written_value(system, options.lyapunov)
    elif value is None:
        x = variable(len(system.loop_states))
        value = Graph(x, total(apply("square", with_sines(x, system.angles))))
    problem = load_problem(value, system, controller, options.output, options.controller_output, budget)
    if options.gap is not None and (obstacle := gap_obstacle(problem.loop.closed)):
        raise InputError(f"--gap cannot be stated: {system.name} {obstacle}.")
    return problem


def setting_for(loop: LyapunovLoop, options: Options, levels: Levels) -> Setting:
    """What these options ask to have proved, at these levels."""
    return Setting(
        loop,
        levels,
        options.request,
        inward=options.boundary == "inward",
        contains=read_boxes(options.contains, loop.system),
        require_asymptotic=bool(options.require_asymptotic),
        steps=step_sizes(loop.system, options.step),
        cost_factors=None if options.gap is None else CostFactors(allowed=_allowed_gap(options.gap)),
    )


def _allowed_gap(gap: float | str) -> float:
    return math.inf if isinstance(gap, str) else gap


def unsafe_rest(loop: LyapunovLoop) -> str | None:
    """Says so if the loop breaks [safe] at the equilibrium, which every region holds."""
    system = loop.system
    inputs = [] if loop.control is None else Evaluator([loop.control])(loop.equilibrium)[0][0]
    point = np.concatenate([system.state_at_rest, inputs, system.uncertain.nominal if system.uncertain else []])
    for constraint in system.safe:
        excess = evaluate(constraint.excess, point).item()
        if excess > 0 or (excess == 0 and constraint.strict):
            return (
                f"[safe] {constraint.name} ({constraint.text}) is broken at the equilibrium itself "
                f"({system.describe(system.state_at_rest)}), so no V and no levels can keep it. Check [safe] and "
                "[equilibrium]."
            )
    return None


def require_safe_rest(problem: Problem) -> None:
    """Refuses to search for a V where none can exist."""
    if fault := unsafe_rest(problem.loop):
        raise InputError(f"{problem.system.name}: {fault}")


def controlled_loop(options: Options, budget: Budget | None = None) -> Problem:
    """The problem, unless nothing says what its controller is."""
    if not options.has_value and is_derived(system_for(options), options.controller):
        raise InputError(
            "there is no controller, so there is nothing to check. Give a value function to derive one from, "
            "--controller or --law. `certify grow` trains both."
        )
    return problem_for(options, budget)


def unread_problem(options: Options) -> Problem:
    """Where time ran out while the models were read. Its V is defined nowhere, so no claim about it can hold."""
    system = system_for(options)
    value, law = _undefined(len(system.loop_states), 1), _undefined(len(system.readings), len(system.inputs))
    name = os.fspath(options.value) if isinstance(options.value, str | os.PathLike) else "the model"
    unread = adapters.LoadedModel(value, name, warnings=("time ran out while the models were being read.",))
    return load_problem(unread, replace(system, policy=replace(system.policy, law=law if system.inputs else None)))


def _undefined(inputs: int, outputs: int) -> Graph:
    x = variable(inputs)
    return Graph(x, select(apply("sqrt", -1.0 - total(apply("square", apply("sin", x)))), np.zeros(outputs)))


def written_law(system: System, law: str) -> str:
    """`lqr` as formulas with every digit, so that a certificate holds the very gains that were proved."""
    if law.strip() != "lqr" or "lqr" in system.states:
        return law
    if (reference := lqr(system, system.deploy.clock)) is None:
        raise InputError(
            f"--law lqr: the linearisation of {system.name} has no stabilising LQR. Check `inputs`, [equilibrium] and "
            "[cost], or write the law out."
        )
    offsets = [
        f"({x} - {at!r})" if at else x for x, at in zip(system.states, system.state_at_rest.tolist(), strict=True)
    ]
    rows = zip(np.asarray(reference.gain).tolist(), system.input_at_rest.tolist(), strict=True)
    return "; ".join(
        " + ".join([repr(at), *(f"{k!r}*{x}" for k, x in zip(row, offsets, strict=True))]) for row, at in rows
    )
