"""`certify check`: prove or refute the four conditions."""

import argparse
import math
from pathlib import Path

from certify.api.checking import Checking, Solving, Subject
from certify.api.evidence import Wanted
from certify.cli import common
from certify.cli.terminal import cancel_on_interrupt, progress_bar
from certify.support.arguments import make_budget
from certify.verification.levels import Request
from certify.verification.outcome import Result
from solvers.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "value",
        nargs="?",
        metavar="VALUE",
        help="the value function V, as an ONNX file (default: find one for --controller)",
    )
    common.add_system(parser)
    common.add_controller(parser)
    parser.add_argument("--value-out", metavar="FILE.onnx", help="save the V that is found for a controller alone")
    common.add_json(parser)
    common.add_budget(parser)
    common.add_levels(parser)
    group = parser.add_argument_group("evidence")
    group.add_argument("--certificate", metavar="PATH", help="write the proof or the witness, for `certify replay`")
    group.add_argument("--report", metavar="PATH.html", help="write the result as one web page, with pictures")
    group.add_argument("--plot", metavar="PATH.png", help="draw the level sets, the flow, and any witness")
    group.add_argument(
        "--require-asymptotic", action="store_true", help="verify only if convergence to one point is proved too"
    )
    group = parser.add_argument_group("solvers")
    group.add_argument(
        "--solver",
        metavar="CHAIN",
        help="back ends to ask in turn, with their seconds, as in dreal:30,taylor (default: dReal for 1 s in all if "
        "it is installed, then taylor)",
    )
    group.add_argument("--cross-check", action="store_true", help="two back ends must agree on every condition")
    group.add_argument("--export-smt2", metavar="DIR", help="write the queries as SMT-LIB files")
    group.add_argument("--checkpoint", metavar="PATH", help="save progress in this file, and go on from it")
    group.add_argument("--scheduler", metavar="ADDRESS", help="spread the proof over this Dask cluster")


def run(args: argparse.Namespace) -> int:
    request, budget = Request(**common.levels(args)), make_budget(args.timeout, args.jobs)
    subject = Subject(args.value, args.system, args.controller, args.output, args.controller_output, args.value_out)
    solving = Solving(args.solver, args.cross_check, args.checkpoint, args.scheduler, args.certificate is not None)
    wanted = Wanted(args.certificate, args.report, args.plot, args.require_asymptotic)
    with cancel_on_interrupt(budget.cancel):
        checking = Checking(subject, request, solving, wanted, args.json)
        if args.export_smt2 is not None:
            _make_folder(args.export_smt2)
        common.warn(checking.warnings)
        with progress_bar() as watch:
            result = checking.run(budget, watch)
    try:
        common.write_json(args, result.to_json())
        common.say(args, str(result))
    finally:  # a closed pipe must not cost the certificate of a long proof
        common.warn(checking.write(result))
    if args.export_smt2 is not None:
        _export(result, args)
    return common.EXIT_CODES[result.verdict]


def _make_folder(path: str) -> None:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--export-smt2 {path}: cannot make that folder ({error.strerror}). Choose another.") from None


def _export(result: Result, args: argparse.Namespace) -> None:
    from solvers.smtlib import export

    if math.isnan(result.levels.c1 + result.levels.c2):
        common.warn(["no SMT-LIB files are written, since the check stopped before the levels were chosen."])
        return
    paths = [path for one in result.conditions.values() for path in export(one._claim, Path(args.export_smt2))]
    common.say(args, f"\nWrote {len(paths)} SMT-LIB queries to {args.export_smt2}.")
