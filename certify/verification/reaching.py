"""The outcome of `certify reach`, and the search that leads to it."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

from certify.specification.requirements import Course, Mission, Region
from certify.systems.system import Requirement
from certify.verification.rulings import GRACE_SECONDS, Watcher
from solvers.claim import Budget, Status
from solvers.errors import InputError
from solvers.graph import Array
from solvers.reach.process import Process
from solvers.reach.search import Coverage, Failure, first_failure, search


def read_share(given: Any) -> Fraction:
    """A share such as "95%" or 0.95, as exactly the decimal that was written."""
    if given is None:
        return Fraction(1)
    try:
        text = str(given).strip()
        share = Fraction(repr(float(text[:-1]))) / 100 if text.endswith("%") else Fraction(repr(float(text)))
    except ValueError:
        share = Fraction(0)
    if not 0 < share <= 1:
        raise InputError(f"--share is {given!r}. Give a share above 0% and up to 100%, such as 95%.")
    return share


@dataclass(frozen=True, eq=False)
class Breach:
    """A start from which a requirement is broken, confirmed by enclosing that one run."""

    requirement: Requirement
    failure: Failure
    course: Course  # whose starts the failure is a point of

    def named(self, block: str) -> dict[str, float]:
        starts = self.course.starts
        names = starts.blocks[block].names if block in starts.blocks else ()
        return dict(zip(names, starts.part(block, self.failure.start).tolist(), strict=True))

    @property
    def state(self) -> Array:
        return self.course.starts.part("state", self.failure.start)


@dataclass(frozen=True, eq=False)
class Reachability:
    mission: Mission
    wanted: Fraction
    process: Process
    coverage: Coverage
    statuses: dict[str, Status]
    breaches: dict[str, Breach]
    region: Region | None = None
    no_region: str = ""  # why there is none, where one is needed
    seconds: float = 0.0

    @property
    def verdict(self) -> Status:
        return self.coverage.status


@dataclass(frozen=True, eq=False)
class Pursuit:
    """Follows the starts of one mission."""

    mission: Mission
    wanted: Fraction
    unit: float = 1.0
    patience: float = math.inf
    scheduler: str | None = None

    def early_failure(self, budget: Budget, patient: bool) -> Failure | None:
        """From some single starts, before any time is spent on a region."""
        process = Course(self.mission, steady=True).process(self.mission.requirements, None, self.unit)
        return first_failure(process, budget, self.patience if patient else process.horizon + 20 * self.unit)

    def run(
        self, region: Region | None, budget: Budget, watch: Watcher | None, known: Failure | None = None
    ) -> Reachability:
        listed, steady = self.mission.requirements, Course(self.mission, steady=True)
        process, coverage = self._search(
            listed, region, replace(budget, progress=watch and partial(watch, "starts")), known
        )
        statuses: dict[str, Status] = dict.fromkeys((one.name for one in listed), "unknown")
        breaches, found, grace = {}, coverage, time.monotonic() + GRACE_SECONDS
        while True:
            statuses |= {
                one.name: "verified"
                for one, met in zip(listed, found.met, strict=True)
                if met or found.status == "verified"
            }
            if found.failure is None:
                break
            broken = listed[found.failure.goal]
            statuses[broken.name], breaches[broken.name] = "refuted", Breach(broken, found.failure, steady)
            if self.wanted < 1 or not (listed := tuple(one for one in listed if statuses[one.name] == "unknown")):
                break
            found = self._search(listed, region, budget.at_most(grace - time.monotonic()))[1]
        return Reachability(self.mission, self.wanted, process, coverage, statuses, breaches, region)

    def _search(
        self, listed: Sequence[Requirement], region: Region | None, budget: Budget, known: Failure | None = None
    ) -> tuple[Process, Coverage]:
        free, steady = Course(self.mission), Course(self.mission, steady=True)
        process = free.process(listed, region, self.unit)
        held = steady.process(listed, region, self.unit) if steady.starts.names != free.starts.names else None
        return process, search(process, budget, self.wanted, held, self.patience, self.scheduler, known)
