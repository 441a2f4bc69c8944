"""`certify.export`: the whole controller that a check proves, as ONNX or as C."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from adapters.c_source import to_c, to_c_with_memory
from adapters.export import to_onnx, to_onnx_with_memory
from adapters.stateful import Stateful
from certify import __version__
from certify.api.keywords import takes_options
from certify.loop.float32 import LIBRARY, limit_error, rounding_error
from certify.specification.loop import LyapunovLoop
from certify.specification.problem import Problem
from certify.support.outputs import require_writable
from certify.systems.system import System
from certify.training.saving import model_metadata
from certify.verification.options import Options, PathLike, named
from certify.verification.subject import controlled_loop
from solvers.errors import InputError
from solvers.evaluate import Evaluator
from solvers.files import write_whole

EXPORT_OPTIONS = named("models", "precision", "clock", "delay_samples")


@takes_options(EXPORT_OPTIONS)
def export(value: Any, system: PathLike | System, out: PathLike, **options: Any) -> None:
    """Writes the controller from state to plant input, with its observations and limits. It proves nothing itself.

    Args:
        value: the V that the controller is derived from, in any form that `check` takes; or None.
        system: a built-in's name, the path of a system file, or a `System`.
        out: a path that ends in .onnx or .c.
        **options: the keywords of `check` that give the models, and `precision`, `clock` and `delay_samples`.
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
    controller, comment, limits = loop.closed.controller, _comment(system, single), system.widest_limits
    metadata, memory, knows = model_metadata("controller", "export", system), system.memory, system.policy.knows
    if controller is not None and (memory or knows):
        parts = (controller.update_graph, memory.start) if memory else (None, None)
        whole = Stateful(len(system.states), len(controller.memory), len(knows), loop.command, limits, *parts)
        written = (
            to_c_with_memory(whole, single, comment) if suffix == ".c" else to_onnx_with_memory(whole, metadata, single)
        )
    else:
        written = (
            to_c(loop.command, limits, single, comment)
            if suffix == ".c"
            else to_onnx(loop.command, metadata, single, limits)
        )
    write_whole(out, written if isinstance(written, str) else written.SerializeToString())
    return problem


def typical_error(loop: LyapunovLoop) -> float:
    """The largest of the proof's bounds on float32 rounding, at seeded states of the domain."""
    assert loop.command is not None
    states = np.random.default_rng(0).uniform(loop.domain.low, loop.domain.high, (512, loop.x.size))
    return float(
        Evaluator([rounding_error(loop.command, loop.closed.readings) + limit_error(loop.system.widest_limits)])(
            states
        )[0].max()
    )


def _comment(system: System, single: bool) -> list[str]:
    lines = [f"The controller of {system.name}, written by certify {__version__}.", ""]
    lines += [f"x[{index}] = {name}" for index, name in enumerate(system.states)]
    lines += [f"u[{index}] = {name}, within its limits" for index, name in enumerate(system.inputs)]
    lines += [f"known[{index}] = {name}" for index, name in enumerate(system.policy.knows)]
    lines += [f"m->value[{index}] = {name}" for index, name in enumerate(system.memory.names if system.memory else ())]
    if system.memory or system.policy.knows:
        when = f"every {system.deploy.clock:g} s" if system.deploy.clock else "at each sample"
        lines += [
            "",
            f"Call certify_reset once, with the first readings. Then call certify_step {when}, from those on.",
        ]
    if late := system.deploy.delay_samples:
        rest = ", ".join(f"{one:.9g}" for one in system.input_at_rest)
        lines += ["", f"The proof has each command act {late} sample{'s' * (late > 1)} later, and the input at {rest}"]
        lines[-1] += " until then. That delay is the hardware's, and is not in this file."
    if not single:
        return [*lines, "", "A proof is about the real function, not about its rounding in double."]
    return [
        *lines,
        "",
        "A check with --precision float32 covers this file, if float is IEEE 754 binary32 rounded to nearest, and "
        f"each function of math.h errs by at most {LIBRARY:.2g} (1 + |result|). The terms of a dot product may be "
        "reordered, products may be fused with sums, and subnormal numbers may be flushed to zero.",
    ]
