"""A result in plain words."""

import math
import textwrap
from collections.abc import Iterator

import numpy as np

from certify.reporting.assumptions import assumptions
from certify.reporting.convergence import asymptotic
from certify.reporting.review import review_line
from certify.reporting.witnesses import EASIER, explanation
from certify.support.textfile import percent, percent_up, printable, shorten
from certify.verification.decision import TOO_CLOSE
from certify.verification.outcome import Finding, Verification
from solvers.matrix.backend import NOT_FOUND

_WIDTH = 100


def summarise(result: Verification) -> str:
    paragraphs = [wrapped(paragraph) for paragraph in explain(result)]
    parts = [headline(result), "\n".join(_table(result)), *paragraphs, result.notes.ending]
    return printable("\n\n".join(parts).rstrip())


def headline(result: Verification) -> str:
    problem = result.problem
    verdict = result.verdict.upper() + (" (NOT RIGOROUS)" if result and not result.rigorous else "")
    under = f" with {problem.controller.name}" if problem.controller else ""
    under = under or (" with the law " + shorten(result.options.law, 40) if result.options.law else "")
    return f"{verdict}: {problem.value.name}{under} on {problem.system.name}, in {result.seconds:.2f} s" + _chosen(
        result
    )


def _chosen(result: Verification) -> str:
    """A refutation of what nobody asked for says little of the loop, and the first line must say so."""
    if result.verdict != "refuted":
        return ""
    if result.notes.explains_refutation:
        return "\n  (of a V that certify chose, which says no more of the loop than the notes below)"
    fails = {one.condition.limits for one in result.findings.values() if one.status == "refuted"}
    chosen = result.options.c2 is None and fails == {"c2"}
    return "\n  (at a level c2 that certify chose; --c2 max seeks one that verifies)" * chosen


def explain(result: Verification) -> Iterator[str]:
    """Paragraphs: what is guaranteed, or else what fails, where, and what to try next."""
    findings = result.findings.values()
    for ruling in (ruling for finding in findings for ruling in finding.rulings):
        if ruling.disagreement:
            yield f"DISAGREEMENT: {ruling.disagreement}. One of them is wrong: please report this."
    if result.verdict == "verified":
        yield from _guarantee(result)
    elif result.verdict == "refuted":
        if result.conditions_hold or not result.notes.explains_refutation:
            yield from (explanation(one) for one in findings if one.status == "refuted")
        if not (result.notes.paragraphs or result.conditions_hold):
            yield "A refutation is about this V and these levels: the controller may still be stable."
    elif result.setting.require_asymptotic and (outcome := asymptotic(result)) and outcome.status != "verified":
        yield (
            f"The conditions hold, but convergence is required, and it is not proved: {outcome.reason}. "
            "Trajectories may circle inside the ball, or rest at several points; `certify simulate` shows which."
        )
    else:
        yield from _open_questions(result)
    yield from result.notes.paragraphs


def _table(result: Verification) -> Iterator[str]:
    width = max(34, *(len(finding.condition.statement) for finding in result.findings.values())) + 2
    for name, finding in result.findings.items():
        yield f"  {name:11} {finding.status:10}{finding.condition.statement:{width}}{credit(finding)}".rstrip()
        explained_below = finding.ruling.solver if result.verdict == finding.status == "unknown" else None
        for attempt in finding.ruling.attempts:
            if attempt.status == "unknown" and attempt.solver != explained_below:
                yield wrapped(f"{attempt.solver} did not decide ({attempt.seconds:.2f} s): {attempt.reason}", " " * 14)
    request = result.options
    ball = "default" if request.eps is None else "smallest" if request.seeks_ball else "longest half-axis"
    origins = {"c1": "chosen", "c2": "chosen", "eps": ball, "mu": "reached"}
    parts = [
        f"{name} = {value}" + ("" if isinstance(getattr(request, name), float) else f" ({origin})")
        for name, origin in origins.items()
        if (value := getattr(result.levels, name)) is not None and not math.isnan(value)
    ]
    yield f"  {'levels':12}{', '.join(parts)}"
    yield f"  {'assumed':12}" + wrapped(assumptions(result.problem.loop), " " * 14).lstrip()
    if estimates := review_line(result.problem.loop.closed):
        yield f"  {'near rest':12}" + wrapped(estimates, " " * 14).lstrip()


def credit(finding: Finding) -> str:
    ruling, boxes = finding.ruling, finding.boxes
    if ruling.solver is None:
        return ""
    parts = [ruling.solver, f"{finding.seconds:.2f} s", *([f"{boxes:,} boxes"] if boxes > 1 else [])]
    parts += ["optional"] * (not finding.condition.required)
    return ", ".join(parts + ["NOT RIGOROUS"] * (finding.status == "verified" and not ruling.rigorous))


def _guarantee(result: Verification) -> Iterator[str]:
    system, levels = result.problem.system, result.levels
    near = system.describe(np.array(levels.half_axes), 3) if levels.half_axes else None
    near = f"in the ellipsoid with the half-axes {near} around" if near else f"within {levels.eps:g} of"
    safe, moves = ", keeps [safe]" * bool(system.safe), system.uncertain and system.uncertain.equilibrium
    stays = "stays in the domain, between samples too" if result.setting.clocked else "stays there"
    centre = "for its own constants" if moves else f"({system.describe(system.state_at_rest)})"
    yield (
        f"Every trajectory that starts in the domain where V <= {levels.c2} {stays}{safe}, and ends up {near} the "
        f"equilibrium {centre} for good."
    ) + _inside_the_ball(result)
    if extras := ["the memory at its start"] * bool(system.memory) + ["u* waiting"] * bool(system.waiting_names):
        yield f"A run starts with {' and '.join(extras)}."
    if (extent := result.extent) is not None:
        yield (
            f"That region has a volume of about 10^{extent.log10_volume:.1f}, like an ellipsoid with half-axes from "
            f"{extent.half_axes[-1]:.3g} to {extent.half_axes[0]:.3g} (an estimate from sampling)."
        )
    elif result.coverage is not None:
        yield (
            f"That region covers about {percent(result.coverage)} of the domain (an estimate from sampling)."
            + worst_case(result)
        )
    if result.setting.steps:
        sizes = zip(system.constants, result.setting.steps, strict=True)
        yield (
            f"Once V <= {levels.c1}, which every run reaches, the same holds anew after a step of up to "
            f"{' and '.join(f'{size:g} in {name}' for name, size in sizes if size)}"
            f"{' at a sample' * result.setting.clocked}."
        )
    if result.gap is not None:
        yield (
            f"To bring V down to {levels.c1} from a start in that region, the controller pays at most "
            f"{percent_up(result.gap)} more than any other that stays in the domain."
        )
    if not result.rigorous:
        yield "NOT RIGOROUS: a solver that ignores rounding made part of this proof. Repeat it with --solver taylor."


def worst_case(result: Verification) -> str:
    if result.worst_coverage is None:
        return ""
    (share, values), names = result.worst_coverage, result.problem.system.constants
    place = ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True))
    return f" That is a mean over the constants; for the worst that was sampled ({place}) it is {percent(share)}."


def _inside_the_ball(result: Verification) -> str:
    outcome = asymptotic(result)
    if outcome is None or outcome.equilibrium is None or outcome.radius is None:
        tried = f" A brief try did not prove convergence: {outcome.reason}." if outcome else ""
        tried = "" if result.problem.imperfections else tried
        return f" These conditions do not say what it does inside that ball.{tried}"
    system, point = result.problem.system, np.array(outcome.equilibrium)
    precision = 10.0 ** math.ceil(math.log10(max((1 + len(point)) * outcome.radius, 1e-15)))
    point = np.where(np.abs(point - system.state_at_rest) <= outcome.radius, system.state_at_rest, point)
    distance = np.linalg.norm(point - system.state_at_rest)
    where = f"{system.describe(point)}, which is {distance:.2g} from the equilibrium"
    rate = f"{outcome.rate:g}" + " for each step" * system.discrete
    return (
        f" A further proof shows that it converges exponentially, at a rate of at least {rate}, to the one "
        f"resting point there: {where if distance else f'the equilibrium, to within {precision:.0e}'}."
    )


def _open_questions(result: Verification) -> Iterator[str]:
    for name, finding in result.findings.items():
        ruling = finding.ruling
        if finding.status == "unknown" and finding.condition.required and ruling.solver and not ruling.disagreement:
            text = f"`{name}` is undecided: {finding.ruling.answer.reason.rstrip('.')}."
            if finding.ruling.answer.reason == TOO_CLOSE:
                text += f" {EASIER.get(name, 'Lower --c2.')}"
            if finding.share < 1:
                text += f" It is proved on {percent(finding.share)} of its volume."
            for box in finding.stuck[:1]:
                text += f" The proof is stuck near {result.problem.system.describe(box.low / 2 + box.high / 2)}."
            yield text
    untried = {name: one.ruling.answer.reason for name, one in result.findings.items() if one.ruling.solver is None}
    for reason in dict.fromkeys(untried.values()):
        yield f"{', '.join(f'`{name}`' for name in untried if untried[name] == reason)}: {reason}."
    if result.conditions_hold and "gap" in result.findings and result.gap is None:
        yield "The region is proved, but the gap is not. Try a larger --gap, --eps or --timeout, or a lower --c2."
        return
    if any(one.ruling.answer.reason == NOT_FOUND for one in result.findings.values()):
        yield "Nothing is guaranteed. --c2 max finds the highest level that matrices prove. A larger --eps may help."
        return
    tried = [one.ruling for one in result.findings.values() if one.status == "unknown" and one.condition.required]
    stalled = [one for one in tried if one.solver and "time ran out" not in one.answer.reason]
    if any(one.solver == "search" or one.answer.stuck for one in stalled):
        yield (
            "Nothing is guaranteed, and more time will not help. Try a lower --c2 or a larger --eps, or look at the "
            "model and the plant where the proof is stuck."
        )
    else:
        yield (
            "Nothing is guaranteed. If time ran out, raise --timeout (--checkpoint lets a later run go on), or try a "
            "lower --c2 or a larger --eps. If a solver declined, add taylor to --solver."
        )


def wrapped(text: str, indent: str = "") -> str:
    """Lines never break inside "name = value"."""
    glued = text.replace(" = ", "\0=\0").replace(" <= ", "\0<=\0")
    lines = textwrap.wrap(glued, _WIDTH - len(indent), break_long_words=False, break_on_hyphens=False)
    return "\n".join(indent + line.replace("\0", " ") for line in lines)
