"""`certify.grow`: from a plant's equations to the largest region that verifies, and the files that prove it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from certify import __version__
from certify.api.keywords import takes_options
from certify.api.result import Result
from certify.reporting.growth import growth_summary, manifest_entry, missing_starts
from certify.reporting.record import worst_record
from certify.reporting.summary import wrapped
from certify.specification.levels import Levels
from certify.support.textfile import json_ready
from certify.synthesis.files import Files
from certify.synthesis.growing import DEFAULT_EPS, DEFAULT_TIMEOUT, GrownRegion, Milestone, RegionSearch
from certify.synthesis.growth import Effort
from certify.systems.system import System
from certify.verification.options import Options, PathLike, command_line, named
from solvers.claim import Status
from solvers.files import write_whole

GROW_OPTIONS = named("models", "eps", "mu", "deployment", "plot", "report", "limits")
JSON_VERSION = 1


@dataclass(frozen=True, eq=False)
class Grown:
    """The outcome of `grow`. It is true only when verified, and prints as the command's summary.

    The attributes mean what the keys of those names do in the JSON.
    """

    verdict: Status
    seconds: float
    _text: str
    reason: str = ""
    out: Path | None = None
    controller_out: Path | None = None
    check: Result | None = None
    coverage: float | None = None
    quadratic: float | None = None
    basin: float | None = None
    cost: float | None = None
    lqr_cost: float | None = None
    input_bounds: dict[str, tuple[float, float]] = field(default_factory=dict)
    command: str | None = None
    manifest: str | None = None
    history: tuple[Milestone, ...] = ()
    _shown: GrownRegion | None = None
    worst_coverage: dict[str, Any] | None = None

    @property
    def levels(self) -> Levels | None:
        return None if self.check is None else self.check.levels

    def to_json(self) -> dict[str, Any]:
        """What `--json` writes, as plain dicts, lists, numbers and strings."""
        check = None if self.check is None else self.check.to_json()
        report = {key: value for key, value in vars(self).items() if not key.startswith("_")}
        report |= {"levels": check and check["levels"], "check": check, "history": [vars(one) for one in self.history]}
        return dict(json_ready(report | {"version": JSON_VERSION, "certify": __version__}))

    def __bool__(self) -> bool:
        return self.verdict == "verified"

    def __repr__(self) -> str:
        return f"Grown(verdict={self.verdict!r}, coverage={self.coverage}, out={self.out and str(self.out)!r})"

    def __str__(self) -> str:
        return self._text

    def _repr_html_(self) -> str | None:
        from certify.reporting.growth_plot import growth_page
        from certify.reporting.page import notebook_view

        return None if self._shown is None else notebook_view(growth_page(self._shown))


@takes_options(GROW_OPTIONS, eps=DEFAULT_EPS, timeout=DEFAULT_TIMEOUT)
def grow(
    system: PathLike | System,
    out: PathLike,
    *,
    controller_out: PathLike | None = None,
    objective: str = "control",
    steps: int | None = None,
    seed: int = 0,
    progress: Callable[[Milestone], None] | None = None,
    **options: Any,
) -> Grown:
    """Trains a V for the largest region that verifies on `system`, and writes it to `out`.

    Bad input raises `InputError`, and so does a plant that cannot be stabilised.

    Args:
        system: a built-in's name, the path of a system file, or a `System`.
        out: where the best V that verifies is kept.
        controller_out: train a controller too, and write it here.
        objective: with "control", a trained controller keeps LQR's gain near rest and about its cost, or with no
            [cost] the gentler one wins a near tie. With "region", only the volume counts.
        steps: train each network for this many steps, if the time allows.
        seed: which weights and points are drawn.
        progress: called whenever a larger region is proved, with its `seconds`, `coverage` and `origin`.
        **options: keywords of `check`. Training starts from `value` or `lyapunov`, if one is given. It leaves `law`
            as it is, and `controller` too unless there is a `controller_out`.
    """
    given = Options(system=system, **options)
    budget, effort = given.budget(), Effort(seed, steps, objective=objective)
    search = RegionSearch(given, Files.at(out, controller_out), effort)
    return present(search, search.run(budget, progress))


def present(search: RegionSearch, region: GrownRegion | str) -> Grown:
    """Writes the pictures that were asked for, and puts the search's outcome in its public form."""
    options, files = search.options, search.files
    if isinstance(region, str):
        return Grown("unknown", time.monotonic() - search.began, wrapped(region), reason=wrapped(region))
    if options.plot is not None or options.report is not None:
        from certify.reporting.growth_plot import growth_page, write_growth_plot  # matplotlib is slow to import

        if options.plot is not None:
            write_growth_plot(region, Path(options.plot))
        if options.report is not None:
            write_whole(options.report, growth_page(region))
    result, claim, seconds = region.result, region.result.claim(), time.monotonic() - search.began
    return Grown(
        verdict="verified" if result else "unknown",
        reason=wrapped(missing_starts(result)),
        out=files.value,
        controller_out=files.controller,
        check=Result(result),
        coverage=result.share,
        worst_coverage=worst_record(result),
        **vars(region.comparison),
        command=command_line("check", claim),
        manifest=manifest_entry(claim),
        history=region.history,
        seconds=seconds,
        _shown=region,
        _text=growth_summary(region, files.paths, seconds),
    )
