"""`certify replay`: check a certificate again, with the second checker."""

import argparse
import hashlib
import math
import time
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from adapters import LoadedModel
from certify.certificates.contents import Certificate, ReachCertificate
from certify.certificates.reach_replaying import ReachReplay, replay_reach
from certify.certificates.reading import read_certificate
from certify.certificates.replaying import Replay, replay
from certify.cli import common
from certify.cli.terminal import cancel_on_interrupt, progress_bar
from certify.loop.closed import ClosedLoop
from certify.specification.assumed import in_words, loop_facts
from certify.support.arguments import make_budget
from certify.support.outputs import require_writable
from certify.systems.deployment import SETTINGS
from solvers.claim import Budget

_EXIT_CODES = common.EXIT_CODES | {"failed": 1}
_HEADLINES = {
    "verified": "the second checker confirms the proof",
    "refuted": "the second checker confirms the counterexample",
    "unknown": "the proof is not complete",
    "failed": "this certificate proves nothing",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("certificate", metavar="CERTIFICATE", help="a file from --certificate of `check` or `reach`")
    parser.add_argument("--timeout", type=float, metavar="SECONDS", help="stop after this long (default: no limit)")
    parser.add_argument("--jobs", type=int, metavar="N", help="cores to use (default: all)")
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    start, budget = time.monotonic(), make_budget(args.timeout, args.jobs)
    certificate = read_certificate(Path(args.certificate))
    require_writable([args.json], [args.certificate, *certificate.files])
    if isinstance(certificate, ReachCertificate):
        return _run_reach(args, certificate, budget, start)
    with cancel_on_interrupt(budget.cancel), progress_bar() as watch:
        outcome = replay(certificate, budget, watch)
    warnings, subject = outcome.problem.warnings if outcome.problem else (), _subject(certificate, outcome)
    common.warn(warnings)
    report = {
        "verdict": outcome.verdict,
        "reason": outcome.reason,
        "conditions": {name: asdict(one) for name, one in outcome.conditions.items()},
        "warnings": warnings,
        "levels": certificate.levels and asdict(certificate.levels),
        "assumed": outcome.problem and loop_facts(outcome.problem.loop.closed),
        "subject": subject,
    }
    return _tell(args, report, outcome, subject, start)


def _run_reach(args: argparse.Namespace, certificate: ReachCertificate, budget: Budget, start: float) -> int:
    with cancel_on_interrupt(budget.cancel), progress_bar() as watch:
        outcome = replay_reach(certificate, budget, watch)
    mission, subject = outcome.mission, {}
    if mission is not None and outcome.conditions:
        system = mission.system
        assert system.starts is not None
        subject = _loop_rows(certificate, mission.loop, mission.controller) | {
            "value": _named(certificate, mission.value) if mission.value else "",
            "starts": f"from ({system.describe(system.starts.low)}) to ({system.describe(system.starts.high)})",
            "share": f"{float(certificate.share * 100):g}% of them must succeed" * (certificate.share < 1),
        }
    warnings, subject = mission.warnings if mission else (), {title: text for title, text in subject.items() if text}
    common.warn(warnings)
    report = {
        "verdict": outcome.verdict,
        "reason": outcome.reason,
        "share": math.nextafter(outcome.share, 0.0) if outcome.share % 1 else float(outcome.share),
        "conditions": {name: asdict(one) for name, one in outcome.conditions.items()},
        "warnings": warnings,
        "assumed": mission and loop_facts(mission.loop),
        "subject": subject,
    }
    return _tell(args, report, outcome, subject, start)


def _tell(
    args: argparse.Namespace,
    report: dict[str, Any],
    outcome: Replay | ReachReplay,
    subject: dict[str, str],
    start: float,
) -> int:
    seconds = time.monotonic() - start
    common.write_json(args, report | {"seconds": seconds, "version": 1})
    common.say(args, f"{outcome.verdict.upper()}: {args.certificate}: {_HEADLINES[outcome.verdict]} ({seconds:.2f} s)")
    rows = [(name, f"{one.status:10}{one.detail}") for name, one in outcome.conditions.items()] + [*subject.items()]
    lines = [f"  {title:11} {text}" for title, text in rows] or [f"  {outcome.reason}."]
    common.say(args, "\n".join(["", *(line.replace("\n", " ") for line in lines)]))  # no text can pose as a line
    return _EXIT_CODES[outcome.verdict]


def _named(certificate: Certificate | ReachCertificate, model: LoadedModel) -> str:
    hashes = {path.resolve(): digest for path, digest in certificate.files.items()}
    files = [f"{path.name} (SHA-256 {hashes[path.resolve()][:16]}...)" for path in model.files]
    return ", ".join([*(files or [model.name]), *([f"output {model.output}"] if model.output else [])])


def _loop_rows(
    certificate: Certificate | ReachCertificate, loop: ClosedLoop, model: LoadedModel | None
) -> dict[str, str]:
    system = loop.system
    if model is not None:
        controller = _named(certificate, model)
    elif system.policy.law is not None:
        controller = "the law in the system" if certificate.law is None else f"the law {certificate.law}"
    else:
        controller = "derived from V" if system.inputs else ""
    digest = hashlib.sha256(system.text.encode(errors="backslashreplace")).hexdigest()
    return {
        "controller": controller,
        "system": f"{system.name}, as written in the certificate (SHA-256 {digest[:16]}...)",
        "models": "; ".join(_named(certificate, one) for one in system.models),
        "assumed": in_words(loop_facts(loop)),
        "overrides": "; ".join(_overrides(certificate, model is not None)),
    }


def _subject(certificate: Certificate, outcome: Replay) -> dict[str, str]:
    """What was replayed. It is taken from the problem that gave the claims, so nothing unused is shown."""
    if (problem := outcome.problem) is None or (setting := outcome.setting) is None:
        return {}
    system = problem.system
    proved = {name for name, one in outcome.conditions.items() if one.status == "verified"}
    funnel = setting.funnel if "asymptotic" in proved else None
    factors = setting.cost_factors if "gap" in proved else None
    rows = {
        "value": _named(certificate, problem.value),
        **_loop_rows(certificate, problem.loop.closed, problem.controller),
        "faces": "the region may touch them where the flow points inward" * setting.inward,
        "levels": _listed(asdict(setting.levels)),
        "boxes": "; ".join(
            f"from ({system.describe(box.low)}) to ({system.describe(box.high)})"
            for box in setting.contains
            if "contains" in proved
        ),
        "steps": _listed(dict(zip(system.constants, setting.steps, strict=False))) if "step" in proved else "",
        "cost": _listed({"gap": factors.gap, "gamma": factors.gamma, "beta": factors.beta}) if factors else "",
        "convergence": _listed(
            {"rate": funnel.rate, "centre": funnel.ellipsoids[-1].centre.tolist(), "radius": funnel.radius}
        )
        if funnel
        else "",
    }
    return {title: text for title, text in rows.items() if text}


def _overrides(certificate: Certificate | ReachCertificate, has_controller: bool) -> Iterator[str]:
    """Where the loop that was replayed is not the one that the system's own text describes."""
    written, used = certificate.written, certificate.system
    for name in SETTINGS:
        if (own := getattr(written.deploy, name)) and own != (other := getattr(used.deploy, name)):
            yield f"{name} = {other}, where the system says {own}"
    if written.policy.law is not None and (has_controller or certificate.law is not None):
        yield "the system's own law is not used"


def _listed(table: dict[str, object]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in table.items() if value is not None)
