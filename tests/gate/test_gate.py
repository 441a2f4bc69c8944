import os
import re
import shutil
import subprocess
import sys
import sysconfig
import textwrap
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import pytest
from small_plants import LIMIT_CYCLE, bowl, plant

import adapters
import certify
from certify.api import checking
from solvers.claim import Inequality
from solvers.taylor import Taylor

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "gate"
GOOD = '[[check]]\nvalue = "models/v.onnx"\nsystem = "pendulum"\n'


@pytest.fixture
def gate(tmp_path, riccati_file, run_certify, monkeypatch):
    """Runs a manifest from another folder. Gives the exit code, each row's status, and what was printed."""
    for name in ("GITHUB_ACTIONS", "GITHUB_STEP_SUMMARY"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "models").mkdir()
    shutil.copy(riccati_file, tmp_path / "models" / "v.onnx")

    def run(text, encoding="utf-8", flags=()):
        (tmp_path / "certify.toml").write_bytes(text.encode(encoding))
        code, out, err = run_certify("gate", tmp_path / "certify.toml", "--junit", tmp_path / "junit.xml", *flags)
        cases = ElementTree.parse(tmp_path / "junit.xml").iter("testcase")
        return code, [case[0].get("type", "verified") for case in cases], " ".join((out + err).replace("|", "").split())

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_good_manifest_passes_however_it_is_saved(gate, encoding):
    text = f"# café\nwatch = ['**/*.onnx']\n{GOOD}contains = {{ theta = [-0.05, 0.05], omega = [-0.3, 0.3] }}\n"
    text = text.replace('"models/v.onnx"', r"'.\models\v.onnx'").replace("\n", "\r\n")
    assert gate(text, encoding)[:2] == (0, ["verified"])


@pytest.mark.parametrize(
    ("entry", "code", "status", "words"),
    [
        (GOOD + "c2 = 0.05", 1, "refuted", "`boundary` fails"),
        (GOOD + "timeout = 1e-9", 3, "unknown", "time ran out"),
        (GOOD + "contains = { theta = [-0.2, 0.2] }", 1, "not contained", "above c2"),
        (GOOD + "contains = [{ omega = [0, 0.1] }, { omega = [0, 2] }]", 1, "not contained", "outside the domain"),
        (GOOD + "contains = { thetta = [0, 0.1] }", 2, "bad input", "Did you mean 'theta'?"),
        (GOOD + "contains = { theta = [0.1, 0] }", 2, "bad input", "in that order"),
        (GOOD + "contains = { theta = [nan, 0] }", 2, "bad input", "finite"),
        (GOOD + "contains = {}", 2, "bad input", "ranges by state"),
        (GOOD + "contians = { theta = [0, 1] }", 2, "bad input", "Did you mean 'contains'?"),
        (GOOD + "watch = ['*']", 2, "bad input", "watch"),
        (GOOD + "eps = 'small'", 2, "bad input", "`eps` holds 'small'"),
        (GOOD + "require_asymptotic = 'no'", 2, "bad input", "true or false"),
        (GOOD.replace("v.onnx", "gone.onnx"), 2, "bad input", "gone.onnx"),
        (GOOD.replace("pendulum", "pendulm"), 2, "bad input", "Did you mean 'pendulum'?"),
        ("[[check]]\nvalue = 3", 2, "bad input", "no `system`"),
    ],
)
def test_a_bad_entry_fails_the_gate_and_hides_no_other(gate, entry, code, status, words):
    outcome = gate(f"{entry}\n{GOOD}")
    assert outcome[:2] == (code, [status, "verified"])
    assert words in outcome[2]


@pytest.mark.parametrize("text", ["", "check = []", "check = 3", "[[check", "[[checks]]\nvalue = 'v.onnx'"])
def test_a_manifest_with_no_checks_fails(gate, text):
    code, statuses, _ = gate(text)
    assert (code, set(statuses)) == (2, {"bad input"})


@pytest.mark.parametrize("line", ["wacth = ['*']", "watch = ['modles/*.onnx']", "watch = 3", "eps = 0.1"])
def test_a_fault_outside_the_checks_fails(gate, line):
    code, statuses, _ = gate(f"{line}\n{GOOD}")
    assert (code, sorted(statuses)) == (2, ["bad input", "verified"])


def test_a_watched_model_must_be_checked(gate, tmp_path):
    shutil.copy(tmp_path / "models" / "v.onnx", tmp_path / "models" / "new.onnx")
    code, statuses, text = gate(f"watch = ['models/*.onnx', '**/*.onnx']\n{GOOD}")
    assert (code, statuses) == (1, ["verified", "unchecked"])
    assert "models/new.onnx" in text


def test_each_run_proves_the_model_that_is_there(gate, tmp_path):
    assert gate(GOOD)[0] == 0
    shutil.copy(EXAMPLE / "models" / "pendulum-narrow.onnx", tmp_path / "models" / "v.onnx")
    assert gate(GOOD)[:2] == (1, ["refuted"])


def test_a_crash_and_a_proof_that_ignores_rounding_both_fail(gate, monkeypatch):
    calls, verify = [], checking.verify

    def faulty(*arguments):
        calls.append(result := verify(*arguments))
        if len(calls) == 1:
            raise ZeroDivisionError("oops")
        finding = result.findings["decrease"]
        result.findings["decrease"] = replace(finding, rulings=(replace(finding.ruling, rigorous=len(calls) > 2),))
        return result

    monkeypatch.setattr(checking, "verify", faulty)
    assert gate(GOOD * 3)[:2] == (4, ["crashed", "not rigorous", "verified"])


def test_convergence_can_be_required(gate, tmp_path):
    system = plant(**LIMIT_CYCLE)
    (tmp_path / "cycle.toml").write_text(system.text)
    adapters.save(bowl(system), tmp_path / "bowl.onnx", {})
    entry = '[[check]]\nvalue = "bowl.onnx"\nsystem = "cycle.toml"\n'
    assert gate(f"{entry}{entry}require_asymptotic = true")[:2] == (3, ["verified", "unknown"])


def test_names_stay_text(gate, tmp_path, monkeypatch, run_certify):
    gate(GOOD + GOOD + 'c2 = 0.05\nname = "<b>&\\"a|b\\", 5%\\n::stop-commands::x\\u0001"\n')
    case = list(ElementTree.parse(tmp_path / "junit.xml").iter("testcase"))[1]
    assert case.get("name") == '<b>&"a|b", 5%\n::stop-commands::x\\x01'
    (summary := tmp_path / "summary.md").write_text("earlier\n")
    for name, value in {"ACTIONS": "true", "STEP_SUMMARY": summary, "WORKSPACE": tmp_path}.items():
        monkeypatch.setenv(f"GITHUB_{name}", str(value))
    (command,) = (line for line in run_certify("gate", tmp_path)[1].splitlines() if line.lstrip().startswith("::"))
    title = '<b>&"a|b"%2C 5%25%0A%3A%3Astop-commands%3A%3Ax\\x01%3A refuted'
    assert command.startswith(f"::error file=certify.toml,line=4,title={title}::`boundary` fails")
    text = summary.read_text(encoding="utf-8")
    assert text.startswith("earlier\n") and "<b>" not in text
    assert [line.count("|") for line in text.splitlines() if "|" in line] == [6] * 4


def test_assert_verified(riccati):
    assert certify.assert_verified(riccati, "pendulum", contains={"theta": (-0.05, 0.05)}).verdict == "verified"
    for options, words in [
        ({"c2": 0.05}, "REFUTED"),
        ({"timeout": 1e-9}, "UNKNOWN"),
        ({"contains": {"theta": (0, 0.5)}}, "above c2"),
    ]:
        with pytest.raises(AssertionError, match=words):
            certify.assert_verified(riccati, "pendulum", **options)


@pytest.mark.skipif(not shutil.which("bash"), reason="the action's script needs bash")
def test_the_actions_script_runs_the_example(tmp_path):
    script = textwrap.dedent((ROOT / "action.yml").read_text().rpartition("run: |\n")[2])
    junit, program = tmp_path / "my results.xml", shutil.which("certify", path=sysconfig.get_path("scripts"))
    given = {"CERTIFY": program, "MANIFEST": "certify.toml", "JUNIT": str(junit), "TIMEOUT": "600"}
    environment = {key: value for key, value in os.environ.items() if not key.startswith("GITHUB_")} | given
    run = subprocess.run(["bash", "-ec", script], cwd=EXAMPLE, env=environment, capture_output=True, text=True)
    assert run.returncode == 1, run.stderr
    assert [case[0].get("type") for case in ElementTree.parse(junit).iter("testcase")] == [None, "refuted"]


def test_the_hook_runs_the_example(gate, run_certify, monkeypatch):
    program, *words = re.search(r"entry: (.*)", (ROOT / ".pre-commit-hooks.yaml").read_text())[1].split()
    monkeypatch.chdir(EXAMPLE)
    code, out, _ = run_certify(*words)
    assert (program, code) == ("certify", 1) and "1 of 2 passed" in out


def test_the_examples_own_tests_pass():
    words = [sys.executable, "-B", "-m", "pytest", "-q", "-p", "no:cacheprovider", EXAMPLE / "test_controllers.py"]
    assert "2 passed" in subprocess.run(words, capture_output=True, text=True).stdout


def test_replay_passes_a_true_check_and_leaves_no_file(gate, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(scratch))
    text = GOOD + "require_asymptotic = true\ncontains = { theta = [-0.05, 0.05] }\n" + GOOD + "c2 = 0.05\n"
    code, statuses, said = gate(text, flags=["--replay"])
    assert (code, statuses) == (1, ["verified", "refuted"]) and said.count("replayed") == 1
    assert {path.name for path in tmp_path.rglob("*")} == {"certify.toml", "junit.xml", "models", "v.onnx", "scratch"}


@pytest.mark.parametrize(
    ("entry", "name"), [("c2 = 0.05", "boundary"), ("contains = { theta = [-0.2, 0.2] }", "contains")]
)
def test_replay_catches_an_engine_that_is_wrong(gate, entry, name, monkeypatch):
    def decide(engine, claim, budget, honest=Taylor.decide):
        if claim.name == name:
            claim = replace(claim, alternatives=(Inequality(claim.input[0], ">", -9.0),))
        return honest(engine, claim, budget)

    monkeypatch.setattr(Taylor, "decide", decide)
    monkeypatch.setattr("certify.verification.decision.search", lambda *_: None)
    # An installed dReal goes first by default, and may refute the claim before the faulty engine is asked.
    text = f'{GOOD}solver = "taylor"\n{entry}'
    assert gate(text)[:2] == (0, ["verified"])
    code, statuses, said = gate(text, flags=["--replay"])
    assert (code, statuses) == (1, ["replay failed"]) and f"`{name}`: it cannot be confirmed" in said


def test_a_replay_that_does_not_finish_does_not_pass(gate, monkeypatch):
    def out_of_time(*_):
        raise TimeoutError

    monkeypatch.setattr("certify.certificates.replaying.check_proof", out_of_time)
    assert gate(GOOD, flags=["--replay"])[:2] == (3, ["not replayed"])


def test_watch_counts_the_models_of_a_system_as_named(gate, tmp_path):
    system = plant(x="-x", y="-y")
    (tmp_path / "plants").mkdir()
    (tmp_path / "plants" / "p.toml").write_text(
        system.text.replace('"-x"', '"-x - x*drag(x, y)[0]"') + '\n[models]\ndrag = "../models/drag.onnx"\n'
    )
    for name in ("v", "drag"):
        adapters.save(bowl(system), tmp_path / "models" / f"{name}.onnx", {})
    text = "watch = ['models/*.onnx']\n" + GOOD.replace('"pendulum"', '"plants/p.toml"')
    assert gate(text, flags=["--replay"])[:2] == (0, ["verified"])
    shutil.copy(tmp_path / "models" / "v.onnx", tmp_path / "models" / "other.onnx")
    assert gate(text)[:2] == (1, ["verified", "unchecked"])


def test_a_check_may_be_all_formulas(gate):
    keys = 'lyapunov = "theta^2 + 0.1*theta*omega + 0.03*omega^2"\nlaw = "lqr"\neps = "theta=pi/20"\nperiod = "1/500"\n'
    assert gate(f'[[check]]\nsystem = "pendulum"\n{keys}contains = {{ theta = ["-pi/90", 0] }}\n')[:2] == (
        0,
        ["verified"],
    )
