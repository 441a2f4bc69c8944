"""What users wrote against release 0.2.0, and a file of each kind that it wrote for them."""

import json
import runpy
import shutil
from pathlib import Path

import pytest

import certify

RELEASED = Path(__file__).parents[1] / "released" / "0.2.0"


@pytest.fixture
def released(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "released"))


def keys(document, path=()):
    """The path of each key, through tables but not through lists."""
    if not isinstance(document, dict):
        return set()
    return {(*path, key) for key in document}.union(*(keys(one, (*path, key)) for key, one in document.items()))


def test_its_program_runs_and_its_reports_keep_their_keys(tmp_path, monkeypatch):
    for system in RELEASED.glob("*.toml"):
        shutil.copy(system, tmp_path)
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(RELEASED / "program.py"))
    reports = sorted(RELEASED.glob("*.report.json"))
    assert len(reports) == 5
    for path in reports:
        stored, fresh = json.loads(path.read_text()), json.loads(Path(path.name).read_text())
        assert keys(stored) <= keys(fresh), path.name
        assert (fresh["verdict"], fresh["version"]) == (stored["verdict"], stored["version"])


@pytest.mark.parametrize("name", sorted(path.name for path in RELEASED.glob("*.proof.json")))
def test_its_certificates_replay(name, released, run_certify):
    stored = json.loads(Path(name).read_text())["conditions"]
    code, out, _ = run_certify("replay", name, "--jobs", 1, "--json", "-")
    replayed = json.loads(out)
    assert (code, replayed["verdict"]) == ((1, "refuted") if name.startswith("refuted") else (0, "verified"))
    if code == 0:
        assert {name: one["status"] for name, one in replayed["conditions"].items()} == dict.fromkeys(
            stored, "verified"
        )


def test_its_manifest_passes(released, run_certify):
    assert run_certify("gate", "--replay", "--jobs", 1)[0] == 0


def test_its_checkpoint_opens(released, run_certify):
    levels = ("--eps", 0.3, "--c1", 0.08, "--c2", 0.5, "--mu", 0.01, "--checkpoint", "run.checkpoint")
    code, _, err = run_certify("check", "--system", "flow.toml", "--lyapunov", "x^2 + y^2", "--law=-3*x", *levels)
    assert code == 0 and "damaged" not in err


def test_its_repair_resumes(released):
    stored = json.loads(Path("repaired.resume.json").read_text())["rounds"]
    skewed = certify.Polynomial([[2, 0], [1, 1], [0, 2]], [1, 1.9, 1])
    repair = certify.retrain(skewed, "flow.toml", "repaired.onnx", law="-3.5*x", eps=0.3, resume=True, jobs=1)
    assert repair and stored[0]["verdict"] == "refuted" and repair.to_json()["rounds"][0] == stored[0]
