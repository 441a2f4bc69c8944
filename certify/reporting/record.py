"""A result as JSON."""

from dataclasses import asdict
from typing import Any

from certify import __version__
from certify.reporting.assumptions import assumed
from certify.reporting.convergence import asymptotic
from certify.reporting.review import review_record
from certify.support.textfile import json_ready
from certify.verification.outcome import Finding, Verification

JSON_VERSION = 1


def record(result: Verification) -> dict[str, Any]:
    problem, factors = result.problem, result.setting.cost_factors
    conditions, convergence = condition_records(result), asymptotic(result)
    report = {
        "verdict": result.verdict,
        "rigorous": result.rigorous,
        "levels": asdict(result.levels),
        "conditions": {name: one | {"attempts": [*map(asdict, one["attempts"])]} for name, one in conditions.items()},
        "asymptotic": convergence and asdict(convergence),
        "gap": result.gap,
        **({"cost_factors": {"gamma": factors.gamma, "beta": factors.beta}} if factors else {}),
        "assumed": assumed(problem.loop),
        "review": review_record(problem.loop.closed),
        "coverage": result.coverage,
        **({"extent": asdict(result.extent)} if result.extent else {}),
        **({"worst_coverage": worst_record(result)} if problem.system.constants else {}),
        "seconds": result.seconds,
        "system": problem.system.name,
        "states": problem.system.states,
        "value_inputs": problem.system.loop_states,
        "value": problem.value.name,
        "controller": problem.controller.name if problem.controller else None,
        "warnings": result.warnings,
        **result.notes.data,
        "version": JSON_VERSION,
        "certify": __version__,
    }
    return dict(json_ready(report))


def worst_record(result: Verification) -> dict[str, Any] | None:
    if result.worst_coverage is None:
        return None
    share, values = result.worst_coverage
    return {"share": share, "constants": dict(zip(result.problem.system.constants, values.tolist(), strict=True))}


def condition_records(result: Verification) -> dict[str, dict[str, Any]]:
    return {name: _condition_record(one) for name, one in result.findings.items() if name != "asymptotic"}


def _condition_record(finding: Finding) -> dict[str, Any]:
    return {
        "status": finding.status,
        "solver": finding.ruling.solver,
        "witness": None if finding.witness is None else tuple(finding.witness.tolist()),
        "scenario": finding.scenario,
        "seconds": finding.seconds,
        "rigorous": finding.ruling.rigorous,
        "reason": finding.ruling.answer.reason,
        "share": finding.share,
        "disagreement": finding.ruling.disagreement,
        "boxes": finding.boxes,
        "stuck": [asdict(box) for box in finding.stuck],
        "attempts": finding.ruling.attempts,
    }
