"""`certify.margins`: proved ranges for the period, delay, gain, noise and each parameter."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from certify.api.checking import Check
from certify.api.keywords import takes_options
from certify.api.result import Result
from certify.loop.wiring import is_derived
from certify.reporting.margins import margin_notes, margin_rows, margins_record, summarise_margins
from certify.support.outputs import require_picture, require_writable
from certify.systems.system import System
from certify.verification.margins import Margin, Ranges, chosen_names, find_margins
from certify.verification.options import OPTIONS, Options, PathLike, command_line, read_share
from certify.verification.rulings import Watcher
from solvers.claim import Budget, Status
from solvers.errors import InputError
from solvers.files import write_whole

DEFAULT_TIMEOUT = 600.0
DEFAULT_KEEP = 0.5


class Margins:
    """Proved ranges. It is true only when the loop is verified as it is, and prints as the command's table.

    Attributes:
        verdict: that of the loop as it is.
        margins: a `Margin` for each of "period", "delay", "gain" and "noise" that was varied.
        parameters: a `Margin` for each parameter that was varied.
        check: the check of the loop as it is, whose levels every range keeps.
        seconds: the time taken.
    """

    def __init__(self, ranges: Ranges) -> None:
        self._ranges, self.seconds = ranges, ranges.seconds
        self.verdict: Status = ranges.nominal.verdict
        self.margins: dict[str, Margin] = ranges.margins
        self.parameters: dict[str, Margin] = ranges.parameters
        self.check = Result(ranges.nominal)

    def to_json(self) -> dict[str, Any]:
        """What `--json` writes, as plain dicts, lists, numbers and strings."""
        return margins_record(self._ranges)

    def __bool__(self) -> bool:
        return self.verdict == "verified"

    def __repr__(self) -> str:
        return f"Margins(verdict={self.verdict!r}, varied={[*self.margins, *self.parameters]})"

    def __str__(self) -> str:
        return summarise_margins(self._ranges)

    def _repr_html_(self) -> str:
        from certify.reporting.page import notebook_view

        return notebook_view(_page(self._ranges))


class MarginSearch:
    """Making it loads the models and refuses bad input, before any long work."""

    def __init__(
        self,
        options: Options,
        vary: str | Collection[str] | None,
        budget: Budget,
        json: str | None = None,
        constant: bool = False,
        keep: float | str | None = None,
    ) -> None:
        self._options, self._budget, self._steady = options, budget, constant
        vary = [name.strip() for name in vary.split(",") if name.strip()] if isinstance(vary, str) else vary
        if not (vary is None or (isinstance(vary, Collection) and all(isinstance(name, str) for name in vary))):
            raise InputError(f"--vary is {vary!r}. Give a list of names.")
        self._vary = None if vary is None else list(vary)
        if options.require_asymptotic:
            raise InputError("--require-asymptotic: convergence is not proved over a range. Leave it out of margins.")
        if options.gap is not None:
            raise InputError("--gap: the cost is not compared over a range. Leave it out of margins.")
        self._keep = None if keep is None else read_share("keep", keep)
        if self._keep is not None and self._keep > 1:
            raise InputError(f"--keep is {keep}. Give a share of at most 100%.")
        require_picture(options.plot)
        self.check = Check(replace(options, plot=None, report=None), json, budget)
        problem = self.check.problem
        require_writable([json, options.plot, options.report], [*problem.files, options.system_file])
        chosen_names(problem.system, problem.loop.command is not None, self._vary)
        if keep is not None and is_derived(problem.system, problem.controller.graph if problem.controller else None):
            raise InputError(
                "--keep seeks new functions V, which would change a controller that is derived from V. Export that "
                "controller, and give it as --controller."
            )
        if constant and problem.loop.closed.timing.sampled and not problem.loop.closed.timing.stepped:
            raise InputError("--constant: constants are not proved under a period. Give the exact rate as --clock.")

    def run(self, watch: Watcher | None = None) -> Margins:
        nominal = self.check.run(self._budget, watch)
        self.check.write(nominal)
        keep, renew = self._keep, None
        if nominal and (keep is not None or not self._options.has_value):
            from certify.synthesis.renewing import Renewal  # it loads scipy

            keep = DEFAULT_KEEP if keep is None and nominal.problem.system.starts is None else keep
            renew = Renewal(nominal, keep, watch)
        ranges = replace(find_margins(nominal, self._vary, self._budget, watch, self._steady, renew), keep=keep)
        if self._options.plot is not None:
            from certify.reporting.margins_plot import draw_margins  # matplotlib is slow to import
            from certify.reporting.picture import draw, rendered

            figure = draw_margins(ranges) if ranges.margins or ranges.parameters else draw(nominal)
            write_whole(self._options.plot, rendered(figure, Path(self._options.plot).suffix[1:].lower()))
        if self._options.report is not None:
            write_whole(self._options.report, _page(ranges))
        return Margins(ranges)


def _page(ranges: Ranges) -> bytes:
    from certify.reporting.margins_plot import draw_margins
    from certify.reporting.page import Section, page

    varied = [*ranges.margins, *ranges.parameters]
    given = {"vary": ",".join(varied) or None, "constant": ranges.steady or None, "keep": ranges.keep}
    command = command_line("margins", ranges.nominal.claim() | given)
    table, figure = (margin_rows(ranges), draw_margins(ranges)) if varied else ([], None)
    return page(ranges.nominal, Section("Margins", list(margin_notes(ranges)), table, figure, command))


@takes_options(OPTIONS, timeout=DEFAULT_TIMEOUT)
def margins(
    value: Any,
    system: PathLike | System,
    *,
    vary: str | Collection[str] | None = None,
    constant: bool = False,
    keep: float | str | None = None,
    **options: Any,
) -> Margins:
    """Proves how far each quantity of the loop can go, varied alone. Bad input raises `InputError`.

    Args:
        value: V, in any form that `check` takes, or None to have one found.
        system: a built-in's name, the path of a system file, or a `System`.
        vary: which of "period", "delay", "gain", "noise" and the names in [parameters] to vary (default: all).
        constant: vary each parameter as one that keeps its value for a whole run, as a tolerance on a mass does.
        keep: seek new functions V at the ends of each range, whose regions have this share of the first one's volume.
            With no `value` that is done in any case, keeping [start], or else half of the volume.
        **options: the keywords of `check`, but `require_asymptotic` and `gap`. `timeout` is for the whole search, and
            is 600 s by default.
    """
    given = Options(value=value, system=system, **options)
    return MarginSearch(given, vary, given.budget(), constant=constant, keep=keep).run()
