"""Compiled graphs, the optimiser, and a user's graph as a network."""

import numpy as np
import pytest

from certify.synthesis.networks import own_network
from certify.synthesis.optimiser import Soap
from solvers.differentiate import gradient
from solvers.evaluate import evaluate
from solvers.functions import FUNCTIONS
from solvers.graph import Graph, affine, apply, concat, constant, maximum, minimum, select, total, variable
from solvers.tape import FloatTape


def builder(name):
    """It uses weights twice, negated, within a gradient, and in a part that does not depend on the point."""

    def build(w):
        x = variable(3)

        def hidden(at):
            inner = affine(w[:15].reshape(5, 3), at, w[15:20])
            return apply(name, inner * inner + 0.5 if name in ("log", "sqrt", "reciprocal") else inner)

        mixed = concat([hidden(x) - hidden(constant([0.1, 0.2, 0.3])), select(x, [0, 0, 2]) * w[20:23] - w[23]])
        value = total(apply("square", affine(w[24:40].reshape(2, 8), mixed)))
        return Graph(x, concat([total(gradient(value, x) * x) + value, value]))

    return build


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_values_and_gradients_match_the_plain_evaluator(name):
    random, build = np.random.default_rng(0), builder(name)
    weights, points = 0.5 * random.normal(size=40), random.normal(size=(64, 3))

    def objective(weights, points):
        return evaluate(build(weights), points)[:, 0]

    tape = FloatTape(build, 40, "weights")
    tape.gradient(weights + 1, points.T)  # nothing may be left over from an earlier call
    values, found = tape.gradient(weights, points.T)
    np.testing.assert_allclose(values.T, evaluate(build(weights), points), 1e-6, 1e-7)
    for direction in random.normal(size=(3, 40)):
        change = objective(weights + 1e-7 * direction, points) - objective(weights - 1e-7 * direction, points)
        assert found @ direction == pytest.approx(change.sum() / 2e-7, rel=1e-4)
    slopes = FloatTape(build, 40, "points")(weights, points[:50].T)[2:]
    changes = [objective(weights, points[:50] + h) - objective(weights, points[:50] - h) for h in 1e-7 * np.eye(3)]
    np.testing.assert_allclose(slopes, np.array(changes) / 2e-7, 1e-4, 1e-4)


def test_soap_beats_adam_on_a_badly_conditioned_regression(monkeypatch):
    def final_error():
        random = np.random.default_rng(0)
        mixing = np.linalg.qr(random.normal(size=(6, 6)))[0] * np.logspace(0, -2, 6)
        weights, optimiser = random.normal(size=(4, 6)), Soap([(4, 6)])
        for step in range(1000):
            inputs = mixing @ random.normal(size=(6, 16))
            slope = (weights @ inputs + 1e-3 * random.normal(size=(4, 16))) @ inputs.T
            weights -= 0.03 * (1 - step / 1000) * optimiser.direction(slope.ravel()).reshape(4, 6)
        return np.abs(weights).max()

    soap = final_error()
    monkeypatch.setattr("certify.synthesis.optimiser._WIDEST", 0)  # every side keeps its axes, which is Adam
    assert soap < 0.1 * final_error()


def test_a_controller_keeps_its_own_limits():
    random, x = np.random.default_rng(1), variable(2)
    raw = affine(random.normal(size=(2, 5)), apply("tanh", affine(random.normal(size=(5, 2)), x)))
    graph, points = Graph(x, minimum(maximum(raw, [-0.3, -0.7]), [0.3, 0.7]) * [2.0, 3.0]), random.normal(size=(200, 2))
    network = own_network(graph, points, random)
    same = network.build([layer.start for layer in network.layers])
    np.testing.assert_array_equal(evaluate(same, points), evaluate(graph, points))
    wild = network.build([100 * random.normal(size=layer.start.shape) for layer in network.layers])
    np.testing.assert_allclose(np.abs(evaluate(wild, points)).max(axis=0), [0.6, 2.1])
