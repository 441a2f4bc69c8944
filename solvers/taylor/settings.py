"""What can be tuned about a proof. None of it bears on soundness."""

from dataclasses import dataclass, replace
from math import comb

from solvers.branch.frame import Frame
from solvers.claim import Claim
from solvers.taylor.ridge import HIGHEST_ORDER


@dataclass(frozen=True)
class Settings:
    order: int  # of the Taylor models
    ridge_order: int  # of shallow layers before they are cut to that order; zero treats them like any other layer
    frame: Frame | None = None  # turned coordinates
    tighten: bool = False  # each network's outputs, by backward passes of their own
    bend: bool = False  # kinks are followed by parabolas, and not by lines
    trim: bool = False  # open boxes lose the slices on which the claim holds, so the leaves no longer make a cover
    coarse: bool = False  # dense layers multiply the varying terms in float32


def default_settings(variables: int) -> Settings:
    order = 3 if variables <= 3 else 2 if variables <= 24 else 1
    affordable = [p for p in range(order + 1, 9) if comb(variables + p, p) <= 1300]
    return Settings(order, max(affordable, default=0))


def first_settings(claim: Claim) -> Settings:
    """What a proof starts with, before any tuning."""
    return default_settings(claim.input.size)


def neighbours(settings: Settings, variables: int, shallow: bool) -> tuple[list[Settings], list[Settings]]:
    """The cheaper and the dearer choices of orders next to this one. `shallow` says whether the ridge order matters."""
    order, ridge = settings.order, settings.ridge_order
    cheaper, dearer = [], []
    if shallow and ridge:
        cheaper.append(replace(settings, ridge_order=0))
        if ridge - 1 > order:
            cheaper.append(replace(settings, ridge_order=ridge - 1))
        if ridge < HIGHEST_ORDER and comb(variables + ridge + 1, variables) <= 7000:
            dearer.append(replace(settings, ridge_order=ridge + 1))
    if order > 2:
        cheaper.append(replace(settings, order=order - 1))
    # Kernels are unrolled, so this count of a product's terms is also their time to compile.
    if order < 4 and comb(2 * variables + order + 1, order + 1) <= 1400 and not (shallow and 0 < ridge <= order + 1):
        dearer.append(replace(settings, order=order + 1))
    return cheaper, dearer
