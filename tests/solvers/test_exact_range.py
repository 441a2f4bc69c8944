"""The exact bounds that prove a [safe] inequality with no room for rounding."""

import numpy as np
import pytest
from small_plants import function, plant

from solvers.evaluate import evaluate
from solvers.exact_range import upper_bound

PLANE = plant(x="-x", y="-y")
FORMS = [
    *("({} + {})", "({} - {})", "({} * {})", "min({}, {})", "max({}, {})", "clip({}, -0.3, 0.7)", "abs({})", "({})^2"),
    *("relu({})", "sin({})", "tanh({})", "sigmoid({})", "({} / 3)", "({} / -0.7)", "exp({})", "-{}", "sign({})"),
]


def drawn(random, depth):
    if depth == 0:
        return random.choice(["x", "y", "x", "y", "0.1", "(-2)"])
    return random.choice(FORMS).format(drawn(random, depth - 1), drawn(random, random.integers(depth)))


def test_no_sample_exceeds_the_bound():
    random, finite = np.random.default_rng(0), 0
    points = np.clip(random.uniform(-1.3, 1.3, (400, 2)), -1, 1)
    for _ in range(400):
        graph = function(text := drawn(random, 3), PLANE)
        bound = float(upper_bound(graph.output, PLANE.domain))
        assert evaluate(graph, points).max() <= bound + 1e-12, text
        finite += bound < np.inf
    assert finite > 250


@pytest.mark.parametrize("text", ["clip(exp(9*x), -0.1, 0.1) - 0.1", "abs(sat(x/y, 0.3)) - 0.3", "0.1*tanh(x) - 0.1"])
def test_a_limit_is_met_exactly(text):
    assert upper_bound(function(text, PLANE).output, PLANE.domain) == 0
