"""The one rollout against closed forms, and the reasons that it gives for the end of a run."""

import numpy as np
import pytest

import certify
from certify.loop.closed import ClosedLoop
from certify.simulation.integrator import Ending
from certify.simulation.rollout import Rollout
from certify.simulation.trajectories import loop_starts
from solvers.graph import Graph, variable


def loop(rate="x + u", law="-3*x", **tables):
    described = {"states": ["x"], "inputs": ["u"], "dynamics": {"x": rate}, "domain": {"x": [-1, 1]}}
    system = certify.load_system(described | {"policy": {"law": [law]}} | tables)
    return ClosedLoop(system, system.policy.law)


def path(closed, horizon):
    runs = Rollout(closed, 1e-7).run(loop_starts(closed, [[0.5]]), horizon, records=200)
    return runs.times, runs.states[:, 0]


def held(x, u, span):
    """The flow of x' = x + u."""
    return (x + u) * np.exp(span) - u


def test_continuous_control_and_its_cost():
    runs = Rollout(loop(), 1e-7).run(np.array([[0.5]]), 3.0, records=20)
    assert runs.states[:, 0, 0] == pytest.approx(0.5 * np.exp(-2 * runs.times), abs=1e-6)
    assert runs.costs[:, 0] == pytest.approx(2.5 * (1 - np.exp(-4 * runs.times)) / 4, abs=1e-6)


@pytest.mark.parametrize("delay", [0.0, 0.03, 0.13])
def test_a_period_and_a_delay(delay):
    times, states = path(loop(deploy={"period": 0.1, "delay": delay}), 1.0)
    (whole, part), samples = divmod(delay, 0.1), [0.5]
    for now in range(len(times) - 1):
        older, newer = (-3 * samples[max(now - int(whole) - more, 0)] for more in (1, 0))
        samples.append(held(held(samples[-1], older, part), newer, 0.1 - part))
    assert states[:, 0] == pytest.approx(samples, abs=1e-6)


def test_a_clock_with_an_integrator_two_samples_late():
    memory = {"z": {"next": "z + 0.1*x", "start": "0.2*x", "range": [-9, 9]}}
    times, states = path(loop(law="-3*x - z", memory=memory, deploy={"clock": 0.1, "delay_samples": 2}), 1.0)
    expected = [[0.5, 0.1, 0.0, 0.0]]
    for _ in times[1:]:
        x, z, first, second = expected[-1]
        expected.append([held(x, first, 0.1), z + 0.1 * x, second, -3 * x - z])
    assert states == pytest.approx(np.array(expected), abs=1e-6)


def test_a_stiff_plant_takes_few_steps():
    runs = Rollout(loop("1e7*(u - x)", "0.2"), 1e-4).run(np.array([[0.5]]), 10.0, most_steps=2000)
    assert runs.endings[0] == Ending.HORIZON and runs.last[0, 0] == pytest.approx(0.2, abs=1e-4)


@pytest.mark.parametrize(
    ("rate", "options", "ending"),
    [
        ("-x", {}, Ending.HORIZON),
        ("-x", {"goal": Graph(x := variable(1), x - 0.1)}, Ending.ARRIVED),
        ("x", {"confined": True}, Ending.LEFT),
        ("8*x^2", {}, Ending.ESCAPED),
        ("-1 - sqrt(x)", {}, Ending.UNDEFINED),
    ],
)
def test_a_run_says_why_it_ended(rate, options, ending):
    runs = Rollout(loop(rate, "0"), 1e-5, **options).run(np.array([[0.5]]), 3.0, most_steps=1500)
    assert runs.endings[0] == ending


def test_a_run_that_is_allowed_too_few_steps_says_so():
    assert Rollout(loop("-x", "0"), 1e-9).run(np.array([[0.5]]), 3.0, most_steps=5).endings[0] == Ending.OUT_OF_WORK


def test_the_basin_of_a_sampled_loop_counts_its_period(tmp_path):
    """A sample x is followed by 0.9 x - 4 x³, which is smaller in size just where |x| < sqrt(0.475)."""
    grown = certify.grow(loop("u", "-x - 40*x^3").system, tmp_path / "v.onnx", period=0.1, steps=1, jobs=1, timeout=600)
    assert grown.basin == pytest.approx(0.475**0.5, abs=0.01)
