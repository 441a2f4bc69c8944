"""What `retrain` returns, and its words."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from certify import __version__
from certify.api.result import Result
from certify.reporting.summary import wrapped
from certify.support.textfile import json_ready, percent
from certify.synthesis.attempts import Round
from certify.synthesis.repair import ALLOWED_COST
from certify.synthesis.retraining import RepairOutcome, Standing
from solvers.claim import Status

JSON_VERSION = 1


@dataclass(frozen=True, eq=False)
class Retrained:
    """The outcome of a repair. It is true only when verified, and prints as the command's summary."""

    verdict: Status
    reason: str  # why it is not verified
    out: Path  # where V was written: the name that was asked for if it is verified, else that of the best attempt
    controller_out: Path | None
    check: Result  # of those files, read back
    before: Standing
    after: Standing
    required_volume: float
    rounds: tuple[Round, ...]
    seconds: float

    def to_json(self) -> dict[str, Any]:
        """What `--json` writes, as plain dicts, lists, numbers and strings."""
        check = self.check.to_json()
        report = {key: getattr(self, key) for key in ("verdict", "reason", "out", "controller_out", "seconds")} | {
            "levels": check["levels"],
            "before": asdict(self.before),
            "after": asdict(self.after),
            "required_volume": self.required_volume,
            "rounds": [asdict(one) for one in self.rounds],
            "check": check,
            "version": JSON_VERSION,
            "certify": __version__,
        }
        return dict(json_ready(report))

    def __bool__(self) -> bool:
        return self.verdict == "verified"

    def __repr__(self) -> str:
        return f"Retrained(verdict={self.verdict!r}, out={str(self.out)!r}, rounds={len(self.rounds)})"

    def __str__(self) -> str:
        # A check that verifies a rejected attempt must not read as success.
        check = [str(self.check)] if self or not self.check else []
        return "\n\n".join([*check, "\n".join(self._table()), *map(wrapped, self._ending())])

    def _table(self) -> Iterator[str]:
        before, after = self.before, self.after
        rows = [
            ("", "before", "after", "required"),
            ("certified volume", percent(before.volume), percent(after.volume), f">= {percent(self.required_volume)}"),
            ("simulated cost", f"{before.cost:.4g}", f"{after.cost:.4g}", f"<= {ALLOWED_COST * before.cost:.4g}"),
            ("starts that settle", *(f"{one.settled} of {one.starts}" for one in (before, after)), "none lost"),
        ]
        return (f"  {name:20}{first:12}{second:12}{third}" for name, first, second, third in rows)

    def _ending(self) -> Iterator[str]:
        files = " and ".join(str(path) for path in (self.out, self.controller_out) if path)
        count = self.rounds[-1].number if self.rounds else 0
        effort = f"{count} round{'s' * (count != 1)}, {self.seconds:.1f} s"
        if not self and self.after.volume > self.before.volume:
            gain = f"{percent(self.after.volume)} of the domain, up from {percent(self.before.volume)}"
            yield f"IMPROVED, BUT SHORT OF THE GOAL ({effort}). The best attempt verifies on {gain}. {self.reason}"
            yield f"It is in {files}, and holds for c2 = {self.check.levels.c2}."
            return
        if not self:
            yield f"NOT REPAIRED ({effort}). {self.reason}"
            yield f"The best attempt is in {files}. It is not a verified repair."
            return
        if added := self.rounds[-1].neurons_added:
            yield f"Its own weights were not enough, so V is now a new network of {added} tanh neurons."
        if count:
            yield f"REPAIRED ({effort}). Wrote {files}."
        else:
            yield f"The model verifies as it is. Wrote it to {files} with its weights unchanged."


def present(outcome: RepairOutcome) -> Retrained:
    fields: dict[str, Any] = vars(outcome) | {"check": Result(outcome.check)}
    return Retrained(**fields)


def round_line(one: Round) -> str:
    counts = ", ".join(f"{name} {len(points)}" for name, points in one.counterexamples.items() if points)
    if one.rejected:
        finding = f"rejected: {one.rejected}"
    elif one.verdict == "refuted":
        finding = f"refuted by the {'proof' if one.proved else 'search'}: {counts}"
    else:
        finding = one.verdict + (f", stuck in boxes: {counts}" if counts else "")
    loss = f"{one.steps:,} steps" if one.number else "as given"
    added = f" (a new V of {one.neurons_added} neurons)" if one.neurons_added else ""
    return f"round {one.number:>2}  {one.seconds:6.1f} s  {loss:13}  {finding}{added}"
