"""`certify replay`: check a certificate again, with the second checker."""

import argparse
import time
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from certify.certificates.contents import Certificate
from certify.certificates.reading import read_certificate
from certify.certificates.replaying import Replay, replay
from certify.cli import common
from certify.cli.terminal import cancel_on_interrupt, progress_bar
from certify.support.arguments import make_budget
from certify.support.outputs import require_writable

_EXIT_CODES = common.EXIT_CODES | {"failed": 1}
_HEADLINES = {
    "verified": "the second checker confirms the proof",
    "refuted": "the second checker confirms the counterexample",
    "unknown": "the proof is not complete",
    "failed": "this certificate proves nothing",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("certificate", metavar="CERTIFICATE", help="a file from `certify check --certificate`")
    parser.add_argument("--timeout", type=float, metavar="SECONDS", help="stop after this long (default: no limit)")
    parser.add_argument("--jobs", type=int, metavar="N", help="cores to use (default: all)")
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    start, budget = time.monotonic(), make_budget(args.timeout, args.jobs)
    certificate = read_certificate(Path(args.certificate))
    require_writable([args.json], [args.certificate, *certificate.files])
    with cancel_on_interrupt(budget.cancel), progress_bar() as watch:
        outcome = replay(certificate, budget, watch)
    common.warn(outcome.warnings)
    seconds = time.monotonic() - start
    levels = certificate.levels and asdict(certificate.levels)
    common.write_json(args, asdict(outcome) | {"levels": levels, "seconds": seconds, "version": 1})
    common.say(args, f"{outcome.verdict.upper()}: {args.certificate}: {_HEADLINES[outcome.verdict]} ({seconds:.2f} s)")
    common.say(args, "\n".join(["", *_details(certificate, outcome)]))
    return _EXIT_CODES[outcome.verdict]


def _details(certificate: Certificate, outcome: Replay) -> Iterator[str]:
    if outcome.reason:
        yield f"  {outcome.reason}."
        return
    for name, finding in outcome.conditions.items():
        yield f"  {name:12}{finding.status:10}{finding.detail}"
    for path, digest in certificate.files.items():
        yield f"  {'model':12}{path.name} (SHA-256 {digest[:16]}...)"
    if isinstance(certificate.value, str):
        yield f"  {'value':12}{certificate.value}"
    yield f"  {'system':12}{certificate.system.name}, as written in the certificate"
    deploy, funnel = certificate.system.deploy, certificate.funnel
    flags: dict[str, object] = {"boundary": "inward" if certificate.inward else None, "law": certificate.law}
    flags |= {"period": deploy.period, "delay": deploy.delay or None, "precision": deploy.precision}
    converges = (
        {"rate": funnel.rate, "centre": funnel.ellipsoids[-1].centre.tolist(), "radius": funnel.radius}
        if funnel
        else {}
    )
    levels = asdict(certificate.levels) if certificate.levels else {}
    for title, table in (("flags", flags), ("levels", levels), ("convergence", converges)):
        if listed := [f"{name} = {value}" for name, value in table.items() if value is not None]:
            yield f"  {title:12}{', '.join(listed)}"
