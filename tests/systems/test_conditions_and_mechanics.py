"""Conditions, choices, indexed names and a mass matrix in a system file."""

import numpy as np
import pytest
from small_plants import function, plant

import certify
from certify.systems import parse_system
from solvers.evaluate import evaluate

PLANE = {"states": ["x", "y"], "dynamics": {"x": "-x", "y": "-y"}, "domain": {"x": [-1, 1], "y": [-1, 1]}}
POINTS = np.random.default_rng(0).uniform(-1, 1, (200, 2))
CART = {
    "states": ["x", "v", "a", "w"],
    "inputs": ["u"],
    "parameters": {"M": 1.0, "m": 0.2, "l": 0.5, "g": 9.81},
    "dynamics": {"x": "v", "a": "w"},
    "mechanics": {
        "velocities": ["v", "w"],
        "mass": [["M + m", "m*l*cos(a)"], ["m*l*cos(a)", "m*l^2"]],
        "force": ["u + m*l*w^2*sin(a)", "m*g*l*sin(a)"],
    },
    "domain": {name: [-0.3, 0.3] for name in "xvaw"},
}


def statement(random, depth):
    if depth == 0:
        sides = random.choice(
            ["x", "y", "(x + y)*2", "(0.3)", "-abs(x/2)", "(y)*x"], random.integers(2, 4), replace=False
        )
        return sides[0] + "".join(f" {random.choice(['<', '<=', '>', '>='])} {side}" for side in sides[1:])
    form = random.choice(["{} or {}", "{} and {}", "not {}", "({})", "not ({} or {})", "({} or {}) and {}"])
    return form.format(*(statement(random, random.integers(depth)) for _ in range(3)))


def test_a_statement_means_what_it_does_in_python():
    random = np.random.default_rng(0)
    for _ in range(80):
        text = statement(random, 3)
        system = certify.load_system(PLANE | {"safe": {"rule": text}})
        truth = [eval(text, {"x": x, "y": y}) for x, y in POINTS.tolist()]
        assert np.all([evaluate(one.excess, POINTS)[:, 0] < 0 for one in system.safe], axis=0).tolist() == truth, text
        assert (evaluate(function(f"where({text}, 2, -1)", system), POINTS)[:, 0] == 2).tolist() == truth, text


@pytest.mark.parametrize(
    ("text", "strict"),
    [("x <= 0 or y >= 0", False), ("x < 0 or y >= 0", True), ("not x <= 0", True), ("~((x < 0) & (y > 0))", False)],
)
def test_strictness_is_never_lost(text, strict):
    assert [one.strict for one in certify.load_system(PLANE | {"safe": {"rule": text}}).safe] == [strict]


def test_a_corner_to_avoid_limits_the_region_and_replays(tmp_path, run_certify):
    system = certify.load_system(PLANE | {"safe": {"corner": "x < 0.5 or y < 0.5"}})
    result = certify.check(None, system, lyapunov="x^2 + y^2", certificate=tmp_path / "proof.json")
    assert result and 0.49 < result.levels.c2 < 0.5 and run_certify("replay", tmp_path / "proof.json")[0] == 0
    witness = certify.check(None, system, lyapunov="x^2 + y^2", c2=0.501).conditions["safe"].witness
    assert min(witness) >= 0.5


def test_two_choices_at_one_threshold_are_independent():
    """At x = 0.5 alone, the next state is 0.25 + 1."""
    tables = {"states": ["x"], "domain": {"x": [-1, 1]}}
    spike = certify.load_system(tables | {"next": {"x": "x/2 + where(x >= 0.5, 1, 0) - where(x > 0.5, 1, 0)"}})
    assert not certify.check(None, spike, lyapunov="x^2", c2=0.9, timeout=2)


@pytest.mark.parametrize(("text", "value"), [("where(1 > 1, 2, 3)", 3), ("np.where(1/3 <= 1/3, 2, 3)", 2)])
def test_a_choice_between_known_numbers_is_exact(text, value):
    assert evaluate(function(text, plant(x="-x")), [0.0]).item() == value


def test_piecewise_and_conditions_as_sympy_prints_them():
    sympy = pytest.importorskip("sympy")
    x, y = sympy.symbols("x y")
    pieces = sympy.Piecewise((-2 * x, (x > 0.25) & (y < 0)), (y - x, ~(abs(y) > 0.5) | (x < -0.5)), (-(x**3), True))
    system = certify.load_system(PLANE | {"dynamics": {x: pieces, y: -y}, "safe": {"r": sympy.Or(x < 0.5, y > 2)}})
    assert evaluate(system.dynamics, POINTS)[:, 0] == pytest.approx(sympy.lambdify((x, y), pieces)(*POINTS.T))
    assert ((evaluate(system.safe[0].excess, POINTS)[:, 0] < 0) == (POINTS[:, 0] < 0.5)).all()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Piecewise((1, x > 0))", "whose last holds everywhere else"),
        ("Piecewise((1, Eq(x, 0)), (0, True))", "unknown function 'Eq'"),
        ("where(x, 1, 2)", "must be an inequality"),
        ("where(x > 0, 1)", "a condition and two values"),
        ("2*(x > 0)", "To make a number of a comparison"),
        ("where(" * 200 + "x" + " > 0, 1, 0)" * 200, "nested more than"),
        ("where(" + "not " * 200 + "x > 0, 1, 0)", "nested more than"),
    ],
)
def test_bad_choices(text, message):
    with pytest.raises(certify.InputError, match=message):
        function(text, plant(x="-x"))


def test_declared_names_win_over_the_new_words():
    system = plant(**{"not": "-not", "or": "-or", "where": "-where"})
    system = parse_system(system.text + '[safe]\nr = "not < 1 or or < where"', "plant")
    assert evaluate(system.safe[0].excess, [3, 0.5, 0.25]).item() == 0.25


def test_indexed_names():
    names = ["x[0]", "x[1]"]
    tables = {"states": names, "inputs": ["u[0]"], "domain": dict.fromkeys(names, (-1, 1))}
    system = certify.load_system(tables | {"dynamics": {"x[0]": "x[1]", "x[1]": "x[ 0 ]^2 + u[0]"}})
    assert evaluate(system.dynamics, [2, 3, 5]).tolist() == [[3, 9]]
    assert certify.check(None, system, law="-3*x[0] - 3*x[1]", lyapunov="3*x[0]^2 + x[0]*x[1] + x[1]^2", eps="x[0]=0.2")
    with pytest.raises(certify.InputError, match="unknown name 'x'"):
        function("x[2]", system)


def test_a_mass_matrix_is_inverted():
    system = certify.load_system(CART | {"uncertain": {"m": [0.1, 0.3]}})
    for x, v, a, w, u, m in np.random.default_rng(0).uniform(0.1, 1, (20, 6)):
        mass = [[1 + m, m * 0.5 * np.cos(a)], [m * 0.5 * np.cos(a), m * 0.25]]
        rates = np.linalg.solve(mass, [u + m * 0.5 * w**2 * np.sin(a), m * 9.81 * 0.5 * np.sin(a)])
        assert evaluate(system.uncertain.dynamics, [x, v, a, w, u, m])[0] == pytest.approx([v, rates[0], w, rates[1]])


def test_a_controller_is_derived_through_a_mass_matrix():
    mechanics = {"velocities": ["v"], "mass": "2 + cos(v)", "force": ["v + u"]}
    tables = {"states": ["v"], "inputs": ["u"], "domain": {"v": [-1, 1]}, "cost": {"q": "v^2", "r": 1}}
    assert certify.check(None, tables | {"mechanics": mechanics}, lyapunov="4*v^2")
    assert certify.check(None, tables | {"mechanics": mechanics}, lyapunov="2*v^2").verdict == "refuted"


@pytest.mark.parametrize("seed", range(5))
def test_sparse_and_permuted_matrices(seed):
    random, names = np.random.default_rng(seed), list("abcde")
    mass = random.permutation(np.eye(5) * 4 + random.uniform(-1, 1, (5, 5)) * (random.random((5, 5)) < 0.4))
    mechanics = {"velocities": names, "mass": mass, "force": names}
    system = certify.load_system({"states": names, "mechanics": mechanics, "domain": dict.fromkeys(names, (-1, 1))})
    assert pytest.approx(np.linalg.inv(mass)) == evaluate(system.dynamics, np.eye(5)).T


def test_a_mass_that_vanishes_in_the_region_never_verifies():
    tables = {"states": ["v"], "domain": {"v": [-1, 1]}}
    for mass, verified in (("(v - 2)^2", True), ("(v - 0.5)^2", False)):
        system = certify.load_system(tables | {"mechanics": {"velocities": ["v"], "mass": mass, "force": ["-v"]}})
        assert bool(certify.check(None, system, lyapunov="v^2", timeout=2)) == verified


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"velocities": ["v", "v"]}, "twice"),
        ({"velocities": ["v", "z"]}, "unknown key 'z'"),
        ({"velocities": ["x", "w"]}, "x is in both"),
        ({"velocities": ["w"]}, "v is in neither"),
        ({"mass": [[0, 1], [0, 1]]}, "singular"),
        ({"force": ["u"]}, "2 by 1"),
        ({"mass": None}, "has no `mass`"),
    ],
)
def test_bad_mechanics(change, message):
    with pytest.raises(certify.InputError, match=message):
        certify.load_system(CART | {"mechanics": CART["mechanics"] | change})
