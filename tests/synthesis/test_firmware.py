"""`grow` and `retrain` on a clock, with memory, constants and [start], and what they say when they fail."""

import numpy as np
import pytest

import certify
from certify.verification.options import Options
from certify.verification.subject import problem_for
from solvers.evaluate import evaluate

PENDULUM = {
    "states": ["angle", "rate"],
    "inputs": ["u"],
    "parameters": {"target": 0},
    "dynamics": {"angle": "rate", "rate": "10*sin(angle) - 0.5*rate + 8*u"},
    "domain": {"angle": [-1, 1], "rate": [-3, 3]},
    "limits": {"u": [-1, 1]},
}
LATE = {"deploy": {"clock": 0.02, "delay_samples": 1}}
FILTERED = {
    "memory": {"lagged": {"next": "lagged + 0.5*(angle - lagged)", "start": "angle", "range": [-1.1, 1.1]}},
    "policy": {"observe": ["angle", "25*(angle - lagged)"]},
}
SETPOINT = {
    "constant": {"target": [-0.3, 0.3]},
    "equilibrium": {"angle": "target", "u": "-1.25*sin(target)"},
    "policy": {"knows": ["target"]},
}


def grow(tables, folder, **options):
    system, files = certify.load_system(PENDULUM | tables), {"controller_out": folder / "u.onnx"}
    return system, certify.grow(
        system, folder / "v.onnx", **files | {"steps": 640, "jobs": 1, "timeout": 600} | options
    )


@pytest.mark.parametrize("tables", [LATE | FILTERED | {"start": {"angle": [-0.4, 0.4], "rate": [-0.5, 0.5]}}, SETPOINT])
def test_runs_from_a_grown_region_settle(tables, tmp_path):
    system, grown = grow(tables, tmp_path, plot=tmp_path / "v.png")
    assert grown and grown.coverage > max(1.2 * (grown.quadratic or 0), 0.6 * grown.basin)
    loop = problem_for(Options(value=grown.out, controller=grown.controller_out, system=system)).loop
    ranges = loop.closed.starts.ranges
    starts = np.random.default_rng(0).uniform(ranges.low, ranges.high, (200, len(ranges.low)))
    starts = starts[evaluate(loop.start_value, starts)[:, 0] <= grown.levels.c2]
    runs = certify.simulate(None, system, controller=grown.controller_out, starts=starts, horizon=8)
    assert runs.at_rest.all() and (np.abs(runs.states) <= [1, 3]).all()
    if system.constants:
        assert 0.3 < grown.to_json()["worst_coverage"]["share"] < grown.coverage
    else:
        assert grown.check.conditions["start"].status == "verified"


def test_starts_beyond_the_basin_are_not_verified(tmp_path):
    _, grown = grow({"start": {"angle": [0, 0.99], "rate": [0, 2.9]}}, tmp_path, steps=320)
    assert grown.verdict == "unknown" and 0 < grown.coverage < 1 and "of [start]" in " ".join(str(grown).split())


def test_a_controller_that_observes_too_little_is_named_at_once(tmp_path):
    with pytest.raises(certify.InputError, match="what the controller observes"):
        grow(LATE | {"policy": {"observe": ["rate"]}}, tmp_path)


def test_a_failure_names_a_condition_and_what_does_verify(tmp_path):
    noisy = {"deploy": {"clock": 0.02, "noise": {"angle": 0.08}}, "policy": {"law": ["-3*angle - 0.6*rate"]}}
    _, grown = grow(noisy, tmp_path, controller_out=None, steps=64)
    text = " ".join(grown.reason.split())
    assert not grown and "For the best V tried, `" in text and "with the errors angle = " in text
    assert "Without the noise, a quadratic V verifies" in text and "--timeout" not in text


def test_retrain_repairs_a_value_function_on_a_clock(tmp_path):
    system = certify.load_system(PENDULUM | {"deploy": {"clock": 0.02}, "policy": {"law": ["-3*angle - 0.6*rate"]}})
    bowl = certify.Polynomial([[2, 0], [0, 2]], [1.0, 0.1])
    assert not certify.check(bowl, system, c2=0.1, eps="10%")
    assert certify.retrain(bowl, system, tmp_path / "v.onnx", c2="max", eps="10%", min_volume=0.05, jobs=1)
