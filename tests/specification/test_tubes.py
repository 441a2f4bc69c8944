"""A proved tube holds real trajectories: with jitter, delay, noise, and parameters that switch during a hold."""

from dataclasses import replace
from itertools import pairwise

import mpmath
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import certify
from certify.specification.conditions import disproof
from certify.specification.enclosure import Enclosure
from certify.specification.tube import curve, longest_age
from certify.verification.tubes import scenario_tube
from solvers.claim import Budget
from solvers.evaluate import Evaluator, evaluate
from solvers.graph import Graph, constant, variable
from solvers.taylor import Taylor

PLANTS = {
    "smooth": ("p*sin(x) - 0.2*y^3 + u", {"period": 0.1}),
    "kinked": ("p*abs(x) - 0.5*y*abs(y) + u", {"period": 0.08, "noise": {"x": 0.002}}),
    "late": ("p*sin(x) + (1 + 0.3*x)*u", {"period": 0.02, "delay": 0.03}),
}


def verified(name, **options):
    acceleration, deploy = PLANTS[name]
    described = {
        "states": ["x", "y"],
        "inputs": ["u"],
        "parameters": {"p": 1.0},
        "uncertain": {"p": [0.8, 1.2]},
        "dynamics": {"x": "y", "y": acceleration},
        "domain": {"x": [-1, 1], "y": [-1, 1]},
        "policy": {"law": ["-3*tanh(x) - 2.5*y"]},
        "deploy": deploy,
    }
    given = {"lyapunov": "3*x^2 + 2*x*y + y^2", "eps": 0.25, "solver": "taylor", "jobs": 1} | options
    return certify.check(None, certify.load_system(described), **given)._verification


def near_curve(setting, sample, command, age):
    """The curve's position, and the weight."""
    system, sample = setting.loop.system, constant(sample)
    centre = curve(system, sample, constant(command), constant(age), longest_age(system))[0]
    return (row[0] for row in Evaluator([centre, setting.tube.weight(system, sample)])([[0.0]]))


@pytest.mark.parametrize("name", PLANTS)
def test_trajectories_keep_to_the_tube(name):
    result, random = verified(name), np.random.default_rng(0)
    assert result
    setting, system = result.findings["enclosure"].condition.setting, result.problem.system
    tube, deploy, field, used = setting.tube, system.deploy, Evaluator([system.uncertain.dynamics.output]), 0.0
    noise = np.zeros(2) if deploy.noise is None else deploy.noise
    for start in random.uniform(-1, 1, (40, 2)):
        if not 0.3 < evaluate(result.problem.value.graph, start)[0, 0] / result.levels.c2 <= 1:
            continue
        times = np.cumsum([0, *deploy.period * random.choice([1, 1, 0.4], 5)])
        effects = np.maximum.accumulate(times + deploy.delay * random.choice([0, 1, 1], len(times)))
        events = np.unique([*times, *effects, *random.uniform(0, times[-1], 8)])
        x, samples, commands, lateness = start, [], [], []
        for now, then in pairwise(events):
            if now in times:
                commands.append(
                    evaluate(
                        Graph(result.problem.loop.x, result.problem.loop.control), x + noise * random.choice([-1, 1], 2)
                    )[0]
                )
                samples.append(x)
                lateness.append(np.zeros(1))
            acting = max(0, np.searchsorted(effects, now, side="right") - 1)
            held = [*commands[acting], random.choice([0.8, 1.2])]
            run = solve_ivp(
                lambda _, at, held=held: field([*at, *held])[0][0], (now, then), x, "DOP853", rtol=1e-12, atol=1e-14
            )
            x = run.y[:, -1]
            for index in range(acting, len(samples)):
                age = then - times[index]
                lateness[index] += (commands[acting] - commands[index]) * (then - now)
                centre, weight = near_curve(setting, samples[index], commands[index], age)
                radius = weight * np.exp(tube.growth * age) * (tube.drift * age + tube.lag * min(age, deploy.delay))
                used = max(used, (np.abs(x - centre - tube.push @ lateness[index]) / radius).max())
                assert (np.abs(lateness[index]) <= weight * tube.spread * deploy.delay).all()
    assert 0.05 < used <= 1


@pytest.mark.parametrize("size", ["drift", "reach", "spread", "lag"])
def test_a_tube_that_is_too_narrow_is_not_proved(size):
    setting = verified("late").findings["enclosure"].condition.setting
    changes = {size: getattr(setting.tube, size) / 50} | ({"lag": 0 * setting.tube.lag} if size == "drift" else {})
    changes |= {"push": 0 * setting.tube.push} if size == "lag" else {}
    claims = Enclosure(replace(setting, tube=replace(setting.tube, **changes))).claims
    assert not all(Taylor().decide(claim, Budget().at_most(20)).status == "verified" for claim in claims)


def test_a_disproof_encloses_the_trajectory_of_a_high_precision_integration():
    result = verified("smooth", period=1.0)
    finding = result.findings["decrease"]
    point, tube = finding.ruling.answer.witness, finding.ruling.disproof.tube
    with mpmath.workdps(30):
        (x, y), p = map(mpmath.mpf, finding.witness), finding.scenario["parameters"]["p"]
        u = -3 * mpmath.tanh(x) - 2.5 * y
        end = mpmath.odefun(lambda _, s: [s[1], p * mpmath.sin(s[0]) - 0.2 * s[1] ** 3 + u], 0, [x, y])(point[-1])
    setting = replace(finding.condition.setting, tube=tube, scenario=point)
    low, high = Evaluator([setting.motion.state])([[-1, -1], [1, 1]])[0]
    assert (low < np.array(end, float)).all() and (np.array(end, float) < high).all()


def test_no_disproof_of_a_true_claim_is_proved():
    condition = verified("smooth").findings["decrease"].condition
    point = np.array([0.3, 0.1, 1.0, 0.0, 0.0, 0.1])
    claims = disproof(condition, 0, point, scenario_tube(condition.loop, point))
    assert [Taylor().decide(claim, Budget()).status for claim in claims[:5]] == ["verified"] * 4 + ["refuted"]


def test_the_curve_s_velocity_is_its_derivative():
    system, age = verified("smooth").problem.system, variable(1)
    position, velocity = Evaluator(curve(system, constant([0.5, -0.4]), constant(0.7), age, 0.5))(
        [[0], [0.3], [0.3 + 1e-7]]
    )
    assert position[0].tolist() == [0.5, -0.4]
    assert (position[2] - position[1]) / 1e-7 == pytest.approx(velocity[1], rel=1e-5)
