"""`certify retrain`: repairs, and above all no false ones."""

import json
import shlex
import shutil
from dataclasses import replace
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
from scipy.linalg import solve_continuous_are

import certify
from certify.synthesis import repair
from certify.synthesis.attempts import Examiner
from certify.synthesis.learner import Learner
from certify.synthesis.task import Models
from certify.verification.outcome import Ruling
from solvers.claim import Answer, Box
from solvers.graph import Graph, affine, total, variable

RELEASED = Path(__file__).parent / "released"
QUICK = {"solver": "taylor", "jobs": 1}
FLAGS = ("--solver", "taylor", "--jobs", 1)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def names(folder):
    return {path.name for path in folder.iterdir()}


def quadratic(matrix):
    x = variable(2)
    return Graph(x, total(x * affine(matrix, x)))


def test_the_advised_command_repairs_the_model(run_certify, folder, riccati):
    before = saved(untrained(), folder / "my model.onnx").read_bytes()
    code, out, _ = run_certify("check", "my model.onnx", "--system", "pendulum", *FLAGS)
    assert code == 1
    code, out, err = run_certify(*shlex.split(out.splitlines()[-1])[1:], *FLAGS, "--json", "-")
    record = json.loads(out)
    assert (code, record["verdict"], record["check"]["value"]) == (0, "verified", "my model-fixed.onnx")
    assert "round  0" in err and "REPAIRED" in err
    first, last = record["rounds"][0], record["rounds"][-1]
    assert first["verdict"] == "refuted" and not first["proved"]
    assert len(np.unique(np.vstack([points for points in first["counterexamples"].values() if points]), axis=0)) > 10
    assert last["proved"] and last["steps"] > 0 and last["neurons_added"] == 0
    assert record["after"]["cost"] < record["before"]["cost"]
    assert names(folder) == {"my model.onnx", "my model-fixed.onnx"}
    assert (folder / "my model.onnx").read_bytes() == before

    again, best = (certify.check(model, "pendulum", **QUICK) for model in ("my model-fixed.onnx", riccati))
    assert again and again.coverage > 0.9 * best.coverage
    costs = [certify.simulate(model, "pendulum").mean_cost for model in ("my model-fixed.onnx", riccati)]
    assert costs[0] < 1.05 * costs[1]


def test_given_levels_are_met_not_changed(folder, riccati):
    outcome = certify.retrain(riccati, "pendulum", "v.onnx", c1=0.001, c2=0.035, eps=0.3, **QUICK)
    assert outcome and outcome.rounds[0].counterexamples["boundary"]
    assert certify.check("v.onnx", "pendulum", c1=0.001, c2=0.035, eps=0.3, **QUICK)


def test_a_separate_controller_is_retrained(folder, riccati):
    outcome = certify.retrain(
        riccati, "pendulum", "v.onnx", controller=policy(SOFT_GAIN), controller_out="u.onnx", **QUICK
    )
    assert outcome and outcome.before.settled == 0 and outcome.after.settled == outcome.after.starts
    assert certify.check("v.onnx", "pendulum", controller="u.onnx", **QUICK)


def test_a_frozen_controller_stays_as_it_is(folder):
    frozen = {"controller": policy(GOOD_GAIN), "freeze_controller": True}
    assert certify.retrain(untrained(), "pendulum", "v.onnx", **frozen, **QUICK)
    assert names(folder) == {"v.onnx"}
    assert certify.check("v.onnx", "pendulum", controller=policy(GOOD_GAIN), **QUICK)


def test_a_frozen_controller_that_fails_is_named(folder, riccati):
    frozen = {"controller": policy(SOFT_GAIN), "freeze_controller": True}
    outcome = certify.retrain(riccati, "pendulum", "v.onnx", **frozen, **QUICK)
    assert outcome.verdict == "refuted" and "--controller-out" in outcome.reason
    assert names(folder) == {"v.unverified.onnx"}


def test_a_model_with_no_weights_is_replaced_and_says_so(folder):
    outcome = certify.retrain(certify.Polynomial([[2, 0], [0, 2]], [1, 1]), "pendulum", "v.onnx", **QUICK)
    assert outcome and "a new network of 64 tanh neurons" in str(outcome)


def test_a_verified_model_is_written_unchanged(folder, riccati):
    outcome = certify.retrain(riccati, "pendulum", "v.onnx", **QUICK)
    assert outcome and len(outcome.rounds) == 1 and outcome.before == outcome.after


@pytest.mark.parametrize(
    ("cheat", "objection"),
    [
        (lambda p: p * 8, "its simulated cost"),
        (
            lambda p: solve_continuous_are([[0, 1], [19.6, -4]], [[0], [40]], np.diag([10, 1]), [[2]]),
            "its region covers",
        ),
    ],
)
def test_a_false_repair_is_refused(folder, monkeypatch, riccati_matrix, cheat, objection):
    """A trainer whose model verifies, but by a gain that wastes effort or by a sliver of a region."""
    cheating = quadratic(cheat(riccati_matrix))
    assert certify.check(cheating, "pendulum", **QUICK)
    monkeypatch.setattr(Learner, "train", lambda *_: None)
    monkeypatch.setattr(Learner, "finished_models", lambda _: Models(cheating, None))
    monkeypatch.setattr(repair, "MOST_ROUNDS", 1)
    x = variable(2)
    dented = Graph(x, quadratic(riccati_matrix)(x) + affine([0.0, 0.004], x))
    outcome = certify.retrain(dented, "pendulum", "v.onnx", **QUICK)
    assert outcome.verdict == "unknown" and objection in outcome.reason
    assert "VERIFIED" not in str(outcome) and names(folder) == {"v.unverified.onnx"}


def test_a_plant_with_no_inputs_and_a_stated_volume(folder):
    """The round V claims 78% of the domain, which no invariant set of this pendulum covers."""
    (folder / "swing.toml").write_text(
        'states = ["a", "b"]\ndynamics = { a = "b", b = "-3*sin(a) - b/2" }\ndomain = { a = [-1, 1], b = [-1, 1] }'
    )
    outcome = certify.retrain(quadratic(np.eye(2)), "swing.toml", "v.onnx", min_volume=0.45, **QUICK)
    assert outcome and outcome.required_volume == 0.45 <= outcome.after.volume < 0.7


def test_a_motor_that_is_too_weak_is_not_repaired(run_certify, folder, monkeypatch, riccati_file):
    monkeypatch.setattr(repair, "MOST_ROUNDS", 1)
    system = weak_pendulum(folder, 0.01)
    code, out, _ = run_certify("retrain", riccati_file, "--system", system, "--out", "v.onnx", *FLAGS)
    assert code != 0 and "certify grow" in " ".join(out.split()) and names(folder) == {"weak.toml", "v.unverified.onnx"}


def test_a_plant_that_cannot_be_stabilised(run_certify, folder, riccati_file):
    (folder / "runaway.toml").write_text(RUNAWAY)
    code, out, _ = run_certify("retrain", riccati_file, "--system", "runaway.toml", "--out", "v.onnx", *FLAGS)
    assert code == 1 and "runaway cannot be stabilised" in " ".join(out.split()) and "round  1" not in out


def test_an_interrupted_run_resumes(folder):
    def interrupt(_):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        certify.retrain(untrained(), "pendulum", "v.onnx", progress=interrupt, **QUICK)
    assert names(folder) == {"v.resume.json"}
    with pytest.raises(certify.InputError, match="another model"):
        certify.retrain(untrained(seed=1), "pendulum", "v.onnx", resume=True, **QUICK)
    shown = []
    outcome = certify.retrain(untrained(), "pendulum", "v.onnx", resume=True, progress=shown.append, **QUICK)
    assert outcome and shown[0].number == 1 and outcome.rounds[0].verdict == "refuted"
    assert names(folder) == {"v.onnx"}


def test_a_spent_budget_leaves_only_an_unverified_file(folder):
    outcome = certify.retrain(untrained(), "pendulum", "v.onnx", timeout=1e-9, **QUICK)
    assert not outcome and "Time ran out" in outcome.reason and names(folder) == {"v.unverified.onnx"}


def test_a_resume_file_of_version_1_is_continued(folder):
    """The files were written by version 0.1.0, which was interrupted after round 1."""
    for path in RELEASED.iterdir():
        shutil.copyfile(path, path.name)
    stored = json.loads(Path("v.resume.json").read_text())
    outcome = certify.retrain("model.onnx", "pendulum", "v.onnx", resume=True, **QUICK)
    assert stored["version"] == 1 and outcome.to_json()["rounds"][:2] == stored["rounds"]
    assert outcome and certify.check("v.onnx", "pendulum", **QUICK)


def test_a_stuck_proof_trains_for_margin_there(folder, monkeypatch, riccati):
    prove, train, margins, spot = Examiner.prove, Learner.train, [], np.array([0.05, 0.1])

    def stuck_at_first(self, models, *rest):
        attempt = prove(self, models, *rest)
        if len(self.rounds) > 1:
            return attempt
        findings = attempt.result.findings
        stuck = replace(findings["decrease"], rulings=(Ruling(Answer("unknown", stuck=(Box(spot, spot),))),))
        return replace(attempt, result=replace(attempt.result, findings=findings | {"decrease": stuck}))

    def watched(self, schedule, budget):
        margins.append(schedule.margin)
        train(self, schedule, budget)

    monkeypatch.setattr(Examiner, "prove", stuck_at_first)
    monkeypatch.setattr(Learner, "train", watched)
    outcome = certify.retrain(riccati, "pendulum", "v.onnx", **QUICK)
    assert [one.verdict for one in outcome.rounds] == ["unknown", "unknown", "verified"]
    assert outcome.rounds[0].counterexamples["decrease"] == [spot.tolist()] and margins[-1] > margins[0]


def test_no_more_than_the_basin_is_asked_for(folder):
    """The round V claims 56% of the domain, and the limit cycle encloses 39%."""
    outcome = certify.retrain(quadratic(np.eye(2)), saved_system(folder, VAN_DER_POL), "v.onnx", timeout=1e-9, **QUICK)
    assert 0.3 < outcome.required_volume < 0.39


def test_a_gain_that_falls_short_is_told_as_a_gain(folder, monkeypatch):
    monkeypatch.setattr(repair, "MOST_ROUNDS", 1)
    system, value = saved_system(folder, VAN_DER_POL), quadratic([[1.2, -0.15], [-0.15, 1]])
    before = certify.check(value, system, c2="max", **QUICK).coverage
    outcome = certify.retrain(value, system, "v.onnx", c2="max", min_volume=0.6, **QUICK)
    assert outcome.verdict == "unknown" and outcome.before.volume == before < outcome.after.volume
    text = " ".join(str(outcome).split())
    assert "IMPROVED" in text and "`certify grow`" in text and "NOT REPAIRED" not in text and "--resume" not in text


def test_a_stepped_plant_is_repaired(folder):
    system, frozen = saved_system(folder, STEPPED), {"controller": policy(GOOD_GAIN), "eps": 0.2}
    assert certify.retrain(untrained(), system, "v.onnx", freeze_controller=True, **frozen, **QUICK)
    assert certify.check("v.onnx", system, **frozen, **QUICK)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--out", "m.onnx"], "also reads"),
        (["--out", "-"], "must go to a file"),
        (["--out", "v.onnx", "--json", "v.unverified.onnx"], "also reads or writes"),
        (["--out", "v.onnx", "--freeze-controller"], "needs --controller"),
        (["--out", "v.onnx", "--controller", "u.onnx"], "give either"),
        (["--out", "v.onnx", "--controller", "u.onnx", "--controller-out", "u.onnx"], "also reads"),
        (["--out", "v.onnx", "--resume"], "no run to resume"),
        (["--out", "broken.onnx", "--resume"], "damaged"),
        (["--out", "v.onnx", "--seed", "-1"], "seed"),
        (["--out", "v.onnx", "--min-volume", "50"], "share of the domain"),
    ],
)
def test_bad_input(run_certify, folder, flags, message):
    saved(untrained(), folder / "m.onnx")
    saved(policy(GOOD_GAIN), folder / "u.onnx")
    (folder / "broken.resume.json").write_text('{"version": 1')
    code, _, err = run_certify("retrain", "m.onnx", "--system", "pendulum", *flags)
    assert code == 2 and message in err and names(folder) == {"m.onnx", "u.onnx", "broken.resume.json"}
