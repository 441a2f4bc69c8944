"""System files that could be taken for a kinder plant than they describe."""

import numpy as np
import pytest
from small_plants import plant

import certify
from certify.systems import constant_value
from solvers.evaluate import evaluate
from solvers.linearise import jacobian_at

LAG = {"states": ["x"], "inputs": ["u"], "domain": {"x": [-1, 1]}, "policy": {"law": "-2*x"}}


def lag(rate="x + u", **tables):
    return certify.load_system(LAG | {"dynamics": {"x": rate}} | tables)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("floor(sqrt(4))", 2),
        ("ceil(sqrt(1/4)*4)", 2),
        ("round(5/2)", 2),
        ("floor(sqrt(5))", 2),
        ("sign(sqrt(9) - 3)", 0),
    ],
)
def test_a_rounded_constant_is_whole(text, value):
    assert constant_value(text) == value


@pytest.mark.parametrize("text", ["floor(exp(log(2)))", "sign(sin(0))", "heaviside(0)", "mod(sqrt(2)^2, 2)"])
def test_a_constant_at_a_jump_is_refused(text):
    with pytest.raises(certify.InputError, match="too close to the jump"):
        constant_value(text)


def test_a_range_of_one_point_holds_a_parameter_still():
    tables = {"rate": "(a - b - 0.1)*x", "parameters": {"a": 1, "b": "a"}}
    following, pinned = (lag(**tables, uncertain={"a": [0, 2]} | more) for more in ({}, {"b": [1, 1]}))
    assert evaluate(pinned.uncertain.dynamics, [1, 0, 2]).item() == pytest.approx(0.9)
    assert certify.check(None, following, lyapunov="x^2")
    assert certify.check(None, pinned, lyapunov="x^2").verdict == "refuted"


def test_a_law_that_names_an_uncertain_parameter_is_said_to_take_the_nominal_value():
    tables = {"parameters": {"k": 1}, "define": {"gain": "4*k"}, "uncertain": {"k": [0.5, 2]}}
    result = certify.check(None, lag("k*x + u", **tables, policy={"law": "-gain*x"}), lyapunov="x^2")
    assert "the controller takes the nominal k = 1" in str(result) and result.to_json()["assumed"]["nominal"] == {
        "k": 1
    }
    assert any("[policy] uses k" in warning for warning in result.to_json()["warnings"])
    assert not lag("k*x + u", **tables).warnings


@pytest.mark.parametrize(
    ("rule", "verdict"),
    [("abs(u) <= 1.5", "verified"), ("-1.5 <= u <= 1.5", "verified"), ("abs(u) <= 1.4999999", "refuted")],
)
def test_a_safe_bound_may_equal_the_clip(rule, verdict):
    system = lag(limits={"u": [-1.5, 1.5]}, safe={"motor": rule})
    assert certify.check(None, system, lyapunov="x^2", c2=0.9).verdict == verdict


def test_a_strict_bound_at_the_clip_and_an_undefined_one_never_verify():
    for rule in ("abs(u) < 1.5", "abs(u) + 0*log(x + 0.5) <= 1.5"):
        assert not certify.check(None, lag(limits={"u": [-1.5, 1.5]}, safe={"r": rule}), lyapunov="x^2", c2=0.9)


def test_an_equilibrium_that_breaks_safe_is_named_before_any_search(tmp_path):
    system = lag(safe={"rule": "x >= 0.1"})
    for search in (lambda: certify.check(None, system), lambda: certify.grow(system, tmp_path / "v.onnx")):
        with pytest.raises(certify.InputError, match=r"\[safe\] rule .* at the equilibrium itself"):
            search()
    result = certify.check(None, system, lyapunov="x^2")
    assert result.verdict == "refuted" and "equilibrium itself" in " ".join(str(result).split())


def test_a_delay_on_a_law_with_no_slope_at_rest_gets_a_verdict():
    system = lag("u", policy={"law": "-sign(x)*sqrt(abs(x))"})
    assert certify.check(None, system, lyapunov="x^2", period=0.01, delay=0.001, timeout=3).verdict != "refuted"


def test_an_undefined_slope_stays_in_its_own_row():
    slopes = jacobian_at(plant(x="-x + 2*y", y="-sqrt(abs(y))").dynamics, np.zeros(2))
    assert slopes[0].tolist() == [-1, 2] and not np.isfinite(slopes[1, 1])
