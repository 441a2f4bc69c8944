"""What a certificate holds."""

import hashlib
import json
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

from certify.certificates.checker.checker import Proof
from certify.loop.hold import Hold
from certify.specification.cost_factors import CostFactors
from certify.specification.funnel import Funnel
from certify.specification.levels import Levels
from certify.specification.tube import Tube
from certify.systems.system import System
from solvers.claim import Box
from solvers.errors import InputError
from solvers.graph import Array
from solvers.reach.pace import FollowingEffort

FORMAT, VERSION = "certify-certificate", 3


@dataclass(frozen=True, eq=False)
class StoredCondition:
    status: str
    solver: str | None
    subdivisions: tuple[Proof | None, ...]  # one for each of its claims, or for each claim of its disproof
    witness: Array | None  # the state, then the rest of its scenario
    claim: int = 0  # which of its claims the witness breaks
    tube: Tube | Hold | None = None  # of the disproof


@dataclass(frozen=True)
class StoredModel:
    files: tuple[tuple[Path, str], ...]  # the model's file, then any weights files, each with its SHA-256
    output: str | None


@dataclass(frozen=True, eq=False)
class Certificate:
    verdict: str
    written: System  # as its text describes it
    system: System  # with the law, the timing and the precision of the check
    value: StoredModel | str  # files, or a formula
    controller: StoredModel | None
    levels: Levels | None  # None if the check stopped before choosing them
    conditions: dict[str, StoredCondition]
    intact: bool  # whether its checksum matches
    inward: bool = False
    tube: Tube | Hold | None = None
    plant_files: tuple[tuple[Path, str], ...] = ()  # those of [models]
    funnel: Funnel | None = None  # of its proof of convergence
    require_asymptotic: bool = False
    contains: tuple[Box, ...] = ()
    law: str | None = None  # from --law; it is already part of `system`
    steps: tuple[float, ...] = ()  # from --step, for each constant
    cost_factors: CostFactors | None = None  # of its proof of `gap`

    @property
    def files(self) -> dict[Path, str]:
        """Every file that it names, with its SHA-256."""
        models = [model for model in (self.value, self.controller) if isinstance(model, StoredModel)]
        return dict([*(file for model in models for file in model.files), *self.plant_files])


@dataclass(frozen=True, eq=False)
class ReachCertificate:
    """Of `certify reach`. Its efforts and its unit of time only guide the steps."""

    verdict: str
    written: System
    system: System
    value: StoredModel | str | None
    controller: StoredModel | None
    law: str | None
    plant_files: tuple[tuple[Path, str], ...]
    intact: bool
    share: Fraction  # that is asked for
    tree: list[int]
    marks: str  # for each leaf of the tree: + if it succeeds, - if it fails, ? if it is open
    effort: FollowingEffort
    unit: float
    witness: (
        tuple[str, Array, FollowingEffort] | None
    )  # a requirement, and a start with steady disturbances that breaks it
    region: tuple[Path, str] | None  # the certificate of a region, and its SHA-256
    centre: Array | None  # of that region

    @property
    def files(self) -> dict[Path, str]:
        models = [model for model in (self.value, self.controller) if isinstance(model, StoredModel)]
        return dict(
            [*(file for model in models for file in model.files), *self.plant_files, *filter(None, [self.region])]
        )


def checksum(document: dict[str, Any]) -> str:
    """Of all but the checksum itself, however the file is laid out. It shows an edit; it is not a signature."""
    rest = {key: value for key, value in document.items() if key != "checksum"}
    return hashlib.sha256(json.dumps(rest, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def file_hash(path: Path) -> str:
    if path.exists() and not path.is_file():  # a device may never end
        raise InputError(
            f"{path}: a certificate names it as a model, but it is not a file. Write the certificate again."
        )
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(
            f"{path}: cannot read it ({error.strerror}). Keep the models where they were, relative to the certificate."
        ) from error
