"""What users wrote against release 0.1.0, and what that release wrote for them."""

import json
import runpy
import shutil
import sys
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parents[1] / "released", tmp_path / "released"))


def test_its_program_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["program.py", str(tmp_path)])
    assert runpy.run_path("program.py")["result"].verdict == "verified"


def test_its_manifest_passes(run_certify):
    assert run_certify("gate")[0] == 0


def test_its_certificate_replays(run_certify):
    assert run_certify("replay", "proof.json")[0] == 0


def test_its_model_gets_the_levels_of_its_report(run_certify):
    out = run_certify("check", "value.onnx", "--system", "plant.toml", "--eps", 0.2, "--json", "-")[1]
    stored, fresh = json.loads(Path("report.json").read_text())["levels"], json.loads(out)["levels"]
    assert (fresh["c1"], fresh["c2"]) == pytest.approx((stored["c1"], stored["c2"]), rel=1e-3)


@pytest.mark.parametrize(("value", "checkpoint", "code"), [("value", "run", 0), ("kinked", "kinked", 1)])
def test_its_checkpoints_open_and_are_not_believed(value, checkpoint, code, run_certify):
    words = [
        "check",
        f"{value}.onnx",
        "--system",
        "plant.toml",
        "--eps",
        0.2,
        "--checkpoint",
        f"{checkpoint}.checkpoint",
    ]
    exit_code, _, err = run_certify(*words)
    assert exit_code == code and "again" in err
