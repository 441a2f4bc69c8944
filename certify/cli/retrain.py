"""`certify retrain`: repair a refuted model with its counterexamples."""

import argparse

from certify.api.retrained import present, round_line
from certify.api.retraining import DEFAULT_TIMEOUT, RETRAIN_OPTIONS
from certify.cli import common
from certify.cli.flags import add_options, options_from
from certify.cli.terminal import cancel_on_interrupt, erase_bar, progress_bar
from certify.synthesis.attempts import Round
from certify.synthesis.files import Files
from certify.synthesis.retraining import Job, Retraining


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("value", metavar="MODEL", help="the value function V, as an ONNX file; it is never changed")
    parser.add_argument("--out", required=True, metavar="FIXED.onnx", help="where to write V, once it verifies")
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
    common.add_json(parser)
    add_options(parser, *RETRAIN_OPTIONS)
    parser.set_defaults(timeout=DEFAULT_TIMEOUT)


def run(args: argparse.Namespace) -> int:
    files = Files.at(args.out, args.controller_out)
    job = Job(files, options_from(args), args.freeze_controller, args.resume, args.seed, args.min_volume)
    budget = job.options.budget()
    with cancel_on_interrupt(budget.cancel):
        retraining = Retraining(job, budget, args.json)
        common.warn(retraining.problem.warnings)
        with progress_bar() as watch:

            def show(one: Round) -> None:
                erase_bar(watch)
                common.say(args, round_line(one))

            outcome = present(retraining.run(show, watch))
        common.write_json(args, outcome.to_json())
        common.say(args, f"\n{outcome}")
    return common.EXIT_CODES[outcome.verdict]
