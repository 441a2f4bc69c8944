"""`certify grow`: find the largest region that verifies, and a controller for it."""

import argparse

from certify.api.growing import GROW_OPTIONS, present
from certify.cli import common
from certify.cli.flags import add_options, options_from
from certify.cli.terminal import cancel_on_interrupt, erase_bar, progress_bar
from certify.reporting.growth import milestone_line
from certify.synthesis.files import Files
from certify.synthesis.growing import DEFAULT_EPS, DEFAULT_TIMEOUT, Milestone, RegionSearch
from certify.synthesis.growth import OBJECTIVES, Effort


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("value", nargs="?", metavar="VALUE", help="a V to start from, as an ONNX file")
    parser.add_argument("--out", required=True, metavar="V.onnx", help="where to keep the best V that verifies")
    parser.add_argument("--controller-out", metavar="FILE.onnx", help="train a controller too, and write it here")
    parser.add_argument("--eps", default=DEFAULT_EPS, metavar="X", help="the ball, as in `certify check` (%(default)s)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="which weights and points are drawn (0)")
    parser.add_argument(
        "--objective",
        choices=OBJECTIVES,
        default="control",
        help="control (the default) keeps LQR's gain near rest and its cost within 5%%; region seeks volume alone",
    )
    parser.add_argument("--steps", type=int, metavar="N", help="train for this many steps, if the time allows")
    parser.add_argument("--boundary", choices=["inward"], help=argparse.SUPPRESS)  # it always is
    common.add_json(parser)
    add_options(parser, *(name for name in GROW_OPTIONS if name not in ("value", "eps")))
    parser.set_defaults(timeout=DEFAULT_TIMEOUT)
    parser.epilog = f"It ends within --timeout, {DEFAULT_TIMEOUT:g} s by default. Ctrl-C keeps the best so far."


def run(args: argparse.Namespace) -> int:
    options, files = options_from(args), Files.at(args.out, args.controller_out or None)
    budget = options.budget()
    with cancel_on_interrupt(budget.cancel):
        growing = RegionSearch(options, files, Effort(args.seed, args.steps, objective=args.objective), args.json)
        common.warn(growing.problem.warnings)
        with progress_bar() as watch:

            def show(one: Milestone) -> None:
                erase_bar(watch)
                common.say(args, milestone_line(one))

            outcome = present(growing, growing.run(budget, show, watch))
        common.write_json(args, outcome.to_json())
        common.say(args, f"\n{outcome}")
    return common.EXIT_CODES[outcome.verdict]
