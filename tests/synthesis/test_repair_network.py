"""The weights of a graph, and derivatives with respect to them."""

import numpy as np
import pytest

from certify.synthesis.network import MOST_WEIGHTS, Network
from solvers.differentiate import gradient
from solvers.evaluate import Evaluator, evaluate
from solvers.graph import Graph, affine, apply, concat, maximum, minimum, select, total, variable


def layer(random, arg, size):
    return affine(random.normal(size=(size, arg.size)), arg, random.normal(size=size))


@pytest.mark.parametrize("name", ["tanh", "sigmoid", "softplus", "sin", "erf", "atan", "elu", "relu", "square"])
def test_jacobian_matches_differences(name):
    random, x = np.random.default_rng(0), variable(3)
    hidden = apply(name, layer(random, x * random.normal(size=3), 4))
    mixed = concat([hidden * layer(random, hidden, 4), select(hidden, [0, 0, 2]), x])
    network = Network(Graph(x, layer(random, mixed, 1) + total(x * x)))
    assert network.size == 3 + 16 + 20 + 11
    points, directions, mix = random.normal(size=(5, 3)), random.normal(size=(5, 3)), random.normal(size=(5, 1))

    def target(weights):
        graph = network.graph(weights)
        values, slopes = Evaluator([graph.output, gradient(graph.output, graph.input)])(points)
        return (mix * values)[:, 0] + (slopes * directions).sum(axis=1)

    steps = 1e-6 * np.eye(network.size)
    expected = np.transpose([target(network.weights + h) - target(network.weights - h) for h in steps]) / 2e-6
    np.testing.assert_allclose(network.jacobian(network.weights, points, mix, directions), expected, 1e-5, 1e-6)


def test_a_controller_keeps_its_own_limits():
    random, x = np.random.default_rng(1), variable(2)
    raw = layer(random, apply("tanh", layer(random, x, 5)), 2)
    network = Network(Graph(x, minimum(maximum(raw, [-0.3, -0.7]), [0.3, 0.7]) * [2.0, 3.0]))
    wild = network.graph(100 * random.normal(size=network.size))
    np.testing.assert_allclose(np.abs(evaluate(wild, random.normal(size=(200, 2)))).max(axis=0), [0.6, 2.1])


def test_the_largest_layers_of_a_big_model_stay_fixed():
    random, x = np.random.default_rng(2), variable(2)
    hidden = apply("tanh", layer(random, apply("tanh", layer(random, x, 64)), 64))
    graph = Graph(x, layer(random, hidden, 1))
    network, points = Network(graph), random.normal(size=(4, 2))
    assert network.size == 65 + 64 + 192 <= MOST_WEIGHTS
    np.testing.assert_array_equal(evaluate(network.graph(network.weights), points), evaluate(graph, points))
