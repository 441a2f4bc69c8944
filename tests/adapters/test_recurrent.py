"""Recurrent controllers. Each load is compared with onnxruntime; these also hold the order of inputs and outputs."""

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import TensorProto, helper, numpy_helper

from adapters.loading import load
from solvers.errors import InputError
from solvers.evaluate import evaluate


def recurrent(kind, steps=1, **attributes):
    random, gates = np.random.default_rng(0), {"RNN": 1, "GRU": 3, "LSTM": 4}[kind]
    shapes = {"W": (1, 3 * gates, 2), "R": (1, 3 * gates, 3), "B": (1, 6 * gates), "head": (3, 1)}
    states = ["h", "c"] if kind == "LSTM" else ["h"]
    nexts = [f"next_{name}" for name in states]
    nodes = [
        helper.make_node(kind, ["x", "W", "R", "B", "", *states], ["y", *nexts], hidden_size=3, **attributes),
        helper.make_node("MatMul", ["y", "head"], ["u"]),
    ]

    def ports(names, shape):
        return [helper.make_tensor_value_info(name, TensorProto.FLOAT, shape) for name in names]

    graph = helper.make_graph(
        nodes,
        "policy",
        ports(["x"], [steps, "batch", 2]) + ports(states, [1, "batch", 3]),
        ports(["u"], None) + ports(nexts, [1, "batch", 3]),
        [numpy_helper.from_array(random.normal(size=size).astype("f"), name) for name, size in shapes.items()],
    )
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("RNN", {}),
        ("RNN", {"activations": ["Relu"]}),
        ("GRU", {}),
        ("GRU", {"linear_before_reset": 1, "steps": 3}),
        ("LSTM", {}),
    ],
)
def test_the_memory_comes_last_in_and_out(kind, options):
    model, observed = recurrent(kind, **options), 2 * options.get("steps", 1)
    read = load(model, observed=observed)
    assert (read.memory, read.output, read.warnings) == (6 if kind == "LSTM" else 3, "u", ())
    point = np.random.default_rng(1).normal(size=observed + read.memory).astype("f")
    pieces = [point[:observed].reshape(-1, 1, 2), *point[observed:].reshape(-1, 1, 1, 3)]
    feed = {port.name: piece for port, piece in zip(model.graph.input, pieces, strict=True)}
    theirs = onnxruntime.InferenceSession(model.SerializeToString()).run(None, feed)
    assert evaluate(read.graph, point)[0] == pytest.approx(np.concatenate([one.ravel() for one in theirs]), abs=1e-5)


def test_inputs_that_the_system_supplies_are_no_memory():
    model = onnx.parser.parse_model(
        """<ir_version: 8, opset_import: ["": 17]>
        g (float[1,1] a, float[1,1] b) => (float[1,1] u, float[1,1] value) { u = Add(a, b) value = Mul(a, b) }"""
    )
    assert load(model, "u", observed=2).memory == 0
    assert load(model, "u", observed=1).memory == 1


@pytest.mark.parametrize("options", [{"direction": "reverse"}, {"clip": 0.5}, {"activations": ["Softsign"]}])
def test_what_is_not_read_is_refused(options):
    with pytest.raises(InputError, match="RNN"):
        load(recurrent("RNN", **options), observed=2)
