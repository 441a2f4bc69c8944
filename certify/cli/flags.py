"""The options of a check, as flags of any command."""

import argparse
from contextlib import suppress
from typing import Any

from certify.support.arguments import flag
from certify.verification.options import OPTIONS, Options, named


def add_options(parser: argparse.ArgumentParser, *wanted: str, **reworded: str) -> None:
    """Each of `wanted` names an option, or a group of them such as "models" or "levels". Keywords replace its help."""
    groups: dict[str, Any] = {}
    for name in named(*wanted):
        about = OPTIONS[name].metadata
        group = groups[about["group"]] = groups.get(about["group"]) or parser.add_argument_group(about["group"])
        words = {"help": reworded.get(name, about["help"]).replace("%", "%%"), "metavar": about["metavar"]}
        if name == "value":
            group.add_argument(name, nargs="?", **words)
        elif about["metavar"] is None:
            group.add_argument(flag(name), action="store_true", help=words["help"])
        else:
            group.add_argument(flag(name), type=_number if about["number"] else str, required=name == "system", **words)


def options_from(args: argparse.Namespace, **others: Any) -> Options:
    return Options(**{name: value for name, value in vars(args).items() if name in OPTIONS} | others)


def _number(text: str) -> float | str:
    """What is not a plain number is left to the option, which takes it or says why not."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text
