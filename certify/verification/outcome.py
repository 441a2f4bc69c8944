"""The outcome of a check, as data."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from certify.loop.hold import Hold
from certify.simulation.coverage import covered_share, region_extent, worst_share
from certify.simulation.extent import Extent
from certify.specification.base import Condition, Setting
from certify.specification.levels import Levels
from certify.specification.problem import Problem
from certify.specification.tube import Tube
from certify.verification.options import Options
from solvers.chain import SolverAttempt
from solvers.claim import Answer, Box, Claim, Evidence, Status
from solvers.evaluate import Evaluator
from solvers.graph import Array

_SCENARIO = ("memory", "waiting", "constants", "parameters", "noise", "step")


def state_at(condition: Condition, claim: Claim, point: Array) -> Array:
    """The loop's state at a point of a claim."""
    layout = condition.layout(claim)
    return point[: condition.loop.x.size] if layout is None else Evaluator([layout.state])(point)[0][0]


@dataclass(frozen=True, eq=False)
class Disproof:
    """What shows that a witness against a sampled loop is a real trajectory."""

    tube: Tube | Hold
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
    def claim(self) -> Claim:
        return self.condition.claims[self.index]

    @property
    def state(self) -> Array | None:
        """When refuted: a state of the loop at which the condition fails, confirmed by a rigorous evaluation."""
        point = self.ruling.answer.witness
        return None if point is None else state_at(self.condition, self.claim, point)

    @property
    def witness(self) -> Array | None:
        """The plant's part of that state."""
        return None if (state := self.state) is None else state[: len(self.condition.system.states)]

    @property
    def scenario(self) -> dict[str, Any] | None:
        """All else that goes with the witness, for a loop that has any: memory, parameters, errors and time."""
        point = self.ruling.answer.witness
        return None if point is None else self.scenario_at(point) or None

    def scenario_at(self, point: Array) -> dict[str, Any]:
        layout, state = self.condition.layout(self.claim), state_at(self.condition, self.claim, point)
        parts = [(self.condition.loop.closed.state, state), *([(layout.variables, point)] if layout else [])]
        scenario: dict[str, Any] = {
            name: dict(zip(block.names, variables.part(name, values).tolist(), strict=True))
            for variables, values in parts
            for name, block in variables.blocks.items()
            if name in _SCENARIO
        }
        return scenario | ({"time": Evaluator([layout.age])(point)[0].item()} if layout and layout.age else {})

    def located(self, point: Array, verb: str = "fails") -> str:
        """A point of the claim in words: the state, all that goes with it, and V there."""
        condition, scenario, parts = self.condition, self.scenario_at(point), []
        state, system = state_at(condition, self.claim, point), condition.system
        for block, values in scenario.items():
            lead = {"noise": "with the errors", "time": "after a hold of", "step": "for a step of"}.get(block, "with")
            listed = [f"{k} = {v:.6g}" for k, v in values.items()] if isinstance(values, dict) else [f"{values:.6g} s"]
            parts.append(f", {lead} {', '.join(listed)}")
        there, value = "at that sample" if "time" in scenario else "there", Evaluator([condition.loop.value])(state)[0]
        place = system.describe(state[: len(system.states)])
        return f"`{condition.name}` {verb} at {place}{''.join(parts)}: {there} V = {value.item():.6g}"

    @property
    def stuck(self) -> tuple[Box, ...]:
        """When unknown: some of the hardest open boxes, of the loop's states."""
        boxes = () if self.condition.corollary and not self.condition.refutes else self.ruling.answer.stuck
        return tuple(Box(*(state_at(self.condition, self.claim, end) for end in (box.low, box.high))) for box in boxes)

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
    def gap(self) -> float | None:
        """Where it is proved: the share by which the controller's cost can exceed the least."""
        finding, factors = self.findings.get("gap"), self.setting.cost_factors
        return factors.gap if factors and finding and finding.status == "verified" and self.conditions_hold else None

    @property
    def rigorous(self) -> bool:
        """False if a solver that ignores rounding made one of the proofs."""
        return all(one.ruling.rigorous for one in self.findings.values() if one.status == "verified")

    @cached_property
    def share(self) -> float | None:
        """When the region is proved: the share of the starts in the domain that it holds, estimated by sampling."""
        return covered_share(self.problem.loop, self.levels.c2) if self.conditions_hold else None

    @cached_property
    def extent(self) -> Extent | None:
        """When verified with many states: the region's volume and half-axes."""
        return region_extent(self.problem.loop, self.levels.c2) if self else None

    @property
    def coverage(self) -> float | None:
        """The same, when verified."""
        return self.share if self else None

    @cached_property
    def worst_coverage(self) -> tuple[float, Array] | None:
        """When the region is proved: the least share for any constants that were sampled, and those constants."""
        varies = self.conditions_hold and self.problem.system.constants
        return worst_share(self.problem.loop, self.levels.c2) if varies else None

    @property
    def eps(self) -> float | str:
        """The ball that was used, as --eps takes it."""
        axes = zip(self.problem.system.states, self.levels.half_axes or (), strict=False)
        return ",".join(f"{state}={length!r}" for state, length in axes) or self.levels.eps

    def claim(self) -> dict[str, Any]:
        """The options that prove this claim again. They name the models' files and the levels that were chosen."""
        claim = self.options.claim()
        for role, model in (("value", self.problem.value), ("controller", self.problem.controller)):
            if model is not None and not (role == "value" and "lyapunov" in claim):
                claim[role] = model.name if model.files else f"{role}.onnx"
        levels = {"c1": self.levels.c1, "c2": self.levels.c2}
        levels |= {} if self.levels.half_axes else {"eps": self.levels.eps}
        claim |= {"eps": self.eps} if self.options.seeks_ball else {}
        return {"system": "system.toml"} | claim | {name: one for name, one in levels.items() if not math.isnan(one)}

    def __bool__(self) -> bool:
        return self.verdict == "verified"
