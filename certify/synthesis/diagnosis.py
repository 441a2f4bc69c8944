"""Why no region verifies: what is wrong with the loop itself, where the best V fails, and what does verify."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from certify.loop.closed import ClosedLoop
from certify.loop.wiring import command
from certify.simulation.resting import RestingPoint, controller_fault
from certify.simulation.trajectories import offsets_from_rest
from certify.specification.problem import Problem, load_problem
from certify.support.textfile import percent
from certify.synthesis.attempts import Examiner
from certify.synthesis.chart import resting_states
from certify.synthesis.controllers import linear_controller
from certify.synthesis.growth import Effort, Growth
from certify.synthesis.task import Models, Task, task_for_controller, task_for_design
from certify.systems import with_uncertainty
from certify.systems.system import System
from certify.verification.options import Options
from certify.verification.outcome import Verification
from solvers.claim import Budget
from solvers.errors import InputError

_LARGER = 3.0  # times the ball


def loop_fault(loop: ClosedLoop, task: Task, rest: RestingPoint) -> str | None:
    """Why no V can verify this controller, if its linearisation or a simulation shows that."""
    system, radii = loop.system, task.radii
    simulated = controller_fault(system, rest, float(radii.max()))
    if unstable := None if task.decays or rest.settling.outcome == "converges" else _instability(loop, task):
        return f"{unstable} {simulated}" if simulated else unstable
    for state in resting_states(loop, task.chart) if system.constants and not simulated else ():
        if np.linalg.norm(offsets_from_rest(loop, state) / radii) > 1 and loop.decay_rate(state, 1e-5 * loop.scale) > 0:
            return (
                f"The loop comes to rest at {system.describe(state, 3)}, outside the ball around the equilibrium for "
                "those constants. No V can verify that. An integrator removes such an offset, and so does a controller "
                "that `knows` the constant."
            )
    return simulated


def _instability(loop: ClosedLoop, task: Task) -> str | None:
    """Only if a mode grows for motions of every size within the ball, since a small cycle may still be verified."""
    system, n = loop.system, len(task.radii)
    reach = loop.scale * min(float((task.radii / loop.scale[:n]).min()), 1.0)
    if not (
        loop.timing.stepped and (rate := max(loop.decay_rate(task.centre, one * reach) for one in (1e-4, 0.3, 1))) < 0
    ):
        return None
    text = (
        f"The linearised loop is unstable: a mode grows by {np.expm1(-rate * loop.timing.period):.2%} at each sample."
    )
    if system.waiting_names:
        prompt = ClosedLoop(_deployed(system, delay_samples=0), loop.command)
        if prompt.decay_rate(prompt.equilibrium, 1e-5 * prompt.scale) > 0:
            text += " It is stable without the delay, so lower the gain or sample faster."
    return text


def closest_failure(result: Verification) -> Iterator[str]:
    """Where the conditions fail, or their proofs stop, for the V that came closest."""
    for finding in result.findings.values():
        answer = finding.ruling.answer
        if answer.witness is not None:
            yield f"For the best V tried, {finding.located(answer.witness)}."
        elif finding.status == "unknown" and answer.stuck:
            point, suspected = answer.stuck[0].low / 2 + answer.stuck[0].high / 2, finding.ruling.solver == "search"
            place = finding.located(point, "seems to fail" if suspected else "is not proved")
            yield f"For the best V tried, {place}" + ("." if suspected else f" ({answer.reason.rstrip('.')}).")


def what_verifies(problem: Problem, options: Options, task: Task, budget: Budget) -> Iterator[str]:
    """Tries the quadratic on easier loops, each with one thing changed."""
    easier = list(_easier(problem.system, options, task))
    for index, (change, system, asked) in enumerate(easier):
        with suppress(InputError):
            share = _quadratic_share(
                problem, system, asked, task, budget.at_most(budget.seconds_left / min(len(easier) - index, 2))
            )
            if share:
                yield f"{change}, a quadratic V verifies on {percent(share)} of the domain."
        if budget.spent:
            return


def _easier(system: System, options: Options, task: Task) -> Iterator[tuple[str, System, Options]]:
    deploy, options = system.deploy, replace(options, c1=None, c2="max", boundary="inward", certificate=None)
    larger = ",".join(f"{name}={_LARGER * size:.2g}" for name, size in zip(system.states, task.radii, strict=True))
    yield f"With --eps {larger}", system, replace(options, eps=larger)
    if deploy.period is not None and not system.discrete:
        late = round(deploy.delay / deploy.period)
        if late <= 8:
            on_clock = _deployed(system, period=None, delay=0.0, clock=deploy.period, delay_samples=late)
            yield f"With --clock {deploy.period:g} --delay-samples {late} in place of the period", on_clock, options
    if deploy.delay or deploy.delay_samples:
        yield "Without the delay", _deployed(system, delay=0.0, delay_samples=0), options
    if deploy.noise is not None:
        yield "Without the noise", _deployed(system, noise=None), options
    if varying := [
        name for name in (system.uncertain.names if system.uncertain else ()) if name not in system.constants
    ]:
        nominal = with_uncertainty(system, {name: (system.parameters[name],) * 2 for name in varying})
        yield "With the nominal values of [uncertain]", nominal, options


def _deployed(system: System, **changes: Any) -> System:
    return replace(system, deploy=replace(system.deploy, **changes))


def _quadratic_share(problem: Problem, system: System, options: Options, hard: Task, budget: Budget) -> float:
    controller, system = Models.of(problem).controller, replace(system, starts=None)
    if hard.design is None:
        loop = ClosedLoop(system, command(system, None, controller))
        task = task_for_controller(system, options, controller, loop.find_rest(loop.equilibrium))
    else:
        task = task_for_design(system, options)
        controller = None if task.design is None else linear_controller(system, task.design)
    growth = Growth(Examiner(load_problem(task.quadratic, system, controller), options, True), Effort())
    growth.try_as_given(task, Models(task.quadratic, controller), budget)
    return growth.share
