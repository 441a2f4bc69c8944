"""Value functions that are written with comparisons, and powers that reach zero."""

import numpy as np
import pytest
from onnx_models import functions, model, saved

import adapters
import certify
from certify.systems import load_system, parse_function
from solvers.differentiate import gradient
from solvers.errors import InputError
from solvers.evaluate import evaluate
from solvers.graph import Graph

SYSTEM = load_system(
    {"states": ["x", "y"], "dynamics": {"x": "-x + y/4", "y": "-y"}, "domain": {"x": (-1, 1), "y": (-1, 1)}}
)
POINTS = np.random.default_rng(0).uniform(-1, 1, (200, 2))
HUBER = "a = Abs(x) m = Less(a, d) h = Mul(x, half) q = Mul(h, x) s = Mul(a, d) l = Sub(s, k) t = Where(m, q, l)"
SOFTPLUS = (
    "n = Neg(x) b = Concat<axis=1>(x, n) z = Mul(b, d) s = Softplus(z) q = Div(s, d) m = Greater(z, k) "
    "t = Where(m, b, q)"
)


def value(body, **numbers):
    return model(f"{body} y = ReduceSum(t)", "(float[1, 2] x) => (float[] y)", half=0.5, one=1.0, zero=0.0, **numbers)


@pytest.mark.parametrize(
    ("body", "numbers", "exact"),
    [
        (HUBER, {"d": 0.25, "k": 0.03125}, True),
        (HUBER, {"d": 0.3, "k": 0.045}, False),
        (HUBER, {"d": [0.1, 0.7], "k": [0.005, 0.245]}, False),
        (SOFTPLUS, {"d": 89.0, "k": 20.0}, False),
        (SOFTPLUS, {"d": 30.0, "k": 16.0}, False),
        ("s = Sign(x) c = Pow(x, k) t = Mul(s, c)", {"k": 3.0}, True),
        ("s = Sign(x) u = Mul(s, k) t = Mul(u, x)", {"k": 3.0}, True),
        ("q = Mul(x, x) m = Greater(q, k) a = Abs(x) l = Sub(a, k) t = Where(m, l, q)", {"k": 0.25}, True),
        ("n = Neg(x) m = Greater(x, n) t = Where(m, x, n)", {}, True),
        (
            "m = Less(x, half) o = Not(m) f = Cast<to=1>(m) g = Cast<to=1>(o) q = Mul(x, x) l = Sub(x, k) "
            "a = Mul(f, q) b = Mul(g, l) t = Add(a, b)",
            {"k": 0.25},
            True,
        ),
    ],
)
def test_a_continuous_value_loses_its_steps_and_verifies(body, numbers, exact):
    proto = value(body, **numbers)
    read = adapters.load(proto, continuous=True)
    assert "step" not in functions(read.graph)
    assert bool(read.warnings) != exact
    stated = evaluate(adapters.load(proto).graph, POINTS)
    assert evaluate(read.graph, POINTS) == pytest.approx(stated, abs=1e-14 if exact else 1e-7)
    assert certify.check(proto, SYSTEM, jobs=1).verdict == "verified"


@pytest.mark.parametrize(
    ("body", "numbers"),
    [
        (HUBER, {"d": 0.25, "k": 0.031251}),
        (HUBER, {"d": 0.25, "k": [0.03125, 0.03]}),
        (SOFTPLUS, {"d": 89.0, "k": 8.0}),
        ("s = Sign(x) a = Sub(x, k) t = Mul(s, a)", {"k": 1e-9}),
        ("s = Sign(x) t = Mul(s, s)", {}),  # one everywhere but at zero
        ("q = Mul(x, x) m = Greater(q, k) t = Where(m, x, half)", {"k": 0.25}),  # meets at 0.5, but not at -0.5
        ("m = Greater(x, zero) w = Where(m, k, d) u = Sub(w, d) t = Add(u, x)", {"d": 1e7, "k": 1e7 + 1}),
    ],
)
def test_a_value_that_jumps_is_refused(body, numbers):
    with pytest.raises(InputError, match="may jump"):
        certify.check(value(body, **numbers), SYSTEM, jobs=1)


def test_a_softplus_past_its_threshold_is_read_as_one_softplus():
    assert functions(adapters.load(value(SOFTPLUS, d=64.0, k=20.0), continuous=True).graph) == ["softplus"]


def test_a_controller_keeps_its_small_jump():
    assert "step" in functions(adapters.load(value(HUBER, d=0.3, k=0.045)).graph)


@pytest.mark.parametrize(
    "formula", ["abs(x)^1.61 + abs(y)^1.5", "(abs(x)^1.9 + abs(y)^1.9)^(1/1.9)", "(x^2 + y^2)^0.7"]
)
def test_powers_that_reach_zero_verify_and_are_written_exactly(formula):
    graph = parse_function([formula], SYSTEM)
    assert certify.check(graph, SYSTEM, jobs=1).verdict == "verified"
    back = adapters.load(adapters.to_onnx(graph)).graph
    assert set(functions(back)) - {"relu"} == set(functions(graph))
    nudge = np.array([1e-6, 0])
    slope = (evaluate(graph, POINTS + nudge) - evaluate(graph, POINTS - nudge))[:, 0] / 2e-6
    assert evaluate(Graph(graph.input, gradient(graph.output, graph.input)), POINTS)[:, 0] == pytest.approx(slope, 1e-4)


def test_a_proof_with_powers_and_joined_branches_replays(run_certify, tmp_path):
    plant = SYSTEM.text.replace('y = "-y"', 'y = "-y - y*abs(y)^1.61 - 0.1*sign(y) + 0.1*cbrt(y)*x^2*sinc(x)"')
    (tmp_path / "s.toml").write_text(plant)
    saved(
        value(f"{HUBER.replace(' t =', ' w =')} p = Pow(a, e) t = Add(w, p)", d=0.3, k=0.045, e=1.7),
        tmp_path / "v.onnx",
    )
    check = ["check", tmp_path / "v.onnx", "--system", tmp_path / "s.toml", "--jobs", "1"]
    assert run_certify(*map(str, check), "--certificate", str(tmp_path / "c.json"))[0] == 0
    assert run_certify("replay", str(tmp_path / "c.json"))[0] == 0


def test_replay_and_export_say_that_gaps_were_closed(tmp_path, run_certify):
    path, proof = tmp_path / "v.onnx", tmp_path / "proof.json"
    path.write_bytes(value(HUBER, d=0.3, k=0.045).SerializeToString())
    assert certify.check(path, SYSTEM, certificate=proof, jobs=1).verdict == "verified"
    for words in (["replay", proof], ["export", path, "--system", "pendulum", "--out", tmp_path / "u.onnx"]):
        code, _, err = run_certify(*words)
        assert code == 0 and "those gaps closed" in err
