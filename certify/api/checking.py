"""One check from its options to its files, for `certify.check`, the commands and the gate alike."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from certify.api.keywords import takes_options
from certify.api.result import Result
from certify.reporting.advice import with_advice
from certify.support.outputs import require_file, require_folder, require_picture, require_writable, unverified
from certify.systems.system import System
from certify.verification.options import OPTIONS, Options, PathLike
from certify.verification.outcome import Verification
from certify.verification.prover import complete, make_chain, verify
from certify.verification.rulings import Watcher
from certify.verification.subject import controlled_loop, require_safe_rest, unread_problem
from solvers.claim import Budget
from solvers.errors import InputError
from solvers.files import write_whole

if TYPE_CHECKING:
    from certify.certificates.writing import CertificateWriter

# However short the timeout, a model of ordinary size is read, so that its files are written.
_LEAST_READING_SECONDS = 2.0


class Check:
    """Making it loads the models and refuses bad input, before any long work."""

    def __init__(self, options: Options, json: str | None = None, budget: Budget | None = None) -> None:
        _require_consistent(options)
        self._options = options
        try:
            reading = Budget().at_most(max(budget.seconds_left, _LEAST_READING_SECONDS)) if budget else None
            self.problem = controlled_loop(options, reading)
        except TimeoutError:
            self.problem = unread_problem(options)
            self._options = options = replace(options, value=self.problem.value, lyapunov=None, certificate=None)
        if not options.has_value:
            require_safe_rest(self.problem)
        outputs: list[Any] = [json, options.checkpoint, options.certificate, options.report, options.plot]
        outputs += [] if options.value_out is None else [options.value_out, unverified(Path(options.value_out))]
        require_writable(outputs, [*self.problem.files, options.system_file])
        require_folder(options.export_smt2)
        self._writer = self._start_certificate() if options.has_value else None
        self._chain = make_chain(self.problem, options)

    def new_warnings(self) -> list[str]:
        """About the checkpoint and the cluster. Each is given once."""
        return self._chain.new_warnings()

    def run(self, budget: Budget, watch: Watcher | None = None) -> Verification:
        if self._options.has_value:
            return with_advice(verify(self.problem, self._options, budget, watch, self._chain), budget)
        from certify.synthesis.finding import find_value  # it loads scipy

        asked = {name: getattr(self._options, name) for name in ("contains", "require_asymptotic", "gap")}
        # The search judges each V by its region alone. The corollaries are for the one that it finds.
        region = replace(self._options, contains=None, require_asymptotic=False, gap=None)
        found = find_value(self.problem, region, budget, watch)
        self.problem = found.problem
        self._writer = self._start_certificate()
        return complete(replace(found, options=replace(found.options, **asked)), budget)

    def write(self, result: Verification) -> list[str]:
        """Writes the files that were asked for, and returns warnings about them."""
        options, remarks = self._options, [*result.remarks, *(self._writer.write(result) if self._writer else ())]
        if options.plot is not None:
            from certify.reporting.picture import write_plot  # matplotlib is slow to import

            write_plot(result, Path(options.plot))
        if options.report is not None:
            from certify.reporting.page import page

            write_whole(options.report, page(result))
        if options.export_smt2 is not None:
            remarks += _export_queries(result, options.export_smt2)
        return self.new_warnings() + remarks

    def _start_certificate(self) -> "CertificateWriter | None":
        if self._options.certificate is None:
            return None
        from certify.certificates.writing import CertificateWriter  # it loads Arb

        return CertificateWriter(self._options.certificate, self.problem, self._options)


def _export_queries(result: Verification, folder: PathLike) -> Iterator[str]:
    from solvers.smtlib import export

    if math.isnan(result.levels.c1 + result.levels.c2):
        yield "no SMT-LIB files are written, since the check stopped before the levels were chosen."
        return
    conditions = (one.condition for one in result.findings.values() if not one.condition.corollary)
    for claim in (claim for condition in conditions for claim in condition.claims):
        export(claim, folder)


def _require_consistent(options: Options) -> None:
    if unusable := {"-", ""} & {options.certificate, options.report, options.plot}:
        raise InputError(f"{unusable.pop()!r} is not a file. Give --certificate, --report and --plot a path.")
    require_picture(options.plot)
    if options.has_value:
        if options.value_out is not None:
            raise InputError("--value-out saves the V that is found for a controller alone. Leave it out, or VALUE.")
        return
    if options.output is not None:
        raise InputError("--output names an output of VALUE, and there is none. Use --controller-output.")
    if options.checkpoint is not None:
        raise InputError("--checkpoint belongs to one V. Save one with --value-out, then check that file.")
    if options.certificate is not None and options.value_out is None:
        raise InputError(f"{options.certificate}: a certificate names the file of V. Add --value-out to save it.")
    if options.value_out is not None:
        require_file(Path(options.value_out))


def run_check(options: Options, budget: Budget) -> Verification:
    """A check for a Python caller, who gets warnings about the files as Python warnings."""
    checking = Check(options, budget=budget)
    result = checking.run(budget)
    for warning in checking.write(result):
        warnings.warn(warning, stacklevel=5)
    return result


@takes_options(OPTIONS)
def check(value: Any, system: PathLike | System, **options: Any) -> Result:
    """Proves or refutes the level-set Lyapunov conditions of `value` on `system`. Bad input raises `InputError`.

    Args:
        value: V, as the path of an ONNX file, an `onnx.ModelProto`, a `torch.nn.Module`, a `Polynomial`, an `Elm` or
            a `Trained`. `controller` takes the same forms. With None, a V is found for the controller.
        system: a built-in's name, the path of a system file, or a `System`.
        **options: a keyword for each flag of `certify check`, such as `controller`, `eps`, `c2`, `period` and
            `timeout`. `help(certify.check)` lists them all.
    """
    given = Options(value=value, system=system, **options)
    return Result(run_check(given, given.budget()))
