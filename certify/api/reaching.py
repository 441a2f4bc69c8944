"""`certify.reach`: from these starts, meet these requirements."""

import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from certify.api.keywords import takes_options
from certify.loop.wiring import is_derived
from certify.reporting.reach import reach_record, summarise_reach
from certify.specification.requirements import load_mission
from certify.support.outputs import require_picture, require_writable
from certify.systems.system import System
from certify.verification.options import Options, PathLike, named
from certify.verification.reaching import Pursuit, Reachability, read_share
from certify.verification.rulings import GRACE_SECONDS, Watcher
from certify.verification.subject import system_for
from solvers.claim import Budget, Status
from solvers.errors import InputError
from solvers.files import write_whole

if TYPE_CHECKING:
    from certify.certificates.reach_writing import ReachWriter

REACH_OPTIONS = named("models", "c2", "deployment", "certificate", "report", "plot", "scheduler", "limits")


class Reach:
    """Making it loads the models and refuses bad input, before any long work."""

    def __init__(self, options: Options, share: Any = None, json: str | None = None) -> None:
        self._options, self._wanted, system = options, read_share(share), system_for(options)
        if unusable := {"-", ""} & {options.certificate, options.report, options.plot}:
            raise InputError(f"{unusable.pop()!r} is not a file. Give --certificate, --report and --plot a path.")
        require_picture(options.plot)
        models = options.value, options.controller, options.output, options.controller_output, options.lyapunov
        mission = self.mission = load_mission(system, *models)
        if options.has_value and not (mission.endless or is_derived(system, options.controller)):
            raise InputError(
                "V is not used here: the controller is given, and every window has an end. Leave V out; a policy goes "
                "to --controller."
            )
        if options.c2 is not None and not (options.has_value and mission.endless):
            raise InputError("--c2 is the level of a given V, for a window that ends at inf. Leave it out.")
        self._writer: ReachWriter | None = None
        outputs: list[Any] = [json, options.certificate, options.report, options.plot]
        if options.certificate is not None:
            from certify.certificates import reach_writing  # it loads Arb

            self._writer = reach_writing.ReachWriter(mission, options)
            outputs += self._writer.beside
        require_writable(outputs, [*mission.files, options.system_file])

    def run(self, budget: Budget, watch: Watcher | None = None) -> Reachability:
        began, pursuit = time.monotonic(), Pursuit(self.mission, self._wanted, scheduler=self._options.scheduler)
        result = self._for_good(pursuit, budget, watch) if self.mission.endless else pursuit.run(None, budget, watch)
        return replace(result, seconds=time.monotonic() - began)

    def _for_good(self, pursuit: Pursuit, budget: Budget, watch: Watcher | None) -> Reachability:
        from certify.synthesis.haven import find_haven, settle

        settled = settle(self.mission, budget)
        pursuit = replace(pursuit, unit=settled.unit, patience=settled.patience)
        if self._wanted == 1 and (failure := pursuit.early_failure(budget, not settled.attracts)) is not None:
            return pursuit.run(None, budget, watch, failure)
        saved = self._writer.found_value if self._writer else None
        haven = find_haven(self.mission, replace(self._options, value_out=saved), settled, budget, watch)
        if self._writer is not None and haven.proof is not None:
            self._writer.keep_region(haven.proof, haven.centre)
        if haven.region is None:  # nothing can be proved, but a failure may still be found
            budget = budget.at_most(3 * GRACE_SECONDS)
        return replace(pursuit.run(haven.region, budget, watch), no_region=haven.reason)

    def write(self, result: Reachability) -> None:
        options = self._options
        if self._writer is not None:
            self._writer.write(result)
        if options.plot is not None or options.report is not None:
            from certify.reporting.reach_page import reach_page, reach_picture  # matplotlib is slow to import

            if options.plot is not None:
                write_whole(options.plot, reach_picture(result, Path(options.plot).suffix[1:].lower()))
            if options.report is not None:
                write_whole(options.report, reach_page(result, options))


class Reached:
    """The outcome of `certify.reach`. It is true only when verified, and prints as the command's summary.

    Attributes:
        verdict: "verified", "refuted" or "unknown".
        share: a proved lower bound on the share of the starts that meet every requirement.
        conditions: for each requirement by name, its `status`, `statement`, `witness` and `scenario`, as in the JSON.
        seconds: the time taken.
        warnings: about the system and the models.
    """

    def __init__(self, result: Reachability, options: Options) -> None:
        self._result, self._options, record = result, options, reach_record(result)
        self.verdict: Status = result.verdict
        self.share: float = record["share"]
        self.conditions: dict[str, dict[str, Any]] = record["conditions"]
        self.seconds, self.warnings = result.seconds, result.mission.warnings

    def to_json(self) -> dict[str, Any]:
        """What `--json` writes, as plain dicts, lists, numbers and strings."""
        return reach_record(self._result)

    def __bool__(self) -> bool:
        return self.verdict == "verified"

    def __repr__(self) -> str:
        return f"Reached(verdict={self.verdict!r}, share={self.share})"

    def __str__(self) -> str:
        return summarise_reach(self._result)

    def _repr_html_(self) -> str:
        from certify.reporting.page import notebook_view
        from certify.reporting.reach_page import reach_page

        return notebook_view(reach_page(self._result, self._options))


@takes_options(REACH_OPTIONS)
def reach(system: PathLike | System, *, share: float | str | None = None, **options: Any) -> Reached:
    """Proves or refutes [require] and [safe] for every start in [start]. Bad input raises `InputError`.

    Args:
        system: the path of a system file, a mapping with its tables, or a `System`.
        share: ask only that this share of the starts succeeds, as "95%" or 0.95.
        **options: a keyword for each flag of `certify reach`, such as `controller`, `clock` and `timeout`.
    """
    given = Options(system=system, **options)
    budget, reaching = given.budget(), Reach(given, share)
    result = reaching.run(budget)
    reaching.write(result)
    return Reached(result, given)
