"""Memory, waiting commands and constants are easy to overlook in what is built on a check: margins and replay."""

import json

import numpy as np
import onnx
from onnx import helper, numpy_helper

import certify
from certify.certificates.contents import checksum
from certify.certificates.reading import read_certificate
from certify.certificates.replaying import replay
from solvers.claim import Budget

ONE_STATE = {"states": ["x"], "inputs": ["u"], "domain": {"x": [-1, 1]}}
QUICKLY = {"jobs": 1, "timeout": 120}


def margins(tables, vary, **options):
    return certify.margins(None, certify.load_system(ONE_STATE | tables), vary=vary, **QUICKLY | options)


def test_a_command_from_one_end_of_a_range_may_wait_until_the_other():
    """A large p makes a large command. That is harmless unless p has fallen by the time that it acts."""
    tables = {
        "next": {"x": "0.5*x + 9*relu(0.9 - p)*relu(abs(u) - 1.2)"},
        "parameters": {"p": 1},
        "uncertain": {"p": [0.99, 1.01]},
        "policy": {"law": ["p*x"], "knows": ["p"]},
        "deploy": {"delay_samples": 1},
    }
    found = margins(tables, "p", lyapunov="x^2", c1=0.01, c2=0.9, eps=0.4).parameters["p"]
    assert found.low < 0 and 1.01 <= found.high < 1.3


def test_a_margin_keeps_the_starts_in_the_region():
    """The first memory is a noisy reading, so V at a start is up to 0.4² + (0.4 + noise)²."""
    tables = {
        "next": {"x": "x + 0.1*u"},
        "policy": {"law": ["-2*x"]},
        "memory": {"z": {"next": "0*z", "start": "x", "range": [-2, 2]}},
        "start": {"x": [-0.4, 0.4]},
    }
    found = margins(tables, "noise", lyapunov="x^2 + z^2", c1=0.1, c2=0.33, eps=0.4).margins["noise"]
    assert 0.01 < found.high < 0.17**0.5 - 0.4


def test_a_margin_keeps_a_step_from_one_end_of_its_range_to_the_other():
    """A loop that has settled within 0.1 of r can take a step of at most 0.5."""
    tables = {
        "next": {"x": "x + 0.5*(r - x) + 0*u"},
        "policy": {"law": ["0"]},
        "parameters": {"r": 0},
        "constant": {"r": [-0.1, 0.1]},
        "equilibrium": {"x": "r"},
    }
    found = margins(tables, "r", lyapunov="(x - r)^2", c1=0.01, c2=0.36, eps=0.2, step="r=2").parameters["r"]
    assert 0.4 < found.high - found.low <= 0.5


def test_a_recurrent_controller_replays_with_a_funnel_of_its_own_size_only(tmp_path):
    def port(name):
        return helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, 1])

    products = (("x", "gain", "now"), ("h", "tenth", "earlier"), ("x", "tenth", "next_h"))
    nodes = [helper.make_node("MatMul", [left, right], [out]) for left, right, out in products]
    nodes.append(helper.make_node("Add", ["now", "earlier"], ["u"]))
    weights = [numpy_helper.from_array(np.float32([[one]]), name) for name, one in (("gain", -4), ("tenth", 0.1))]
    graph = helper.make_graph(nodes, "recurrent", [port("x"), port("h")], [port("u"), port("next_h")], weights)
    model, path = tmp_path / "controller.onnx", tmp_path / "proof.json"
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), model)
    system = certify.load_system(ONE_STATE | {"dynamics": {"x": "u"}, "deploy": {"clock": 0.1}})
    options = {"lyapunov": "x^2", "c2": 0.5, "eps": 0.3, "require_asymptotic": True}
    assert certify.check(None, system, controller=model, certificate=path, **options | QUICKLY)
    assert replay(read_certificate(path), Budget()).verdict == "verified"

    document = json.loads(path.read_text())
    document["funnel"]["ellipsoids"] = [{"centre": [0], "metric": [[1]]}]
    path.write_text(json.dumps(document | {"checksum": checksum(document)}))
    assert "another number of states" in replay(read_certificate(path), Budget()).reason
