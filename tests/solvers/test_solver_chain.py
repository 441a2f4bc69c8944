"""Turns, fallback and cross-checking. Scripted back ends test the chain's own logic; real ones test the commands."""

import json
import subprocess
import sys
import time

import numpy as np
import pytest
from real_solvers import claim, decide

import adapters
from solvers import chain as chains
from solvers.chain import Allowance, Chain, Turn
from solvers.claim import Answer, Budget
from solvers.errors import InputError
from solvers.graph import Graph, affine, apply, total, variable
from solvers.taylor import Taylor

pytest_plugins = ["real_solvers"]

x = variable(1)
TRUE = claim(x, 0, 1, (x * x, "<", 2.0))
VERIFIED, REFUTED = Answer("verified", share=1.0), Answer("refuted", np.array([0.5]))
UNKNOWN = Answer("unknown", reason="stalled")
CUBIC = """
name = "cubic"
states = ["a", "b"]
[dynamics]
a = "-a + b"
b = "-a - b - b^3"
[domain]
a = [-1, 1]
b = [-1, 1]
"""


class Scripted:
    def __init__(self, name, answer, rigorous=True):
        self.name, self.answer, self.rigorous, self.given = name, answer, rigorous, []

    def decide(self, claim, budget):
        self.given.append(budget.seconds_left)
        if isinstance(self.answer, Exception):
            raise self.answer
        return self.answer


def chain_of(*answers, cross_check=False):
    return Chain([Turn(Scripted(name, answer)) for name, answer in zip("abc", answers, strict=False)], cross_check)


@pytest.fixture
def broken_dreal(tmp_path, only_executable):
    def install(body):
        path = tmp_path / "dreal"
        path.write_text(f'#!/bin/sh\n[ "$1" = --version ] && echo "dReal v4.21.06.2" && exit\n{body}\n')
        path.chmod(0o755)
        only_executable(path)

    return install


@pytest.fixture
def cubic(tmp_path):
    xy = variable(2)
    adapters.save(Graph(xy, total(xy * xy)), tmp_path / "v.onnx", {})
    (tmp_path / "cubic.toml").write_text(CUBIC)
    return "check", tmp_path / "v.onnx", "--system", tmp_path / "cubic.toml", "--json", "-"


def test_the_first_answer_ends_the_chain():
    decision = decide(chain_of(UNKNOWN, REFUTED, VERIFIED), TRUE)
    assert (decision.answer, decision.solver) == (REFUTED, "b")
    assert [(one.solver, one.reason) for one in decision.attempts] == [("a", "stalled"), ("b", "")]


def test_an_exception_leads_to_the_next_and_is_raised_if_nobody_decides():
    assert "crashed" in decide(chain_of(RuntimeError("x"), VERIFIED), TRUE).attempts[0].reason
    with pytest.raises(RuntimeError):
        decide(chain_of(RuntimeError("x"), UNKNOWN), TRUE)


def test_turns_get_their_seconds_or_a_share():
    a, b, c = (Scripted(name, UNKNOWN) for name in "abc")
    decide(Chain([Turn(a, 30), Turn(b), Turn(c)]), TRUE, 1000)
    assert a.given[0] <= 30 < b.given[0] <= 500 < c.given[0]


def test_an_allowance_is_for_all_claims_together():
    allowance = Allowance(0.01)
    with allowance.draw(Budget()):
        time.sleep(0.02)
    first = Scripted("a", REFUTED)
    decision = decide(Chain([Turn(first, allowance=allowance), Turn(Scripted("b", VERIFIED))]), TRUE)
    assert (first.given, decision.solver) == ([], "b")
    assert "used up" in decision.attempts[0].reason


@pytest.mark.parametrize(
    ("answers", "status", "disagree"),
    [
        ((VERIFIED, UNKNOWN, VERIFIED), "verified", False),
        ((REFUTED, REFUTED), "refuted", False),
        ((VERIFIED, UNKNOWN), "unknown", False),
        ((UNKNOWN, REFUTED), "unknown", False),
        ((VERIFIED, REFUTED, VERIFIED), "unknown", True),
    ],
)
def test_cross_check_needs_two_alike(answers, status, disagree):
    decision = decide(chain_of(*answers, cross_check=True), TRUE)
    assert (decision.answer.status, decision.disagreement is not None) == (status, disagree)


def test_a_proof_is_rigorous_if_one_of_its_provers_is():
    turns = [Turn(Scripted("a", VERIFIED, rigorous=False)), Turn(Scripted("b", VERIFIED))]
    assert not decide(Chain(turns), TRUE).rigorous
    assert decide(Chain(turns, cross_check=True), TRUE).rigorous


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("tailor", "Did you mean taylor"),
        ("", "Choose from"),
        ("taylor,taylor", "twice"),
        *((f"taylor:{seconds}", "positive number") for seconds in ("", "0", "-1", "nan", "soon")),
        ("dreal:3,taylor", "CERTIFY_DREAL"),
    ],
)
def test_a_bad_chain_is_refused(only_executable, text, words):
    only_executable(None)
    with pytest.raises(InputError, match=words):
        Chain.parse(text, Taylor())


def test_cross_check_refuses_one_back_end():
    with pytest.raises(InputError, match="two back ends"):
        Chain.parse("taylor", Taylor(), cross_check=True)


def test_the_default_chain_loads_no_outside_solver():
    code = (
        "import sys, solvers.outside as o; o.dreal_seems_installed = lambda: False\n"
        "from solvers.chain import Chain; Chain.parse(None, None)\n"
        "print([name for name in sys.modules if name.startswith(('solvers.outside.', 'z3', 'torch'))])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        ("kill -9 $$", "killed by signal 9"),
        ("echo unsat; exit 1", "exit code 1"),
        ("echo 'error near unsat'", "neither unsat nor delta-sat"),
        ("true", "neither unsat nor delta-sat"),
        ("echo delta-sat", "no counterexample"),
    ],
)
def test_a_broken_dreal_leads_to_taylor(broken_dreal, body, reason):
    broken_dreal(body)
    decision = decide(Chain.parse("dreal,taylor", Taylor()), TRUE)
    assert (decision.answer.status, decision.solver) == ("verified", "taylor")
    assert reason in decision.attempts[0].reason


def test_a_stalled_default_dreal_has_one_turn_in_all(broken_dreal, monkeypatch):
    broken_dreal("sleep 600")
    monkeypatch.setattr(chains, "DEFAULT_DREAL_SECONDS", 0.2)
    chain = Chain.parse(None, Taylor())
    first, second = decide(chain, TRUE), decide(chain, TRUE)
    assert (first.solver, second.solver) == ("taylor", "taylor")
    assert "time ran out" in first.attempts[0].reason
    assert "used up" in second.attempts[0].reason


def test_a_short_turn_is_not_spent_on_writing_a_huge_query(dreal):
    wide = affine(np.ones(400), apply("tanh", affine(np.ones((400, 400)), affine(np.ones((400, 1)), x))))
    assert "too large" in decide(dreal, claim(x, 0, 1, (wide, "<", 401.0)), 1).reason


def test_a_lying_dreal_is_caught_by_the_cross_check(broken_dreal, run_certify, cubic):
    broken_dreal("echo unsat")
    code, out, err = run_certify(*cubic, "--c2", 1.5, "--solver", "dreal,taylor", "--cross-check")
    assert code != 0
    assert json.loads(out)["conditions"]["boundary"]["disagreement"]
    assert "disagree" in err.lower()


@pytest.mark.parametrize("name", ["dreal", "z3", "lirpa"])
def test_each_solver_checks_a_model(request, only_executable, run_certify, cubic, name):
    if name == "dreal":
        only_executable(request.getfixturevalue("dreal_path"))
    else:
        request.getfixturevalue(name)
    code, out, _ = run_certify(*cubic, "--solver", name)
    report = json.loads(out)
    assert (code, report["rigorous"]) == (0, name != "lirpa")
    assert {one["solver"] for one in report["conditions"].values()} == {name}


def test_cross_check_with_a_real_dreal(dreal_path, only_executable, run_certify, cubic):
    only_executable(dreal_path)
    code, out, _ = run_certify(*cubic, "--cross-check")
    assert code == 0
    assert {one["solver"] for one in json.loads(out)["conditions"].values()} == {"taylor+dreal"}


def test_doctor_reports_versions(dreal_path, z3, only_executable, run_certify):
    only_executable(dreal_path)
    code, out, _ = run_certify("doctor", "--json", "-")
    reports = json.loads(out)["solvers"]
    assert code == 0
    assert all(reports[name]["works"] for name in ("taylor", "dreal", "z3"))
    assert dreal_path in reports["dreal"]["version"]


def test_doctor_gives_the_remedy_for_a_package_that_does_not_import(tmp_path, monkeypatch, run_certify):
    (tmp_path / "dreal.py").write_text("raise ImportError('libibex.so: cannot open shared object file')")
    (tmp_path / "auto_LiRPA.py").write_text("from numpy import long_gone")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("solvers.outside.dreal.dreal_executable", lambda: None)
    code, out, _ = run_certify("doctor")
    assert code == 0
    assert all(words in out for words in ("libibex.so", "ibex-2.7.4_11", "long_gone", "--no-deps git+"))


def test_doctor_notices_wrong_answers(broken_dreal, run_certify):
    broken_dreal("echo unsat")
    assert "should be refuted came back verified" in run_certify("doctor")[1]
