"""The functions and spellings of expressions, against Arb, and systems given from Python."""

import re
from fractions import Fraction

import numpy as np
import pytest
from exact import exact
from flint import arb

import certify
from certify.systems import load_system, parse_function, parse_system
from solvers.errors import InputError
from solvers.evaluate import evaluate

PLANE = {"states": ["x", "y"], "dynamics": {"x": "-x", "y": "-y"}, "domain": {"x": (-1, 1), "y": (-1, 1)}}
SYSTEM = load_system(PLANE)
POINTS = [(0.3, 0.8), (-0.7, 0.45), (-0.15, -0.9), (0.95, -0.2)]


def graph(expression, system=SYSTEM):
    return parse_function([expression], system)


def floor(z):
    return z.floor()


REFERENCES = {
    **{f"{name}(x)": lambda x, y, name=name: getattr(x, name)() for name in ("sinh", "cosh", "asin", "acos", "asinh")},
    **{f"{name}(x)": lambda x, y, name=name: getattr(x, name)() for name in ("atanh", "sec", "csc", "cot", "sech")},
    **{f"{name}(x)": lambda x, y, name=name: getattr(x, name)() for name in ("csch", "coth", "erf", "erfc", "expm1")},
    **{f"{name}(9*x)": lambda x, y, name=name: getattr(9 * x, name)() for name in ("floor", "ceil", "sgn")},
    "arccosh(2 + x)": lambda x, y: (2 + x).acosh(),
    "atan2(y, x)": lambda x, y: arb.atan2(y, x),
    "np.arctan2(y, 0*x)": lambda x, y: arb.atan2(y, 0),
    "ln(2 + x) + log1p(y)": lambda x, y: (2 + x).log() + y.log1p(),
    "log10(2 + x) + log2(2 + y)": lambda x, y: (2 + x).log_base(10) + (2 + y).log_base(2),
    "exp2(x)": lambda x, y: 2**x,
    "hypot(x, y, 2)": lambda x, y: (x * x + y * y + 4).sqrt(),
    "cbrt(x)": lambda x, y: x.sgn() * abs(x).root(3),
    "pow(x, 3) + abs(y)^(1/3) + (x^2)^0.75": lambda x, y: x * x * x + abs(y).root(3) + abs(x) ** 1.5,
    "sat(2*x) + sat(y, 0.5)": lambda x, y: min(max(2 * x, -1), 1) + min(max(y, -0.5), 0.5),
    "clip(x, -0.5, 0.25) + sat(y, 0, 0.5)": lambda x, y: min(max(x, -0.5), 0.25) + min(max(y, 0), 0.5),
    "deg2rad(x) + rad2deg(y)": lambda x, y: x * arb.pi() / 180 + y * 180 / arb.pi(),
    "round(9*x) + heaviside(y)": lambda x, y: floor(9 * x + 0.5) + (y > 0),
    "9*x % 2 + mod(9*y, -2)": lambda x, y: 9 * x - 2 * floor(9 * x / 2) + 9 * y + 2 * floor(9 * y / -2),
    "fmod(9*x, 2)": lambda x, y: 9 * x - 2 * x.sgn() * floor(abs(9 * x / 2)),
}


@pytest.mark.parametrize("expression", REFERENCES)
def test_a_function_is_exact(expression):
    for point in POINTS:
        (found,) = exact(graph(expression).output, point)
        wanted = REFERENCES[expression](*map(arb, point))
        assert abs(found - wanted) < 1e-90


@pytest.mark.parametrize("x", [0, 1e-9, -0.7, 3.1, -40])
def test_sinc_is_enclosed_tightly(x):
    for expression, wanted in (("sinc(x)", arb(x).sinc()), ("np.sinc(x/4)", arb(x / 4).sinc_pi())):
        (found,) = exact(graph(expression).output, (x, 0))
        assert abs(found.mid() - wanted) <= found.rad() / 0.49 * 0.5 + 1e-100  # `exact` gives a step 0.5 ± 0.49
        assert found.rad() < (1e-15 if abs(x) < 4 else 1e-7)


def test_a_rounding_is_undefined_beyond_its_steps():
    values = evaluate(graph("floor(x)"), [[62.5, 0], [-62.5, 0], [64.5, 0], [-70, 0]]).ravel()
    assert values[:2].tolist() == [62, -63]
    assert np.isnan(values[2:]).all()
    assert evaluate(graph("floor(100) + sign(0) + ceil(2)"), [0, 0]).item() == 102


@pytest.mark.parametrize(
    ("pasted", "plain"),
    [
        ("−2·x·y × 3 ÷ 4 – 1e−3", "-2*x*y*3/4 - 1e-3"),
        ("−x² + (x + y)³·y⁻¹ + 2·x¹⁰", "-x^2 + (x + y)^3/y + 2*x^10"),
        ("sin²(x) + √(2 + y)·π", "sin(x)^2 + sqrt(2 + y)*pi"),
        ("x.^2 .* y ./ 3 + 2.*x + 2.^y", "x^2*y/3 + 2*x + 2^y"),
        ("np.sin(x)*math.pi + numpy.maximum(x, y) + np.e**x", "sin(x)*pi + max(x, y) + exp(x)"),
    ],
)
def test_pasted_spellings(pasted, plain):
    assert evaluate(graph(pasted), POINTS) == pytest.approx(evaluate(graph(plain), POINTS), rel=1e-14)


def test_a_declared_name_keeps_its_meaning():
    system = load_system(PLANE | {"parameters": {"π": 3, "pi": 4, "x·y": 5, "sign": 6, "sin": 7, "np": 8}})
    assert evaluate(graph("π*pi*x·y*sign*sin*np + sin(0)", system), [0, 0]).item() == 20160
    assert evaluate(graph("np.pi", system), [0, 0]).item() == np.pi
    with pytest.raises(InputError, match="declared in this file"):
        graph("sign(x)", system)


def test_a_mapping_becomes_a_file_that_reads_back():
    sympy = pytest.importorskip("sympy")
    angle, rate = sympy.symbols("θ ω")
    system = load_system(
        {
            "name": 'a "quoted" name',
            "states": (angle, rate),
            "inputs": ["u"],
            "parameters": {"k": np.float32(0.1), "third": Fraction(1, 3)},
            "dynamics": {angle: rate - abs(angle) / 2, rate: "k*u + third*θ"},
            "domain": {"θ": np.array([-1, 1]), "ω": (-1e22, "pi")},
            "limits": {"u": (-np.inf, 2)},
            "cost": {"q": np.eye(2), "r": 2},
            "deploy": {"noise": {"θ": 0.5}, "period": None},
        }
    )
    again = parse_system(system.text, "again")
    assert (again.name, again.deploy.noise.tolist()) == ('a "quoted" name', [0.5, 0])
    assert evaluate(again.dynamics, [-3, 2, 1]).tolist() == [[0.5, float(np.float32(0.1)) - 1]]
    with pytest.raises(InputError, match=r"\[dynamics\] x holds a function"):
        load_system(PLANE | {"dynamics": {"x": lambda x: -x}})


def test_a_rounded_equilibrium_is_corrected():
    levitator = {
        "states": ["y", "v", "i"],
        "inputs": ["u"],
        "dynamics": {"y": "v", "v": "9.81 - 0.005*i^2/y^2", "i": "u - 10*i"},
        "domain": {"y": (0.005, 0.02), "v": (-1, 1), "i": (0, 1)},
        "equilibrium": {"y": 0.01, "i": 0.443, "u": 4.43},
    }
    (warning,) = load_system(levitator).warnings
    corrected = {name: float(value) for name, value in re.findall(r"\b([yviu]) = ([-\d.e]+)", warning)}
    assert corrected == pytest.approx({"i": 0.1962**0.5, "u": 19.62**0.5}, rel=1e-10)
    assert load_system(levitator | {"equilibrium": {"y": 0.01} | corrected}).warnings == ()


def test_a_removable_pole_is_pointed_to_sinc():
    (warning,) = load_system(PLANE | {"dynamics": {"x": "-x + y*sin(x)/x", "y": "-y"}}).warnings
    assert "sinc(x)" in warning


@pytest.mark.parametrize(
    ("term", "verdict"),
    [
        ("-0.2*sign(y) - x*sinc(y) - y*abs(y)^1.61", "verified"),
        ("-x - 0.1*atan2(y, 2 + x) - 0.1*cbrt(y)", "verified"),
        ("0.2*sign(y) - x", "refuted"),
        ("-x + 0.9*sign(y)*abs(y)^0.61", "refuted"),
    ],
)
def test_proofs_with_these_functions(term, verdict):
    system = load_system(PLANE | {"dynamics": {"x": "y - x", "y": f"{term} - y"}})
    assert certify.check(graph("x^2 + y^2"), system, jobs=1).verdict == verdict
