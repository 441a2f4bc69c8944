"""A result as one web page that needs no other file and runs no script."""

import base64
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

from matplotlib.figure import Figure

from certify import __version__
from certify.reporting.assumptions import assumptions
from certify.reporting.convergence import asymptotic
from certify.reporting.picture import picture, rendered
from certify.reporting.review import review_rows, reviews
from certify.reporting.review_plot import draw_step_response
from certify.reporting.slices import anchor
from certify.reporting.summary import credit, explain
from certify.support.textfile import percent, percent_up
from certify.verification.options import command_line
from certify.verification.outcome import Finding, Verification


@dataclass(frozen=True, eq=False)
class Section:
    """What another command adds to the page of its check."""

    title: str
    paragraphs: Sequence[str] = ()
    table: Sequence[Sequence[str]] = ()  # the first row is the heading
    figure: Figure | None = None
    command: str | None = None  # that makes it again


@dataclass(frozen=True, eq=False, kw_only=True)
class Contents:
    """What a page shows, as plain text."""

    verdict: str
    heading: str
    subject: str
    explanation: Sequence[str]
    assumed: str
    warnings: Sequence[str]
    figures: Sequence[tuple[str, str]]
    picture: bytes
    caption: str
    rows: Sequence[tuple[str, str, str, list[str]]]  # a condition's name, status, statement and notes
    command: str
    system: str
    seconds: float
    section: Section | None = None
    review: Section | None = None


def page(result: Verification, section: Section | None = None) -> bytes:
    problem = result.problem
    models = " with ".join(Path(model.name).name for model in problem.models)
    findings = result.findings.items()
    return filled_page(
        Contents(
            verdict=result.verdict,
            heading=result.verdict.capitalize() + (" (not rigorous)" if result and not result.rigorous else ""),
            subject=f"{models} on {problem.system.name}",
            explanation=list(explain(result)),
            assumed=assumptions(problem.loop),
            warnings=problem.warnings,
            figures=list(_figures(result)),
            picture=picture(result, "png", titled=False),
            caption=_caption(result),
            rows=[(name, one.status, one.condition.statement, list(_notes(result, one))) for name, one in findings],
            command=command_line("check", result.claim()),
            system=problem.system.text,
            seconds=result.seconds,
            section=section,
            review=_review(result),
        )
    )


def filled_page(contents: Contents) -> bytes:
    text = {
        key: getattr(contents, key)
        for key in ("verdict", "heading", "subject", "assumed", "caption", "command", "system")
    }
    text["footer"] = f"Checked by certify {__version__} in {contents.seconds:.2f} s."
    text["picture"] = base64.b64encode(contents.picture).decode()
    markup = {
        "explanation": "\n".join(f"<p>{_prose(paragraph)}</p>" for paragraph in contents.explanation),
        "warnings": "\n".join(f'<p class="warning">Warning: {_prose(one)}</p>' for one in contents.warnings),
        "levels": "\n".join(f"<div><dt>{name}</dt><dd>{value}</dd></div>" for name, value in contents.figures),
        "conditions": "\n".join(_row(*row) for row in contents.rows),
        "section": "\n".join(line for one in (contents.section, contents.review) if one for line in _section(one)),
    }
    template = Template(files("certify.reporting").joinpath("page.html").read_text(encoding="utf-8"))
    html = template.substitute({key: escape(value) for key, value in text.items()} | markup)
    return html.encode(errors="backslashreplace")


def notebook_view(html: bytes) -> str:
    """The page in a frame of its own, so that its style does not leak into a notebook."""
    source = escape(html.decode())
    return f'<iframe sandbox title="certify" style="width: 100%; height: 46rem; border: 0" srcdoc="{source}"></iframe>'


def _review(result: Verification) -> Section | None:
    closed = result.problem.loop.closed
    if "controller" not in reviews(closed):
        return None
    figure, several = draw_step_response(closed), len(closed.system.inputs) > 1
    notes = ["These are estimates from the loop's linearisation, with nominal parameters. They are not proved."]
    notes += ["Each margin is the worst of one input at a time."] * several
    notes += ["A noise gain is the largest ratio, at any frequency, of the command to an error in that state."]
    if figure is not None:
        notes.append(f"The picture shows the response to a unit step that is added to {closed.system.inputs[0]}.")
    return Section("Near rest", [" ".join(notes)], review_rows(closed), figure)


def _section(section: Section) -> Iterator[str]:
    yield f"<h2>{escape(section.title)}</h2>"
    if section.table:
        head, *body = section.table
        yield f'<div class="scroll"><table class="figures"><thead>{_cells("th", head)}</thead><tbody>'
        yield from (_cells("td", row) for row in body)
        yield "</tbody></table></div>"
    yield from (f"<p>{_prose(paragraph)}</p>" for paragraph in section.paragraphs)
    if section.figure is not None:
        data = base64.b64encode(rendered(section.figure, "png")).decode()
        yield f'<figure><img src="data:image/png;base64,{data}" alt="{escape(section.title)}"></figure>'
    if section.command is not None:
        yield f"<pre>{escape(section.command)}</pre>"


def _cells(tag: str, row: Sequence[str]) -> str:
    return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in row)}</tr>"


def _figures(result: Verification) -> Iterator[tuple[str, str]]:
    levels = result.levels
    named_levels = {"inner level c1": levels.c1, "outer level c2": levels.c2, "ball eps": levels.eps, "mu": levels.mu}
    for name, level in named_levels.items():
        if level is not None and not math.isnan(level):
            yield name, f"{level:.6g}"
    if result.coverage is not None:
        yield "of the domain", f"≈ {percent(result.coverage)}"
    if result.gap is not None:
        yield "above the least cost", f"≤ {percent_up(result.gap)}"
    if (convergence := asymptotic(result)) is not None and convergence.rate is not None:
        yield "convergence rate", f"≥ {convergence.rate:g}"


def _row(name: str, status: str, statement: str, notes: list[str]) -> str:
    return (
        f'<tr><th scope="row">{escape(name)}</th><td><span class="status {status}">{status}</span></td>'
        f"<td>{_prose(statement)}</td><td>{'<br>'.join(map(escape, notes))}</td></tr>"
    )


def _notes(result: Verification, finding: Finding) -> Iterator[str]:
    if finding.ruling.solver:
        yield credit(finding).lower()
    if finding.witness is not None:
        yield f"fails at {result.problem.system.describe(finding.witness)}"
    if finding.status == "unknown":
        yield finding.ruling.answer.reason + f" ({percent(finding.share)} proved)" * (finding.share > 0)
    for attempt in finding.ruling.attempts:
        if attempt.status == "unknown" and attempt.solver != finding.ruling.solver:
            yield f"{attempt.solver} did not decide: {attempt.reason}"


def _caption(result: Verification) -> str:
    system, (point, name) = result.problem.system, anchor(result)
    if not result.problem.loop.closed.plain:
        shown = "the starts, with any memory and waiting commands as the loop begins"
        if name != "the equilibrium":
            values = zip(system.loop_states, point, strict=True)
            shown = f"slices through {name}: {', '.join(f'{key} = {one:.4g}' for key, one in values)}"
        return f"The level sets, the ball and the loop's motion, drawn from samples. The planes show {shown}."
    held = f" In each slice the other states are held at {name}: {system.describe(point)}." if len(point) > 2 else ""
    return f"The level sets, the ball and the ideal loop's flow, drawn from samples.{held}"


def _prose(text: str) -> str:
    """Escaped, with `code` and inequalities set as such."""
    escaped = escape(text).replace(" &lt;= ", " ≤ ").replace(" &gt;= ", " ≥ ")
    return re.sub(
        r"`([^`]+)`|(?<= )(--c2 max|--[a-z][a-z0-9-]+)", lambda match: f"<code>{match[1] or match[2]}</code>", escaped
    )
