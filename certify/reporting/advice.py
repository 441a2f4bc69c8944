"""What to do about a refutation: whose fault it is, and the command that repairs it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from certify.loop.wiring import is_derived
from certify.simulation.settling import Settling, follow
from certify.verification.options import OPTIONS, command_line
from certify.verification.outcome import Notes, Verification
from certify.verification.subject import unsafe_rest
from solvers.claim import Budget
from solvers.evaluate import Evaluator

_STEPS = 900  # of the integrator, in each stretch of a simulation
_SECONDS = 0.3


def with_advice(result: Verification, budget: Budget) -> Verification:
    if result.verdict != "refuted" or result.conditions_hold:
        return result
    problem = result.problem
    name = next(name for name, finding in result.findings.items() if finding.witness is not None)
    start = np.array([result.findings[name].state])
    radii = result.levels.radii(len(problem.system.states))
    settling = follow(
        problem.loop.closed, start, radii, budget.at_most(_SECONDS), _STEPS, result.findings[name].scenario
    )
    end = None if settling.end is None else settling.end[: len(radii)]
    data = {"simulation": {"condition": name, "outcome": settling.outcome, "end": end}, "retrain": None}
    if unsafe_rest(problem.loop):  # no repair can help, and the words at the witness say why
        return replace(result, notes=Notes((), data))
    given, paragraphs = result.options.claim(), [_blame(result, name, settling)]
    retrain = command_line("retrain", _retrain_options(result, settling))
    commands = {"To repair it:": retrain}
    if _looks_like_a_policy(result):
        paragraphs.append(
            f"{problem.value.name} changes sign across the equilibrium, as a policy does and a value function does "
            "not. A policy goes to --controller, and a V is then found for it."
        )
        as_policy = {"controller": problem.value.name, "system": given.get("system"), "eps": given.get("eps")}
        commands = {
            "If it is a policy:": command_line("check", as_policy),
            "If it is meant as V, to repair it:": retrain,
        }
    if not ("system" in given and all(model.files for model in problem.models)):
        paragraphs.append("`certify.retrain` trains a model on its counterexamples.")
        return replace(result, notes=Notes(tuple(paragraphs), data))
    ending = "\n\n".join(f"{lead}\n\n    {line}" for lead, line in commands.items())
    return replace(result, notes=Notes(tuple(paragraphs), data | {"retrain": retrain}, ending))


def _blame(result: Verification, name: str, settling: Settling) -> str:
    system, opening = result.problem.system, f"A simulation from the witness of `{name}`"
    if name == "safe":
        return "A lower level, or a V of another shape, may keep the region safe; `certify grow` seeks the largest."
    if settling.outcome == "converges":
        return f"{opening} still reaches the ball, so at that point only V (or its levels) is at fault."
    if settling.outcome == "undecided":
        return (
            f"{opening} was too brief to tell whether only V is at fault: the controller may still be stable. "
            "`certify simulate --at` follows it for longer."
        )
    place = zip(system.states, () if settling.end is None else settling.end, strict=False)
    goes = "escapes" if settling.end is None else f"goes to {', '.join(f'{state} = {x:.3g}' for state, x in place)}"
    culprit = "the controller is at fault, not only V" if system.inputs else "no V can cover that point"
    return f"{opening} does not settle in the ball (it {goes}), so {culprit}."


def _retrain_options(result: Verification, settling: Settling) -> dict[str, Any]:
    problem, given = result.problem, result.options.claim()
    options: dict[str, Any] = {"out": _fixed(problem.value.name)}
    if problem.controller is not None and problem.controller.files:
        written = _fixed(problem.controller.name)
        retrained = {"controller_out": written if written != options["out"] else "controller-fixed.onnx"}
        options |= {"controller": given.get("controller")}
        options |= {"freeze_controller": True} if settling.outcome == "converges" else retrained
    return options | {name: one for name, one in given.items() if OPTIONS[name].metadata["group"] != "solvers"}


def _fixed(name: str) -> str:
    return f"{Path(name).stem}-fixed.onnx"


def _looks_like_a_policy(result: Verification) -> bool:
    """Around x*, a value function is nearly even, and a stabilising policy nearly odd."""
    problem = result.problem
    loop = problem.loop
    if (
        not is_derived(problem.system, problem.controller.graph if problem.controller else None)
        or len(problem.system.inputs) != 1
        or not loop.closed.plain
    ):
        return False
    room = np.minimum(loop.domain.high - loop.equilibrium, loop.equilibrium - loop.domain.low)
    steps = room * np.random.default_rng(0).uniform(-1, 1, (64, len(room)))
    values = Evaluator([loop.value])(loop.equilibrium + np.vstack([0 * room, steps, -steps]))[0][:, 0]
    ahead, behind = np.split(values[1:] - values[0], 2)
    return bool(np.mean(np.sign(ahead) * np.sign(behind) < 0) > 0.75)
