import math

import numpy as np
import pytest

from certify.systems import parse_function, parse_system
from certify.systems.expressions import MAX_DEPTH, MAX_TOKENS
from solvers.errors import InputError
from solvers.evaluate import evaluate
from solvers.graph import Apply, Constant, walk

X, Y = -0.7, 1.3
SYSTEM = parse_system(
    """
    states = ["x", "θ"]
    parameters = { n = 3, lambda = 2, I = 5, E = 7, gamma = 0.5 }
    define = { twice = "2*x", four = "2*twice" }
    dynamics = { x = "-x", θ = "-θ" }
    domain = { x = [-1, 1], θ = [-2, 2] }
    """,
    "test.toml",
)


def value(expression):
    return evaluate(parse_function([expression], SYSTEM), [X, Y])[0, 0]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-x^2", -(X**2)),
        ("-x**2", -(X**2)),
        ("2^-1", 0.5),
        ("2^3^2", 512),
        ("2*x^2 + 1", 2 * X**2 + 1),
        ("x^-2*3", 3 / X**2),
        ("x^n", X**3),
        ("x^(n - 1)", X**2),
        ("x^0", 1),
        ("θ^(1/3)", Y ** (1 / 3)),
        ("θ^x", Y**X),
        ("θ^1.5", Y**1.5),
        ("1 - 2 - x", -1 - X),
        ("8/4/2", 1),
        ("- -x + +θ", X + Y),
        ("1e-3 + .5 + 2. + 1E+2", 102.501),
        ("lambda*I + E - gamma", 16.5),
        ("four", 4 * X),
        ("pi", math.pi),
        ("tan(x) + atan(θ) + tanh(x)", math.tan(X) + math.atan(Y) + math.tanh(X)),
        ("sin(x)*cos(θ)", math.sin(X) * math.cos(Y)),
        ("exp(x) + log(θ) + sqrt(θ) + abs(x)", math.exp(X) + math.log(Y) + math.sqrt(Y) - X),
        ("min(θ, x, 0) + 10*max(x, θ)", X + 10 * Y),
    ],
)
def test_meaning(expression, expected):
    assert value(expression) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize(("expression", "numbers"), [("-8/3*x", {-8, 3}), ("0.1 + 0.2", {0.1, 0.2})])
def test_numbers_are_not_folded(expression, numbers):
    nodes = walk([parse_function([expression], SYSTEM).output])
    assert {node.values[0] for node in nodes if isinstance(node, Constant)} == numbers


def test_an_exponent_is_whole_only_if_it_is_so_exactly():
    assert 0.1 * 20 == 2  # in floats, but not over the reals
    assert np.isnan(value("x^(0.1*20)"))


def test_equal_terms_are_shared():
    nodes = walk([parse_function(["sin(2*x) + tan(twice)", "θ*sin(2*x)"], SYSTEM).output])
    assert sum(isinstance(node, Apply) and node.function.name == "sin" for node in nodes) == 1


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("", "missing at the end"),
        ("x + * 2", r"missing before '\*'"),
        ("(x", r"'\)' is missing"),
        ("x)", r"'\(' is missing"),
        ("2x", "operator is missing before 'x'"),
        ("X", "Did you mean 'x'"),
        ("sinn(x)", "Did you mean 'sin'"),
        ("n(x + 1)", r"write n\*"),
        ("sin x", "is a function"),
        ("sin(x, x)", "one argument"),
        ("max(x)", "two or more"),
        ("0,5*x", "with a point"),
        ("x½", "U.00BD"),
        ("|x|", "Write abs"),
        ("e^x", "write exp"),
        ("sind(x)", "deg2rad"),
        ("acot(x)", r"atan\(1/x\)"),
        ("erfi(x)", "functions that there are"),
        ("np.max(x, 0)", "axis"),
        ("sin⁻¹(x)", "is a function"),
        ("clip(x, 1)", "three arguments"),
        ("gamma(x)", r"write gamma\*"),
        ("1e999", "too large"),
        ("__import__('os').getcwd()", "unknown function"),
        pytest.param("(" * (MAX_DEPTH + 1) + "x" + ")" * (MAX_DEPTH + 1), "nested", id="brackets"),
        pytest.param("-" * 5000 + "x", "nested", id="signs"),
        pytest.param("x^" * 5000 + "x", "nested", id="powers"),
        pytest.param("x+" * MAX_TOKENS + "x", "limit", id="length"),
    ],
)
def test_refusals(expression, message):
    with pytest.raises(InputError, match=message):
        value(expression)


def test_what_is_within_the_limits_is_read():
    assert value("abs(" * MAX_DEPTH + "x" + ")" * MAX_DEPTH) == -X
    assert value("+".join(["x"] * 3000)) == pytest.approx(3000 * X)
    assert value("9^9^9^9") == math.inf
