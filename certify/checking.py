"""`certify.check`, and the choice of back ends that it shares with the command."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from certify.arguments import make_budget
from certify.evidence import Evidence, Wanted
from certify.levels import Request
from certify.pipeline import verify
from certify.problem import Problem, load_problem
from certify.result import Result
from certify.system import System
from solvers.chain import Chain
from solvers.errors import InputError
from solvers.taylor import Taylor


@dataclass(frozen=True)
class Solving:
    """Who proves, and where."""

    solver: str | None = None
    cross_check: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    scheduler: str | None = None
    keep_cover: bool = False

    def chain(self, problem: Problem) -> Chain:
        if self.checkpoint is None:
            taylor = Taylor(keep_cover=self.keep_cover, scheduler=self.scheduler)
        else:
            taylor = Taylor(self.keep_cover, Path(self.checkpoint), self.scheduler, problem=problem.fingerprint())
        chain = Chain.parse(self.solver, taylor, self.cross_check)
        for flag, value in (("--checkpoint", self.checkpoint), ("--scheduler", self.scheduler)):
            if value is not None and all(turn.backend is not taylor for turn in chain.turns):
                raise InputError(f"{flag} works with the taylor solver only. Add taylor to --solver, or drop {flag}.")
        return chain


def check(
    value: Any,
    system: str | os.PathLike[str] | System,
    *,
    controller: Any = None,
    c1: float | None = None,
    c2: float | Literal["max"] | None = None,
    eps: float | None = None,
    mu: float | None = None,
    solver: str | None = None,
    cross_check: bool = False,
    timeout: float | None = None,
    jobs: int | None = None,
    output: str | None = None,
    controller_output: str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    require_asymptotic: bool = False,
    certificate: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    plot: str | os.PathLike[str] | None = None,
) -> Result:
    """Proves or refutes the level-set Lyapunov conditions of `value` on `system`.

    `value` and `controller` are each the path of an ONNX file, an `onnx.ModelProto`, a `torch.nn.Module`, a
    `Polynomial` or an `Elm`. `system` is a built-in's name, the path of a system file, or a `System`. Each keyword
    means what the flag of that name does in `certify check`. Bad input raises `InputError`.
    """
    request, budget = Request(c1, c2, eps, mu), make_budget(timeout, jobs)
    problem = load_problem(value, system, controller, output, controller_output)
    evidence = Evidence(Wanted(certificate, report, plot, require_asymptotic), problem, system, solver)
    chain = Solving(solver, cross_check, checkpoint, scheduler, keep_cover=certificate is not None).chain(problem)
    result = evidence.complete(verify(problem, request, chain, budget), budget)
    for warning in evidence.write(result):
        warnings.warn(warning, stacklevel=2)
    return result
