"""Graphs written as ONNX and read back, and the models given by coefficients."""

import numpy as np
import onnx
import pytest
from onnx_models import functions, kinds, normal

import adapters
from solvers.differentiate import gradient
from solvers.errors import InputError
from solvers.evaluate import evaluate
from solvers.functions import FUNCTIONS
from solvers.graph import Graph, affine, apply, concat, constant, variable

POINTS = np.random.default_rng(0).uniform(-1, 1, (7, 2))


def network(name):
    x = variable(2)
    shift = 9.0 if name in ("log", "sqrt", "reciprocal") else 0.0
    return Graph(x, affine(normal(1, 5), apply(name, affine(normal(5, 2), x, normal(5) + shift)), 0.25))


def in_onnxruntime(proto, points=POINTS):
    adapters.load(proto)  # first, since it starts onnxruntime with telemetry off
    import onnxruntime

    onnx.checker.check_model(proto, full_check=True)
    return onnxruntime.InferenceSession(proto.SerializeToString()).run(None, {"x": points})[0]


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("differentiated", [False, True])
def test_round_trip(name, differentiated):
    graph = network(name)
    if differentiated:
        graph = Graph(graph.input, gradient(graph.output, graph.input))
    proto = adapters.to_onnx(graph, {})
    back = adapters.load(proto).graph
    assert functions(back) == functions(graph)
    assert evaluate(back, POINTS) == pytest.approx(evaluate(graph, POINTS), rel=1e-14, abs=1e-14)
    assert in_onnxruntime(proto) == pytest.approx(evaluate(graph, POINTS), abs=1e-12)


@pytest.mark.parametrize("name", ["atan", "erf"])
def test_functions_with_no_float64_kernel_are_as_accurate(name):
    x, sizes = variable(2), np.concatenate([np.linspace(0, 8, 999), 10.0 ** np.arange(-300, 301, 5)])
    graph, points = Graph(x, apply(name, x)), np.column_stack([sizes, -sizes])
    assert in_onnxruntime(adapters.to_onnx(graph), points) == pytest.approx(evaluate(graph, points), rel=0, abs=1e-14)


@pytest.mark.parametrize(
    "build",
    [
        lambda x: x,
        lambda x: constant([1.0, 2.0]),
        lambda x: concat([x, 1.0, apply("tanh", constant(0.3))])[[3, 0, 0, 2]] * x[1],
        lambda x: x + affine(normal(2, 3), constant(normal(3)), 1.0),
    ],
)
def test_structure(build):
    x = variable(2)
    graph = Graph(x, build(x))
    proto = adapters.to_onnx(graph, {})
    assert in_onnxruntime(proto) == pytest.approx(evaluate(graph, POINTS))
    assert evaluate(adapters.load(proto).graph, POINTS) == pytest.approx(evaluate(graph, POINTS))


def test_a_saved_file_keeps_weights_and_metadata(tmp_path):
    graph = network("tanh")
    adapters.save(graph, tmp_path / "net.onnx", {"system": "θ <&>"})
    back = adapters.load(tmp_path / "net.onnx")
    assert back.metadata == {"system": "θ <&>"}
    assert kinds(back.graph) == kinds(graph)
    assert np.array_equal(evaluate(back.graph, POINTS), evaluate(graph, POINTS))


def test_elm():
    weight, bias, beta = normal(5, 2), normal(5), normal(5, 1)
    graph = adapters.load(adapters.Elm(weight, bias, beta, 0.5, "relu")).graph
    assert evaluate(graph, POINTS) == pytest.approx(np.maximum(POINTS @ weight.T + bias, 0) @ beta + 0.5)


@pytest.mark.parametrize("exponents", [[[0, 0]], [[2, 0], [0, 2]], [[0, 0], [1, 0], [1, 1], [3, 8], [0, 5]]])
def test_polynomial(exponents):
    coefficients = normal(len(exponents))
    graph = adapters.load(adapters.Polynomial(exponents, coefficients)).graph
    assert evaluate(graph, POINTS)[:, 0] == pytest.approx((POINTS[:, None] ** exponents).prod(axis=2) @ coefficients)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (adapters.Elm([[1.0]], [0.0], [np.nan]), "beta holds NaN"),
        (adapters.Elm([[1.0]], [0.0, 1.0], [1.0]), "bias must hold 1 values, not 2"),
        (adapters.Elm([[1.0]], [0.0], [1.0], activation="tahn"), "tahn"),
        (adapters.Polynomial([[0.5]], [1.0]), "whole numbers"),
        (adapters.Polynomial([2], [1.0]), "terms, states"),
        (Graph(variable(1), constant(np.inf)), "infinity"),
    ],
)
def test_bad_coefficients(source, words):
    with pytest.raises(InputError, match=words):
        adapters.load(source)
