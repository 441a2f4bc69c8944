"""A result as one web page that needs no other file and runs no script."""

import base64
import math
import re
import shlex
from collections.abc import Iterator
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

import numpy as np

from certify import __version__
from certify.reporting.picture import picture
from certify.reporting.slices import anchor
from certify.reporting.summary import explain, named, percent, statement
from certify.verification.outcome import Condition, Result


def page(result: Result, system: str | None, solver: str | None) -> bytes:
    """`system` and `solver` are as the user gave them; None for a system that has no name or file."""
    problem = result._problem
    models = " with ".join(Path(model.name).name for model in problem.models)
    text = {
        "verdict": result.verdict,
        "heading": result.verdict.capitalize() + (" (not rigorous)" if result and not result.rigorous else ""),
        "subject": f"{models} on {problem.system.name}",
        "caption": _caption(result),
        "command": command(result, system, solver),
        "system": problem.system.text,
        "footer": f"Checked by certify {__version__} in {result.seconds:.2f} s.",
        "picture": base64.b64encode(picture(result, "png", titled=False)).decode(),
    }
    markup = {
        "explanation": "\n".join(f"<p>{_prose(paragraph)}</p>" for paragraph in explain(result)),
        "warnings": "\n".join(f'<p class="warning">Warning: {_prose(one)}</p>' for one in result.warnings),
        "levels": "\n".join(f"<div><dt>{name}</dt><dd>{value}</dd></div>" for name, value in _figures(result)),
        "conditions": "\n".join(_rows(result)),
    }
    template = Template(files("certify.reporting").joinpath("page.html").read_text(encoding="utf-8"))
    html = template.substitute({key: escape(value) for key, value in text.items()} | markup)
    return html.encode(errors="backslashreplace")


def command(result: Result, system: str | None, solver: str | None) -> str:
    """It names the levels that were chosen, so that it proves the same claim."""
    problem, levels, words = result._problem, result.levels, ["certify", "check"]
    roles = (((), "--output", "value.onnx"), (("--controller",), "--controller-output", "controller.onnx"))
    for model, (flag, output_flag, unsaved) in zip(problem.models, roles, strict=False):
        words += [*flag, model.name if model.files else unsaved]
        words += [output_flag, model.output] if model.output and len(model.outputs) > 1 else []
    words += ["--system", system or "system.toml"]
    numbers = {"--c1": levels.c1, "--c2": levels.c2, "--eps": levels.eps, "--mu": result._request.mu}
    for name, number in numbers.items():
        words += [name, repr(float(number))] if number is not None and not math.isnan(number) else []
    words += ["--solver", solver] if solver else []
    return shlex.join(words + ["--require-asymptotic"] * result._require_asymptotic)


def _figures(result: Result) -> Iterator[tuple[str, str]]:
    levels = result.levels
    named_levels = {"inner level c1": levels.c1, "outer level c2": levels.c2, "ball eps": levels.eps, "mu": levels.mu}
    for name, level in named_levels.items():
        if level is not None and not math.isnan(level):
            yield name, f"{level:.6g}"
    if result.coverage is not None:
        yield "of the domain", f"≈ {percent(result.coverage)}"
    if result.asymptotic and result.asymptotic.rate:
        yield "convergence rate", f"≥ {result.asymptotic.rate:g}"


def _rows(result: Result) -> Iterator[str]:
    for name, condition in result.conditions.items():
        yield _row(result, name, condition.status, list(_notes(result, condition)))
    if (outcome := result.asymptotic) is not None:
        point = outcome.equilibrium and f"at {named(result._problem.system.states, np.array(outcome.equilibrium))}"
        optional = "" if result._require_asymptotic else ", not part of the verdict"
        notes = [f"taylor, {outcome.seconds:.2f} s{optional}", point or outcome.reason]
        yield _row(result, "asymptotic", outcome.status, notes)


def _row(result: Result, name: str, status: str, notes: list[str]) -> str:
    return (
        f'<tr><th scope="row">{name}</th><td><span class="status {status}">{status}</span></td>'
        f"<td>{_prose(statement(result, name))}</td><td>{'<br>'.join(map(escape, notes))}</td></tr>"
    )


def _notes(result: Result, condition: Condition) -> Iterator[str]:
    if condition.solver:
        boxes = f", {condition._answer.boxes:,} boxes" if condition._answer.boxes > 1 else ""
        rigour = ", not rigorous" if condition.status == "verified" and not condition.rigorous else ""
        yield f"{condition.solver}, {condition.seconds:.2f} s{boxes}{rigour}"
    if condition.witness is not None:
        yield f"fails at {named(result._problem.system.states, np.array(condition.witness))}"
    if condition.status == "unknown":
        yield f"{condition.reason} ({percent(condition.share)} proved)"
    for attempt in condition.attempts:
        if attempt.status == "unknown" and attempt.solver != condition.solver:
            yield f"{attempt.solver} did not decide: {attempt.reason}"


def _caption(result: Result) -> str:
    states, (point, name) = result._problem.system.states, anchor(result)
    held = f" In each slice the other states are held at {name}: {named(states, point)}." if len(states) > 2 else ""
    return f"The level sets, the ball and the closed loop's flow, drawn from samples.{held}"


def _prose(text: str) -> str:
    """Escaped, with `code` and inequalities set as such."""
    escaped = escape(text).replace(" &lt;= ", " ≤ ").replace(" &gt;= ", " ≥ ")
    return re.sub(
        r"`([^`]+)`|(?<= )(--c2 max|--[a-z][a-z0-9-]+)", lambda match: f"<code>{match[1] or match[2]}</code>", escaped
    )
