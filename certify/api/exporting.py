"""`certify.export`: the whole controller that a check proves, as ONNX or as C."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import adapters
from adapters.c_source import to_c
from certify import __version__
from certify.api.keywords import takes_options
from certify.specification.float32 import LIBRARY, rounding_error
from certify.specification.loop import ClosedLoop
from certify.specification.problem import Problem
from certify.support.outputs import require_writable
from certify.systems.system import System
from certify.training.saving import model_metadata
from certify.verification.options import Options, PathLike, named
from certify.verification.subject import controlled_loop
from solvers.errors import InputError
from solvers.evaluate import Evaluator
from solvers.files import write_whole

EXPORT_OPTIONS = named("models", "precision")


@takes_options(EXPORT_OPTIONS)
def export(value: Any, system: PathLike | System, out: PathLike, **options: Any) -> None:
    """Writes the controller from state to plant input, with its observations and limits. It proves nothing itself.

    Args:
        value: the V that the controller is derived from, in any form that `check` takes; or None.
        system: a built-in's name, the path of a system file, or a `System`.
        out: a path that ends in .onnx or .c.
        **options: the keywords of `check` that give the models, and `precision`.
    """
    write_controller(Options(value=value, system=system, **options), out)


def write_controller(options: Options, out: PathLike) -> Problem:
    if (suffix := Path(out).suffix.lower()) not in (".onnx", ".c"):
        raise InputError(f"{out}: a controller is written as ONNX or as C. End the name in .onnx or .c.")
    problem = controlled_loop(replace(options, delay=0.0))  # the file is the same however late it is run
    loop, system, single = problem.loop, problem.system, problem.system.deploy.precision is not None
    if loop.command is None:
        raise InputError(f"{system.name}: this plant has no inputs, so it has no controller to export.")
    require_writable([out], [*problem.files, options.system_file])
    if suffix == ".c":
        write_whole(out, to_c(loop.command, system.limits, single, _comment(system, single)))
    else:
        metadata = model_metadata("controller", "export", system)
        write_whole(out, adapters.to_onnx(loop.command, metadata, single, system.limits).SerializeToString())
    return problem


def typical_error(loop: ClosedLoop) -> float:
    """The largest of the proof's bounds on float32 rounding, at seeded states of the domain."""
    assert loop.command is not None
    states = np.random.default_rng(0).uniform(loop.domain.low, loop.domain.high, (512, loop.x.size))
    return float(Evaluator([rounding_error(loop.command, loop.system.limits, loop.x)])(states)[0].max())


def _comment(system: System, single: bool) -> list[str]:
    lines = [f"The controller of {system.name}, written by certify {__version__}.", ""]
    lines += [f"x[{index}] = {name}" for index, name in enumerate(system.states)]
    lines += [f"u[{index}] = {name}, within its limits" for index, name in enumerate(system.inputs)]
    if not single:
        return [*lines, "", "A proof is about the real function, not about its rounding in double."]
    return [
        *lines,
        "",
        "A check with --precision float32 covers this file, if float is IEEE 754 binary32 rounded to nearest, and "
        f"each function of math.h errs by at most {LIBRARY:.2g} (1 + |result|). The terms of a dot product may be "
        "reordered, products may be fused with sums, and subnormal numbers may be flushed to zero.",
    ]
