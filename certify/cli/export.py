"""`certify export`: write the controller that a check proves."""

import argparse

from certify.api.exporting import EXPORT_OPTIONS, typical_error, write_controller
from certify.cli import common
from certify.cli.flags import add_options, options_from
from certify.reporting.summary import wrapped


def configure(parser: argparse.ArgumentParser) -> None:
    add_options(parser, *EXPORT_OPTIONS)
    parser.add_argument("--out", required=True, metavar="PATH.onnx|PATH.c", help="where to write the controller")


def run(args: argparse.Namespace) -> int:
    problem = write_controller(options_from(args), args.out)
    loop, system = problem.loop, problem.system
    common.warn(problem.warnings)
    states, inputs = ", ".join(system.readings), ", ".join(system.inputs)
    print(f"Wrote {args.out}: from ({states}) to ({inputs}), in {system.deploy.precision or 'float64'}.")
    note = "A proof is about the real function. To cover rounding too, export and check with --precision float32."
    if system.deploy.precision:
        note = (
            f"Rounding moves an input by at most about {typical_error(loop):.2g} in the domain. Exporting proves "
            "nothing: `certify check` with --precision float32 covers this very file."
        )
    print(wrapped(note))
    return 0
