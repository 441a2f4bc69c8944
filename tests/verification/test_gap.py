"""`--gap`, against plants whose optimal cost is known."""

import json
import math

import numpy as np
import pytest
from small_plants import function, plant

import certify
from certify.certificates.contents import checksum
from solvers.evaluate import evaluate
from solvers.exact_squares import is_nonnegative

# For x' = u at the cost x² + u², the optimal V is x², and u = -k x costs (k + 1/k) / 2 times as much.
LINE = {
    "states": ["x"],
    "inputs": ["u"],
    "dynamics": {"x": "u"},
    "domain": {"x": [-1, 1]},
    "cost": {"q": "x^2", "r": 1},
}
LEVELS = {"lyapunov": "x^2", "c1": 0.0081, "c2": 0.81, "eps": 0.1, "jobs": 1}


def checked(gap, tables=None, **options):
    return certify.check(None, LINE | (tables or {}), gap=gap, **LEVELS | options)


@pytest.mark.parametrize("value", ["x^2", "0.9*x^2"])
def test_the_smallest_gap_is_true_and_tight(value):
    options, least = {"law": "-2*x", "lyapunov": value}, 0.25
    result = checked("min", **options)
    assert result and least < result.gap < 1.05 * least and result.to_json()["gap"] == result.gap
    assert checked(1.01 * least, **options).gap <= 1.01 * least
    twin = checked(0.999 * least, **options)
    assert (twin.verdict, twin.gap) == ("refuted", None) and "The region is proved" in " ".join(str(twin).split())


def test_the_optimal_controller_has_next_to_no_gap():
    assert checked("min").gap < 1e-6


def test_only_inputs_within_the_limits_compete():
    """Beyond x = 0.3, the best input is the limit. V = x² then falls by 0.6 x at the cost x² + 0.09."""
    tables = {"limits": {"u": [-0.3, 0.3]}}
    assert 0.9 / 0.54 - 1 < checked("min", tables).gap < 0.7
    bound = checked("min", tables, c1=0.36, eps=0.7).to_json()["cost_factors"]
    assert 0.36 / 0.45 < bound["beta"] < 0.83


def test_the_gap_covers_the_deployed_loop():
    tables = {"dynamics": {"x": "b*u"}, "parameters": {"b": 1}}
    varying = checked("min", tables | {"uncertain": {"b": [0.8, 1.25]}}, law="-x")
    noisy = checked("min", tables | {"deploy": {"noise": 0.045}}, law="-x")
    assert 0.5625 < varying.gap < 0.6 and 0.25 < noisy.gap < 0.27


def test_coupled_inputs():
    r, names = np.array([[2.0, 1.0], [1.0, 2.0]]), ["x", "y"]
    system = {"states": names, "inputs": ["u", "w"], "dynamics": {"x": "u", "y": "w"}, "cost": {"q": r, "r": r}}
    system["domain"] = dict.fromkeys(names, (-1, 1))
    result = certify.check(None, system, lyapunov="2*(x^2 + x*y + y^2)", law="-2*x; -2*y", gap="min")
    assert 0.25 < result.gap < 0.27


@pytest.mark.parametrize("q", ["x^2 - 1e-9", "x^2 - 100*relu(x - 0.95)"])
def test_a_cost_that_is_negative_outside_the_band_never_verifies(q):
    result = checked("50%", {"cost": {"q": q, "r": 1}})
    assert result.verdict == "refuted" and "q is negative" in " ".join(str(result).split())


def test_a_free_way_down_leaves_no_gap():
    result = checked("min", {"dynamics": {"x": "u - x"}, "cost": {"q": "relu(x)^2", "r": 1}})
    assert result.verdict == "unknown" and "almost no cost" in " ".join(str(result).split())


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        ({"cost": None}, {}, r"has no \[cost\]"),
        ({"dynamics": {"x": "u + u^3"}}, {}, "not of the form"),
        ({}, {"period": 0.01}, "sampled"),
        ({"dynamics": None, "next": {"x": "x + u"}}, {}, "discrete time"),
        ({}, {"gap": "-1%"}, "above zero"),
        ({}, {"gap": "small"}, "such as 1%"),
    ],
)
def test_where_it_cannot_be_stated(tables, options, message):
    with pytest.raises(certify.InputError, match=message):
        checked(**{"gap": "1%", "law": "-x"} | options, tables=tables)


def test_it_replays_and_an_edit_does_not(tmp_path, run_certify):
    path = tmp_path / "proof.json"
    assert checked("26%", law="-2*x", certificate=path)
    code, out, _ = run_certify("replay", path)
    assert code == 0 and "gap = 0.2599" in out
    document = json.loads(path.read_text())
    system = document["system"]
    for edit in (
        {"cost_factors": [1.249, 2.0]},
        {"cost_factors": [2.0, 0.999]},
        {"system": system.replace('"x^2"', '"x^2 - 1e-9"')},
        {"system": system.replace('x = "u"', 'x = "u + 1e-9*u^3"')},
    ):
        path.write_text(json.dumps((edited := document | edit) | {"checksum": checksum(edited)}))
        assert run_certify("replay", path)[0] == 1, edit
    assert not checked("24%", law="-2*x", certificate=path) and "REFUTED" in run_certify("replay", path)[1]


def test_the_gate_takes_it(tmp_path, run_certify):
    (tmp_path / "line.toml").write_text(certify.load_system(LINE).text)
    for gap, expected in (("26%", 0), ("24%", 1)):
        entry = f'[[check]]\nsystem = "line.toml"\nlyapunov = "x^2"\nlaw = "-2*x"\ngap = "{gap}"'
        (tmp_path / "certify.toml").write_text(entry)
        assert run_certify("gate", tmp_path / "certify.toml", "--replay")[0] == expected


def test_train_reports_it_and_retrain_reaches_a_smaller_one(tmp_path, run_certify):
    rough, fine = tmp_path / "rough.onnx", tmp_path / "fine.onnx"
    words = ["--system", "synthetic-1", "--json", "-"]
    code, out, _ = run_certify("train", "elm", "--width", 8, "--spread", 1, "--out", rough, *words)
    before = json.loads(out)["gap"]
    assert code == 0 and 1e-4 < before < math.inf
    code, out, _ = run_certify("retrain", rough, "--gap", before / 2, "--out", fine, *words)
    report = json.loads(out)
    assert code == 0 and report["check"]["gap"] <= before / 2 and len(report["rounds"]) > 1


PLANE = plant(x="-x", y="-y")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        *((text, True) for text in ("x*x + x*y + y^2", "(x - 0.1)^2/3 + x^4", "x^2 - 2*x*y + y^2", "x^2*(2 + y)")),
        *((text, True) for text in ("1 - cos(x) + x^2 - x*y + y*y", "(x^2)^2 - x^2*y + y^2", "x*x - x + 1/4")),
        *((text, False) for text in ("x^2 - 2.000000000000001*x*y + y^2", "x*x - x + 0.2499999999999999", "x*y")),
        *((text, False) for text in ("x^2 + 1e-300*y", "cos(x) - 1 + x*x/4", "x^3", "x^2*y", "x*x - sign(x)*sign(y)")),
    ],
)
def test_a_sum_of_squares_is_known_exactly(text, expected):
    assert is_nonnegative(function(text, PLANE).output, PLANE.domain) == expected


def test_nothing_negative_passes_for_a_sum_of_squares():
    random, passed = np.random.default_rng(0), 0
    parts, points = ["x", "y", "1", "sin(x)", "(x*y)", "(x - y)", "x^2", "(1/3)"], random.uniform(-1, 1, (2000, 2))
    for _ in range(300):
        a, b, c = random.choice(parts, 3)
        text = f"{a}*{a} + {random.integers(-3, 4)}*{a}*{b} + ({b})^2 + {random.integers(-1, 2)}*({c})^2/4"
        if is_nonnegative((graph := function(text, PLANE)).output, PLANE.domain):
            passed += 1
            assert evaluate(graph, points).min() > -1e-14, text
    assert passed > 80
