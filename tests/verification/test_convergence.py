import json
from dataclasses import replace

import numpy as np
import pytest
from small_plants import LIMIT_CYCLE, bowl, function, plant, plant_text

import adapters
import certify
from certify.specification.base import Setting
from certify.specification.convergence import Convergence
from certify.specification.funnel import Ellipsoid, Funnel
from certify.specification.levels import Levels
from certify.specification.loop import close_loop
from certify.systems import builtin_text, parse_system
from certify.verification.convergence import proof
from certify.verification.convergence.proposal import Proposer
from solvers.claim import Budget
from solvers.graph import Graph, apply, variable
from solvers.taylor import Taylor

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
    """Too large to contract, too small for trajectories to enter, and at a level that V does not fall to."""
    monkeypatch.setattr(Proposer, "next_ellipsoid", lambda _: (Ellipsoid(np.zeros(2), np.eye(2) / radius), 1e-4))
    monkeypatch.setattr(Proposer, "lower_level", lambda _: level)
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


def test_a_jump_at_the_resting_point_is_named():
    system = plant(x="-x - 0.1*sign(x)")
    assert "may jump" in certify.check(bowl(system), system, require_asymptotic=True).asymptotic.reason


def test_a_second_resting_point_is_named():
    system = plant(**STABLE_BESIDE_ANOTHER)
    assert "seems to rest at x = 0.0" in certify.check(bowl(system), system, require_asymptotic=True).asymptotic.reason


def test_it_follows_v_down_where_no_ellipsoid_is_entered(tmp_path, run_certify):
    system, proof = plant(x="-x + 10*y^3", y="-y - 10*x^3"), tmp_path / "proof.json"
    value = "x^4 + y^4 + 0.0001*(x^2 + y^2)"
    assert certify.check(None, system, lyapunov=value, eps=0.9, require_asymptotic=True, certificate=proof)
    document = json.loads(proof.read_text())
    assert document["funnel"]["level"] < document["levels"]["c1"]
    assert run_certify("replay", proof)[0] == 0


def test_it_goes_below_c1_where_the_flow_does_not_contract_on_the_inner_set():
    system = plant(x="-x*(1.1 + cos(20*x))")
    assert certify.check(function("x^2", system), system, eps=0.6, require_asymptotic=True)


def stepped(**successors):
    return parse_system(plant_text(**successors).replace("[dynamics]", "[next]"), "plant")


def statuses(system, centre, metric, rate, radius=1e-6, level=0.01):
    """Of the claims of a funnel with one ellipsoid, for V = |x|² and c1 = 0.01."""
    setting = Setting(close_loop(system, bowl(system), None), Levels(0.01, 0.9, 0.11, None))
    funnel = Funnel(level, (Ellipsoid(np.array(centre), np.array(metric)),), rate, radius)
    return [Taylor().decide(claim, Budget()).status for claim in Convergence(replace(setting, funnel=funnel)).claims]


@pytest.mark.parametrize(("system", "rate"), [(plant(x="0.02 - 2*x"), 2.0), (stepped(x="0.015 - 0.5*x"), np.log(2))])
def test_the_claims_are_sharp_in_the_rate_and_the_radius(system, rate):
    """Both rest at 0.01."""
    assert statuses(system, [0.01], [[5.0]], rate * 0.999) == ["verified"] * 3
    assert statuses(system, [0.01], [[5.0]], rate * 1.001) == ["verified", "refuted", "verified"]
    assert statuses(system, [0.0], [[5.0]], rate * 0.999, radius=0.0099) == ["verified", "verified", "refuted"]
    assert statuses(system, [0.0], [[5.0]], rate * 0.999, radius=0.031) == ["verified"] * 3
    assert statuses(system, [0.01], [[5.0]], rate / 2, level=0.9e-4)[0] == "refuted"


def test_contraction_is_not_claimed_across_a_jump():
    """The slope is -1 wherever there is one, but the jump makes a second resting point at 0.03."""
    system = plant(x="-x + 0.015*(sign(x - 0.02) + 1)")
    assert statuses(system, [0.0], [[9.0]], 0.5)[:2] == ["verified", "unknown"]


def test_contraction_without_a_resting_point_is_not_enough():
    assert statuses(plant(x="0.05 - x"), [0.0], [[100.0]], 0.9, radius=1.0) == ["refuted", "verified", "verified"]


@pytest.mark.parametrize("discrete", [False, True])
def test_contraction_is_that_of_the_whole_matrix(discrete):
    random, names = np.random.default_rng(0), "abc"
    metric = random.normal(size=(3, 3)) + 3 * np.eye(3)
    turned = random.normal(size=(3, 3)) / 5 - np.eye(3) * (not discrete)
    rate = -np.log(np.linalg.norm(turned, 2)) if discrete else -np.linalg.eigvalsh(turned + turned.T)[-1] / 2
    rows = (np.linalg.inv(metric) @ turned @ metric).tolist()
    sums = [" + ".join(f"({entry})*{name}" for entry, name in zip(row, names, strict=True)) for row in rows]
    system = (stepped if discrete else plant)(**dict(zip(names, sums, strict=True)))
    assert statuses(system, np.zeros(3), metric, rate * 0.99)[1] == "verified"
    assert statuses(system, np.zeros(3), metric, rate * 1.01)[1] == "refuted"


def test_a_funnel_proves_nothing_of_a_loop_with_noise():
    text = 'inputs = ["u"]\n' + plant_text(x="-x + u") + '\n[policy]\nlaw = ["-x"]\n'
    assert statuses(parse_system(text, "plant"), [0.0], [[5.0]], 1.0) == ["verified"] * 3
    for deployed in ("noise = { x = 0.001 }", "period = 0.01", 'precision = "float32"'):
        system = parse_system(f"{text}[deploy]\n{deployed}\n", "plant")
        assert statuses(system, [0.0], [[5.0]], 1.0) == ["refuted"]


def test_a_stiff_loop_whose_fast_mode_saturates():
    system = plant(x="-x + y", y="-0.5*x - y - 3*tanh(100*y)")
    outcome = certify.check(bowl(system), system, eps=0.5, require_asymptotic=True).asymptotic
    assert outcome.status == "verified" and 0.2 < outcome.rate < 1.002


def test_discrete_time():
    system = stepped(x="0.8*x + 0.1*sin(y) + 0.001", y="0.5*y - 0.1*abs(x)")
    result = certify.check(bowl(system), system, require_asymptotic=True)
    assert result.verdict == "verified" and 0.05 < result.asymptotic.rate < 0.3
    assert result.asymptotic.equilibrium == pytest.approx((1 / 220, -1 / 1100), rel=1e-5)
    assert "each step" in " ".join(str(result).split())


def test_a_cycle_of_two_steps_gets_no_proof():
    """Zero attracts its neighbours, but so does the cycle between 0.05 and -0.05."""
    system = stepped(x="-0.5*x - 0.6*x*exp(-((abs(x) - 0.045)/0.012)^2)")
    result = certify.check(bowl(system), system)
    assert (result.verdict, result.asymptotic.status) == ("verified", "unknown")


def test_the_flag_makes_it_part_of_the_exit_code(run_certify, tmp_path):
    system = plant(**LIMIT_CYCLE)
    (tmp_path / "cycle.toml").write_text(system.text)
    adapters.save(bowl(system), tmp_path / "v.onnx", {})
    words = ["check", tmp_path / "v.onnx", "--system", tmp_path / "cycle.toml", "--json", "-"]
    assert run_certify(*words)[0] == 0
    code, out, err = run_certify(*words, "--require-asymptotic")
    assert (code, json.loads(out)["verdict"], json.loads(out)["asymptotic"]["status"]) == (3, "unknown", "unknown")
    assert "convergence is required" in err


def test_the_resting_point_is_located_where_the_search_rounds_more_than_the_enclosure(monkeypatch):
    enclose = proof.enclose
    monkeypatch.setattr(proof, "enclose", lambda *given: [(low, high / 10) for low, high in enclose(*given)])
    found = certify.check(None, plant(x="-x + 0.001*cos(y)", y="-y"), lyapunov="x^2 + y^2", c2=0.5).asymptotic
    assert found.status == "verified" and abs(found.equilibrium[0] - 0.001) <= found.radius < 1e-9


def test_a_v_that_is_found_is_saved_as_verified_where_convergence_is_required(tmp_path):
    result = certify.check(None, plant(x="-x"), require_asymptotic=True, value_out=tmp_path / "v.onnx")
    assert result and result.asymptotic.status == "verified" and (tmp_path / "v.onnx").exists()
    assert list(result.conditions) == ["decrease", "boundary", "inner", "nonempty"]
