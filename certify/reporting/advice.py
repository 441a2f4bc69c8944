"""What to do about a refutation: whose fault it is, and the command that repairs it."""

import os
import shlex
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from certify.synthesis.fate import Fate, follow
from certify.verification.levels import Request
from certify.verification.outcome import Notes, Result
from solvers.claim import Budget
from solvers.evaluate import Evaluator

_EVALUATIONS = 900  # of the closed loop, which is about 300 steps
_SECONDS = 0.3
_ORDER = ("decrease", "inner", "boundary", "nonempty")  # whose witness says most about the controller


def with_advice(result: Result, system: object, budget: Budget) -> Result:
    """`system` is as the user gave it."""
    if result.verdict != "refuted":
        return result
    problem = result._problem
    name = next(name for name in _ORDER if result.conditions[name].witness is not None)
    start = np.array([result.conditions[name].witness])
    fate = follow(problem.loop, start, result.levels.eps, budget.at_most(_SECONDS), _EVALUATIONS)
    data = {"simulation": {"condition": name, "outcome": fate.outcome, "end": fate.end}, "retrain": None}
    paragraphs, commands = [_blame(result, name, fate)], {"To repair it:": _retrain_words(result, fate)}
    if _looks_like_a_policy(result):
        paragraphs.append(
            f"{problem.value.name} changes sign across the equilibrium, as a policy does and a value function does "
            "not. A policy goes to --controller, and a V is then found for it."
        )
        commands = {
            "If it is a policy:": ["check", "--controller", problem.value.name],
            "If it is meant as V, to repair it:": _retrain_words(result, fate),
        }
    if not (isinstance(system, str | os.PathLike) and all(model.files for model in problem.models)):
        paragraphs.append("`certify.retrain` trains a model on its counterexamples.")
        return replace(result, _notes=Notes(tuple(paragraphs), data))
    lines = {lead: _command(words, os.fspath(system), result._request) for lead, words in commands.items()}
    ending = "\n\n".join(f"{lead}\n\n    {line}" for lead, line in lines.items())
    return replace(result, _notes=Notes(tuple(paragraphs), data | {"retrain": [*lines.values()][-1]}, ending))


def _command(words: list[str], system: str, request: Request) -> str:
    kept = asdict(request) if words[0] == "retrain" else {"eps": request.eps}  # the others are levels of this V
    levels = [word for name, level in kept.items() if level is not None for word in (f"--{name}", str(level))]
    return shlex.join(["certify", *words, "--system", system, *levels])


def _blame(result: Result, name: str, fate: Fate) -> str:
    system, opening = result._problem.system, f"A simulation from the witness of `{name}`"
    if fate.outcome == "converges":
        return f"{opening} still reaches the ball, so at that point only V (or its levels) is at fault."
    if fate.outcome == "undecided":
        return (
            f"{opening} was too brief to tell whether only V is at fault: the controller may still be stable. "
            "`certify simulate --at` follows it for longer."
        )
    place = zip(system.states, () if fate.end is None else fate.end, strict=False)
    goes = "escapes" if fate.end is None else f"goes to {', '.join(f'{state} = {x:.3g}' for state, x in place)}"
    culprit = "the controller is at fault, not only V" if system.inputs else "no V can cover that point"
    return f"{opening} does not settle in the ball (it {goes}), so {culprit}."


def _retrain_words(result: Result, fate: Fate) -> list[str]:
    problem = result._problem
    words = ["retrain", problem.value.name, "--out", _fixed(problem.value.name)]
    if problem.controller is not None:
        name = problem.controller.name
        written = _fixed(name) if _fixed(name) != words[-1] else "controller-fixed.onnx"
        handling = ["--freeze-controller"] if fate.outcome == "converges" else ["--controller-out", written]
        words += ["--controller", name, *handling]
    for model, flag in zip(problem.models, ("--output", "--controller-output"), strict=False):
        words += [flag, model.output] if model.output and len(model.outputs) > 1 else []
    return words


def _fixed(name: str) -> str:
    return f"{Path(name).stem}-fixed.onnx"


def _looks_like_a_policy(result: Result) -> bool:
    """Around x*, a value function is nearly even, and a stabilising policy nearly odd."""
    problem = result._problem
    loop = problem.loop
    if problem.controller is not None or len(problem.system.inputs) != 1:
        return False
    room = np.minimum(loop.domain.high - loop.equilibrium, loop.equilibrium - loop.domain.low)
    steps = room * np.random.default_rng(0).uniform(-1, 1, (64, len(room)))
    values = Evaluator([loop.value])(loop.equilibrium + np.vstack([0 * room, steps, -steps]))[0][:, 0]
    ahead, behind = np.split(values[1:] - values[0], 2)
    return bool(np.mean(np.sign(ahead) * np.sign(behind) < 0) > 0.75)
