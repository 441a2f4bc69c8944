"""The numbers of a design review, against python-control."""

import math

import numpy as np
import pytest

import certify
from certify.loop.closed import ClosedLoop
from certify.loop.wiring import command
from certify.reporting.review import reviews
from certify.simulation.review import step_response

control = pytest.importorskip("control")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # python-control says which method it falls back on

# An unstable plant behind a lag, so that the gain has a limit on both sides.
A, B, K = np.array([[0, 1, 0], [4, -0.5, 1], [0, 0, -10.0]]), np.array([[0], [0], [10.0]]), np.array([[12, 4.0, 0]])
PLANT = {"states": ["x", "v", "f"], "inputs": ["u"], "dynamics": {"A": A, "B": B}, "policy": {"law": "-12*x - 4*v"}}
PLANT |= {"domain": dict.fromkeys("xvf", (-1, 1)), "cost": {"q": [10, 1, 0], "r": 0.5}}
FULL = control.ss(A, B, np.eye(3), 0)


def reviewed(**tables):
    system = certify.load_system(PLANT | tables)
    return reviews(ClosedLoop(system, command(system, None, None)))


def late(samples, period):
    return control.ss(control.tf([1], [1] + [0] * samples, period))


def assert_margins(numbers, transfer):
    ordinary = control.ss(transfer)
    highest = 1e3 if transfer.isctime() else math.pi / transfer.dt
    data = control.frd(ordinary, np.geomspace(1e-2, 0.999 * highest, 1500), smooth=True)
    gains, phases, _, _, crossovers, _ = control.stability_margins(data, returnall=True)
    ends = [ordinary(point) for point in ([0] if transfer.isctime() else [1 + 1e-9, -1])]
    gains = [0, math.inf, *gains, *(-1 / end.real for end in ends if end.real < 0)]
    expected = max(gain for gain in gains if gain < 1), min(gain for gain in gains if gain > 1)
    assert numbers.gain_margins == pytest.approx(expected, rel=2e-3, abs=1e-6)
    assert numbers.phase_margin == pytest.approx(np.abs(phases).min(), rel=2e-3)
    assert numbers.delay_margin == pytest.approx((np.radians(phases % 360) / crossovers).min(), rel=2e-3)


def assert_poles(numbers, closed):
    poles = closed.poles()
    poles = poles if closed.isctime() else np.log(poles[np.abs(poles) > 1e-7].astype(complex)) / closed.dt
    assert np.sort(np.real(numbers.poles))[-3:] == pytest.approx(np.sort(poles.real)[-3:], rel=2e-3)


def test_continuous_control_and_its_lqr():
    found = reviewed()
    for name, gain in (("controller", K), ("lqr", control.lqr(A, B, np.diag([10, 1, 0]), 0.5)[0])):
        numbers, transfer = found[name].numbers, control.ss(A, B, gain, 0)
        assert_margins(numbers, transfer)
        assert_poles(numbers, control.feedback(transfer))
        peak = np.abs(control.feedback(1, transfer)(1j * np.geomspace(1e-2, 1e5, 3000))).max()
        assert numbers.noise_gains == pytest.approx(peak * np.abs(gain[0]), rel=5e-3)
    times, states, _ = step_response(found["controller"].loop, 3.0)
    expected = control.step_response(control.feedback(FULL, K), times, squeeze=False).outputs[:, 0]
    assert pytest.approx(expected, abs=1e-6) == states.T


@pytest.mark.parametrize("deploy", [{"clock": 0.02, "delay_samples": 2}, {"period": 0.02, "delay": 0.04}])
def test_a_sampled_and_late_loop(deploy):
    found, held = reviewed(deploy=deploy), FULL.sample(0.02)
    transfer = control.ss(held.A, held.B, K, 0, 0.02) * late(2, 0.02)
    assert_margins(found["controller"].numbers, transfer)
    assert_poles(found["controller"].numbers, control.feedback(transfer))
    if "clock" in deploy:
        gain = control.dlqr(held.A, held.B, np.diag([10, 1, 0]), 0.5)[0]
        assert_margins(found["lqr"].numbers, control.ss(held.A, held.B, gain, 0, 0.02) * late(2, 0.02))
        times, states, _ = step_response(found["controller"].loop, 3.0)
        expected = control.step_response(control.feedback(held, K * late(2, 0.02)), times, squeeze=False).outputs
        assert states[:, 0] == pytest.approx(expected[0, 0], abs=1e-4)


def test_part_of_a_period_of_delay_costs_that_much_margin():
    none, some = (reviewed(deploy={"period": 0.02, "delay": delay})["controller"].numbers for delay in (0, 0.007))
    assert none.delay_margin - some.delay_margin == pytest.approx(0.007, rel=0.03)


def test_a_controller_with_memory():
    memory = {"z": {"next": "z + 0.02*x", "range": [-1, 1]}}
    found = reviewed(deploy={"clock": 0.02}, memory=memory, policy={"law": "-12*x - 4*v - 5*z"})["controller"]
    transfer = control.ss([[1]], [[0.02, 0, 0]], [[5]], K, 0.02) * FULL.sample(0.02)
    assert_margins(found.numbers, transfer)
    assert_poles(found.numbers, control.feedback(transfer))


def test_with_two_inputs_each_loop_is_broken_alone():
    both, gain = np.array([[0, 0], [0, 1], [10.0, 0]]), np.vstack([K, [1, 0, 0.5]])
    tables = {"inputs": ["u", "w"], "dynamics": {"A": A, "B": both}, "policy": {"law": ["-12*x - 4*v", "-x - f/2"]}}
    numbers = reviewed(**tables)["controller"].numbers
    alone = [control.ss(A - np.outer(both[:, 1 - i], gain[1 - i]), both[:, i], gain[i], 0) for i in (0, 1)]
    phases = np.concatenate([control.stability_margins(one, returnall=True)[1] for one in alone])
    assert numbers.phase_margin == pytest.approx(np.abs(phases).min(), rel=2e-3)


def test_an_unstable_loop_has_no_margins_and_a_relay_no_review():
    numbers = reviewed(policy={"law": "-x"})["controller"].numbers
    assert not numbers.stable and numbers.gain_margins is None and numbers.poles[0].real > 0
    assert reviewed(policy={"law": "-sign(x + v)"}) == {}


def test_the_text_the_json_and_the_report_hold_it(riccati_file, tmp_path):
    result = certify.check(riccati_file, "pendulum", report=tmp_path / "report.html")
    record, page = result.to_json()["review"], (tmp_path / "report.html").read_text("utf-8")
    assert record["estimate"] and record["gain_margins"][1] is None
    assert record["phase_margin"] == pytest.approx(record["lqr"]["phase_margin"], rel=1e-4)
    assert "estimates, with LQR's in brackets" in str(result) and f"{record['phase_margin']:.3g} deg" in page
    assert 'alt="Near rest"' in page
