"""The keys beyond a plain continuous plant: [next], [uncertain], [safe], [deploy], [models], laws and matrices."""

import math

import numpy as np
import pytest

import adapters
from certify.systems import constant_value, load_system, parse_function, parse_system, with_deployment, with_uncertainty
from solvers.errors import InputError
from solvers.evaluate import evaluate
from solvers.graph import Graph, affine, variable

HEAD = """
states = ["x", "v"]
inputs = ["u"]
parameters = { m = 0.5, b = 0.5, half = "m/2" }
domain = { x = [-1, 1], v = ["-sqrt(2)", 2] }
"""
FLOW = '[dynamics]\nx = "v + half*x"\nv = "u/m - b*v"\n'
STEP = '[next]\nx = "x + v"\nv = "v + u"\n'


def read(tables):
    return parse_system(HEAD + tables, "s.toml")


def at(graph, *point):
    return evaluate(graph, point)[0].tolist()


def test_a_discrete_plant_rests_where_the_next_state_is_the_same():
    system = read(STEP + "[equilibrium]\nx = 0.5")
    assert (system.discrete, system.warnings, at(system.dynamics, 1, 2, 3)) == (True, (), [3, 5])
    assert "x moves by 0.5" in read(STEP + "[equilibrium]\nv = 0.5").warnings[0]


def test_an_uncertain_parameter_is_apart_from_an_equal_one_and_moves_those_made_of_it():
    system = read(FLOW + '[uncertain]\nm = ["m/2", 4]\n[policy]\nlaw = "-m*x"\n[safe]\nforce = "m*v <= u"')
    uncertain = system.uncertain
    assert (uncertain.names, uncertain.nominal.tolist(), uncertain.ranges.low.tolist()) == (("m",), [0.5], [0.25])
    assert at(uncertain.dynamics, 1, 2, 8, 4) == [4, 1]
    assert at(system.dynamics, 1, 2, 8) == at(uncertain.dynamics, 1, 2, 8, 0.5) == [2.25, 15]
    assert at(system.policy.law, 1, 2) == [-0.5]
    assert at(system.safe[0].excess, 1, 2, 3, 4) == [5]
    assert at(with_uncertainty(system, {"b": (0, 1)}).uncertain.dynamics, 1, 2, 8, 0.5, 1) == [2.25, 14]
    assert at(with_uncertainty(system, {"m": (0.5, 0.5)}).safe[0].excess, 1, 2, 3) == [-2]


def test_inequalities():
    safe = read(FLOW + '[safe]\nlane = "-1 < x ≤ 3"\npush = "u >= v"\nfar = "x > 7"').safe
    found = [(one.name, one.strict, *at(one.excess, 1, 2, 5)) for one in safe]
    assert found == [("lane", True, -2), ("lane", False, -2), ("push", False, -3), ("far", True, 6)]


def test_flags_override_the_deployment_of_the_file():
    system = read(FLOW + "[deploy]\ndelay = 0.001\nnoise = { v = 0.25 }")
    deploy = with_deployment(system, period=0.01, precision="float32").deploy
    assert (deploy.period, deploy.delay, deploy.precision, deploy.noise.tolist()) == (0.01, 0.001, "float32", [0, 0.25])
    assert with_deployment(system, delay=0).deploy.delay == 0
    for flags, message in [({}, "needs a period"), ({"period": -1}, "positive"), ({"period": math.nan}, "finite")]:
        with pytest.raises(InputError, match=message):
            with_deployment(system, **flags)
    with pytest.raises(InputError, match="already in discrete time"):
        with_deployment(read(STEP), period=0.1)


def test_matrices():
    system = read(
        '[next]\nA = [[1, 2], ["1/m", 4]]\nB = [0, 3]\n[uncertain]\nm = [0.25, 1]\n'
        "[cost]\nq = [[1, 2], [2, 7]]\nr = 0.5\n[equilibrium]\nx = 0.5"
    )
    assert at(system.dynamics, 1, 2, 3) == [5, 19]
    assert at(system.uncertain.dynamics, 1, 2, 3, 0.25) == [5, 21]
    assert (at(system.cost.q, 1.5, 2), system.cost.r.tolist()) == ([37], [[0.5]])
    assert at(read(FLOW + "[cost]\nq = [3, 5]\nr = [2]").cost.q, 1, 2) == [23]


def test_models(tmp_path):
    x = variable(2)
    adapters.save(Graph(x, affine([[1, 2], [3, 4]], x)), tmp_path / "net.onnx")

    def plant(rate):
        (tmp_path / "s.toml").write_text(f'{HEAD}models.net = "net.onnx"\n[dynamics]\nx = "v"\nv = "{rate}"')
        return load_system(tmp_path / "s.toml")

    system = plant("net(x, u)[1] - net(v, 0)[0]^2")
    assert at(system.dynamics, 1, 2, 3) == [2, 11]
    assert [model.files for model in system.models] == [(tmp_path / "net.onnx",)]
    assert at(parse_function(["net(v, x)[0]"], system), 1, 2) == [4]
    for rate, message in [("net(x)[0]", "2 arguments, not 1"), ("net(x, v)", "Choose one"), ("net(x, v)[2]", "index")]:
        with pytest.raises(InputError, match=message):
            plant(rate)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (FLOW + STEP, "both"),
        (FLOW + "[uncertain]\nm = [1, 2]", "leaves out its nominal value 0.5"),
        (FLOW + "[uncertain]\nM = [0, 2]", r"not under \[parameters\].*'m'"),
        (FLOW + "[deploy]\nperiod = 0", "must be positive"),
        (FLOW + "[deploy]\ndelay = -1", "zero or positive"),
        (FLOW + '[deploy]\nprecision = "float64"', "only the rounding of float32"),
        (FLOW + "[deploy]\nnoise = { u = 1 }", "unknown key 'u'"),
        (FLOW + "[deploy]\nnoise = { x = -1 }", "negative"),
        (STEP + "[deploy]\nperiod = 0.1", "already in discrete time"),
        (FLOW + '[safe]\na = "x == 1"', "must be an inequality"),
        (FLOW + '[safe]\na = "x <="', "missing at the end"),
        (FLOW + '[models]\nnet = "absent.onnx"', r"\[models\] net: absent.onnx"),
        (FLOW + '[models]\nm = "absent.onnx"', "already in use"),
        (FLOW + '[policy]\nlaw = ["x", "v"]', "one for each input"),
        (FLOW + '[policy]\nlaw = ["u"]', "states only"),
        (FLOW + '[policy]\nlaw = ["x"]\nscale = 2', "Remove one"),
        (FLOW + "[policy]\noutputs = [-1]", "counted from 0"),
        ("[dynamics]\nA = [[1, 0], [0, 1]]", "A and B"),
        ("[dynamics]\nA = [[1, 0]]\nB = [0, 1]", "2 by 2 matrix"),
    ],
)
def test_mistakes_in_these_keys_are_named(tables, message):
    with pytest.raises(InputError, match=f"^s.toml: .*{message}"):
        read(tables)


def test_constant_expressions():
    assert [constant_value(text) for text in ("-pi/8", "sqrt(2)", "1e-3")] == [-math.pi / 8, np.sqrt(2), 1e-3]
    for text in ("1/0", "log(-1)", "x"):
        with pytest.raises(InputError, match=r"finite|unknown name"):
            constant_value(text)
