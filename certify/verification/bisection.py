"""The one search for how far a quantity can go: the largest level, the smallest ball, the longest period."""

from collections.abc import Callable

from solvers.claim import Budget

Trial = Callable[[float], float | None]  # None if the value passes, else a value at least as near that fails


def narrow(
    trial: Trial, good: float, bad: float, close: Callable[[float, float], bool], budget: Budget
) -> tuple[float, float]:
    """Halves the gap between a value that passes and one that fails, until they are close or time runs out."""
    while not close(good, bad) and not budget.spent:
        middle = good / 2 + bad / 2
        if middle in (good, bad):
            break
        failing = trial(middle)
        good, bad = (middle, bad) if failing is None else (good, failing)
    return good, bad
