"""What a check returns."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from certify import __version__
from certify.simulation.coverage import covered_share
from certify.specification.problem import Problem
from certify.support.textfile import json_ready
from certify.verification.convergence import Asymptotic
from certify.verification.levels import Levels, Request
from solvers.chain import Attempt
from solvers.claim import Answer, Claim, Status

CONDITIONS = ("decrease", "boundary", "inner", "nonempty")
JSON_VERSION = 1


@dataclass(frozen=True, eq=False)
class Condition:
    """How one condition fared."""

    solver: str | None  # who decided it, or else who got furthest
    rigorous: bool  # whether that solver accounts for rounding
    seconds: float
    attempts: tuple[Attempt, ...]  # each solver that was asked, and why it did not decide
    disagreement: str | None
    _claim: Claim
    _answer: Answer

    @property
    def status(self) -> Status:
        return self._answer.status

    @property
    def witness(self) -> tuple[float, ...] | None:
        """When refuted: a state at which the condition fails, confirmed by a rigorous evaluation."""
        return None if self._answer.witness is None else tuple(self._answer.witness.tolist())

    @property
    def reason(self) -> str:
        """When unknown: why."""
        return self._answer.reason

    @property
    def share(self) -> float:
        """The share of the volume that is proved."""
        return 1.0 if self.status == "verified" else self._answer.share

    def __repr__(self) -> str:
        return f"Condition(status={self.status!r}, solver={self.solver!r}, witness={self.witness})"

    def _json(self) -> dict[str, Any]:
        keys = ("status", "solver", "witness", "seconds", "rigorous", "reason", "share", "disagreement")
        return {key: getattr(self, key) for key in keys} | {
            "boxes": self._answer.boxes,
            "stuck": [asdict(box) for box in self._answer.stuck],
            "attempts": [asdict(attempt) for attempt in self.attempts],
        }


@dataclass(frozen=True, eq=False)
class Notes:
    """What is said beside the verdict: the advice after a refutation, or how V was found. None of it is proof."""

    paragraphs: tuple[str, ...] = ()
    data: dict[str, Any] = field(default_factory=dict)  # further keys of the JSON
    ending: str = ""  # a command to type, which must not be wrapped
    explains_refutation: bool = False  # in place of the usual advice, which is for the author of a V


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a check. It is true only when verified, and prints as the command's summary."""

    levels: Levels
    conditions: dict[str, Condition]
    seconds: float
    _problem: Problem = field(repr=False)
    _request: Request = field(repr=False)
    asymptotic: Asymptotic | None = None  # tried once the four conditions are proved
    _require_asymptotic: bool = field(default=False, repr=False)
    _notes: Notes = field(default=Notes(), repr=False)

    @property
    def verdict(self) -> Status:
        statuses = {self.conditions[name].status for name in CONDITIONS}
        if "refuted" in statuses:
            return "refuted"
        if self._require_asymptotic and (self.asymptotic is None or self.asymptotic.status != "verified"):
            return "unknown"
        return "verified" if statuses == {"verified"} and self.levels.c1 < self.levels.c2 else "unknown"

    @property
    def rigorous(self) -> bool:
        """False if a solver that ignores rounding made one of the proofs."""
        return all(one.rigorous for one in self.conditions.values() if one.status == "verified")

    @cached_property
    def coverage(self) -> float | None:
        """When verified: the share of the domain's volume in {V ≤ c2}, estimated by sampling."""
        return covered_share(self._problem.loop, self.levels.c2) if self.verdict == "verified" else None

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._problem.warnings

    def to_json(self) -> dict[str, Any]:
        """What `--json` writes, as plain dicts, lists, numbers and strings."""
        problem = self._problem
        report = {
            "verdict": self.verdict,
            "rigorous": self.rigorous,
            "levels": asdict(self.levels),
            "conditions": {name: self.conditions[name]._json() for name in CONDITIONS},
            "asymptotic": self.asymptotic and asdict(self.asymptotic),
            "coverage": self.coverage,
            "seconds": self.seconds,
            "system": problem.system.name,
            "states": problem.system.states,
            "value": problem.value.name,
            "controller": problem.controller.name if problem.controller else None,
            "warnings": self.warnings,
            **self._notes.data,
            "version": JSON_VERSION,
            "certify": __version__,
        }
        return dict(json_ready(report))

    def __bool__(self) -> bool:
        return self.verdict == "verified"

    def __repr__(self) -> str:
        return f"Result(verdict={self.verdict!r}, levels={self.levels})"

    def __str__(self) -> str:
        from certify.reporting.summary import summarise  # it reads results, so it imports this module

        return summarise(self)
