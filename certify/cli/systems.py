"""`certify systems`: list the built-in systems, or print one as a file to start from."""

import argparse

from certify.support.textfile import suggest
from certify.systems import BUILT_IN, builtin_text, load_system
from solvers.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the system to print (default: list them all)")


def run(args: argparse.Namespace) -> int:
    if args.name is None:
        print(f"{'name':14}{'states':8}inputs")
        print("\n".join(_row(name) for name in BUILT_IN))
        print("\nTo start a system of your own: certify systems pendulum > mine.toml")
    elif (text := builtin_text(args.name)) is not None:
        print(text, end="")
    else:
        raise InputError(f"{args.name}: there is no built-in system of that name. {suggest(args.name, BUILT_IN)}")
    return 0


def _row(name: str) -> str:
    system = load_system(name.replace("-N", "-1"))
    states, inputs = ("N", "N") if name.endswith("-N") else (len(system.states), len(system.inputs))
    description = system.text.partition("\n")[0].removeprefix("# ")
    return f"{name:14}{states:<8}{inputs:<8}{description}"
