"""`certify.check`, and the choice of back ends that it shares with the command."""

import os
import warnings
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any, Literal

from certify.api.evidence import Evidence, Wanted
from certify.cli.common import require_writable
from certify.reporting.advice import with_advice
from certify.specification.problem import Problem, load_problem
from certify.support.arguments import make_budget
from certify.synthesis.names import require_file, unverified
from certify.systems import load_system
from certify.systems.system import System
from certify.verification.levels import Request
from certify.verification.outcome import Result
from certify.verification.prover import Watcher, verify
from solvers.chain import Chain
from solvers.claim import Budget
from solvers.errors import InputError
from solvers.graph import Graph, total, variable
from solvers.taylor import Taylor


@dataclass(frozen=True)
class Solving:
    """Who proves, and where."""

    solver: str | None = None
    cross_check: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    scheduler: str | None = None
    keep_cover: bool = False

    def chain(self, about: str = "") -> Chain:
        """`about` names the problem that a checkpoint belongs to."""
        checkpoint = None if self.checkpoint is None else Path(self.checkpoint)
        taylor = Taylor(self.keep_cover, checkpoint, self.scheduler, about)
        chain = Chain.parse(self.solver, taylor, self.cross_check)
        for flag, value in (("--checkpoint", self.checkpoint), ("--scheduler", self.scheduler)):
            if value is not None and all(turn.backend is not taylor for turn in chain.turns):
                raise InputError(f"{flag} works with the taylor solver only. Add taylor to --solver, or drop {flag}.")
        return chain


@dataclass(frozen=True)
class Subject:
    """What is checked, as the user gave it. With no `value`, one is found for the controller."""

    value: Any
    system: str | os.PathLike[str] | System
    controller: Any = None
    output: str | None = None
    controller_output: str | None = None
    value_out: str | os.PathLike[str] | None = None


class Checking:
    """One check. Making it loads the models and refuses bad input, before any long work."""

    def __init__(
        self, subject: Subject, request: Request, solving: Solving, wanted: Wanted, json: str | None = None
    ) -> None:
        self._subject, self._request, self._solving, self._wanted = subject, request, solving, wanted
        _require_consistent(subject, solving, wanted)
        system = load_system(subject.system)
        value = _stand_in(system) if subject.value is None else subject.value
        self._problem = load_problem(value, system, subject.controller, subject.output, subject.controller_output)
        self.warnings = self._problem.warnings
        early = replace(wanted, certificate=None) if subject.value is None else wanted  # V has no file yet
        self._evidence = Evidence(early, self._problem, subject.system, solving.solver)
        outputs: list[Any] = [json, solving.checkpoint, *wanted.paths]
        if subject.value_out is not None:
            outputs += [subject.value_out, unverified(Path(subject.value_out))]
        inputs: list[Any] = [path for model in self._problem.models for path in model.files]
        inputs += [] if isinstance(subject.system, System) else [subject.system]
        require_writable(outputs, inputs)
        self._chain = solving.chain(f"{self._problem.fingerprint()} {astuple(request)}" if solving.checkpoint else "")

    def run(self, budget: Budget, watch: Watcher | None = None) -> Result:
        subject, request, problem = self._subject, self._request, self._problem

        def prove(candidate: Problem, allowed: Budget) -> Result:
            return verify(candidate, request, self._chain, allowed, watch)

        if subject.value is None and problem.controller is not None:
            from certify.synthesis.alone import Alone  # it loads scipy

            value_out = None if subject.value_out is None else Path(subject.value_out)
            result = Alone(problem.system, problem.controller, problem.loop, prove, value_out).check(request, budget)
            self._evidence = Evidence(self._wanted, result._problem, subject.system, self._solving.solver)
            return self._evidence.complete(result, budget)
        return with_advice(self._evidence.complete(prove(problem, budget), budget), subject.system, budget)

    def write(self, result: Result) -> list[str]:
        """Writes the certificate, the report and the plot, and returns warnings about them."""
        return self._evidence.write(result)


def _stand_in(system: System) -> Graph:
    """A V to close the loop with, until one is found."""
    x = variable(len(system.states))
    return Graph(x, total(x * x))


def _require_consistent(subject: Subject, solving: Solving, wanted: Wanted) -> None:
    if subject.controller_output is not None and subject.controller is None:
        raise InputError("--controller-output names an output of a separate controller. Give --controller too.")
    if subject.value is not None:
        if subject.value_out is not None:
            raise InputError("--value-out saves the V that is found for a controller alone. Leave it out, or VALUE.")
        return
    if subject.controller is None:
        raise InputError("there is nothing to check. Give a value function, or --controller to have one found.")
    if subject.output is not None:
        raise InputError("--output names an output of VALUE, and there is none. Use --controller-output.")
    if solving.checkpoint is not None:
        raise InputError("--checkpoint belongs to one V. Save one with --value-out, then check that file.")
    if wanted.certificate is not None and subject.value_out is None:
        raise InputError(f"{wanted.certificate}: a certificate names the file of V. Add --value-out to save it.")
    if subject.value_out is not None:
        require_file(Path(subject.value_out))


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
    value_out: str | os.PathLike[str] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    require_asymptotic: bool = False,
    certificate: str | os.PathLike[str] | None = None,
    report: str | os.PathLike[str] | None = None,
    plot: str | os.PathLike[str] | None = None,
) -> Result:
    """Proves or refutes the level-set Lyapunov conditions of `value` on `system`.

    `value` and `controller` are each the path of an ONNX file, an `onnx.ModelProto`, a `torch.nn.Module`, a
    `Polynomial` or an `Elm`. `system` is a built-in's name, the path of a system file, or a `System`. If `value` is
    None, one is found for `controller`. Each keyword means what the flag of that name does in `certify check`. Bad
    input raises `InputError`.
    """
    request, budget = Request(c1, c2, eps, mu), make_budget(timeout, jobs)
    subject = Subject(value, system, controller, output, controller_output, value_out)
    solving = Solving(solver, cross_check, checkpoint, scheduler, keep_cover=certificate is not None)
    checking = Checking(subject, request, solving, Wanted(certificate, report, plot, require_asymptotic))
    result = checking.run(budget)
    for warning in checking.write(result):
        warnings.warn(warning, stacklevel=2)
    return result
