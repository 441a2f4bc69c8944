"""`certify check`: prove or refute the conditions."""

import argparse

from certify.api.checking import Check
from certify.cli import common
from certify.cli.flags import add_options, options_from
from certify.cli.terminal import cancel_on_interrupt, progress_bar
from certify.reporting.record import record
from certify.reporting.summary import summarise
from certify.verification.options import OPTIONS


def configure(parser: argparse.ArgumentParser) -> None:
    add_options(parser, *OPTIONS)
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    options = options_from(args)
    budget = options.budget()
    with cancel_on_interrupt(budget.cancel):
        check = Check(options, args.json, budget)
        common.warn([*check.problem.warnings, *check.new_warnings()])
        with progress_bar() as watch:
            result = check.run(budget, watch)
    try:
        common.write_json(args, record(result))
        common.say(args, summarise(result))
    finally:  # a closed pipe must not cost the certificate of a long proof
        common.warn(remarks := check.write(result))
    if options.export_smt2 is not None and not remarks:
        common.say(args, f"\nWrote the SMT-LIB queries to {options.export_smt2}.")
    return common.EXIT_CODES[result.verdict]
