"""What a check returns to a Python program."""

from dataclasses import dataclass, field, fields
from typing import Any

from certify.reporting.convergence import Asymptotic, asymptotic
from certify.reporting.record import condition_records, record
from certify.reporting.summary import summarise
from certify.specification.levels import Levels
from certify.verification.outcome import Verification
from solvers.chain import SolverAttempt
from solvers.claim import Status


@dataclass(frozen=True, eq=False)
class Condition:
    """How one condition fared. The attributes mean what the keys of those names do in the JSON."""

    status: Status
    solver: str | None
    witness: tuple[float, ...] | None
    scenario: dict[str, Any] | None = field(repr=False)
    seconds: float = field(repr=False)
    rigorous: bool = field(repr=False)
    reason: str = field(repr=False)
    share: float = field(repr=False)
    disagreement: str | None = field(repr=False)
    attempts: tuple[SolverAttempt, ...] = field(repr=False)


class Result:
    """The outcome of a check. It is true only when verified, and prints as the command's summary.

    Attributes:
        verdict: "verified", "refuted" or "unknown".
        rigorous: False if a solver that ignores rounding made one of the proofs.
        levels: the levels at which the conditions were decided.
        conditions: how each condition fared, by name.
        asymptotic: the convergence proof, or None unless the conditions are proved.
        gap: with `gap`, the proved share by which the controller's cost can exceed the least. Otherwise None.
        seconds: the time taken.
        warnings: about the system and the models.
    """

    def __init__(self, verification: Verification) -> None:
        self._verification = verification
        self.verdict: Status = verification.verdict
        self.levels: Levels = verification.levels
        self.asymptotic: Asymptotic | None = asymptotic(verification)
        self.rigorous, self.seconds = verification.rigorous, verification.seconds
        self.gap: float | None = verification.gap
        self.warnings = verification.warnings
        records = condition_records(verification)
        self.conditions = {name: Condition(*(one[f.name] for f in fields(Condition))) for name, one in records.items()}

    @property
    def coverage(self) -> float | None:
        """When verified: the share of the domain's volume in {V ≤ c2}, estimated by sampling."""
        return self._verification.coverage

    def to_json(self) -> dict[str, Any]:
        """What `--json` writes, as plain dicts, lists, numbers and strings."""
        return record(self._verification)

    def __bool__(self) -> bool:
        return self.verdict == "verified"

    def __repr__(self) -> str:
        return f"Result(verdict={self.verdict!r}, levels={self.levels})"

    def __str__(self) -> str:
        return summarise(self._verification)

    def _repr_html_(self) -> str:
        from certify.reporting.page import notebook_view, page  # matplotlib is slow to import

        return notebook_view(page(self._verification))
