"""Output that several commands share."""

import argparse
import sys
from collections.abc import Iterable, Mapping
from typing import Any

from certify.support.textfile import json_text, printable
from solvers.files import write_whole

EXIT_CODES = {"verified": 0, "refuted": 1, "unknown": 3}


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", metavar="PATH|-", help="write the result as JSON; `-` is standard output")


def say(args: argparse.Namespace, text: str) -> None:
    """Words for the user: on standard output, unless the JSON has it."""
    print(printable(text), file=sys.stderr if getattr(args, "json", None) == "-" else sys.stdout, flush=True)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"certify: warning: {printable(warning)}", file=sys.stderr)


def write_json(args: argparse.Namespace, data: Mapping[str, Any]) -> None:
    """Writes where --json says, if it was given."""
    if args.json == "-":
        print(json_text(data), flush=True)
    elif args.json is not None:
        write_whole(args.json, json_text(data) + "\n")
