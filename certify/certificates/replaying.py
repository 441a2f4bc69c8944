"""Replays a certificate: loads its models, states the claims afresh, and hands each to the second checker."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Literal

from certify.certificates.checker.checker import FailedError, check_subdivision, check_witness
from certify.certificates.contents import LEAF, Certificate, StoredCondition, StoredModel, file_hash
from certify.specification.base import Setting
from certify.specification.conditions import specify
from certify.specification.problem import Problem, load_problem
from certify.verification.rulings import Watcher
from solvers.claim import Budget, Claim

Status = Literal["verified", "refuted", "unknown", "failed"]


@dataclass(frozen=True)
class Finding:
    status: Status
    detail: str


@dataclass(frozen=True)
class Replay:
    verdict: Status
    reason: str = ""  # when it failed before any condition was tried
    conditions: dict[str, Finding] = field(default_factory=dict)


def replay(certificate: Certificate, budget: Budget, watch: Watcher | None = None) -> Replay:
    """The verdict comes from what is checked here, never from the one that is stored."""
    if not certificate.intact:
        return Replay("failed", "the certificate was changed after it was written: its checksum does not match")
    levels = certificate.levels
    if levels is None:
        return Replay("unknown", "the check stopped before it chose its levels, so there is nothing to replay")
    try:
        conditions = sorted(specify(Setting(_load(certificate).loop, levels)), key=lambda one: one.effort)
    except FailedError as error:
        return Replay("failed", str(error))
    if not levels.c1 < levels.c2:
        return Replay("failed", "c1 is not below c2")
    stored, findings, claims = certificate.conditions, {}, {one.name: one.claims[0] for one in conditions}
    if differing := stored.keys() ^ claims.keys():
        return Replay("failed", f"its conditions are not those that its problem calls for: {', '.join(differing)}")
    refuted = [name for name in claims if stored[name].status == "refuted"]
    for name in refuted or claims:
        watched = replace(budget, progress=partial(watch, name)) if watch else budget
        findings[name] = _finding(claims[name], stored[name], watched)
        if findings[name].status == "failed":
            break
    statuses = {finding.status for finding in findings.values()}
    worst_first: tuple[Status, ...] = ("failed", "refuted", "unknown", "verified")
    return Replay(next(status for status in worst_first if status in statuses), conditions=findings)


def _load(certificate: Certificate) -> Problem:
    value, controller = certificate.value, certificate.controller
    listed = dict(_files(value, controller))
    for path, digest in listed.items():
        if file_hash(path) != digest:
            raise FailedError(f"{os.path.normpath(path)} is not the file that was checked: its SHA-256 differs")
    source, output = (controller.files[0][0], controller.output) if controller else (None, None)
    problem = load_problem(value.files[0][0], certificate.system, source, value.output, output)
    read = {path.resolve() for path in problem.files}
    if unlisted := read - {path.resolve() for path in listed}:
        raise FailedError(f"the models also read {min(unlisted)}, which the certificate does not list")
    return problem


def _files(*models: StoredModel | None) -> Iterator[tuple[Path, str]]:
    return (file for model in models if model is not None for file in model.files)


def _finding(claim: Claim, stored: StoredCondition, budget: Budget) -> Finding:
    try:
        if stored.status == "refuted":
            if stored.witness is None:
                raise FailedError("it is marked as refuted, with no witness")
            check_witness(claim, stored.witness)
            return Finding("refuted", f"it fails at the witness {stored.witness.tolist()}")
        if stored.status == "unknown":
            return Finding("unknown", "the check did not decide it")
        if stored.subdivision is None:
            return Finding("unknown", f"{stored.solver} proved it, but left no subdivision to replay")
        bounded = check_subdivision(claim, stored.subdivision, budget)
    except FailedError as error:
        return Finding("failed", str(error))
    except TimeoutError:
        return Finding("unknown", "interrupted" if budget.cancel.is_set() else "time ran out")
    count = sum(tree.count(LEAF) for tree in stored.subdivision.trees)
    return Finding("verified", f"{count:,} stored box{'es' * (count != 1)}, {bounded:,} bounded")
