"""Counterexamples to a sampled loop. A point that breaks a claim about enclosed states counts only with a disproof."""

import time
from dataclasses import replace

import numpy as np

from certify.loop.hold import Hold
from certify.specification.base import Condition
from certify.specification.conditions import disproof
from certify.specification.tube import Tube
from certify.verification.holds import hold_around
from certify.verification.outcome import Disproof, Ruling
from certify.verification.tubes import scenario_tube
from solvers.claim import Answer, Box, Budget, Claim
from solvers.graph import Array
from solvers.search import counterexamples, landscape
from solvers.taylor import Taylor

_ATTEMPTS, _SHORTENINGS = 5, 10
_SECONDS = 3.0  # for each claim of a disproof


def search_scenarios(condition: Condition, index: int, budget: Budget, starts: Array | None = None) -> Ruling | None:
    """A refutation; or `unknown` where the claim seems false and that is not confirmed; or None if it seems true.

    On a clock it only searches, and `confirm_on_clock` comes later, since a lower level may make that needless.
    """
    start, claim, shorter = time.monotonic(), condition.claims[index], condition
    if budget.spent or not len(points := counterexamples(claim, 32, effort=2, starts=starts, budget=budget)):
        return None
    reason = "it seems to fail, but the flow over so long a hold could not be enclosed tightly enough to confirm that"
    ruling = Ruling(Answer("unknown", reason=reason, stuck=(Box(points[0], points[0]),)), "search")
    if condition.setting.clocked:
        return replace(ruling, seconds=time.monotonic() - start)
    attempts = _ATTEMPTS
    for _ in range(_SHORTENINGS):
        for point in _deepened(claim, points)[:2]:
            if attempts and point[-1] > 0 and (tube := scenario_tube(condition.loop, point)) is not None:
                attempts -= 1
                if (shown := _disprove(disproof(condition, index, point, tube), tube, budget)) is not None:
                    return Ruling(Answer("refuted", point), "taylor", seconds=time.monotonic() - start, disproof=shown)
        # A shorter hold is easier to follow, and what fails within it fails within the longer one too.
        shorter = _shortened(shorter)
        claim = shorter.claims[index]
        if not attempts or budget.spent or not len(points := counterexamples(claim, 32, effort=2, budget=budget)):
            break
    return replace(ruling, seconds=time.monotonic() - start)


def confirm_on_clock(condition: Condition, index: int, suspicion: Ruling, budget: Budget) -> Ruling:
    """A refutation in place of what `search_scenarios` suspected, if one trajectory can be enclosed to show it."""
    start, curve = time.monotonic(), replace(condition.setting.hold, weights=None)
    condition = type(condition)(replace(condition.setting, tube=curve))
    claim, suspects = condition.claims[index], np.array([box.low for box in suspicion.answer.stuck])
    points, layout = counterexamples(claim, 32, starts=suspects, budget=budget), condition.layout(claim)
    for point in _deepened(claim, points, timed=False)[:2] if layout and len(points) else ():
        assert layout is not None
        variables = layout.variables
        if names := variables.blocks["parameters"].names if "parameters" in variables.blocks else ():
            copies = variables.part("parameters", point)
            copies[:] = copies[[names.index(name) for name in names]]
        hold = None if budget.spent else hold_around(condition.loop, curve, variables, point)
        if hold is not None and (shown := _disprove(disproof(condition, index, point, hold), hold, budget)):
            seconds = suspicion.seconds + time.monotonic() - start
            return Ruling(Answer("refuted", point), "taylor", seconds=seconds, disproof=shown)
    return suspicion


def _shortened(condition: Condition) -> Condition:
    system, deploy = condition.system, condition.system.deploy
    system = replace(system, deploy=replace(deploy, period=0.6 * (deploy.period or 0), delay=0.6 * deploy.delay))
    return type(condition)(replace(condition.setting, loop=condition.loop.under(system)))


def _disprove(claims: list[Claim], tube: Tube | Hold, budget: Budget) -> Disproof | None:
    covers = []
    for claim in reversed(claims):  # the last ones are the quickest, and the likeliest to fail
        answer = Taylor(keep_cover=True).decide(claim, replace(budget.at_most(_SECONDS), jobs=1))
        if answer.status != "verified" or answer.cover is None:
            return None
        covers.append(answer.cover)
    return Disproof(tube, tuple(reversed(covers)))


def _deepened(claim: Claim, points: Array, timed: bool = True) -> Array:
    """A search ends on the edge of the failing set, where no enclosure shows the failure. This moves inside it.

    If the claim is `timed`, its last variable is an age, which is moved as freely near rest as far from it.
    """
    land, random = landscape(claim), np.random.default_rng(0)

    def depth(tried: Array) -> Array:
        slack, slopes = land.slopes(tried)
        with np.errstate(all="ignore"):
            return np.asarray(np.nan_to_num(-slack / np.linalg.norm(slopes * land.scale, axis=2), nan=-1).min(axis=1))

    depths, scaled = depth(points), slice(-1 if timed else None)
    reach = (
        np.abs((points - (0.0 if claim.focus is None else claim.focus)) / land.scale)[:, scaled].max(
            axis=1, keepdims=True
        )
        + 1e-6
    )
    for _ in range(60):
        steps = random.standard_normal(points.shape) * land.scale * 10 ** random.uniform(-2.5, -0.5, reach.shape)
        steps[:, scaled] *= reach
        tried = land.inside(points + steps)[0]
        deeper = (found := depth(tried)) > depths
        points, depths = np.where(deeper[:, None], tried, points), np.maximum(found, depths)
    return points[np.argsort(-depths)]
