"""A result in plain words."""

import math
import textwrap
from collections.abc import Iterator, Sequence

import numpy as np

from certify.verification.outcome import Condition, Result
from solvers.evaluate import Evaluator
from solvers.graph import Array

_WIDTH = 100


def summarise(result: Result) -> str:
    paragraphs = [wrapped(paragraph) for paragraph in explain(result)]
    return "\n\n".join([headline(result), "\n".join(_table(result)), *paragraphs, result._notes.ending]).rstrip()


def headline(result: Result) -> str:
    problem = result._problem
    verdict = result.verdict.upper() + (" (NOT RIGOROUS)" if result and not result.rigorous else "")
    under = f" with {problem.controller.name}" if problem.controller else ""
    return f"{verdict}: {problem.value.name}{under} on {problem.system.name}, in {result.seconds:.2f} s"


def explain(result: Result) -> Iterator[str]:
    """Paragraphs: what is guaranteed, or else what fails, where, and what to try next."""
    conditions = result.conditions
    for condition in conditions.values():
        if condition.disagreement:
            yield f"DISAGREEMENT: {condition.disagreement}. One of them is wrong: please report this."
    if result.verdict == "verified":
        yield from _guarantee(result)
    elif result.verdict == "refuted":
        if not result._notes.explains_refutation:
            yield from (_failure(result, name) for name in conditions if conditions[name].status == "refuted")
        if not result._notes.paragraphs:
            yield "A refutation is about this V and these levels: the controller may still be stable."
    elif result.asymptotic is not None:
        yield (
            f"The four conditions hold, but convergence is required, and it is not proved: {result.asymptotic.reason}. "
            "Trajectories may circle inside the ball, or rest at several points; `certify simulate` shows which."
        )
    else:
        yield from _open_questions(result)
    yield from result._notes.paragraphs


def statement(result: Result, name: str) -> str:
    """What the condition says."""
    return {
        "decrease": f"dV/dt {'<= -mu' if result._request.mu else '< 0'} where c1 <= V <= c2",
        "boundary": "V > c2 on the domain's boundary",
        "inner": "V > c1 where |x - x*| >= eps",
        "nonempty": "V(x*) <= c1 < c2",
        "asymptotic": "convergence to one resting point",
    }[name]


def named(states: Sequence[str], point: Array) -> str:
    return ", ".join(f"{state} = {value:.8g}" for state, value in zip(states, point, strict=True))


def percent(share: float) -> str:
    """Three digits, but never "100%" of less than the whole."""
    return "over 99.9%" if 0.999 < share < 1 else f"{100 * share:.3g}%"


def _table(result: Result) -> Iterator[str]:
    for name, condition in result.conditions.items():
        yield f"  {name:12}{condition.status:10}{statement(result, name):36}{_credit(condition)}".rstrip()
        explained_below = condition.solver if result.verdict == condition.status == "unknown" else None
        for attempt in condition.attempts:
            if attempt.status == "unknown" and attempt.solver != explained_below:
                yield wrapped(f"{attempt.solver} did not decide ({attempt.seconds:.2f} s): {attempt.reason}", " " * 14)
    if (outcome := result.asymptotic) is not None:
        credit = f"taylor, {outcome.seconds:.2f} s" + ("" if result._require_asymptotic else ", optional")
        yield f"  {'asymptotic':12}{outcome.status:10}{statement(result, 'asymptotic'):36}{credit}"
    request = result._request
    origins = {"c1": "chosen", "c2": "chosen", "eps": "default", "mu": "reached"}
    parts = [
        f"{name} = {value}" + ("" if isinstance(getattr(request, name), float) else f" ({origin})")
        for name, origin in origins.items()
        if (value := getattr(result.levels, name)) is not None and not math.isnan(value)
    ]
    yield f"  {'levels':12}{', '.join(parts)}"


def _credit(condition: Condition) -> str:
    if condition.solver is None:
        return ""
    boxes = condition._answer.boxes
    parts = [condition.solver, f"{condition.seconds:.2f} s", *([f"{boxes:,} boxes"] if boxes > 1 else [])]
    return ", ".join(parts + ["NOT RIGOROUS"] * (condition.status == "verified" and not condition.rigorous))


def _guarantee(result: Result) -> Iterator[str]:
    system, levels = result._problem.system, result.levels
    yield (
        f"Every trajectory that starts where V <= {levels.c2} stays there, and ends up within {levels.eps:g} of the "
        f"equilibrium ({named(system.states, system.state_at_rest)}) for good."
    ) + _inside_the_ball(result)
    if result.coverage is not None:
        yield f"That region covers about {percent(result.coverage)} of the domain (an estimate from sampling)."
    if not result.rigorous:
        yield "NOT RIGOROUS: a solver that ignores rounding made part of this proof. Repeat it with --solver taylor."


def _inside_the_ball(result: Result) -> str:
    outcome = result.asymptotic
    if outcome is None or outcome.equilibrium is None or outcome.radius is None:
        tried = f" A brief try did not prove convergence: {outcome.reason}." if outcome else ""
        return f" These conditions do not say what it does inside that ball.{tried}"
    system, point = result._problem.system, np.array(outcome.equilibrium)
    precision = 10.0 ** math.ceil(math.log10(max((1 + len(point)) * outcome.radius, 1e-15)))
    point = np.where(np.abs(point - system.state_at_rest) <= outcome.radius, system.state_at_rest, point)
    distance = np.linalg.norm(point - system.state_at_rest)
    where = f"{named(system.states, point)}, which is {distance:.2g} from the equilibrium"
    return (
        f" A further proof shows that it converges exponentially, at a rate of at least {outcome.rate:g}, to the one "
        f"resting point there: {where if distance else f'the equilibrium, to within {precision:.0e}'}."
    )


def _failure(result: Result, name: str) -> str:
    loop, levels, request = result._problem.loop, result.levels, result._request
    point = np.array(result.conditions[name].witness)
    values, rates = Evaluator([loop.value, loop.rate])([point, loop.equilibrium])
    (value, at_rest), rate = values[:, 0], rates[0, 0]
    where = f"`{name}` fails at {named(result._problem.system.states, point)}: there V = {value:.6g}"
    if name == "nonempty":
        remedy = "Raise the levels above it, or leave out --c1 and --c2; check [equilibrium] too."
        return f"{where}, which is above c1, so the equilibrium is outside the inner set. {remedy}"
    if name == "decrease":
        needed = f"at most {-request.mu:g}" if request.mu else "negative"
        return f"{where} and dV/dt = {rate:.6g}, which must be {needed}. {_decrease_remedy(result, value, rate)}"
    if value <= at_rest and name == "inner" and result.conditions["boundary"].status == "refuted":
        return f"{where}, no higher than at the equilibrium."
    if value <= at_rest:
        return (
            f"{where}, no higher than V = {at_rest:.6g} at the equilibrium, so no choice of levels can work. Check the "
            "sign of V (a critic trained on rewards has the opposite one) and [equilibrium], or retrain V."
        )
    if name == "boundary":
        flags = "--c1 and --c2" if value <= levels.c1 or request.c2 is None else "--c2"
        return (
            f"{where}, not above c2, so the region reaches the domain's boundary. Lower {flags} below that value, "
            f"or leave out {flags} to have the largest that fits."
        )
    return (
        f"{where}, not above c1, at a distance of {np.linalg.norm(point - loop.equilibrium):.3g} from the equilibrium. "
        "Lower --c1 below that value, leave it out to have the largest that fits, or raise --eps."
    )


def _decrease_remedy(result: Result, value: float, rate: float) -> str:
    if rate < 0 and result._request.mu:
        return "V does fall there, but more slowly than asked. Lower --mu, or leave it out."
    if result._request.c2 == "max":
        return "No lower c2 was found that helps. Try a larger --eps and --c1, or retrain the model."
    if value - result.levels.c1 < 0.05 * (result.levels.c2 - result.levels.c1):
        return "That is close to the inner level. Try a larger --eps and --c1, or retrain the model."
    return "Try --c2 max for the largest region that does verify, or retrain the model."


def _open_questions(result: Result) -> Iterator[str]:
    states = result._problem.system.states
    for name, condition in result.conditions.items():
        if condition.status == "unknown" and condition.solver and not condition.disagreement:
            text = f"`{name}` is undecided: {condition.reason.rstrip('.')}."
            if condition.share < 1:
                text += f" It is proved on {percent(condition.share)} of its volume."
            for box in condition._answer.stuck[:1]:
                text += f" The proof is stuck near {named(states, box.low / 2 + box.high / 2)}."
            yield text
    untried = {name: one.reason for name, one in result.conditions.items() if one.solver is None}
    for reason in dict.fromkeys(untried.values()):
        yield f"{', '.join(f'`{name}`' for name in untried if untried[name] == reason)}: {reason}."
    yield (
        "Nothing is guaranteed. If time ran out, raise --timeout (--checkpoint lets a later run go on), or "
        "try a lower --c2 or a larger --eps. If a solver declined, add taylor to --solver. If precision ran out, look "
        "at the model and the plant where the proof is stuck."
    )


def wrapped(text: str, indent: str = "") -> str:
    """Lines never break inside "name = value"."""
    glued = text.replace(" = ", "\0=\0").replace(" <= ", "\0<=\0")
    lines = textwrap.wrap(glued, _WIDTH - len(indent), break_long_words=False, break_on_hyphens=False)
    return "\n".join(indent + line.replace("\0", " ") for line in lines)
