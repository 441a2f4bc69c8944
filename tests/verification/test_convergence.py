import json

import numpy as np
import pytest
from small_plants import LIMIT_CYCLE, bowl, function, plant, plant_text

import adapters
import certify
from certify.specification.loop import close_loop
from certify.systems import builtin_text, parse_system
from certify.verification.convergence.contraction import Contraction, least_eigenvalue
from certify.verification.convergence.outcome import NotProvedError
from certify.verification.convergence.proposal import Ellipsoid, Proposer
from solvers.claim import Budget
from solvers.graph import Graph, apply, variable

# Each passes the four conditions with V = |x|², and misbehaves inside the ball of radius 0.1.
TWO_RESTING_POINTS = {"x": "x*(0.0004 - x^2)", "y": "-y"}
RING = "(x^2 + y^2 - 0.0004)*(x^2 + y^2 - 0.0016)*1000"
STABLE_INSIDE_A_CYCLE = {"x": f"y - x*{RING}", "y": f"-x - y*{RING}"}
STABLE_BESIDE_ANOTHER = {"x": "-100*x*(x - 0.02)*(x - 0.04)", "y": "-y"}


def test_the_pendulum_converges_no_faster_than_its_linearisation(riccati, riccati_matrix):
    outcome = certify.check(riccati, "pendulum", require_asymptotic=True).asymptotic
    linear = np.array([[0, 1], [19.6, -4]]) - np.outer([0, 40], [0, 20]) @ riccati_matrix
    slowest = -np.linalg.eigvals(linear).real.max()
    assert outcome.status == "verified"
    assert slowest / 4 < outcome.rate <= slowest
    assert np.linalg.norm(outcome.equilibrium) <= outcome.radius < 1e-9


def test_it_finds_a_resting_point_that_is_off_the_equilibrium():
    system = plant(x="-2*(x - 0.01) + y", y="-3*y - y^3")
    result = certify.check(bowl(system), system, require_asymptotic=True)
    assert result.verdict == "verified"
    assert np.linalg.norm(np.subtract(result.asymptotic.equilibrium, [0.01, 0])) <= result.asymptotic.radius < 1e-9
    assert 0.5 < result.asymptotic.rate <= 2
    assert "0.01 from the equilibrium" in " ".join(str(result).split())


@pytest.mark.parametrize(
    "dynamics", [LIMIT_CYCLE, TWO_RESTING_POINTS, STABLE_INSIDE_A_CYCLE, STABLE_BESIDE_ANOTHER, {"x": "-x^3"}]
)
def test_no_proof_where_there_is_no_exponential_convergence(dynamics):
    system = plant(**dynamics)
    optional = certify.check(bowl(system), system)
    assert (optional.verdict, optional.asymptotic.status, optional.asymptotic.rate) == ("verified", "unknown", None)
    assert "converges" not in str(optional)
    assert certify.check(bowl(system), system, require_asymptotic=True, timeout=20).verdict == "unknown"


@pytest.mark.parametrize("dynamics", [STABLE_INSIDE_A_CYCLE, STABLE_BESIDE_ANOTHER])
@pytest.mark.parametrize(("radius", "level"), [(0.11, None), (0.005, None), (0.005, 1e-5)])
def test_a_wrong_proposal_is_caught_by_the_proof(dynamics, radius, level, monkeypatch):
    """Too large to contract, too small to hold the inner set, and at a level that V does not fall to."""
    monkeypatch.setattr(
        Proposer, "ellipsoid", lambda _, c1: Ellipsoid(np.zeros(2), np.eye(2) / radius, level or c1, 1e-4)
    )
    system = plant(**dynamics)
    result = certify.check(bowl(system), system)
    assert (result.verdict, result.asymptotic.status) == ("verified", "unknown")


def test_a_flow_that_jumps_gets_no_proof():
    """u = 0.03 step(x - 0.02) adds a resting point at 0.03, and its derivative is zero wherever it has one."""
    system = parse_system('inputs = ["u"]\n' + plant_text(x="-x + u"), "plant")
    x = variable(1)
    result = certify.check(bowl(system), system, controller=Graph(x, apply("step", x - 0.02) * 0.03))
    assert (result.verdict, result.asymptotic.status) == ("verified", "unknown")


def test_kinks_are_no_obstacle(riccati):
    system = plant(x="-x - max(x, 0) + 0.2*abs(y)", y="-y")
    assert certify.check(bowl(system), system, require_asymptotic=True)
    limited = parse_system(builtin_text("pendulum") + "\n[limits]\nu = [-0.3, 0.3]\n", "limited")
    assert certify.check(riccati, limited, c2="max", require_asymptotic=True)


def test_it_goes_below_c1_where_the_flow_does_not_contract_on_the_inner_set():
    system = plant(x="-x*(1.1 + cos(20*x))")
    assert certify.check(function("x^2", system), system, eps=0.6, require_asymptotic=True)


def test_contraction_without_a_resting_point_is_not_enough():
    system = plant(x="0.5 - x")
    contraction = Contraction(close_loop(system, bowl(system), None), Ellipsoid(np.zeros(1), np.eye(1) * 10, 0.01, 1))
    rate = contraction.rate(Budget())
    assert 0.99 < rate <= 1
    with pytest.raises(NotProvedError, match="no resting point"):
        contraction.radius(rate)


def test_the_eigenvalue_bound_holds_across_an_interval_matrix():
    random = np.random.default_rng(0)
    middle, radius = random.normal(size=(200, 4, 4)), 10 ** random.uniform(-9, 0, (200, 1, 1)) * np.ones((4, 4))
    middle = middle + middle.transpose(0, 2, 1) + np.eye(4) * 10 ** random.uniform(-1, 2, (200, 4, 1))
    bound = least_eigenvalue(middle - radius, middle + radius)
    assert (bound > np.linalg.eigvalsh(middle)[:, 0] - 1000 * radius[:, 0, 0] - 1e-9).all()
    for _ in range(20):
        signs = random.choice([-1, 1], 4)
        assert (bound <= np.linalg.eigvalsh(middle - radius * np.outer(signs, signs))[:, 0]).all()
    assert least_eigenvalue(np.full((1, 2, 2), np.nan), np.ones((1, 2, 2))) == -np.inf


def test_the_flag_makes_it_part_of_the_exit_code(run_certify, tmp_path):
    system = plant(**LIMIT_CYCLE)
    (tmp_path / "cycle.toml").write_text(system.text)
    adapters.save(bowl(system), tmp_path / "v.onnx", {})
    words = ["check", tmp_path / "v.onnx", "--system", tmp_path / "cycle.toml", "--json", "-"]
    assert run_certify(*words)[0] == 0
    code, out, err = run_certify(*words, "--require-asymptotic")
    assert (code, json.loads(out)["verdict"], json.loads(out)["asymptotic"]["status"]) == (3, "unknown", "unknown")
    assert "convergence is required" in err
