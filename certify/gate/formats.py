"""The gate's outcomes for a terminal, for JUnit readers and for GitHub. Users' text stays text in each."""

import os
import re
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.etree import ElementTree

from certify.gate.running import Outcome

_ERRORS = ("crashed", "bad input")
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\ud800-\udfff]")
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def tally(outcomes: Sequence[Outcome]) -> str:
    passed = sum(outcome.passed for outcome in outcomes)
    return f"Gate {'PASSED' if passed == len(outcomes) else 'FAILED'}: {passed} of {len(outcomes)} passed"


def row(outcome: Outcome) -> str:
    """A line of the table, with the message beneath it."""
    head = f"{'PASS' if outcome.passed else 'FAIL'}  {outcome.status:15}{outcome.seconds:7.2f} s  {_line(outcome.name)}"
    notes = [outcome.message, *(f"warning: {warning}" for warning in outcome.warnings)]
    notes += outcome.details.splitlines() if outcome.status == "crashed" else []
    wrapped = (textwrap.wrap(_line(note), 94, break_long_words=False, break_on_hyphens=False) for note in notes)
    # A runner obeys "::" at the start of a line, even after spaces, and "##[" anywhere.
    return "\n".join([head, *(f"    | {line}" for lines in wrapped for line in lines)]).replace("##[", "## [")


def junit(outcomes: Sequence[Outcome], manifest: Path) -> bytes:
    errors = sum(outcome.status in _ERRORS for outcome in outcomes)
    counts = {
        "name": "certify gate",
        "tests": str(len(outcomes)),
        "failures": str(sum(not outcome.passed for outcome in outcomes) - errors),
        "errors": str(errors),
        "time": f"{sum(outcome.seconds for outcome in outcomes):.3f}",
    }
    root = ElementTree.Element("testsuites", counts)
    suite = ElementTree.SubElement(root, "testsuite", counts, skipped="0")
    for outcome in outcomes:
        names = {"name": _xml(outcome.name), "classname": "certify", "file": _xml(manifest.as_posix())}
        case = ElementTree.SubElement(suite, "testcase", names, time=f"{outcome.seconds:.3f}")
        if outcome.passed:
            body = ElementTree.SubElement(case, "system-out")
        else:
            tag = "error" if outcome.status in _ERRORS else "failure"
            body = ElementTree.SubElement(case, tag, type=outcome.status, message=_xml(outcome.message))
        body.text = _xml("\n\n".join(filter(None, [outcome.message, *outcome.warnings, outcome.details])))
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)) + b"\n"


def annotations(outcomes: Sequence[Outcome], manifest: Path) -> Iterator[str]:
    """GitHub's workflow commands. It wants paths from the root of the checkout."""
    workspace, whole = Path(os.environ.get("GITHUB_WORKSPACE") or ".").resolve(), manifest.resolve()
    file = whole.relative_to(workspace) if whole.is_relative_to(workspace) else manifest
    for outcome in outcomes:
        place = f"file={_property(file.as_posix())},line={outcome.line or 1}"
        place += f",title={_property(f'{outcome.name}: {outcome.status}')}"
        yield from (f"::warning {place}::{_data(warning)}" for warning in outcome.warnings)
        if not outcome.passed:
            yield f"::error {place}::{_data(outcome.message)}"


def step_summary(outcomes: Sequence[Outcome]) -> str:
    lines = [f"### {tally(outcomes)}", "", "| | Check | Status | Time | Details |", "| --- | --- | --- | ---: | --- |"]
    for one in outcomes:
        cells = ["✅" if one.passed else "❌", _markdown(one.name), one.status, f"{one.seconds:.2f} s"]
        lines.append(f"| {' | '.join(cells)} | {_markdown(one.message)} |")
    return "\n".join(["", *lines, ""])


def _line(text: str) -> str:
    return _CONTROLS.sub(_spelled, text)


def _xml(text: str) -> str:
    return _NOT_XML.sub(_spelled, text)


def _spelled(match: re.Match[str]) -> str:
    return ascii(match[0])[1:-1]


def _data(text: str) -> str:
    return _line(text.replace("%", "%25").replace("\r", "%0D").replace("\n", "%0A"))


def _property(text: str) -> str:
    return _data(text).replace(":", "%3A").replace(",", "%2C")


def _markdown(text: str) -> str:
    return re.sub(r"""[<>&"'|`*_~\[\]\\!$@#:]""", lambda match: f"&#{ord(match[0])};", _line(text))
