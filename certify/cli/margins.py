"""`certify margins`: proved ranges for the period, delay, gain, noise and each parameter."""

import argparse

from certify.api.margins import DEFAULT_TIMEOUT, MarginSearch
from certify.cli import common
from certify.cli.flags import add_options, options_from
from certify.cli.terminal import cancel_on_interrupt, progress_bar


def configure(parser: argparse.ArgumentParser) -> None:
    add_options(parser, "models", "levels", "deployment", "solver", "limits")
    parser.set_defaults(timeout=DEFAULT_TIMEOUT)
    parser.add_argument(
        "--vary", metavar="NAME,...", help="of period, delay, gain, noise and [parameters] (default: all)"
    )
    parser.add_argument("--constant", action="store_true", help="vary each parameter as a constant, as a tolerance is")
    parser.add_argument(
        "--keep",
        metavar="X%",
        help="seek new functions V whose regions have this share of the first one's volume (default with no V: "
        "[start], or else 50%%)",
    )
    parser.add_argument("--plot", metavar="PATH.png", help="draw the ranges")
    parser.add_argument("--report", metavar="PATH.html", help="write the check and the ranges as one web page")
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    options = options_from(args)
    budget = options.budget()
    with cancel_on_interrupt(budget.cancel):
        search = MarginSearch(options, args.vary, budget, args.json, args.constant, args.keep)
        common.warn(search.check.problem.warnings)
        with progress_bar() as watch:
            found = search.run(watch)
    common.write_json(args, found.to_json())
    common.say(args, str(found))
    return common.EXIT_CODES[found.verdict]
