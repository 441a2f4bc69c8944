import math
from dataclasses import replace

import numpy as np
import pytest

import certify
from certify.simulation.coverage import covered_share
from certify.specification.loop import close_loop
from certify.specification.problem import load_problem
from certify.support.arguments import make_budget
from certify.systems import parse_function, parse_system
from certify.verification.options import Options
from certify.verification.prover import verify
from certify.verification.rulings import GRACE_SECONDS
from solvers.chain import Chain, Turn
from solvers.claim import Answer
from solvers.graph import Graph, affine, apply, total, variable
from solvers.search import weakest_point
from solvers.taylor import Taylor

BOWL = "x^2 + y^2"


def plane(dx="-x", dy="-y", more=""):
    text = f'states = ["x", "y"]\ndynamics = {{ x = "{dx}", y = "{dy}" }}\ndomain = {{ x = [-1, 1], y = [-2, 2] }}\n'
    return parse_system(text + more, "plane")


def check(value, system=None, **options):
    system = system or plane()
    return certify.check(parse_function([value], system), system, **{"solver": "taylor", "timeout": 60} | options)


def refuted(result):
    return {name for name, condition in result.conditions.items() if condition.status == "refuted"}


def test_automatic_levels_are_within_a_hundredth_of_the_best(riccati, riccati_matrix):
    result = certify.check(riccati, "pendulum", solver="taylor")
    assert result
    assert result.levels.eps == 0.1
    assert 0.99 < result.levels.c1 / (0.01 * np.linalg.eigvalsh(riccati_matrix)[0]) < 1
    assert 0.99 < result.levels.c2 * np.diag(np.linalg.inv(riccati_matrix)).max() < 1
    area = math.pi * result.levels.c2 / math.sqrt(np.linalg.det(riccati_matrix))
    assert result.coverage == pytest.approx(area / 4, rel=0.05)


@pytest.mark.parametrize("offset", [-5, 1000])
def test_levels_are_measured_from_the_value_at_the_equilibrium(offset):
    result = check(f"(x - 0.5)^2 + y^2 + {offset}", plane("0.5 - x", more="equilibrium = { x = 0.5 }"))
    assert result
    assert 0.99 < (result.levels.c2 - offset) / 0.25 < 1
    assert 0.99 < (result.levels.c1 - offset) / 0.05**2 < 1


def test_given_levels_are_kept_and_the_margin_is_reported():
    result = check(BOWL, c1=0.009, c2=0.123456789)
    assert result
    assert (result.levels.c1, result.levels.c2) == (0.009, 0.123456789)
    assert 0 < result.levels.mu <= 2 * 0.009


@pytest.mark.parametrize("eps", [0.9, 100])
def test_a_chosen_c1_stays_in_the_lower_half(eps):
    result = check(BOWL, eps=eps)
    assert result
    assert 0.49 < result.levels.c1 / result.levels.c2 <= 0.5


@pytest.mark.parametrize("scale", [0.5, 1])  # the first guess, 1, is refuted; it can be neither proved nor refuted
def test_a_level_is_lowered_past_a_dip_that_the_estimate_missed(monkeypatch, scale):
    def only_from_starts(claim, budget, starts=None):
        return None if starts is None else weakest_point(claim, starts=starts, budget=budget)

    monkeypatch.setattr("certify.verification.levels.weakest_point", only_from_starts)
    result = check(f"{scale}*({BOWL})")
    assert result
    assert 0.99 < result.levels.c2 / scale < 1
    assert 0.0099 < result.levels.c1 / scale < 0.01


@pytest.mark.parametrize(
    ("value", "options", "failing"),
    [
        (BOWL, {"c2": 1.000001}, "boundary"),
        (BOWL, {"c1": 1.5, "eps": 5}, "boundary"),
        (BOWL, {"c1": 0.02}, "inner"),
        (BOWL, {"c1": 0.005, "mu": 0.011}, "decrease"),
        (f"{BOWL} + 3", {"c1": 0.1, "c2": 0.2}, "nonempty"),
        (f"{BOWL} + 3", {"c2": 0.2}, "nonempty"),
        (f"-({BOWL})", {}, "boundary"),
        (f"-({BOWL})", {"c2": "max"}, "boundary"),
        (f"{BOWL} - 2*exp(-100*((x - 0.5)^2 + y^2))", {}, "inner"),
    ],
)
def test_refutations(value, options, failing):
    result = check(value, **options)
    assert result.verdict == "refuted"
    assert not result
    assert failing in refuted(result)
    assert result.levels.c1 < result.levels.c2
    assert f"`{failing}` fails at x = " in str(result)


def test_a_region_that_touches_the_boundary_never_verifies():
    assert not check(BOWL, c2=1.0)


def test_only_max_lowers_c2_past_a_counterexample():
    system = plane(f"x*({BOWL} - 0.25)", f"y*({BOWL} - 0.25)")
    default = check(BOWL, system)
    assert refuted(default) == {"decrease"}
    assert default.levels.c2 > 0.99
    assert math.hypot(*default.conditions["decrease"].witness) >= 0.5
    for options in ({}, {"c1": 0.2, "eps": 0.5}, {"eps": 0.9}):
        largest = check(BOWL, system, c2="max", **options)
        assert largest
        assert 0.99 < largest.levels.c2 / 0.25 < 1


def test_max_does_not_rescue_an_unstable_loop():
    assert refuted(check(BOWL, plane("x"), c2="max")) == {"decrease"}


@pytest.mark.parametrize("value", ["0*x", f"{BOWL} + 0*sqrt(x + 0.5)", f"{BOWL} + 0*log(x - 5)"])
def test_flat_or_undefined_values_never_verify(value):
    assert not check(value, timeout=2)


def test_a_pole_of_the_plant_counts_inside_the_region_only():
    system = plane("-x + 0/(x - 0.7)")
    assert check(BOWL, system, c2=0.4)
    assert not check(BOWL, system, c2=0.6, timeout=2)


def test_a_polynomial_and_a_separate_controller(riccati_matrix):
    (a, b), (_, c) = riccati_matrix
    value = certify.Polynomial([[2, 0], [1, 1], [0, 2]], [a, 2 * b, c])
    x = variable(2)
    for gain, verdict in ((1, "verified"), (0.1, "refuted")):
        controller = Graph(x, affine(-20 * gain * riccati_matrix[1], x))
        assert certify.check(value, "pendulum", controller=controller, solver="taylor").verdict == verdict


class Scripted:
    """A back end that gives one answer to everything, to test what the pipeline makes of it."""

    name = "scripted"

    def __init__(self, status, rigorous=True):
        self.status, self.rigorous, self.seconds_offered = status, rigorous, []

    def decide(self, claim, budget):
        self.seconds_offered.append(budget.seconds_left)
        return Answer(self.status, reason="it declines" if self.status == "unknown" else "")


def run_chain(backends, request, budget=None):
    problem = load_problem(parse_function([BOWL], plane()), plane())
    chain = Chain([Turn(one) for one in backends])
    return certify.Result(verify(problem, request, budget or make_budget(None, 1), chain=chain))


def test_a_proof_against_a_confirmed_witness_is_a_loud_disagreement():
    result = run_chain([Scripted("verified")], Options(c2=1.5))
    assert result.verdict == "unknown"
    assert "DISAGREEMENT" in str(result)
    assert "scripted proves it" in result.to_json()["conditions"]["boundary"]["disagreement"]


def test_a_proof_that_ignores_rounding_is_marked():
    result = run_chain([Scripted("verified", rigorous=False)], Options())
    assert result.to_json()["rigorous"] is False
    assert str(result).startswith("VERIFIED (NOT RIGOROUS)")


def test_the_report_says_why_a_solver_did_not_decide():
    result = run_chain([Scripted("unknown"), Taylor()], Options())
    assert result.conditions["decrease"].solver == "taylor"
    assert "scripted did not decide" in str(result)
    assert result.to_json()["conditions"]["decrease"]["attempts"][0]["reason"] == "it declines"


def test_a_refutation_comes_first_and_cuts_the_others_short():
    backend = Scripted("unknown")
    result = run_chain([backend], Options(mu=5))
    assert refuted(result) == {"decrease"}
    assert len(backend.seconds_offered) == 4
    assert max(backend.seconds_offered) <= GRACE_SECONDS


def test_a_cancelled_check_is_unknown():
    budget = make_budget(None, 1)
    budget.cancel.set()
    result = run_chain([Scripted("verified")], Options(), budget)
    assert result.verdict == "unknown"
    assert result.to_json()["levels"]["c2"] is None
    assert "interrupted" in str(result)


def test_verified_needs_c1_below_c2():
    result = check(BOWL)._verification
    assert replace(result, levels=replace(result.levels, c1=result.levels.c2)).verdict == "unknown"


def test_the_fingerprint_follows_the_mathematics():
    def fingerprint(value, system):
        return load_problem(parse_function([value], system), system).fingerprint()

    assert fingerprint(BOWL, plane()) == fingerprint(BOWL, plane(more="# a comment"))
    others = [(BOWL, plane()), (BOWL, plane("-2*x")), (BOWL, plane("-3*x")), ("sin(x)", plane()), ("cos(x)", plane())]
    assert len({fingerprint(*pair) for pair in others}) == len(others)


@pytest.mark.parametrize("size", [1, 9])
def test_coverage_of_a_tiny_ellipsoid(size):
    x, stretch = variable(size), np.geomspace(10, 300, size)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(size, size)))[0]
    value = Graph(x, total(apply("square", affine(stretch[:, None] * turn, x))))
    loop = close_loop(certify.load_system(f"synthetic-{size}"), value, None)
    volume = math.pi ** (size / 2) / math.gamma(size / 2 + 1) / stretch.prod() * 0.1**size
    assert covered_share(loop, 0.01) / (volume / 2**size) == pytest.approx(1, rel=0.1)
