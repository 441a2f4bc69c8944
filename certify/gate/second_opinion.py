"""`certify gate --replay`: the second checker goes over all that made a check pass."""

from collections.abc import Sequence
from pathlib import Path

from certify.certificates.checker.checker import FailedError, check_subdivision
from certify.certificates.reading import read_certificate
from certify.certificates.replaying import replay
from certify.certificates.writing import subdivision
from certify.gate.containment import inside_region
from certify.verification.outcome import Verification
from certify.verification.rulings import Watcher
from solvers.claim import Box, Budget
from solvers.taylor import Taylor


def dissent(
    certificate: Path, result: Verification, boxes: Sequence[Box], budget: Budget, watch: Watcher | None
) -> tuple[str, str] | None:
    """A status and a message, or None if the second checker confirms the certificate and each `contains` box."""
    outcome = replay(read_certificate(certificate), budget, watch)
    if outcome.verdict != "verified":
        faults = [
            f"`{name}`: {one.detail}" for name, one in outcome.conditions.items() if one.status == outcome.verdict
        ]
        return _unconfirmed(outcome.reason or faults[0], failed=outcome.verdict != "unknown")
    try:
        for claim in (inside_region(result, box) for box in boxes):
            if (cover := Taylor(keep_cover=True).decide(claim, budget).cover) is None:
                raise TimeoutError
            check_subdivision(claim, subdivision(cover), budget)
    except FailedError as error:
        return _unconfirmed(f"`contains`: {error}", failed=True)
    except TimeoutError:
        return _unconfirmed("`contains`: time ran out", failed=False)
    return None


def _unconfirmed(cause: str, failed: bool) -> tuple[str, str]:
    if failed:
        return (
            "replay failed",
            f"The engine proved it, but the second checker does not agree ({cause}). Please report it.",
        )
    return "not replayed", f"The engine proved it, but the second checker did not finish ({cause})."
