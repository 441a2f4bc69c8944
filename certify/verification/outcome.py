"""The outcome of a check, as data."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from certify.simulation.coverage import covered_share
from certify.specification.base import Condition, Setting
from certify.specification.levels import Levels
from certify.specification.problem import Problem
from certify.specification.tube import Tube
from certify.verification.options import Options
from solvers.chain import SolverAttempt
from solvers.claim import Answer, Box, Evidence, Status
from solvers.graph import Array


@dataclass(frozen=True, eq=False)
class Disproof:
    """What shows that a witness against a sampled loop is a real trajectory."""

    tube: Tube
    covers: tuple[Evidence, ...]


@dataclass(frozen=True, eq=False)
class Ruling:
    """How one claim fared."""

    answer: Answer
    solver: str | None = None  # who decided it, or else who got furthest
    rigorous: bool = True  # whether that solver accounts for rounding
    seconds: float = 0.0
    attempts: tuple[SolverAttempt, ...] = ()  # each solver that was asked, and why it did not decide
    disagreement: str | None = None
    disproof: Disproof | None = None


@dataclass(frozen=True, eq=False)
class Finding:
    """How one condition fared: a ruling on each of its claims."""

    condition: Condition
    rulings: tuple[Ruling, ...]

    @cached_property
    def index(self) -> int:
        """Of the ruling that speaks for all: a refutation if there is one, and a proof only if all are proofs."""
        order = ["refuted", "unknown", "verified"]
        ranks = [(order.index(one.answer.status), one.solver is None, one.rigorous) for one in self.rulings]
        return ranks.index(min(ranks))

    @property
    def ruling(self) -> Ruling:
        return self.rulings[self.index]

    @property
    def status(self) -> Status:
        return self.ruling.answer.status

    @property
    def witness(self) -> Array | None:
        """When refuted: a state at which the condition fails, confirmed by a rigorous evaluation."""
        point = self.ruling.answer.witness
        return None if point is None else point[: self.condition.loop.x.size]

    @property
    def scenario(self) -> dict[str, Any] | None:
        """The parameters, errors and time that go with the witness, for a loop that has any."""
        point = self.ruling.answer.witness
        return None if point is None else self.condition.scenario(point) or None

    @property
    def stuck(self) -> tuple[Box, ...]:
        """When unknown: some of the hardest open boxes of states."""
        n = self.condition.loop.x.size
        return tuple(Box(box.low[:n], box.high[:n]) for box in self.ruling.answer.stuck)

    @property
    def share(self) -> float:
        """The share of the volume that is proved."""
        return sum(one.answer.status == "verified" or one.answer.share for one in self.rulings) / len(self.rulings)

    @property
    def seconds(self) -> float:
        return sum(one.seconds for one in self.rulings)

    @property
    def boxes(self) -> int:
        return sum(one.answer.boxes for one in self.rulings)


@dataclass(frozen=True, eq=False)
class Notes:
    """What is said beside the verdict: the advice after a refutation, or how V was found. None of it is proof."""

    paragraphs: tuple[str, ...] = ()
    data: dict[str, Any] = field(default_factory=dict)  # further keys of the JSON
    ending: str = ""  # a command to type, which must not be wrapped
    explains_refutation: bool = False  # in place of the usual advice, which is for the author of a V


@dataclass(frozen=True, eq=False)
class Verification:
    problem: Problem
    options: Options
    setting: Setting
    levels: Levels  # those of the setting, with the margin that the proof reached if none was asked for
    findings: dict[str, Finding]  # one for each required condition, and for each optional one that was tried
    seconds: float
    notes: Notes = field(default_factory=Notes)
    remarks: tuple[str, ...] = ()  # warnings from the solvers

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.problem.warnings, *self.remarks)

    @property
    def seems_false(self) -> bool:
        """Whether the search found a point against some condition, confirmed or not."""
        return any(one.status == "refuted" or one.ruling.solver == "search" for one in self.findings.values())

    @property
    def conditions_hold(self) -> bool:
        """Whether the region is proved, whatever becomes of the corollaries."""
        statuses = {one.status for one in self.findings.values() if not one.condition.corollary}
        return statuses == {"verified"} and self.levels.c1 < self.levels.c2

    @property
    def verdict(self) -> Status:
        statuses = {one.status for one in self.findings.values() if one.condition.required}
        if "refuted" in statuses:
            return "refuted"
        return "verified" if self.conditions_hold and statuses == {"verified"} else "unknown"

    @property
    def rigorous(self) -> bool:
        """False if a solver that ignores rounding made one of the proofs."""
        return all(one.ruling.rigorous for one in self.findings.values() if one.status == "verified")

    @cached_property
    def coverage(self) -> float | None:
        """When verified: the share of the domain's volume in {V ≤ c2}, estimated by sampling."""
        return covered_share(self.problem.loop, self.levels.c2) if self else None

    def claim(self) -> dict[str, Any]:
        """The options that prove this claim again. They name the models' files and the levels that were chosen."""
        claim = self.options.claim()
        for role, model in (("value", self.problem.value), ("controller", self.problem.controller)):
            if model is not None and not (role == "value" and "lyapunov" in claim):
                claim[role] = model.name if model.files else f"{role}.onnx"
        levels = {"c1": self.levels.c1, "c2": self.levels.c2}
        levels |= {} if self.levels.half_axes else {"eps": self.levels.eps}
        return {"system": "system.toml"} | claim | {name: one for name, one in levels.items() if not math.isnan(one)}

    def __bool__(self) -> bool:
        return self.verdict == "verified"
