"""`certify grow`. Runs are paced by steps, so that they do not depend on the machine's load."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from repair_models import GOOD_GAIN, RUNAWAY, SOFT_GAIN, STEPPED, VAN_DER_POL, policy, saved, saved_system

import adapters
import certify
from certify.api.growing import present
from certify.synthesis.files import Files
from certify.synthesis.growing import RegionSearch
from certify.synthesis.growth import Effort, Recipe
from certify.synthesis.learner import Schedule
from certify.synthesis.remote import Trainer
from certify.synthesis.task import task_for_controller
from certify.verification.options import Options
from solvers.claim import Budget
from solvers.evaluate import evaluate

BRIEF = {"steps": 640, "jobs": 1, "timeout": 600}
PENDULUM = """
states = ["theta", "omega"]
inputs = ["u"]
parameters = { k = 19.6 }
dynamics = { theta = "omega", omega = "k*sin(theta) - 4*omega + 40*u" }
domain = { theta = [-2, 2], omega = [-6, 6] }
"""
WEAK = PENDULUM + "limits = { u = [-0.3, 0.25] }\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def region(outcome, low, high):
    states = np.random.default_rng(0).uniform(low, high, (20_000, 2))
    return states[evaluate(adapters.load(outcome.out).graph, states)[:, 0] <= outcome.check.levels.c2]


def test_the_command_and_the_manifest_reproduce_the_verdict(run_certify, folder):
    saved_system(folder, VAN_DER_POL)
    flags = ["--steps", 1280, "--jobs", 2, "--timeout", 600, "--plot", "v.png", "--report", "v.html", "--json", "-"]
    code, out, err = run_certify("grow", "--system", "plant.toml", "--out", "v.onnx", *flags)
    record = json.loads(out)
    assert (code, record["verdict"]) == (0, "verified") and "by a trained network" in err
    assert 1.5 * record["quadratic"] < record["coverage"] < 0.41 and record["basin"] == pytest.approx(0.392, abs=0.02)
    assert run_certify(*shlex.split(record["command"])[1:])[0] == 0
    Path("certify.toml").write_text(record["manifest"])
    assert run_certify("gate")[0] == 0
    assert Path("v.png").read_bytes().startswith(b"\x89PNG") and "simulated basin" in Path("v.html").read_text()


def test_a_controller_is_trained_within_its_limits_and_wiring(folder):
    wiring = '[policy]\nobserve = ["cos(theta)", "sin(theta)", "omega"]\nscale = [2.0]\noffset = [0.1]\n'
    outcome = certify.grow(saved_system(folder, WEAK + wiring), "v.onnx", controller_out="u.onnx", **BRIEF)
    assert outcome.coverage > 1.1 * outcome.quadratic and not outcome.input_bounds
    inputs = 2 * evaluate(adapters.load("u.onnx").graph, 50 * np.random.default_rng(0).normal(size=(99, 3))) + 0.1
    assert inputs.min() == pytest.approx(-0.3) and inputs.max() == pytest.approx(0.25)


def test_an_input_with_no_limits_is_bounded_and_that_is_said(folder):
    outcome = certify.grow(saved_system(folder, STEPPED), "v.onnx", controller_out="u.onnx", **BRIEF)
    low, high = outcome.input_bounds["u"]
    assert outcome.coverage > 0.8 and f"u within [{low:.4g}, {high:.4g}]" in " ".join(str(outcome).split())


def test_the_region_keeps_inside_safe(folder):
    system = saved_system(folder, PENDULUM + 'safe = { slow = "abs(omega) <= 2" }')
    outcome = certify.grow(system, "v.onnx", controller_out="u.onnx", **BRIEF)
    assert outcome.coverage > 0.25 and np.abs(region(outcome, [-2, -6], [2, 6])[:, 1]).max() <= 2


def test_it_trains_for_the_deployed_loop(folder):
    deployed = WEAK + "uncertain = { k = [19, 20] }\ndeploy = { period = 0.005, noise = { theta = 0.001 } }"
    outcome = certify.grow(saved_system(folder, deployed), "v.onnx", controller_out="u.onnx", eps="20%", **BRIEF)
    assert outcome.history[-1].origin == "a trained network" and "enclosure" in outcome.check.conditions


def test_a_given_controller_and_v_are_kept_if_nothing_beats_them(folder, riccati):
    controller = saved(policy(GOOD_GAIN), folder / "u.onnx")
    before, start = controller.read_bytes(), certify.check(riccati, "pendulum", controller=controller, c2="max")
    outcome = certify.grow("pendulum", "v.onnx", value=riccati, controller=controller, **BRIEF | {"steps": 32})
    assert outcome.coverage >= max(start.coverage, outcome.quadratic) and controller.read_bytes() == before


def test_an_interrupted_run_keeps_its_best_on_disk(folder):
    options = Options(system=saved_system(folder, VAN_DER_POL), jobs=1, timeout=600)
    budget = options.budget()
    search = RegionSearch(options, Files(Path("v.onnx"), None), Effort())
    outcome = present(search, search.run(budget, lambda _: budget.cancel.set()))
    assert outcome and outcome.coverage == outcome.quadratic
    settings = json.loads(adapters.load("v.onnx").metadata["certify.settings"])
    assert certify.check("v.onnx", "plant.toml", boundary="inward", **settings)


def test_nothing_is_written_unless_it_verifies(folder):
    """The disturbance pushes the state out of the ball."""
    windy = 'states = ["x"]\nparameters = { w = 0 }\ndynamics = { x = "w - x" }\ndomain = { x = [-1, 1] }\n'
    outcome = certify.grow(saved_system(folder, windy + "uncertain = { w = [-0.3, 0.3] }"), "v.onnx", **BRIEF)
    assert not outcome and outcome.to_json()["levels"] is None and "larger --eps" in " ".join(str(outcome).split())
    assert [path.name for path in folder.iterdir()] == ["plant.toml"]


@pytest.mark.parametrize(
    ("system", "flags", "message"),
    [
        (RUNAWAY, ["--controller-out", "u.onnx"], "cannot be stabilised"),
        (RUNAWAY.replace('a = "a"', 'a = "-u"'), ["--controller-out", "u.onnx"], "sum of a, b never changes"),
        (VAN_DER_POL + "equilibrium = { a = 1.0 }", [], "equilibrium is not one"),
        (VAN_DER_POL.replace("a^2 - 1", "1 - a^2"), [], "cannot be stabilised"),
        (PENDULUM, ["--controller", "soft.onnx"], "--controller-out"),
        (PENDULUM, [], "needs a controller"),
        (PENDULUM, ["--law", "lqr", "--controller-out", "u.onnx"], "Leave one of them out"),
        (PENDULUM, ["--controller-out", "v.onnx"], "also reads or writes"),
        (VAN_DER_POL, ["--controller-out", "u.onnx"], "no inputs"),
        (VAN_DER_POL, ["--eps", "min"], "certify check"),
        (VAN_DER_POL, ["--steps", "0"], "--steps"),
    ],
)
def test_bad_input(run_certify, folder, system, flags, message):
    saved(policy(SOFT_GAIN), folder / "soft.onnx")
    code, _, err = run_certify("grow", "--system", saved_system(folder, system), "--out", "v.onnx", *flags)
    assert code == 2 and message in err and not Path("v.onnx").exists()


def test_train_points_to_grow(run_certify, folder):
    code, _, err = run_certify("train", "elm", "--system", saved_system(folder, STEPPED), "--out", "v.onnx")
    assert code == 2 and "`certify grow`" in err
    system = saved_system(folder, WEAK + 'cost = { q = "theta^2 + omega^2", r = [[1]] }')
    code, out, _ = run_certify("train", "elm", "--system", system, "--out", "v.onnx")
    assert code == 1 and out.splitlines()[-1].split()[:2] == ["certify", "grow"]


def test_training_runs_in_another_process_and_survives_its_failure(folder):
    options = Options(system="plant", eps="10%", c2="max", boundary="inward")
    recipe = Recipe(
        task_for_controller(certify.load_system(saved_system(folder, VAN_DER_POL)), options, None, None), None
    )
    learner, trainer = recipe(), Trainer(recipe)
    before, learner.delegate = learner.weights, trainer.train
    assert trainer.train(learner, Schedule(32), Budget()) and learner.steps == 32 and (learner.weights != before).any()
    trainer._child.kill()
    learner.train(Schedule(32), Budget())
    assert learner.steps == 64
