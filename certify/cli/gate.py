"""`certify gate`: run every check of a manifest, for CI."""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path

from certify.cli import common
from certify.cli.terminal import cancel_on_interrupt, progress_bar
from certify.gate import formats
from certify.gate.manifest import DEFAULT_NAME, Manifest, read_manifest
from certify.gate.running import DEFAULT_SECONDS, Gate, Outcome, exit_code
from certify.support.arguments import make_budget, positive
from certify.support.outputs import require_writable
from certify.support.textfile import printable
from solvers.errors import InputError
from solvers.files import write_whole


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "manifest", nargs="?", default=DEFAULT_NAME, metavar="MANIFEST", help=f"a TOML file (default: {DEFAULT_NAME})"
    )
    parser.add_argument("--junit", metavar="PATH", help="write the results as JUnit XML")
    parser.add_argument(
        "--timeout",
        type=float,
        default=DEFAULT_SECONDS,
        metavar="SECONDS",
        help=f"for each check that sets none (default: {DEFAULT_SECONDS:g})",
    )
    parser.add_argument("--replay", action="store_true", help="pass a check only if the second checker agrees too")
    parser.add_argument("--jobs", type=int, metavar="N", help="cores to use (default: all)")


def run(args: argparse.Namespace) -> int:
    budget, seconds = make_budget(None, args.jobs), positive("timeout", args.timeout)
    require_writable([args.junit], [args.manifest])
    try:
        manifest = read_manifest(Path(args.manifest))
    except InputError as error:  # reported too, or CI would show the results of an earlier run
        _publish([Outcome(Path(args.manifest).name, "bad input", str(error))], Path(args.manifest), args.junit)
        raise
    require_writable([args.junit], _inputs(manifest))
    outcomes = []
    with cancel_on_interrupt(budget.cancel):
        for outcome in Gate(manifest, budget, seconds, progress_bar, args.replay).run():
            outcomes.append(outcome)
            common.say(args, formats.row(outcome))
    print(f"\n{formats.tally(outcomes)}.")
    _publish(outcomes, manifest.path, args.junit)
    return exit_code(outcomes)


def _inputs(manifest: Manifest) -> Iterator[Path]:
    yield manifest.path
    for entry in manifest.entries:
        yield from entry.all_files()


def _publish(outcomes: list[Outcome], manifest: Path, junit: str | None) -> None:
    if junit is not None:
        write_whole(junit, formats.junit(outcomes, manifest))
    if os.environ.get("GITHUB_ACTIONS") == "true":
        for line in formats.annotations(outcomes, manifest):
            print(printable(line))
    if summary := os.environ.get("GITHUB_STEP_SUMMARY"):
        try:
            with open(summary, "a", encoding="utf-8") as file:  # other commands of the step write there too
                file.write(formats.step_summary(outcomes))
        except OSError as error:
            common.warn([f"{summary}: cannot write the step summary ({error.strerror})."])
