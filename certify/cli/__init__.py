"""The command line: picks a command, imports only that one, and turns exceptions into exit codes."""

import argparse
import atexit
import gc
import importlib
import io
import math
import os
import re
import sys
import traceback
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NoReturn

from certify import __version__
from certify.support.memory import address_limit, ran_out
from certify.support.textfile import printable
from solvers.errors import InputError

COMMANDS = {
    "check": "prove or refute the Lyapunov conditions of a model",
    "grow": "find the largest region that verifies, and a controller for it",
    "reach": "prove that every start in a box meets timed requirements",
    "inspect": "show what is read from a model file",
    "train": "learn a value function by policy iteration",
    "retrain": "repair a refuted model with its counterexamples",
    "simulate": "run the closed loop from seeded starts",
    "margins": "prove ranges for the period, delay, gain, noise and parameters",
    "export": "write the whole controller as ONNX or C",
    "gate": "run every check of a manifest, for CI",
    "replay": "check a certificate again, with no search",
    "systems": "list the built-in systems, or print one as a file",
    "doctor": "show which solvers work here",
}
BAD_INPUT, UNKNOWN, OWN_FAULT = 2, 3, 4
_EXIT_CODES = "exit codes: 0 verified, 1 refuted, 2 bad input, 3 unknown, 4 a fault in certify"


class _CommandParser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # a new flag would break a script's abbreviation
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1e-3 is a value, not a flag

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a state named θ must not crash an ASCII terminal
    if argv is not None or address_limit() == math.inf:
        return _guarded(list(sys.argv[1:] if argv is None else argv))
    from certify.cli.supervisor import supervised

    code = supervised(lambda: _guarded(sys.argv[1:]))
    return _out_of_memory() if code is None else code


def _guarded(words: list[str]) -> int:
    try:
        code = _run(words)
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        return _fail("interrupted; nothing is decided.", UNKNOWN)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails again
        return _fail("the output was closed before all of it was written.", OWN_FAULT)
    except Exception as error:
        if ran_out(error):
            return _out_of_memory()
        if isinstance(error, InputError):
            return _fail(f"error: {error}", BAD_INPUT)
        traceback.print_exc()
        return _fail("the exception above is a fault in certify, not a verdict. Please report it.", OWN_FAULT)


def _run(words: list[str]) -> int:
    description = "Proves the level-set Lyapunov conditions of a learned controller, or finds a point that breaks them."
    parser = _CommandParser(prog="certify", description=description, epilog=_EXIT_CODES)
    parser.add_argument("--version", action="version", version=f"certify {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        if words[:1] == [name]:
            if name != "train":  # the engine shares out the cores itself, and idle BLAS threads spin
                os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
            module = _load_command(name)
            module.configure(command)
            return int(module.run(command.parse_args(words[1:])))
    if words:
        parser.parse_args(words)
    parser.print_help(sys.stderr)
    return BAD_INPUT


def _load_command(name: str) -> ModuleType:
    """Modules are not garbage, and searching them for it, now and at exit, costs a small check a tenth of its time."""
    atexit.register(gc.freeze)
    gc.disable()
    try:
        return importlib.import_module(f"certify.cli.{name}")
    finally:
        gc.enable()


def _out_of_memory() -> int:
    limit = address_limit()
    remedy = f" Raise `ulimit -v` or `ulimit -d`, which allows {limit / 1e6:,.0f} MB." if limit < math.inf else ""
    return _fail(f"memory ran out; nothing is decided.{remedy}", UNKNOWN)


def _fail(message: str, code: int) -> int:
    print(f"certify: {printable(message)}", file=sys.stderr)
    return code
