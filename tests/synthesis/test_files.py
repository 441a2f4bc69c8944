"""A pair of V and controller is replaced so that no failure leaves a mixed pair, or loses both pairs."""

import errno
import os
from pathlib import Path

import pytest
from repair_models import GOOD_GAIN, SOFT_GAIN, policy

import certify
from certify.synthesis.attempts import Attempt
from certify.synthesis.files import Files
from certify.synthesis.task import Models
from certify.verification.options import Options
from certify.verification.prover import decide
from certify.verification.subject import problem_for
from solvers.claim import Budget
from solvers.graph import Graph


@pytest.fixture
def replacing(tmp_path, monkeypatch, riccati):
    """Writes one pair, and gives the bytes of both pairs and a call that writes the second."""
    monkeypatch.chdir(tmp_path)
    files, pairs = Files.at("v.onnx", "u.onnx"), []

    def write(value, gain):
        options = Options(value=value, controller=policy(gain), system="pendulum")
        problem = problem_for(options)
        files.write(Attempt(Models.of(problem), decide(problem, options, Budget(deadline=0.0)), True), "grow")

    new = (Graph(riccati.input, riccati.output * 2.0), GOOD_GAIN)
    for models in (new, (riccati, SOFT_GAIN)):
        write(*models)
        pairs.append(stored("v.onnx", "u.onnx"))
    return pairs[1], pairs[0], lambda: write(*new)


def stored(*names):
    return tuple(Path(name).read_bytes() if Path(name).exists() else None for name in names)


@pytest.mark.parametrize("room", [0, 1])
def test_a_full_disk_leaves_the_old_pair(room, replacing, monkeypatch):
    (old, _, write), answers = replacing, [None] * room

    def fsync(_):
        if not answers:
            raise OSError(errno.ENOSPC, "No space left on device")
        answers.pop()

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(certify.InputError, match="No space"):
        write()
    assert stored("v.onnx", "u.onnx") == old and sorted(os.listdir()) == ["u.onnx", "v.onnx"]


def test_a_kill_at_any_step_leaves_a_whole_pair_and_no_mixed_one(replacing, monkeypatch):
    (old, new, write), moments = replacing, []

    def watched(step):
        def run(*args):
            step(*args)
            moments.append(stored("v.onnx", "u.onnx", "v.pending.onnx", "u.pending.onnx"))

        return run

    for name in ("replace", "unlink"):
        monkeypatch.setattr(os, name, watched(getattr(os, name)))
    write()
    assert len(moments) == 5 and moments[-1] == (*new, None, None)
    for value, controller, pending_value, pending_controller in moments:
        assert (value, controller) in (old, new) if value else (pending_value, pending_controller or controller) == new
