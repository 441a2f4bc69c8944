"""Checkpoints, and a real Dask cluster on loopback."""

import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from claims import above, assert_covers, laborious, ripples, spike

from solvers.branch.run import Chore, Run
from solvers.branch.tree import Tree
from solvers.claim import Budget
from solvers.errors import InputError
from solvers.graph import apply
from solvers.taylor import Taylor, checkpoint, cluster
from solvers.taylor.bounder import TaylorBounder
from solvers.taylor.checkpoint import Checkpoint
from solvers.taylor.settings import Settings


def start(claim, keep_leaves=True):
    tree = Tree.start(claim, None, keep_leaves)
    return Run(claim, TaylorBounder(claim, Settings(2, 0)), tree, Budget().at_most(120))


def half_done(claim, path):
    run = start(claim)
    run.chores = [Chore(lambda: run.tree.share(claim) > 0.2 and run.budget.cancel.set(), 0, 1)]
    run.advance(1)
    Checkpoint(path, "problem").save(claim, run.bounder.settings, run.tree)
    assert 0 < run.tree.share(claim) < 1
    return run


def test_a_resumed_proof_keeps_what_was_done_and_covers_everything(tmp_path):
    claim, path = laborious(4), tmp_path / "state"
    before = half_done(claim, path).tree
    assert Checkpoint(path, "problem").load(laborious(4), True)[1].share(claim) == before.share(claim)
    answer = Taylor(True, path, problem="problem").decide(laborious(4), Budget())
    assert answer.status == "verified"
    assert_covers(answer.cover, claim)


def test_a_checkpoint_serves_no_other_claim(tmp_path):
    path = tmp_path / "state"
    assert Taylor(checkpoint=path).decide(above(lambda x: x[0] + 2.0, 0.0), Budget()).status == "verified"
    for other in (above(lambda x: x[0] + 0.5, 0.0), above(lambda x: x[0] + 2.0, 1.5)):
        assert Taylor(checkpoint=path).decide(other, Budget()).status == "refuted"


@pytest.mark.parametrize(
    "build", [lambda x: 0.9 - spike(x, [0.3, 0.3], 1e-7), lambda x: 1.0 / (x[0] - 0.3) * 0.0 + 1.0]
)
def test_a_failed_proof_does_not_resume_as_a_proof(tmp_path, build):
    first, second = (Taylor(checkpoint=tmp_path / "state").decide(above(build, 0.0), Budget()) for _ in range(2))
    assert first.status == second.status != "verified"


def test_a_checkpoint_keeps_the_boxes_that_were_given_up(tmp_path):
    claim, path = above(lambda x: apply("abs", x[0] - 0.3), 0.0, n=1), tmp_path / "state"
    run = start(claim)
    run.advance(1)
    assert run.tree.finished and run.tree.given_up and not run.tree.proved
    Checkpoint(path, "").save(claim, run.bounder.settings, run.tree)
    assert len(Checkpoint(path, "").load(claim, False)[1].open()) == run.tree.given_up
    run.tree.stuck = []  # as when there were too many to keep
    Checkpoint(tmp_path / "other", "").save(claim, run.bounder.settings, run.tree)
    assert Checkpoint(tmp_path / "other", "").load(claim, False) is None


@pytest.mark.parametrize("marks", [{"format": "certify checkpoint 1"}, {"format": checkpoint.FORMAT, "engine": 1}])
def test_the_work_of_an_older_engine_is_proved_again(tmp_path, marks):
    claim, path = above(lambda x: x[0], 0.0), tmp_path / "state.npz"
    wrongly_closed = Tree.start(claim, None)
    wrongly_closed.pending = []
    Checkpoint(path, "").save(claim, Settings(2, 0), wrongly_closed)
    assert Taylor(checkpoint=path).decide(claim, Budget()).status == "verified"
    with np.load(path) as stored:
        arrays = {name: stored[name] for name in stored if name != "engine"}
    np.savez(path, **arrays | marks)
    engine = Taylor(checkpoint=path)
    assert "proved again" in engine.warnings[0]
    assert engine.decide(claim, Budget()).status == "refuted"
    assert not Taylor(checkpoint=path).warnings


def test_another_problems_checkpoint_is_refused_and_kept(tmp_path):
    path = tmp_path / "state"
    half_done(laborious(4), path)
    content = path.read_bytes()
    with pytest.raises(InputError, match="another problem"):
        Taylor(checkpoint=path, problem="other")
    assert path.read_bytes() == content


@pytest.mark.parametrize("damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b[:5000] + b"x" + b[5001:]])
def test_a_damaged_checkpoint_is_refused(tmp_path, damage):
    path = tmp_path / "state"
    half_done(laborious(4), path)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match="damaged"):
        Taylor(checkpoint=path, problem="problem")


def test_a_killed_run_leaves_a_checkpoint(tmp_path):
    claim, path = laborious(30, n=4), tmp_path / "state"

    def boxes_saved():
        saved = Checkpoint(path, "").load(claim, False)
        return saved[1].boxes if saved else 0

    script = (
        "import pickle, sys; from solvers.taylor import Taylor; from solvers.claim import Budget;"
        "Taylor(checkpoint=sys.argv[1]).decide(pickle.load(sys.stdin.buffer), Budget().at_most(60))"
    )
    with subprocess.Popen([sys.executable, "-c", script, path], stdin=subprocess.PIPE) as child:
        child.stdin.write(pickle.dumps(claim))
        child.stdin.close()
        while child.poll() is None and not (path.exists() and boxes_saved()):
            time.sleep(0.05)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    _, tree = Checkpoint(path, "").load(claim, False)
    assert len(tree.open()) > 0


@pytest.fixture(scope="module")
def workers():
    distributed = pytest.importorskip("distributed", reason="dask.distributed is not installed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as local, distributed.Client(local, set_as_default=False) as client:
        client.wait_for_workers(2)
        yield client


def test_a_worker_killed_mid_run_costs_no_coverage(workers):
    claim, killed = laborious(24), []
    run, victim = start(claim), next(iter(workers.run(os.getpid).items()))

    def kill_once_busy():
        while run.active and not workers.processing().get(victim[0]):
            time.sleep(0.01)
        os.kill(victim[1], signal.SIGKILL)
        killed.append(run.active)

    run.advance(1, 0.01)
    killer = threading.Thread(target=kill_once_busy)
    killer.start()
    cluster.spread(run, workers.scheduler.address)
    killer.join()
    answer, alone = run.answer(), start(claim, keep_leaves=False)
    alone.advance(2)
    assert killed == [True]
    assert (answer.status, answer.boxes) == ("verified", alone.answer().boxes)
    assert_covers(answer.cover, claim, samples=20)


def test_a_counterexample_on_a_worker_ends_the_run(workers):
    centre = [0.61, 0.37]
    run = start(above(lambda x: ripples(x, 2) - spike(x, centre, 1e-8), 1.9999))
    run.chores.clear()
    cluster.spread(run, workers.scheduler.address)
    assert np.allclose(run.answer().witness, centre, atol=1e-7, rtol=0)
    assert not run.tree.taken


def test_the_back_end_uses_the_cluster(workers, monkeypatch):
    monkeypatch.setattr("solvers.taylor.backend._LOCAL_SECONDS", 0.0)
    before = workers.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    assert Taylor(scheduler=workers.scheduler.address).decide(laborious(40), Budget()).status == "verified"
    assert workers.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before


def test_a_worker_with_another_release_is_refused(workers, monkeypatch):
    monkeypatch.setattr(cluster, "_engine_hash", lambda: "other")
    with pytest.raises(InputError, match="another release"):
        cluster.spread(start(laborious(4)), workers.scheduler.address)


def test_a_task_opens_without_certify_and_says_that_it_is_missing():
    cloudpickle = pytest.importorskip("cloudpickle", reason="dask.distributed is not installed")
    script = "import pickle, sys; sys.modules['solvers'] = None; print(pickle.load(sys.stdin.buffer)('', b''))"
    task = cloudpickle.dumps(cluster.portable_task())
    done = subprocess.run([sys.executable, "-c", script], input=task, capture_output=True, check=True)
    assert b"cannot import certify" in done.stdout


def test_this_machine_goes_on_when_the_scheduler_dies_between_two_claims(monkeypatch):
    distributed = pytest.importorskip("distributed", reason="dask.distributed is not installed")
    options = {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with distributed.LocalCluster(**options) as local:
        engine = Taylor(scheduler=local.scheduler_address)
    for name in ("backend._LOCAL_SECONDS", "backend._ALONE_SECONDS"):
        monkeypatch.setattr(f"solvers.taylor.{name}", 0.0)
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.5)
    assert engine.decide(laborious(2), Budget()).status == "verified"
    assert "went away" in engine.warnings[0]


def test_an_unreachable_scheduler_is_a_clear_error(monkeypatch):
    pytest.importorskip("distributed", reason="dask.distributed is not installed")
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            Taylor(scheduler=f"tcp://127.0.0.1:{unused.getsockname()[1]}")


@pytest.mark.parametrize("address", ["nonsense://", "tcp://127.0.0.1:port", ""])
def test_a_malformed_address_is_a_clear_error(address):
    pytest.importorskip("distributed", reason="dask.distributed is not installed")
    with pytest.raises(InputError, match="--scheduler"):
        Taylor(scheduler=address)
