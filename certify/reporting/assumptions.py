"""Which loop a result speaks of, with an estimate of the period that would make it unstable."""

from typing import Any

from certify.simulation.sampling import unstable_period
from certify.specification.assumed import in_words, loop_facts
from certify.specification.loop import LyapunovLoop

_MOST_STATES = 64  # beyond this the estimate takes seconds, which no --timeout has allowed for


def assumed(loop: LyapunovLoop) -> dict[str, Any]:
    """For the JSON."""
    return loop_facts(loop.closed) | {"unstable_period": _unstable_period(loop)}


def _unstable_period(loop: LyapunovLoop) -> float | None:
    return None if loop.system.deploy.period or loop.x.size > _MOST_STATES else unstable_period(loop.closed)


def assumptions(loop: LyapunovLoop) -> str:
    """In one line."""
    return in_words(loop_facts(loop.closed), _unstable_period(loop))
