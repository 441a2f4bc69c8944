"""`certify doctor`: which back ends work here, and the remedy for each that does not."""

import argparse
import textwrap
from typing import Any

import numpy as np

from certify import __version__
from certify.cli import common
from certify.support.outputs import require_writable
from solvers import outside
from solvers.chain import DEFAULT_DREAL_SECONDS
from solvers.claim import Backend, Box, Budget, Claim, Inequality
from solvers.graph import variable
from solvers.taylor import Taylor

_TRIAL_SECONDS = 60.0


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_json(parser)


def run(args: argparse.Namespace) -> int:
    """Exits with 0 even if some back end is absent, since all but `taylor` are optional."""
    require_writable([args.json])
    reports = {}
    for name in ("taylor", *outside.NAMES):
        reports[name] = report = _examine(name)
        if report["works"]:
            note = "" if report["rigorous"] else "; not rigorous, since it ignores rounding"
            common.say(args, f"{name:8}works        {report['version']}{note}")
        else:
            common.say(args, f"{name:8}unavailable\n{textwrap.indent(report['problem'], ' ' * 8)}")
    default = f"dreal (at most {DEFAULT_DREAL_SECONDS:g} s in all), then taylor"
    common.say(args, f"\nDefault chain: {default if outside.dreal_seems_installed() else 'taylor'}")
    common.write_json(args, {"solvers": reports})
    return 0 if reports["taylor"]["works"] else common.EXIT_CODES["unknown"]


def _examine(name: str) -> dict[str, Any]:
    solver = None if name == "taylor" else outside.create(name)
    backend: Backend = solver or Taylor()
    version = problem = None
    try:
        version = solver.version() if solver else f"{__version__} (built in)"
        problem = _trial(backend)
    except outside.UnavailableError as error:
        problem = str(error)
    return {"works": problem is None, "version": version, "rigorous": backend.rigorous, "problem": problem}


def _trial(backend: Backend) -> str | None:
    """What is wrong, if anything, with its answers on x² - x over [0, 1], whose least value is -1/4."""
    x = variable(1)
    for bound, expected in ((-0.3, "verified"), (-0.2, "refuted")):
        claim = Claim("trial", x, (Box(np.zeros(1), np.ones(1)),), (Inequality(x * x - x, ">", bound),))
        answer = backend.decide(claim, Budget().at_most(_TRIAL_SECONDS))
        if answer.status != expected:
            got = answer.status + (f" ({answer.reason})" if answer.reason else "")
            return f"It starts, but a trial claim that should be {expected} came back {got}. Reinstall it."
    return None
