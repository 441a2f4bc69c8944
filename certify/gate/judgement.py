"""What the gate asks of a result, beyond its verdict."""

from collections.abc import Sequence

from certify.gate.containment import shortfall
from certify.reporting.summary import explain
from certify.verification.outcome import Verification
from solvers.claim import Box, Budget


def objection(result: Verification, boxes: Sequence[Box], budget: Budget) -> tuple[str, str] | None:
    """A status and a message, or None if the result passes."""
    if result.verdict != "verified":
        return result.verdict, next(explain(result))
    if not result.rigorous:
        return "not rigorous", "A solver that ignores rounding made part of this proof. Use taylor, dreal or z3."
    for box in boxes:
        if message := shortfall(result, box, budget):
            return "not contained", message
    return None
