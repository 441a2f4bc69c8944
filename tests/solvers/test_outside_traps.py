"""Each known way in which an outside solver gives a wrong proof, tried on the real solver."""

import math
import re

import numpy as np
import pytest
from exact import exact
from real_solvers import claim, decide

from solvers.differentiate import gradient
from solvers.evaluate import evaluate
from solvers.functions import FUNCTIONS
from solvers.graph import Graph, affine, apply, constant, maximum, total, variable
from solvers.outside import relaxation
from solvers.outside.tested_ranges import ARGUMENTS, LARGEST
from solvers.witness import confirm

pytest_plugins = ["real_solvers"]

x = variable(1)
xy = variable(2)
step = apply("step", x)
ABOVE_ONE = math.nextafter(1, 2)


def doubled(node, times):
    for _ in range(times):
        node = node + node
    return node


FALSE = {
    "absorbed constant": claim(x, 1, 2, ((x + 1e16) + 1.0 - 1e16 - x, "<", 0.5)),
    "absorbed, with no variable": claim(x, 1, 2, (constant(1e18) + 1.0 - 1e18, "<", 0.5)),
    "folded product": claim(x, 1, 2, (0.1 * (3.0 * x) - 0.30000000000000004 * x, ">=", 0.0)),
    "shortest decimal": claim(x, 1, 1, ((x * 0.1 * 10.0 - 1.0) * 1e18, "<", 50.0)),  # 10 fl(0.1) - 1 is 5.55e-17
    "between two floats": claim(x, 0, 2, (x, "<=", 1.0), (x, ">=", ABOVE_ONE)),
    "atom with no variable": claim(x, 1, 2, (constant(1.0) + 1.0, "<", 0.5)),
    "tiny factor": claim(x, 1, 2, (x * 1e-40 * 1e40, "<", 0.5)),
    "tiny bound": claim(x, -1, 1, (x, ">", 3e-40), (x * 1e40, "<", 1.5)),
    "huge factor": claim(x, 1, 2, (x * 1e300 * 1e-300, "<", 1.5)),
    "gathered terms": claim(x, 1, 2, (doubled(x, 60) + x - doubled(x, 60), "<", 0.5)),
    "x / x": claim(x, -1, 1, (x / x, ">", 0.5)),
    "pole": claim(x, -1, 1, (apply("square", 1.0 / (x - 0.3)), ">", 0.1)),
    "pole times zero": claim(x, -1, 1, (1.0 / x * 0.0 + 1.0, ">", 0.5)),
    "root of a negative": claim(x, -1, 1, (apply("sqrt", x), ">", -1.0)),
    "undefined everywhere": claim(x, -2, -1, (apply("sqrt", x), "<", -1.0)),
    "undefined need": claim(x, -1, 1, (x, "<", 2.0, (1.0 / x,))),
    "undefined excuse": claim(x, -1, 1, (x, ">", -0.5), (apply("sqrt", x), ">", -1.0)),
    "one pole hides another": claim(x, -1, 1, (apply("square", 1.0 / x), ">", 0.5), (1.0 / (x * 2.0), ">", 0.0)),
    "inside a jump": claim(x, -1, 1, (apply("square", step - 0.3), ">", 0.01)),
    "each fails at its own slope": claim(x, -1, 1, (step, ">", 0.4), (step, "<", 0.6)),
    "two jumps are independent": claim(x, -1, 1, (step - apply("step", x), "<", 0.5)),
}
FALSE_BEYOND_Z3 = {
    "atan of an unbounded argument": claim(x, 1e-300, 1, (apply("atan", 1.0 / x), "<", 1.5)),
    "atan across a pole": claim(x, -1, 1, (apply("atan", 1.0 / x), "<", 2.0)),
    "log of a negative": claim(x, -1, 1, (apply("log", x), "<", 1.0)),
    "log of zero": claim(x, 0, 1, (apply("log", x), "<", 1.0)),
    "saturated tanh": claim(x, 50, 5000, (apply("tanh", x), ">=", 1.0)),
    "overflow": claim(x, 800, 900, (apply("softplus", x), "<", 850.0)),
    "underflow": claim(x, -900, -800, (apply("exp", x), "<=", 0.0)),
    "two underflows": claim(x, -1001, -1000, (apply("exp", x) - apply("exp", x + 10.0) * 0.25, ">", 0.0)),
    "log of a subnormal": claim(x, 1e-310, 2e-310, (apply("log", x), ">", -700.0)),
}
TRUE = {
    "pole that is excused": claim(x, -1, 1, (1.0 / (x - 0.75), "<", 0.0), (x, ">", 0.5)),
    "need that is excused": claim(x, -1, 1, (x, "<", 2.0, (apply("sqrt", x + 0.5),)), (x, "<", 0.0)),
    "safe division": claim(x, -1, 1, (x / (x + 2.0), ">", -1.1)),
    "jump": claim(x, -1, 1, ((step * 2.0 - 1.0) * x, ">", -0.01)),
    "slope of abs": claim(x, -1, 1, (gradient(apply("abs", x), x) * x, ">", 0.05), (x * x, "<", 0.01)),
    "slope of max": claim(x, 0.6, 1, (gradient(maximum(x, 0.5), x), ">", 0.9)),
    "state that is not used": claim(xy, [0, 0], [1, 1], (xy[1], "<", 2.0)),
}


def assert_not_proved(answer):
    """The solver must have answered or declined. Running out of time would show nothing."""
    assert answer.status == "refuted" or re.search("no counterexample|undefined|shown to be reliable", answer.reason)
    assert "time" not in answer.reason


@pytest.mark.parametrize("name", FALSE)
def test_a_false_claim_is_never_proved(smt, name):
    assert_not_proved(decide(smt, FALSE[name]))


@pytest.mark.parametrize("name", FALSE_BEYOND_Z3)
def test_dreal_never_proves_a_false_transcendental_claim(dreal, name):
    assert_not_proved(decide(dreal, FALSE_BEYOND_Z3[name]))


@pytest.mark.parametrize("name", ARGUMENTS)
def test_dreal_keeps_a_planted_solution_throughout_the_range_in_which_it_is_asked(dreal, name):
    random, term, (least, most) = np.random.default_rng(0), apply(name, x), ARGUMENTS[name]
    sizes = np.array([1e-310, 1e-99, 1e-12, 0.7, math.pi / 2, 22, 199, 9e5, 1e49, 9e99])
    asked = 0
    for point in np.concatenate([sizes, -sizes]).tolist():
        (value,) = exact(term, [point])
        if least <= point <= most and abs(value) < LARGEST:
            low, high = (math.nextafter(float(value), side) for side in (-math.inf, math.inf))
            ends = point + abs(point) * random.choice([0, 1e-9, 1e-3]) * np.array([-1, 1])
            answer = decide(dreal, claim(x, *ends, (term, "<", low), (term, ">", high)))
            assert_not_proved(answer)
            asked += "reliable" not in answer.reason
    assert asked >= 8


def test_dreal_declines_and_names_the_function(dreal):
    assert "argument of exp may leave" in decide(dreal, FALSE_BEYOND_Z3["two underflows"]).reason


def test_dreal_is_asked_where_only_halving_shows_the_terms_in_range(dreal):
    assert decide(dreal, claim(x, -2, 2, (1.0 / (x * x - x + 1.0), "<", 1.5))).status == "verified"


def test_a_half_power_is_decided_and_another_fraction_declined(smt):
    half = apply("power 5/2", x)
    assert decide(smt, claim(x, -1, 4, (half, "<", 32.1))).status == "verified"
    assert decide(smt, claim(x, -1, 4, (half, "<", 31.9))).status == "refuted"
    assert "power" in decide(smt, claim(x, -1, 4, (apply("power 8/5", x), "<", 100.0))).reason


def test_z3_does_not_refute_with_one_value_of_a_jump(z3):
    answer = decide(z3, FALSE["inside a jump"])
    assert answer.status == "unknown"
    assert "jump" in answer.reason
    assert decide(z3, claim(x, 0, 0, (step, ">", 1.5))).status == "refuted"


@pytest.mark.parametrize("name", ["x / x", "pole", "root of a negative", "undefined need", "inside a jump"])
def test_lirpa_respects_poles_and_jumps(lirpa, name):
    answer = decide(lirpa, FALSE[name], 3)
    assert answer.status == "unknown"
    assert answer.boxes > 0


@pytest.mark.parametrize("name", TRUE)
def test_the_guards_leave_true_claims_provable(peer, name):
    answer = decide(peer, TRUE[name])
    if peer.name == "dreal" and name.endswith("excused"):
        assert "may be undefined" in answer.reason
    else:
        assert answer.status == "verified"


def test_a_norm_is_defined_at_the_origin(smt):
    assert decide(smt, claim(xy, [-1, -1], [1, 1], (apply("sqrt", total(xy * xy)), "<", 1.5))).status == "verified"


def test_the_report_says_what_may_be_undefined(z3):
    assert "a division may be undefined at" in decide(z3, FALSE["undefined need"]).reason


def test_delta_sat_is_no_counterexample(dreal):
    answer = decide(dreal, claim(x, -1, 1, (x * x, ">=", 0.0)))
    assert answer.status == "unknown"
    assert "delta-sat" in answer.reason


def test_delta_is_tightened(dreal):
    assert decide(dreal, claim(x, 0, 1e-6, (x * 1.0 - x * 1.0, "<", 3e-8))).status == "verified"


def test_a_sat_answer_with_no_variable_in_it_is_not_unsat(smt):
    assert decide(smt, claim(x, 0, 0, (constant(1.0), "<", 0.0))).status == "refuted"


def test_a_needle_is_refuted_with_a_confirmed_point(smt):
    needle = claim(xy, [-1, -1], [1, 1], (total(apply("square", xy - [0.123, -0.456])), ">", 1e-10))
    answer = decide(smt, needle)
    assert answer.status == "refuted"
    assert math.dist(answer.witness, [0.123, -0.456]) <= 1.00001e-5


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_each_function_means_the_same_to_the_solver(transcendental, name):
    if name.startswith("erf") and transcendental.name == "dreal":
        assert "no erf" in decide(transcendental, claim(x, 0, 1, (apply(name, x), "<", 2.0))).reason
        return
    term = apply(name, x)
    for low, high in [(0.3, 1.7)] + [(-1.7, -0.3)] * (name not in ("log", "sqrt")):
        values = evaluate(Graph(x, term), np.linspace(low, high, 2001)[:, None])
        for relation, edge, sign in (("<", values.max(), 1), (">", values.min(), -1)):
            assert (
                decide(transcendental, claim(x, low, high, (term, relation, edge + sign * 1e-3))).status == "verified"
            )
        false = claim(x, low, high, (term, "<", values.max() - 1e-3))
        assert confirm(false, decide(transcendental, false).witness)


def test_shared_terms_do_not_blow_up(smt):
    node = x
    for _ in range(40):  # a tree of 2⁴⁰ leaves
        node = affine([[0.25, 0.25]], apply("abs", affine([[1.0], [-0.5]], node)))
    assert decide(smt, claim(x, -1, 1, (node, "<", 0.5))).status == "verified"


def test_a_named_term_keeps_its_value(dreal, monkeypatch):
    monkeypatch.setattr(relaxation, "_DEEPEST", 1)
    term = apply("square", x * 1e9 + 1.0)
    assert decide(dreal, claim(x, 1, 2, (term, "<", 4.1e18))).status == "verified"
    assert decide(dreal, claim(x, 1, 2, (term, "<", 3.9e18))).status == "refuted"


def test_z3_is_exact_where_a_claim_only_touches_its_bound(z3):
    assert decide(z3, claim(x, -1, 1, (x * x, ">=", 0.0))).status == "verified"
    assert decide(z3, claim(x, -1, 1, (x * x, ">", 0.0))).witness.tolist() == [0.0]
    assert decide(z3, FALSE["folded product"]).status == "refuted"


def test_z3_does_not_refute_with_an_irrational_point(z3):
    answer = decide(z3, claim(x, 1, 2, (apply("square", x * x - 2.0), ">", 0.0)))
    assert answer.status == "unknown"
    assert "no float" in answer.reason


def test_z3_declines_and_says_why(z3):
    answer = decide(z3, claim(x, 0, 1, (apply("sin", x) + apply("tanh_slope", x), "<", 9.0)))
    assert answer.status == "unknown"
    assert "uses sin, tanh" in answer.reason


def test_lirpa_bounds_a_square_and_a_tanh_slope_correctly(lirpa):
    from solvers.claim import Budget
    from solvers.outside import bindings

    terms = [apply("square", x), gradient(apply("tanh", x), x)]
    both = claim(x, -4, 4, *((term, "<", 0.0) for term in terms))
    ends = np.vstack([[1.0, 3.0], np.sort(np.random.default_rng(0).uniform(-4, 4, (20_000, 2)))])
    low, high = lirpa._workers.call(Budget(), bindings.lirpa_bound, "both", both, (ends[:, :1], ends[:, 1:]), 1)
    assert low.dtype == np.float64
    for share in np.linspace(0, 1, 9):
        points = ends @ [[share], [1 - share]]
        values = np.hstack([evaluate(Graph(x, term), points) for term in terms])
        assert np.all((low - 1e-9 <= values) & (values <= high + 1e-9))


def test_dreal_leaves_no_file_in_the_working_folder(dreal_executable, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert decide(dreal_executable, claim(x, -1, 1, (x, ">", 0.5))).status == "refuted"
    assert not list(tmp_path.iterdir())
