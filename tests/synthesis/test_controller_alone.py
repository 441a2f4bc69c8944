"""A controller with no value function, and the advice after a refutation."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from repair_models import (
    GOOD_GAIN,
    RUNAWAY,
    SOFT_GAIN,
    STEPPED,
    VAN_DER_POL,
    policy,
    saved,
    saved_system,
    untrained,
    weak_pendulum,
)

import certify

QUICK = {"solver": "taylor", "jobs": 1}
EXAMPLE = Path(__file__).parents[2] / "examples" / "sb3"


def words(result):
    return " ".join(str(result).split())


def test_the_real_resting_point_is_found_and_v_is_saved(tmp_path):
    controller, out = policy(GOOD_GAIN, offset=0.01), tmp_path / "v.onnx"
    result = certify.check(None, "pendulum", controller=controller, value_out=out, eps=0.2, **QUICK)
    assert result and "around the stated equilibrium (theta = 0, omega = 0), not around that point" in words(result)
    rest = result.to_json()["resting_point"]
    end = certify.simulate(None, "pendulum", controller=controller, starts=[0.1, 0], horizon=100).states[-1, 0]
    np.testing.assert_allclose(rest["state"], end, atol=1e-5)
    assert rest["offset"] == pytest.approx(0.01 / (1.35 - 0.49), rel=0.01) and rest["stable"]
    assert [path.name for path in tmp_path.iterdir()] == ["v.onnx"]
    assert certify.check(out, "pendulum", controller=controller, eps=0.2, **QUICK)


def test_a_resting_point_outside_the_ball_never_verifies():
    result = certify.check(None, "pendulum", controller=policy(GOOD_GAIN, offset=0.2), eps=0.1, **QUICK)
    assert result.verdict == "refuted" and "--eps must be above 0.23" in words(result)


def test_a_soft_controller_never_verifies(tmp_path):
    options = {"value_out": tmp_path / "v.onnx", "c2": "max", **QUICK}
    result = certify.check(None, "pendulum", controller=policy(SOFT_GAIN), **options)
    assert result.verdict == "refuted" and "No V can verify that" in words(result)
    assert [path.name for path in tmp_path.iterdir()] == ["v.unverified.onnx"]


def test_a_plant_that_cannot_be_stabilised(tmp_path):
    (tmp_path / "runaway.toml").write_text(RUNAWAY)
    result = certify.check(None, tmp_path / "runaway.toml", controller=policy([0, -1]), **QUICK)
    assert not result and "cannot be stabilised" in words(result) and "mostly of a" in words(result)


def test_max_settles_for_a_smaller_region(tmp_path, monkeypatch):
    monkeypatch.setattr("certify.synthesis.finding._GROWING_STEPS", 320)
    system = weak_pendulum(tmp_path, 0.03)
    result = certify.check(None, system, controller=policy(GOOD_GAIN), c2="max", eps=0.02, **QUICK)
    assert result and 0 < result.coverage < 0.1


def test_a_plant_with_no_inputs_gets_more_than_the_quadratic(tmp_path):
    result = certify.check(None, saved_system(tmp_path, VAN_DER_POL), c2="max", **QUICK)
    assert result and 0.3 < result.coverage < 0.4 and "a trained network" in words(result)


def test_a_law_alone_on_a_stepped_plant(tmp_path):
    system = saved_system(tmp_path, STEPPED)
    assert certify.check(None, system, law="-1.3*theta - 0.7*omega", eps=0.2, **QUICK)
    assert not certify.check(None, system, law="-0.4*theta - 0.2*omega", eps=0.2, **QUICK)


def test_the_example_needs_training_and_no_torch(tmp_path):
    """The quadratic fails on this policy, so the whole loop runs."""
    script = "import sys; from certify.cli import main; sys.exit(main(sys.argv[1:]) + 10 * ('torch' in sys.modules))"
    flags = ["--controller", EXAMPLE / "policy.onnx", "--system", EXAMPLE / "pendulum.toml", "--eps", "0.2"]
    flags += ["--value-out", tmp_path / "v.onnx", "--json", "-", "--solver", "taylor"]
    run = subprocess.run([sys.executable, "-c", script, "check", *flags], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    record = json.loads(run.stdout)
    assert record["rounds"][0]["verdict"] == "refuted" and record["coverage"] > 0.2


@pytest.mark.parametrize(
    ("gain", "outcome", "flag"), [(GOOD_GAIN, "converges", "--freeze-controller"), (SOFT_GAIN, "diverges", "-out")]
)
def test_a_refutation_says_whose_fault_it_is(tmp_path, monkeypatch, gain, outcome, flag):
    monkeypatch.setattr("certify.reporting.advice._SECONDS", 60)
    value, controller = saved(untrained(), tmp_path / "v.onnx"), saved(policy(gain), tmp_path / "u.onnx")
    result = certify.check(value, "pendulum", controller=controller, eps=0.2, **QUICK)
    record = result.to_json()
    assert record["simulation"]["outcome"] == outcome
    assert ("the controller is at fault" in words(result)) == (outcome == "diverges")
    assert str(result).endswith(record["retrain"]) and "--eps 0.2" in record["retrain"]
    assert record["retrain"].split(str(controller))[1].split()[0].endswith(flag)


def test_a_policy_in_place_of_v_is_recognised(tmp_path):
    path = saved(policy(GOOD_GAIN), tmp_path / "u.onnx")
    result = certify.check(path, "pendulum", **QUICK)
    assert f"certify check --controller {path} --system pendulum\n" in str(result)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "nothing to check"),
        (["u.onnx", "--value-out", "v.onnx"], "controller alone"),
        (["--controller", "u.onnx", "--value-out", "u.onnx"], "also reads"),
        (["--controller", "u.onnx", "--certificate", "c.json"], "Add --value-out"),
        (["--controller", "u.onnx", "--checkpoint", "c.npz"], "belongs to one V"),
        (["--controller", "u.onnx", "--output", "y"], "--controller-output"),
    ],
)
def test_bad_input(run_certify, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    saved(policy(GOOD_GAIN), tmp_path / "u.onnx")
    code, _, err = run_certify("check", "--system", "pendulum", *flags)
    assert code == 2 and message in err
