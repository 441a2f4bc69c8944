"""What can be tuned about a proof. None of it bears on soundness."""

from dataclasses import dataclass
from math import comb

from solvers.branch.frame import Frame


@dataclass(frozen=True)
class Settings:
    order: int  # of the Taylor models
    ridge_order: int  # of shallow layers before they are cut to that order; zero treats them like any other layer
    frame: Frame | None = None  # turned coordinates


def default_settings(variables: int) -> Settings:
    order = 3 if variables <= 3 else 2 if variables <= 24 else 1
    affordable = [p for p in range(order + 1, 9) if comb(variables + p, p) <= 2000]
    return Settings(order, max(affordable, default=0))
