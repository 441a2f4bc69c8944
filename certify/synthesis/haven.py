"""Finds a certified region on which the requirements with no end hold, so that a run that enters it keeps them."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from certify.simulation.rollout import Rollout
from certify.simulation.sampling import fastest_rate
from certify.simulation.trajectories import loop_starts
from certify.specification.loop import LyapunovLoop
from certify.specification.problem import Problem
from certify.specification.requirements import Mission, Region, region_system
from certify.synthesis.attempts import Examiner
from certify.synthesis.files import Files
from certify.synthesis.finding import find_value
from certify.synthesis.task import Models, Task, task_for_controller
from certify.systems.system import System
from certify.verification.options import Options
from certify.verification.outcome import Verification
from certify.verification.prover import make_chain, verify
from certify.verification.rulings import Watcher
from certify.verification.subject import controlled_loop, unsafe_rest, written_law
from solvers.claim import Budget
from solvers.evaluate import Evaluator
from solvers.graph import Array, concat
from solvers.spread import evenly
from solvers.taylor.bounder import one_blas_thread

_TIME_CONSTANTS = 30  # of the slowest mode, within which runs should have entered the region
_MOST_STEPS = 3000  # samples, or time constants of the fastest mode
_SECONDS, _SAMPLES = 120.0, 4096
# Of the level at which samples fail. A small region is quickly proved, but a disturbed loop does not stay in it.
_SHARES, _SHARES_IF_DISTURBED = (0.3, 0.05), (0.85, 0.3)


@dataclass(frozen=True, eq=False)
class Settled:
    """Where and how fast the loop comes to rest, by simulation. No proof rests on it."""

    point: Array | None  # a state of the loop
    attracts: bool
    unit: float  # a short time for this loop
    patience: float  # the time after which a run that has not entered a region is given up


@dataclass(frozen=True, eq=False)
class Haven:
    region: Region | None
    reason: str = ""  # why there is none
    centre: Array | None = None  # that `region_system` was given
    proof: Verification | None = None


def settle(mission: Mission, budget: Budget) -> Settled:
    loop, system = mission.loop, mission.system
    assert system.starts is not None
    unit = loop.timing.period if loop.timing.stepped else 1 / fastest_rate(loop)
    named = max(time for one in mission.requirements for time in (one.first, one.last) if time < math.inf)
    starts = np.tile(loop.starts.nominal, (16, 1))
    starts[:, : len(system.states)] = system.starts.low + (system.starts.high - system.starts.low) * evenly(
        16, len(system.states)
    )
    with np.errstate(all="ignore"):
        runs = Rollout(loop, scenario={}).run(loop_starts(loop, starts), named + 50 * unit, budget)
        ends = runs.last[~runs.lost]
        guesses = [np.median(ends, axis=0), loop.equilibrium] if len(ends) else [loop.equilibrium]
        found = (loop.find_rest(guess) for guess in guesses)
        point = next((one for one in found if one is not None and loop.domain.contains(one)), None)
        rate = math.nan if point is None else loop.decay_rate(point, 1e-5 * loop.scale)
    wait = _TIME_CONSTANTS / abs(rate) if abs(rate) > 0 else 0.0
    return Settled(point, rate > 0, unit, named + float(np.clip(wait, 100 * unit, _MOST_STEPS * unit)))


def find_haven(mission: Mission, options: Options, settled: Settled, budget: Budget, watch: Watcher | None) -> Haven:
    """With the V of the options, or else with one that is found. `options.value_out` is where that one is saved."""
    system = mission.system
    centre = None if options.has_value else _centre(system, settled.point)
    asked = replace(
        options,
        system=region_system(system, centre),
        law=options.law and written_law(system, options.law),  # LQR must not follow the centre
        boundary="inward",
        c2="max" if options.c2 is None else options.c2,
        eps=options.eps or "90%",  # the ball plays no part here, and a large one leaves the least to prove
        scheduler=None,
    )
    budget, problem = (
        budget.at_most(_SECONDS if budget.deadline == math.inf else 0.7 * budget.seconds_left),
        controlled_loop(asked),
    )
    if unsafe_rest(problem.loop):
        place = problem.system.describe(problem.system.state_at_rest, 3)
        return Haven(None, f"the loop rests at {place}, where a requirement with no end is broken")
    if options.has_value:
        proof = verify(problem, asked, budget, watch, make_chain(problem, asked))
    else:
        with one_blas_thread(), np.errstate(all="ignore"):
            quick = _modest_quadratic(problem, asked, settled.point, budget.at_most(0.8 * budget.seconds_left), watch)
        proof = quick or find_value(problem, asked, budget, watch, any_region=True)
    if proof.verdict != "verified" or not proof.rigorous:
        failed = [name for name, one in proof.findings.items() if one.status == "refuted"]
        origin = "the V that was given" if options.has_value else "the best V that was found"
        return Haven(None, f"for {origin}, " + (f"`{failed[0]}` is refuted" if failed else "the proof did not finish"))
    return Haven(Region(proof.problem, proof.levels), "", centre, proof)


def _modest_quadratic(
    problem: Problem, options: Options, rest: Array | None, budget: Budget, watch: Watcher | None
) -> Verification | None:
    """The quadratic of the linearisation, below the level at which samples show it to fail. That proof is short."""
    policy, examiner = Models.of(problem).controller, Examiner(problem, options, True, watch)
    if rest is None or not (task := task_for_controller(problem.system, options, policy, rest)).decays:
        return None
    models = Models(task.quadratic, policy)
    highest = _sampled_level(examiner.problem_for(models).loop, task)
    closed = problem.loop.closed
    disturbed = closed.plant.varying or (closed.controller is not None and closed.controller.errors)
    for share in (_SHARES_IF_DISTURBED if disturbed else _SHARES) if 0 < highest < math.inf else ():
        level = float(f"{highest * share:.2g}")
        examiner.options = replace(options, c1=0.9 * level, c2=level)
        if attempt := examiner.prove(models, budget.at_most(0.7 * budget.seconds_left)):
            saved = options.value_out
            return attempt.result if saved is None else Files(Path(saved), None).write(attempt, "controller")
    return None


def _sampled_level(loop: LyapunovLoop, task: Task) -> float:
    """The least V at samples that are outside the domain or unsafe, or at which the ideal loop's V does not fall.

    Rounding, or a rest that moves with the constants, lets V rise very near the centre. Those samples do not count.
    """
    random, closed, size = np.random.default_rng(0), loop.closed, len(task.form)
    axes = np.linalg.inv(np.linalg.cholesky(task.form))
    directions = random.normal(size=(_SAMPLES, size))
    offsets = directions / np.linalg.norm(directions, axis=1, keepdims=True) @ axes
    offsets *= 2 ** random.uniform(-9, 1, (_SAMPLES, 1)) / np.abs(offsets / task.scale[:size]).max()
    states = task.chart.centres(np.resize(task.usual, (_SAMPLES, closed.size))) + np.pad(
        offsets, ((0, 0), (0, closed.size - size))
    )
    x, _, _, constants = closed.parts(loop.x)
    excesses = concat([-1.0, *closed.plant.excesses(x, loop.control, closed.plant.joined(None, constants))])
    value, rate, excess = Evaluator([loop.value, loop.rate, excesses])(states)
    inside = ((closed.domain.low <= states) & (states <= closed.domain.high)).all(axis=1) & (excess < 0).all(axis=1)
    edge = value[~inside].min(initial=value.max())
    return float(value[~(rate < 0) & (value > 0.01 * edge)].min(initial=edge))


def _centre(system: System, rest: Array | None) -> Array | None:
    """Where the plant really rests, unless that is the stated equilibrium or moves with the constants."""
    if rest is None or (system.uncertain is not None and system.uncertain.equilibrium is not None):
        return None
    state, width = rest[: len(system.states)], system.domain.high - system.domain.low
    state = np.where(np.abs(state - system.state_at_rest) < 1e-9 * width, system.state_at_rest, state)
    for angle in system.angles:
        state[angle] = math.remainder(state[angle], math.tau)
    return None if np.array_equal(state, system.state_at_rest) else state
