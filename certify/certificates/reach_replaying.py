"""Replays a certificate of `certify reach`: its parts are followed again, with the second checker's arithmetic."""

import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from certify.certificates.checker.checker import FailedError
from certify.certificates.checker.functions import UnknownRuleError
from certify.certificates.checker.sets import SetArithmetic
from certify.certificates.contents import Certificate, ReachCertificate, StoredModel, file_hash
from certify.certificates.reading import read_certificate
from certify.certificates.replaying import Replayed, ReplayStatus, Watcher, replay
from certify.specification.requirements import Course, Mission, Region, load_mission, region_system
from certify.systems.deployment import SETTINGS
from solvers.claim import Budget, Progress
from solvers.reach.follow import Fates, follow
from solvers.reach.pace import DEEPEST, FollowingEffort, effort_for
from solvers.reach.parts import MOST_HALVINGS, Parts, leaves
from solvers.reach.process import Process
from solvers.reach.stepping import Stepper

_BATCH = 64
_MORE_HALVINGS = 4  # for each axis, of a stored part that the checker's own bounds do not confirm


@dataclass(frozen=True)
class ReachReplay:
    verdict: ReplayStatus
    reason: str = ""
    conditions: dict[str, Replayed] = field(default_factory=dict)
    share: Fraction = Fraction(0)  # that is confirmed to succeed
    mission: Mission | None = None


def replay_reach(certificate: ReachCertificate, budget: Budget, watch: Watcher | None = None) -> ReachReplay:
    """The goals come from the stored system and the verdict from what is checked here, never from what is stored."""
    if not certificate.intact:
        return ReachReplay("failed", "the certificate was changed after it was written: its checksum does not match")
    mission = None
    try:
        mission = _load(certificate)
        if certificate.verdict == "unknown":
            return ReachReplay("unknown", "the check did not decide it", mission=mission)
        if certificate.witness is not None:
            return _breach(certificate, mission, budget)
        return _parts(certificate, mission, budget, watch)
    except FailedError as error:
        return ReachReplay("failed", str(error), mission=mission)
    except UnknownRuleError as error:
        return ReachReplay("unknown", f"the second checker has no rule for {error}", mission=mission)
    except TimeoutError:
        return ReachReplay("unknown", "interrupted" if budget.cancel.is_set() else "time ran out", mission=mission)


def _load(certificate: ReachCertificate) -> Mission:
    for path, digest in certificate.files.items():
        if file_hash(path) != digest:
            raise FailedError(f"{os.path.normpath(path)} is not the file that was checked: its SHA-256 differs")
    stored = (certificate.value, certificate.controller)
    paths = [model.files[0][0] if isinstance(model, StoredModel) else None for model in stored]
    outputs = [model.output if isinstance(model, StoredModel) else None for model in stored]
    formula = certificate.value if isinstance(certificate.value, str) else None
    mission = load_mission(certificate.system, paths[0], paths[1], outputs[0], outputs[1], formula)
    if unlisted := {path.resolve() for path in mission.files} - {path.resolve() for path in certificate.files}:
        raise FailedError(f"the models also read {min(unlisted)}, which the certificate does not list")
    return mission


def _breach(certificate: ReachCertificate, mission: Mission, budget: Budget) -> ReachReplay:
    assert certificate.witness is not None
    name, start, effort = certificate.witness
    asked = [one for one in mission.requirements if one.name == name]
    if not asked or certificate.share != 1:
        raise FailedError("its witness refutes nothing that is asked for")
    process = Course(mission, steady=True).process(asked, None, certificate.unit)
    if len(start) != len(process.starts.low) or not process.starts.contains(start):
        raise FailedError(f"the witness {start.tolist()} is not one of the starts")
    for finer in (1.0, 1e-2, 1e-4):
        effort = replace(effort, tolerance=effort.tolerance * finer, thorough=True)
        if _checked(
            follow(_stepper(process, effort), start[:, None], start[:, None], effort, budget), budget
        ).broken.all():
            return ReachReplay(
                "refuted", "", {name: Replayed("refuted", f"it fails from {start.tolist()}")}, mission=mission
            )
    raise FailedError(f"the run from the witness {start.tolist()} is not shown to break `{name}`")


def _parts(certificate: ReachCertificate, mission: Mission, budget: Budget, watch: Watcher | None) -> ReachReplay:
    """Either enough of the box succeeds, or too much of it fails."""
    failing = certificate.verdict == "refuted"
    region = None if failing else _region(certificate, mission, budget, watch)
    process = Course(mission).process(mission.requirements, region, certificate.unit)
    try:
        parts = leaves(certificate.tree, len(process.starts.low))
    except ValueError as error:
        raise FailedError(str(error)) from None
    if len(parts) != len(certificate.marks):
        raise FailedError("its tree and its leaves do not match")
    chosen = np.array([mark == "+-"[failing] for mark in certificate.marks])
    # A start succeeds only if it does so for every constant, and fails if it does so for any.
    share = parts[chosen].shadow(process.measured) if failing else 1 - parts[~chosen].shadow(process.measured)
    if not (share > 1 - certificate.share if failing else share >= certificate.share):
        raise FailedError("its parts do not make up the share that is asked for")
    followed = _confirm(process, parts[chosen], replace(certificate.effort, thorough=failing), budget, watch)
    count = int(chosen.sum())
    detail = f"{count:,} stored part{'s' * (count != 1)}, {followed:,} followed"
    if failing:
        conditions = {
            "share": Replayed("refuted", f"{math.floor(share * 10_000) / 100:g}% of the starts fail: {detail}")
        }
        return ReachReplay("refuted", "", conditions, mission=mission)
    conditions = {one.name: Replayed("verified", f"{one.statement}: {detail}") for one in mission.requirements}
    return ReachReplay("verified", "", conditions, share, mission)


def _region(certificate: ReachCertificate, mission: Mission, budget: Budget, watch: Watcher | None) -> Region | None:
    """Its own certificate must replay, and be about this very loop with the endless requirements under [safe]."""
    if not mission.endless:
        return None
    if certificate.region is None:
        raise FailedError("a requirement has no end, and it holds no region")
    theirs = read_certificate(certificate.region[0])
    derived = mission.controller is None and mission.system.policy.law is None and mission.system.inputs
    if not (
        isinstance(theirs, Certificate)
        and theirs.written.text == region_system(certificate.written, certificate.centre).text
        and all(getattr(theirs.system.deploy, name) == getattr(certificate.system.deploy, name) for name in SETTINGS)
        and theirs.law == certificate.law
        and _identity(theirs.controller) == _identity(certificate.controller)
        and (not derived or _identity(theirs.value) == _identity(certificate.value))
        and _hashes(theirs.plant_files) == _hashes(certificate.plant_files)
    ):
        raise FailedError("the certificate of its region is about another loop")
    outcome = replay(replace(theirs, system=replace(theirs.system, entered=True)), budget, watch)
    if budget.spent:
        raise TimeoutError
    if outcome.verdict != "verified" or outcome.problem is None or theirs.levels is None:
        faults = [f"`{name}`: {one.detail}" for name, one in outcome.conditions.items() if one.status != "verified"]
        raise FailedError(f"its region does not replay ({outcome.reason or faults[0]})")
    if [file_hash(path) for model in outcome.problem.system.models for path in model.files] != [
        file_hash(path) for model in mission.system.models for path in model.files
    ]:
        raise FailedError("the certificate of its region is about another plant")
    return Region(outcome.problem, theirs.levels)


def _identity(model: StoredModel | str | None) -> object:
    return (_hashes(model.files), model.output) if isinstance(model, StoredModel) else model


def _hashes(files: Sequence[tuple[object, str]]) -> list[str]:
    return [digest for _, digest in files]


def _confirm(process: Process, parts: Parts, whole: FollowingEffort, budget: Budget, watch: Watcher | None) -> int:
    """That each part meets every goal, or with a thorough effort that it breaks one. Returns how many were followed."""
    stepper, axes, followed, stored = _stepper(process, whole), process.axes, 0, len(parts)
    whole = replace(whole, shortest=min(whole.shortest + 1, DEEPEST))

    def fates_of(batch: Parts) -> Fates:
        return _checked(follow(stepper, *batch.bounds(process.starts), effort_for(batch, whole), budget), budget)

    with ThreadPoolExecutor(budget.jobs) as pool:
        for turn in range(_MORE_HALVINGS * max(len(axes), 1) + 1):
            parts, left = parts[np.argsort(parts.depth, kind="stable")], [parts[:0]]
            batches = [parts[first : first + _BATCH] for first in range(0, len(parts), _BATCH)]
            for batch, fates in zip(batches, pool.map(fates_of, batches), strict=True):
                confirmed = np.asarray(fates.broken.any(axis=0) if whole.thorough else fates.met.all(axis=0))
                left.append(_finer(batch[~confirmed], fates.blame.T[~confirmed], axes, turn))
                followed += len(batch)
                if watch is not None and not turn:
                    watch("starts", Progress(followed / stored, followed, None))
            if not len(parts := Parts.join(left)):
                return followed
            if len(parts) > 64 * stored + 256:
                break
    low, high = (side[:, 0].tolist() for side in parts.bounds(process.starts))
    raise FailedError(f"the starts from {low} to {high} are not confirmed")


def _finer(parts: Parts, blame: np.ndarray, axes: np.ndarray, turn: int) -> Parts:
    """Parts that cover these. Every third turn takes each axis in order, in case the blame misleads."""
    if not len(axes) or not len(parts) or (parts.halvings >= MOST_HALVINGS).any():
        return replace(parts, retries=parts.retries + 1)
    return parts.halved(axes[np.full(len(parts), turn // 3 % len(axes)) if turn % 3 == 2 else blame.argmax(axis=1)])


def _stepper(process: Process, effort: FollowingEffort) -> Stepper:
    size = process.state.size
    return Stepper(process, SetArithmetic(size, len(process.axes), min(2 * effort.unknowns * size, 256)))


def _checked(fates: Fates, budget: Budget) -> Fates:
    if budget.spent:
        raise TimeoutError
    return fates
