import numpy as np
import pytest
from scipy.integrate import solve_ivp

import certify
from certify.simulation.trajectories import sample_starts, simulate, simulate_lqr
from certify.systems import load_system, parse_function, parse_system
from certify.systems.linear import decay_rate, hessian_at, linearise, lqr, lyapunov
from solvers.evaluate import evaluate


def scalar(dynamics, extra=""):
    text = f"""name = "scalar"
states = ["x"]
inputs = ["u"]
dynamics.x = "{dynamics}"
domain.x = [-2, 2]
cost = {{q = "x^2", r = [[1]]}}
{extra}"""
    return parse_system(text, "scalar.toml")


def test_lqr_solves_the_scalar_riccati_equation():
    best = lqr(scalar("x + u"))
    assert best.p[0, 0] == pytest.approx(1 + np.sqrt(2))
    assert best.rate == pytest.approx(np.sqrt(2))
    assert evaluate(best.controller, [0.5])[0, 0] == pytest.approx(-0.5 * (1 + np.sqrt(2)))


def test_the_riccati_solution_is_the_cost_of_its_own_gain():
    system = load_system("cartpole")
    model, best = linearise(system), lqr(system)
    assert np.diag(model.q) == pytest.approx([60, 1.5, 180, 45])
    assert model.cost_of(best.gain) == pytest.approx(best.p)
    assert hessian_at(best.value, system.state_at_rest) == pytest.approx(2 * best.p)


def test_what_does_not_decay_has_no_lqr_and_no_lyapunov_matrix():
    rotation = np.array([[0.0, 1.0], [-1.0, 0.0]])
    assert lqr(load_system("bilinear")) is None
    assert decay_rate(rotation) == 0
    assert lyapunov(rotation, np.eye(2)) is None


@pytest.mark.parametrize("pole", [1.0, 1e6])
def test_the_cost_of_a_linear_loop_is_its_quadratic_however_stiff(pole):
    system = scalar(f"{-pole}*x + u")
    starts = sample_starts(system, 5)
    runs = simulate_lqr(system, starts, horizon=30)
    assert runs.at_rest.all()
    assert runs.costs == pytest.approx(lqr(system).p[0, 0] * starts[:, 0] ** 2, rel=2e-3)


def test_the_pendulum_follows_scipy():
    system = load_system("pendulum")
    law = lqr(system).controller
    runs = simulate(system, law, [[1.0, -0.5]], horizon=2, tolerance=1e-6)

    def flow(_, x):
        return evaluate(system.dynamics, np.append(x, evaluate(law, x)))[0]

    exact = solve_ivp(flow, (0, 2), [1.0, -0.5], "Radau", runs.times, rtol=1e-8, atol=1e-10)
    assert runs.states[:, 0] == pytest.approx(exact.y.T, abs=2e-4)


def test_a_blow_up_loses_only_its_own_trajectory():
    runs = simulate(scalar("x^3 - x + u"), None, [[0.5], [1.5]])
    assert runs.at_rest.tolist() == [True, False]
    assert runs.lost.tolist() == [False, True]
    assert np.isfinite(runs.costs[0]) and runs.mean_cost == np.inf


def test_an_undefined_flow_is_lost():
    system = scalar("u")
    runs = simulate(system, parse_function(["-sqrt(x) - 1"], system), [[1.0], [-1.0]])
    assert runs.lost.all() and not runs.at_rest.any()


def test_limits_clip_the_input():
    runs = simulate_lqr(scalar("x + u", "limits.u = [-1, 1]"), [[0.9], [1.1]])
    assert runs.at_rest.tolist() == [True, False]
    assert np.nanmax(np.abs(runs.inputs)) == 1


def test_resting_elsewhere_is_not_rest():
    system = scalar("u")
    runs = simulate(system, parse_function(["0.1 - x"], system), [[1.0]])
    assert runs.states[-1, 0, 0] == pytest.approx(0.1, abs=1e-4)
    assert not runs.at_rest[0] and not runs.lost[0]


def test_a_controller_that_jumps_slides_to_rest():
    system = scalar("u")
    runs = simulate(system, parse_function(["-x / (abs(x) + 1e-30)"], system), [[1.0]])
    assert runs.at_rest.all()
    assert runs.costs[0] == pytest.approx(4 / 3, rel=0.1)


def scalar_loop(kind, **deploy):
    described = {"states": ["x"], "inputs": ["u"], kind: {"x": "x + u"}, "domain": {"x": [-1, 1]}}
    return load_system(described | ({"deploy": deploy} if deploy else {}))


def test_a_discrete_plant_is_stepped():
    runs = certify.simulate(None, scalar_loop("next"), law="-x/2", starts=[[1.0]], horizon=3)
    assert runs.times.tolist() == [0, 1, 2, 3] and runs.states.ravel().tolist() == [1, 0.5, 0.25, 0.125]
    assert runs.costs[0] == 1.25 * (1 + 0.25 + 0.0625)


@pytest.mark.parametrize(
    ("period", "delay", "settles"), [(0.45, 0, True), (0.55, 0, False), (0.1, 0.25, True), (0.1, 0.35, False)]
)
def test_sampling_and_delay_unsettle_a_loop(period, delay, settles):
    runs = certify.simulate(None, scalar_loop("dynamics", period=period, delay=delay), law="-4*x", horizon=150)
    assert runs.at_rest.all() == settles


def test_float32_is_simulated():
    runs = certify.simulate(
        None, scalar_loop("dynamics", precision="float32"), law="-2*((x + 1e6) - 1e6)", starts=[[0.02]]
    )
    assert runs.inputs[0, 0, 0] == 0 and not runs.at_rest.any()
