"""Proposes what a proof of convergence on a clock needs: a hold that is tight near rest, and the plant's slopes."""

from dataclasses import replace

import numpy as np

from certify.loop.hold import Hold
from certify.loop.hold_fitting import HoldFitter
from certify.specification.base import Setting
from certify.specification.funnel import Ellipsoid
from certify.specification.loop import LyapunovLoop
from certify.verification.convergence.proposal import HopelessError
from certify.verification.holds import HoldSurvey
from solvers.claim import Box
from solvers.evaluate import Evaluator
from solvers.flow.slopes import Slopes
from solvers.graph import Graph, concat, variable
from solvers.linearise import jacobian_at, secants

_NEAR, _TOLERANCE = 1e-4, 3e-4  # as in `HoldFitter`
_SAMPLES = 256


def hold_near_rest(setting: Setting) -> Hold:
    """For the inner set {V ≤ c1}."""
    closed, inner = (
        setting.loop.closed,
        replace(setting, levels=replace(setting.levels, c2=setting.levels.c1), tube=None),
    )
    hold = HoldFitter(closed.plant, closed.timing.period, HoldSurvey(inner).cover(0.5), _NEAR).fit(_TOLERANCE)
    if hold is None:
        raise HopelessError("the flow over one hold was not enclosed near rest")
    return hold


def slopes_on(loop: LyapunovLoop, ellipsoid: Ellipsoid, hold: Hold) -> Slopes | None:
    """None if they vary too much on so large an ellipsoid."""
    from solvers.flow.exponential import linear_response, pieces_within  # they load Arb

    closed, n, random = loop.closed, len(loop.system.states), np.random.default_rng(0)
    directions = random.standard_normal((_SAMPLES, loop.x.size))
    points = ellipsoid.centre + directions / np.linalg.norm(directions, axis=1, keepdims=True) @ ellipsoid.axes.T
    assert loop.control is not None
    (starts,) = Evaluator([concat([loop.x[:n], loop.control])])(np.vstack([ellipsoid.centre, points]))
    both = variable(starts.shape[1])
    field, scale = Evaluator([closed.plant.field(both[:n], both[n:])]), (closed.cover.high - closed.cover.low) / 2
    matrix = jacobian_at(Graph(both, closed.plant.field(both[:n], both[n:])), starts[0])
    if not np.isfinite(matrix).all():
        return None
    depths = pieces_within(matrix[:, :n], hold.clock, scale[:n], 0.01)
    moves = np.abs(field(starts)[0]) @ linear_response(matrix[:, :n], hold.clock, 0, depths).gain.T
    half = 2 * (np.abs(starts - starts[0]) + np.pad(moves, ((0, 0), (0, len(scale) - n)))).max(axis=0) + 1e-12 * scale
    corners = starts[0] + half * random.choice([-1.0, 1.0], (_SAMPLES, len(half)))
    seen = np.abs(secants(lambda at: field(at)[0], corners, np.tile(0.05 * half, (_SAMPLES, 1))) - matrix).max(axis=0)
    least = 1e-7 * (np.abs(matrix) @ scale + 1e-3 * scale[:n] / hold.clock)[:, None] / scale
    try:
        spread = 1.5 * np.sqrt((seen > least).sum() + 1) * seen + matrix.size * least
        return Slopes(hold.clock, depths, Box(starts[0] - half, starts[0] + half), matrix, spread)
    except ValueError as error:
        if "swing" in str(error) and (seen <= least).all():
            raise HopelessError(str(error)) from None
        return None
