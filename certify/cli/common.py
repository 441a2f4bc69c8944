"""Flags and output that several commands share."""

import argparse
import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from certify.support.textfile import json_text
from solvers.errors import InputError
from solvers.files import write_whole

EXIT_CODES = {"verified": 0, "refuted": 1, "unknown": 3}


def add_system(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--system", required=True, metavar="NAME|FILE", help="a built-in system (see `certify systems`) or a TOML file"
    )


def add_controller(parser: argparse.ArgumentParser) -> None:
    """--controller, and the choice among the outputs of either model."""
    parser.add_argument("--controller", metavar="FILE", help="a separate controller (default: the one derived from V)")
    parser.add_argument("--output", metavar="NAME", help="which output is V, where its model has several")
    parser.add_argument("--controller-output", metavar="NAME", help="which output is u, where its model has several")


def add_levels(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("levels")
    group.add_argument("--c1", type=float, metavar="X", help="the inner level (default: the largest inside the ball)")
    group.add_argument(
        "--c2",
        type=_outer_level,
        metavar="X|max",
        help="the outer level (default: the largest inside the domain); `max` finds the largest that verifies",
    )
    group.add_argument(
        "--eps",
        type=float,
        metavar="X",
        help="the radius of the ball around x* (default: a tenth of the distance from x* to the domain's boundary)",
    )
    group.add_argument("--mu", type=float, metavar="X", help="prove dV/dt <= -X (default: prove dV/dt < 0)")


def levels(args: argparse.Namespace) -> dict[str, Any]:
    """The flags of `add_levels`, as arguments for `certify.check`."""
    return {name: getattr(args, name) for name in ("c1", "c2", "eps", "mu")}


def add_budget(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--timeout", type=float, metavar="SECONDS", help="stop after this long (default: no limit)")
    parser.add_argument("--jobs", type=int, metavar="N", help="cores to use (default: all)")


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", metavar="PATH|-", help="write the result as JSON; `-` is standard output")


def say(args: argparse.Namespace, text: str) -> None:
    """Words for the user: on standard output, unless the JSON has it."""
    print(text, file=sys.stderr if getattr(args, "json", None) == "-" else sys.stdout, flush=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"certify: warning: {warning}", file=sys.stderr)


def write_json(args: argparse.Namespace, data: Mapping[str, Any]) -> None:
    """Writes where --json says, if it was given."""
    if args.json == "-":
        print(json_text(data), flush=True)
    elif args.json is not None:
        write_whole(args.json, json_text(data) + "\n")


def require_writable(outputs: Iterable[str | Path | None], inputs: Iterable[str | Path | None] = ()) -> None:
    """Refuses, before any long work, an output that cannot be written or that would replace another file in use."""
    taken = {os.path.realpath(path) for path in inputs if path is not None and os.path.isfile(path)}
    for output in outputs:
        if output is None or output == "-":
            continue
        target = os.path.realpath(output)
        if os.path.isdir(target):
            raise InputError(f"{output}: this is a folder. Name a file to write.")
        if os.path.exists(output) and not os.path.isfile(output):
            continue  # a pipe or a device
        if target in taken:
            raise InputError(f"{output}: this command also reads or writes that file. Choose another path.")
        if not os.path.isdir(os.path.dirname(target)):
            raise InputError(f"{output}: its folder does not exist. Create it, or choose another path.")
        if not os.access(os.path.dirname(target), os.W_OK):
            raise InputError(f"{output}: its folder is not writable. Choose another path.")
        taken.add(target)


def _outer_level(text: str) -> float | str:
    try:
        return text if text == "max" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or `max`, not {text!r}") from None
