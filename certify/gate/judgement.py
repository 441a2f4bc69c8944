"""What the gate makes of a result, and of its replay. Each function gives a status and a message, or None to pass."""

from pathlib import Path

from certify.reporting.summary import explain
from certify.verification.outcome import Verification
from certify.verification.rulings import Watcher
from solvers.claim import Budget


def objection(result: Verification) -> tuple[str, str] | None:
    if result.verdict != "verified":
        boxes = result.findings.get("contains")
        short = result.conditions_hold and boxes is not None and boxes.status != "verified"
        return "not contained" if short else result.verdict, next(explain(result))
    if not result.rigorous:
        return "not rigorous", "A solver that ignores rounding made part of this proof. Use taylor, dreal or z3."
    return None


def dissent(certificate: Path, budget: Budget, watch: Watcher | None) -> tuple[str, str] | None:
    from certify.certificates.contents import Certificate  # these load Arb
    from certify.certificates.reach_replaying import replay_reach
    from certify.certificates.reading import read_certificate
    from certify.certificates.replaying import replay

    stored = read_certificate(certificate)
    outcome = replay(stored, budget, watch) if isinstance(stored, Certificate) else replay_reach(stored, budget, watch)
    if outcome.verdict == "verified":
        return None
    faults = (f"`{name}`: {one.detail}" for name, one in outcome.conditions.items() if one.status == outcome.verdict)
    opening, cause = "The engine proved it, but the second checker", outcome.reason or next(faults)
    if outcome.verdict == "unknown":
        return "not replayed", f"{opening} did not finish ({cause})."
    return "replay failed", f"{opening} does not agree ({cause}). Please report it."
