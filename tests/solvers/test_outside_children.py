"""A solver's processes end on a timeout, on cancelling, on Ctrl-C and when the parent is killed."""

import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from real_solvers import claim, decide

from solvers.claim import Budget
from solvers.graph import affine, apply, total, variable
from solvers.outside import NoAnswerError, children

pytest_plugins = ["real_solvers"]
pytestmark = pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="these tests list processes in /proc")

PARENT = """
import sys
sys.path.append("..")
from solvers.claim import Budget
from solvers.outside import create, dreal
from test_outside_children import endless
backend = dreal.DReal(dreal.Executable(sys.argv[2], Budget())) if sys.argv[1] == "executable" else create(sys.argv[1])
backend.require()
print(flush=True)
backend.decide(endless(), Budget(jobs=2))
"""


def endless():
    """True, but beyond intervals (two copies cancel) and beyond z3 (degree 8 in 8 states)."""
    rng, x = np.random.default_rng(0), variable(8)
    weight = rng.normal(size=(12, 8))
    one, two = (apply("square", apply("square", apply("square", affine(w, x)))) for w in (weight, weight * (1 + 1e-9)))
    return claim(x, [1] * 8, [2] * 8, (total(one) - total(two) * 0.999, ">", 0.0))


def processes():
    """pid: (parent, seconds of CPU), without zombies."""
    found = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            fields = path.read_text().rpartition(")")[2].split()
        except OSError:
            continue
        if fields[0] != "Z":
            found[int(path.parent.name)] = int(fields[1]), int(fields[11]) / os.sysconf("SC_CLK_TCK")
    return found


def children_of(parent):
    return {pid: cpu for pid, (its_parent, cpu) in processes().items() if its_parent == parent}


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.parametrize("how", ["deadline", "cancel"])
def test_a_stalled_solver_is_ended(smt, how):
    before = children_of(os.getpid())
    budget = Budget().at_most(0.4) if how == "deadline" else Budget()
    if how == "cancel":
        threading.Timer(0.4, budget.cancel.set).start()
    answer = smt.decide(endless(), budget)
    assert (answer.status, answer.reason) == ("unknown", "its time ran out" if how == "deadline" else "it was stopped")
    assert children_of(os.getpid()).keys() <= before.keys()
    x = variable(1)
    assert decide(smt, claim(x, 0, 1, (x * x, "<", 2.0))).status == "verified"  # by a new child


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.parametrize("solver", ["dreal_executable", "dreal_package", "z3"])
def test_no_solver_outlives_its_parent(request, solver, ending):
    backend = request.getfixturevalue(solver)
    words = ["executable", request.getfixturevalue("dreal_path")] if solver == "dreal_executable" else [backend.name]
    restore = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"  # a background job ignores it
    command = [sys.executable, "-c", restore + PARENT, *words]
    with subprocess.Popen(
        command, cwd=Path(__file__).parent, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as parent:
        try:
            assert parent.stdout.readline()
            eventually(lambda: sum(children_of(parent.pid).values()) > 0.3)
            started = children_of(parent.pid)
            parent.send_signal(ending)
            eventually(lambda: parent.poll() is not None and not started.keys() & processes().keys())
        finally:
            parent.kill()


def test_what_a_wrapper_script_starts_is_ended_too(tmp_path):
    record, budget = tmp_path / "pid", Budget()
    threading.Thread(
        target=lambda: (eventually(lambda: record.exists() and record.read_text()), budget.cancel.set())
    ).start()
    with pytest.raises(children.OutOfTimeError):
        children.run(["/bin/sh", "-c", 'sleep 600 & echo $! > "$0"; wait', str(record)], "", budget)
    eventually(lambda: int(record.read_text()) not in processes())


def test_a_python_child_that_dies_is_reported_and_replaced():
    workers = children.Children()
    with pytest.raises(NoAnswerError, match="killed by signal 9"):
        workers.call(Budget(), signal.raise_signal, signal.SIGKILL)
    with pytest.raises(NoAnswerError, match="ValueError"):
        workers.call(Budget(), int, "x")
    assert workers.call(Budget(), os.getpid) == workers.call(Budget(), os.getpid) != os.getpid()
