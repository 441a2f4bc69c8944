"""The second checker, on boxes of every size around a planted violation of one ulp to a millionth."""

from dataclasses import replace

import numpy as np
import pytest
from planted import planted_status, problems
from planted_kinds import KINDS, decrease

from certify.certificates.checker import hints
from certify.certificates.checker.boxes import BoxChecker
from solvers.claim import Answer
from solvers.taylor import Taylor


def claims_of(problem, folder):
    """Those of the broken condition. The engine is replaced by one that grants everything."""
    claims = {}

    def grant(_, claim, budget):
        claims[claim.name] = claim
        return Answer("verified")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Taylor, "decide", grant)
        patch.setattr("certify.verification.convergence.proof._BRIEFLY", 0.0)
        assert planted_status(problem, folder) == "verified"
    return [claim for name, claim in claims.items() if name.startswith(problem.quantity.condition)]


def closes_a_box(claim, problem, random):
    """Whether some box that holds the planted point is closed. Variables that the point lacks keep their range."""
    n = claim.input.size
    point = problem.point if len(problem.point) == n else problem.point[: len(problem.quantity.loop.states)]
    for region in claim.regions:
        inner = np.array([region.low, region.high])
        inner[:, : len(point)] = point
        if region.contains(inner[0]):
            reach = np.geomspace(1, 1e-15, 120)[:, None] * random.random((2, 120, n)) * (region.high - region.low)
            low, high = np.clip([inner[0] - reach[0], inner[1] + reach[1]], region.low, region.high)
            with np.errstate(all="ignore"):
                checker, regions = BoxChecker(claim, np.zeros(n), np.eye(n)), np.array([[region.low, region.high]])
                return checker.check(low, high, regions, hints.Degrees(checker.nodes, n))[0].any()
    return True


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_no_box_around_a_violation_is_closed(kind, tmp_path):
    for seed in range(2):
        (problem,) = problems(seed, kind)
        random = np.random.default_rng(seed)
        assert not all(closes_a_box(claim, problem, random) for claim in claims_of(problem, tmp_path)), problem.about


def test_such_boxes_are_closed_once_the_bound_is_eased_a_little(tmp_path):
    (problem,) = problems(0, decrease)
    eased = replace(problem, planted_bound=problem.planted_bound + 1e-5 * abs(problem.planted_bound))
    assert all(closes_a_box(claim, problem, np.random.default_rng(0)) for claim in claims_of(eased, tmp_path))
