"""What a condition is, and what it is about."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Literal

from certify.specification.levels import Levels, Request
from certify.specification.loop import ClosedLoop
from solvers.claim import Claim
from solvers.evaluate import Evaluator
from solvers.graph import Array, Node


@dataclass(frozen=True, eq=False)
class Setting:
    """All that the claims depend on. `request` bears only on the advice that comes with a witness."""

    loop: ClosedLoop
    levels: Levels
    request: Request = field(default_factory=Request)


class Condition(ABC):
    """One part of a specification. It holds when all of its claims do."""

    name: ClassVar[str]
    effort: ClassVar[int] = 2  # the cheapest conditions are proved first
    limits: ClassVar[Literal["c1", "c2"] | None] = None  # the level that can be lowered to make it hold
    sets_default = True  # whether a chosen level is lowered for it, or only one that `--c2 max` asks for

    def __init__(self, setting: Setting) -> None:
        self.setting, self.loop, self.levels = setting, setting.loop, setting.levels

    @property
    def applies(self) -> bool:
        return True

    @property
    @abstractmethod
    def statement(self) -> str:
        """What it says, in a few words."""

    @abstractmethod
    def make_claims(self) -> list[Claim]: ...

    @cached_property
    def claims(self) -> list[Claim]:
        """At least one, each with a name of its own."""
        first, *more = self.make_claims()
        return [replace(one, name=f"{self.name}_{i}") for i, one in enumerate([first, *more], 1)] if more else [first]

    def limit_claims(self) -> list[Claim]:
        """Claims whose first alternative is V > level. The default level lies just under the least V that needs it."""
        return self.claims if self.limits and self.sets_default else []

    def explain(self, index: int, witness: Array) -> str:
        """What is wrong at a witness against claim `index`, and what to try."""
        return f"{self.place(witness)}."

    def place(self, witness: Array) -> str:
        where, value = self.loop.system.describe(witness), number_at(self.loop.value, witness)
        return f"`{self.name}` fails at {where}: there V = {value:.6g}"


def number_at(term: Node, point: Array) -> float:
    """In plain floats, for a message."""
    return float(Evaluator([term])(point)[0][0, 0])
