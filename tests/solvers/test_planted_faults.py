"""A slice of the planted faults. `benchmarks/planted_faults.py` runs thousands."""

from dataclasses import replace

import pytest
from planted import eased_verdicts, planted_status, problems
from planted_kinds import KINDS, decrease

from solvers.taylor import bounder, goals

each_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)


@each_kind
def test_a_planted_violation_is_never_proved(kind, tmp_path):
    for seed in range(2):
        (problem,) = problems(seed, kind, most_states=2)
        assert planted_status(problem, tmp_path, seed=seed) == "unknown", problem.about


@each_kind
def test_no_matrix_proves_a_planted_violation(kind, tmp_path):
    (problem,) = problems(0, kind, most_states=2)
    assert planted_status(problem, tmp_path, "matrix") == "unknown", problem.about


@each_kind
def test_the_eased_twin_verifies_and_replays(kind, tmp_path):
    (problem,) = problems(1, kind, most_states=1)
    assert eased_verdicts(problem, tmp_path) == ("verified", "verified"), problem.about


def test_an_engine_that_errs_by_a_hundred_thousandth_is_caught(tmp_path, monkeypatch):
    def lenient(inequality):
        goal = goals.to_goal(inequality)
        return replace(goal, level=goal.level - 1e-5 * abs(goal.level))

    monkeypatch.setattr(bounder, "to_goal", lenient)
    found = [problem for seed in range(3) for problem in problems(seed, decrease, most_states=1)]
    assert any(planted_status(problem, tmp_path) == "verified" for problem in found)
