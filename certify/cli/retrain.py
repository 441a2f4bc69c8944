"""`certify retrain`: repair a refuted model with its counterexamples."""

import argparse
from pathlib import Path

from certify.cli import common
from certify.cli.terminal import cancel_on_interrupt, progress_bar
from certify.specification.problem import load_problem
from certify.support.arguments import make_budget
from certify.synthesis.outcome import round_line
from certify.synthesis.retraining import DEFAULT_TIMEOUT, Job, Repair, require_sensible
from certify.synthesis.store import Files
from certify.verification.levels import Request
from solvers.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("value", metavar="MODEL", help="the value function V, as an ONNX file; it is never changed")
    common.add_system(parser)
    parser.add_argument("--out", required=True, metavar="FIXED.onnx", help="where to write V, once it verifies")
    common.add_controller(parser)
    parser.add_argument("--controller-out", metavar="FILE.onnx", help="retrain the controller too, and write it here")
    parser.add_argument("--freeze-controller", action="store_true", help="change V alone")
    parser.add_argument(
        "--min-volume",
        type=float,
        metavar="SHARE",
        help="the share of the domain that a repair must certify (default: nine tenths of the model's own region)",
    )
    parser.add_argument("--resume", action="store_true", help="go on from an interrupted run with the same --out")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="which training points are drawn (0)")
    parser.add_argument("--solver", metavar="CHAIN", help="back ends for the proofs, as in `certify check`")
    parser.add_argument(
        "--timeout", type=float, default=DEFAULT_TIMEOUT, metavar="SECONDS", help="for the whole repair (%(default)g)"
    )
    parser.add_argument("--jobs", type=int, metavar="N", help="cores to use (default: all)")
    common.add_json(parser)
    common.add_levels(parser)


def run(args: argparse.Namespace) -> int:
    files = Files(Path(args.out), None if args.controller_out is None else Path(args.controller_out))
    request = Request(**common.levels(args))
    job = Job(files, request, args.freeze_controller, args.resume, args.seed, args.solver, args.min_volume)
    budget = make_budget(args.timeout, args.jobs)
    if args.controller_output is not None and args.controller is None:
        raise InputError("--controller-output names an output of a separate controller. Give --controller too.")
    with cancel_on_interrupt(budget.cancel):
        problem = load_problem(args.value, args.system, args.controller, args.output, args.controller_output)
        require_sensible(job, problem, [args.system], args.json)
        common.warn(problem.warnings)
        outcome = Repair(problem, job, budget, progress_bar).run(lambda one: common.say(args, round_line(one)))
        common.write_json(args, outcome.to_json())
        common.say(args, f"\n{outcome}")
    return common.EXIT_CODES[outcome.verdict]
