"""Replays a certificate: loads its models, states the claims afresh, and hands each to the second checker."""

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

from certify.certificates.checker.checker import FailedError, check_proof, check_witness
from certify.certificates.checker.functions import UnknownRuleError
from certify.certificates.contents import Certificate, StoredCondition, file_hash
from certify.specification.base import Condition, Setting
from certify.specification.conditions import disproof, specify
from certify.specification.problem import Problem, load_policy, load_problem, written_value
from solvers.claim import Budget, Claim, Progress

ReplayStatus = Literal["verified", "refuted", "unknown", "failed"]
Watcher = Callable[[str, Progress], None]  # told the claim's name and how far its replay is


@dataclass(frozen=True)
class Replayed:
    status: ReplayStatus
    detail: str


@dataclass(frozen=True)
class Replay:
    verdict: ReplayStatus
    reason: str = ""  # when it failed before any condition was tried
    conditions: dict[str, Replayed] = field(default_factory=dict)
    problem: Problem | None = None  # what the claims were made of
    setting: Setting | None = None


def replay(certificate: Certificate, budget: Budget, watch: Watcher | None = None) -> Replay:
    """The claims come from the stored problem and the verdict from what is checked here, never from what is stored."""
    if not certificate.intact:
        return Replay("failed", "the certificate was changed after it was written: its checksum does not match")
    levels, stored = certificate.levels, certificate.conditions
    if levels is None:
        return Replay("unknown", "the check stopped before it chose its levels, so there is nothing to replay")
    try:
        problem = _load(certificate)
    except FailedError as error:
        return Replay("failed", str(error))
    if not levels.c1 < levels.c2:
        return Replay("failed", "c1 is not below c2")
    if certificate.funnel and len(certificate.funnel.ellipsoids[0].centre) != problem.loop.x.size:
        return Replay("failed", "its funnel is for a loop with another number of states")
    setting = Setting(
        problem.loop,
        levels,
        inward=certificate.inward,
        tube=certificate.tube,
        contains=certificate.contains,
        require_asymptotic=certificate.require_asymptotic,
        funnel=certificate.funnel,
        steps=certificate.steps,
        cost_factors=certificate.cost_factors,
    )
    conditions = [one for one in specify(setting) if one.required or one.name in stored]
    if differing := stored.keys() ^ {one.name for one in conditions}:
        return Replay("failed", f"its conditions are not those that its problem calls for: {', '.join(differing)}")
    conditions.sort(key=lambda one: (one.corollary, one.effort))
    findings = dict[str, Replayed]()
    for condition in [one for one in conditions if stored[one.name].status == "refuted"] or conditions:
        if condition.corollary and any(one.status == "unknown" for one in findings.values()):
            findings[condition.name] = Replayed("unknown", "it rests on the other conditions")
            continue
        findings[condition.name] = _finding(condition, stored[condition.name], budget, watch)
        if findings[condition.name].status == "failed":
            break
    statuses = {finding.status for finding in findings.values()}
    worst_first: tuple[ReplayStatus, ...] = ("failed", "refuted", "unknown", "verified")
    verdict = next(status for status in worst_first if status in statuses)
    return Replay(verdict, conditions=findings, problem=problem, setting=setting)


def _load(certificate: Certificate) -> Problem:
    system, value, controller = certificate.system, certificate.value, certificate.controller
    for path, digest in certificate.files.items():
        if file_hash(path) != digest:
            raise FailedError(f"{os.path.normpath(path)} is not the file that was checked: its SHA-256 differs")
    policy, policy_output = None, controller.output if controller else None
    if controller:  # first, since V also takes the hidden state of a recurrent one
        system, policy = load_policy(controller.files[0][0], system, policy_output)
    function, output = (
        (written_value(system, value), None) if isinstance(value, str) else (value.files[0][0], value.output)
    )
    problem = load_problem(function, system, policy, output, policy_output)
    if unlisted := {path.resolve() for path in problem.files} - {path.resolve() for path in certificate.files}:
        raise FailedError(f"the models also read {min(unlisted)}, which the certificate does not list")
    return problem


def _finding(condition: Condition, stored: StoredCondition, budget: Budget, watch: Watcher | None) -> Replayed:
    try:
        if stored.status == "refuted":
            return _refutation(condition, stored, budget)
        if stored.status == "unknown":
            return Replayed("unknown", "the check did not decide it")
        if len(stored.subdivisions) == len(condition.claims) and None in stored.subdivisions:
            return Replayed("unknown", f"{stored.solver} proved it, but left no subdivision to replay")
        return Replayed("verified", _proofs(condition.claims, stored, budget, watch))
    except FailedError as error:
        return Replayed("failed", str(error))
    except UnknownRuleError as error:
        return Replayed("unknown", f"the second checker has no rule for {error}")
    except TimeoutError:
        return Replayed("unknown", "interrupted" if budget.cancel.is_set() else "time ran out")


def _refutation(condition: Condition, stored: StoredCondition, budget: Budget) -> Replayed:
    point = stored.witness
    if condition.setting.clocked and stored.tube is not None:  # the claims are counted by the strides of a hold
        condition = type(condition)(replace(condition.setting, tube=stored.tube))
    if point is None or not condition.refutes or not 0 <= stored.claim < len(condition.claims):
        raise FailedError("it is marked as refuted, with no witness")
    claim = condition.claims[stored.claim]
    if len(point) != claim.input.size or not any(region.contains(point) for region in claim.regions):
        raise FailedError(f"the witness {point.tolist()} does not break it")
    if not condition.rests_on_tube(claim):
        check_witness(claim, point)
    else:
        try:
            claims = [] if stored.tube is None else disproof(condition, stored.claim, point, stored.tube)
        except ValueError:
            claims = []
        if not claims:
            raise FailedError("nothing shows that its witness is a trajectory")
        _proofs(claims, stored, budget, None)
    return Replayed("refuted", f"it fails at the witness {point.tolist()}")


def _proofs(claims: list[Claim], stored: StoredCondition, budget: Budget, watch: Watcher | None) -> str:
    """Checks one proof for each claim, and says how much work that was."""
    if len(stored.subdivisions) != len(claims):
        raise FailedError(f"it has {len(claims)} claims, and {len(stored.subdivisions)} are proved")
    work = Counter[str]()
    for claim, proof in zip(claims, stored.subdivisions, strict=True):
        if proof is None:
            raise FailedError("the boxes do not cover the domain")
        work += check_proof(claim, proof, replace(budget, progress=watch and partial(watch, claim.name)))
    boxes = f"{work['stored']:,} stored box{'es' * (work['stored'] != 1)}, {work['bounded']:,} bounded"
    matrices = f"{work['matrices']:,} matrix inequalit{'y' if work['matrices'] == 1 else 'ies'}"
    return ", ".join([boxes] * bool(work["stored"]) + [matrices] * bool(work["matrices"]))
