"""`certify reach`: prove or refute [require] for every start in [start]."""

import argparse

from certify.api.reaching import REACH_OPTIONS, Reach
from certify.cli import common
from certify.cli.flags import add_options, options_from
from certify.cli.terminal import cancel_on_interrupt, progress_bar
from certify.reporting.reach import reach_record, summarise_reach

_HELP = {
    "value": "a V, to derive the controller from or for a window that ends at inf (default: none, or find one)",
    "c2": "the level of that V's region (default: the largest that verifies)",
    "plot": "draw the sets over time, with simulated runs and any failing one",
    "period": argparse.SUPPRESS,  # these two are refused, with advice
    "delay": argparse.SUPPRESS,
}


def configure(parser: argparse.ArgumentParser) -> None:
    add_options(parser, *REACH_OPTIONS, **_HELP)
    parser.add_argument("--share", metavar="X%", help="ask only that this share of the starts succeeds (default: all)")
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    options = options_from(args)
    budget = options.budget()
    with cancel_on_interrupt(budget.cancel):
        reaching = Reach(options, args.share, args.json)
        common.warn(reaching.mission.warnings)
        with progress_bar() as watch:
            result = reaching.run(budget, watch)
    try:
        common.write_json(args, reach_record(result))
        common.say(args, summarise_reach(result))
    finally:  # a closed pipe must not cost the certificate of a long proof
        reaching.write(result)
    return common.EXIT_CODES[result.verdict]
