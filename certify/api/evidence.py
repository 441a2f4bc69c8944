"""What follows the four conditions: the convergence proof, and the files that show a result to others."""

import math
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

from certify.certificates.writing import CertificateWriter
from certify.cli.common import require_writable
from certify.specification.problem import Problem
from certify.verification.convergence import prove_convergence
from certify.verification.outcome import Condition, Result
from solvers.claim import Answer, Budget
from solvers.errors import InputError
from solvers.files import write_whole
from solvers.taylor import Taylor

OptionalPath: TypeAlias = str | os.PathLike[str] | None
_PICTURE_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_BRIEFLY = 0.6  # processor seconds for each step of a convergence proof that nobody asked for
_SECOND_PROOF_SECONDS = 60.0


@dataclass(frozen=True)
class Wanted:
    certificate: OptionalPath = None
    report: OptionalPath = None
    plot: OptionalPath = None
    require_asymptotic: bool = False

    @property
    def paths(self) -> list[str]:
        return [os.fspath(path) for path in (self.certificate, self.report, self.plot) if path is not None]


class Evidence:
    """Made before the proof, so that what cannot be written is refused at once."""

    def __init__(self, wanted: Wanted, problem: Problem, system: object, solver: str | None = None) -> None:
        """`system` and `solver` are as the user gave them, for the command that a report shows."""
        self._wanted, self._solver = wanted, solver
        self._system = os.fspath(system) if isinstance(system, str | os.PathLike) else None
        if unusable := {"-", ""} & set(wanted.paths):
            raise InputError(f"{unusable.pop()!r} is not a file. Give --certificate, --report and --plot a path.")
        if wanted.plot is not None and Path(wanted.plot).suffix.lower() not in _PICTURE_FORMATS:
            raise InputError(f"{wanted.plot}: not a kind of picture. End the name in {', '.join(_PICTURE_FORMATS)}.")
        require_writable(wanted.paths, [self._system, *(path for model in problem.models for path in model.files)])
        self._writer = None if wanted.certificate is None else CertificateWriter(wanted.certificate, problem)

    def complete(self, result: Result, budget: Budget) -> Result:
        """The result with subdivisions for its certificate, and with the convergence proof."""
        if self._writer is not None and result.verdict == "verified":
            conditions = {name: _with_cover(one, budget) for name, one in result.conditions.items()}
            result = replace(result, conditions=conditions)
        return with_convergence(result, budget, self._wanted.require_asymptotic)

    def write(self, result: Result) -> list[str]:
        """Writes the files, and returns warnings about them."""
        if self._writer is not None:
            self._writer.write(result)
        if self._wanted.plot is not None:
            from certify.reporting.picture import write_plot  # matplotlib is slow to import

            write_plot(result, Path(self._wanted.plot))
        if self._wanted.report is not None:
            from certify.reporting.page import page

            write_whole(self._wanted.report, page(result, self._system, self._solver))
        return [
            f"{self._wanted.certificate} holds no subdivision for `{name}`, so `certify replay` cannot confirm it."
            for name, one in result.conditions.items()
            if self._writer is not None and result.verdict == "verified" and one._answer.cover is None
        ]


def with_convergence(result: Result, budget: Budget, required: bool) -> Result:
    if result.verdict != "verified":
        return replace(result, _require_asymptotic=required)
    outcome = prove_convergence(result._problem.loop, result.levels, budget, math.inf if required else _BRIEFLY)
    return replace(result, asymptotic=outcome, seconds=result.seconds + outcome.seconds, _require_asymptotic=required)


def _with_cover(condition: Condition, budget: Budget) -> Condition:
    """An outside solver gives only its word, so the engine proves the condition again."""
    if condition._answer.cover is not None or "taylor" in (condition.solver or ""):
        return condition
    answer = Taylor(keep_cover=True).decide(condition._claim, budget.at_most(_SECOND_PROOF_SECONDS))
    if answer.witness is None:
        return replace(condition, _answer=replace(condition._answer, cover=answer.cover))
    message = (
        f"the back ends disagree on {condition._claim.name}: {condition.solver} proves it, "
        f"but taylor refutes it at {answer.witness.tolist()}"
    )
    return replace(condition, disagreement=message, _answer=Answer("unknown", reason=message))
