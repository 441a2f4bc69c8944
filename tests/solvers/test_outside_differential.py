"""On seeded random problems, no two back ends give opposite verdicts."""

import numpy as np
import pytest
from real_solvers import claim, decide

from solvers.differentiate import gradient
from solvers.evaluate import Evaluator
from solvers.graph import affine, apply, total, variable
from solvers.taylor import Taylor

pytest_plugins = ["real_solvers"]

ALGEBRAIC = ("square", "relu", "abs")
TRANSCENDENTAL = ("tanh", "sigmoid", "sin", "softplus", "atan", "elu")


def random_claims(seed, activation):
    """A bound on V' below a level of V, just above its sampled maximum and just below."""
    rng = np.random.default_rng(seed)
    n = 1 + seed % 2
    x = variable(n)
    value = affine(rng.normal(size=3), apply(activation, affine(rng.normal(size=(3, n)), x, rng.normal(size=3) / 2)))
    rate = total(gradient(value, x) * affine(rng.normal(size=(n, n)), x, rng.normal(size=n)))
    values, rates = Evaluator([value, rate])(rng.uniform(-1, 1, (4000, n)))
    level = float(np.quantile(values, 0.7)) + 0.01
    top, room = rates[values <= level].max(), 0.1 * np.ptp(rates) + 0.01
    return [claim(x, [-1] * n, [1] * n, (rate, "<", top + gap), (value, ">", level)) for gap in (room, -room)]


def test_verdicts_agree_with_taylor(peer):
    activations = ALGEBRAIC * 3 if peer.name == "z3" else ALGEBRAIC + TRANSCENDENTAL
    agreed = []
    for seed, activation in enumerate(activations * 2):
        for one in random_claims(seed, activation):
            ours, theirs = decide(Taylor(), one, 5).status, decide(peer, one, 2).status
            assert {ours, theirs} != {"verified", "refuted"}, (seed, activation)
            agreed += [ours] * (ours == theirs)
    assert min(agreed.count("verified"), agreed.count("refuted")) >= 9  # of 18 each, or agreement would be empty


@pytest.mark.parametrize("seed", range(6))
def test_dreal_and_z3_agree(dreal, z3, seed):
    for one in random_claims(100 + seed, ALGEBRAIC[seed % 3]):
        exact = decide(z3, one).status
        assert exact != "unknown"
        assert decide(dreal, one, 2).status in (exact, "unknown")
