"""Hostile surroundings: too little memory, control characters, and arguments of a wrong type."""

import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from small_plants import plant_text
from threadpoolctl import threadpool_info, threadpool_limits

import certify
from certify.support import memory
from solvers.taylor.bounder import one_blas_thread

ROOT = Path(__file__).parents[2]
linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a limit on addresses")
# A command that ends as a library does when an allocation fails, with 20 MB of addresses to spare.
LIMITED = """
import mmap, os, resource, sys
import certify.cli

def spin():
    while True:
        try:
            mmap.mmap(-1, 32 << 20)
        except OSError:
            pass

certify.cli._run = lambda words: {ending}
limit = int(open("/proc/self/statm").read().split()[0]) * mmap.PAGESIZE + (20 << 20)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
sys.exit(certify.cli.main())
"""


def python(*words, **keywords):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return subprocess.run([sys.executable, *words], capture_output=True, text=True, env=environment, **keywords)


@linux
@pytest.mark.parametrize("ending", ["os._exit(1)", "os.abort()", "spin()", "bytearray(1 << 30)", "__import__('numpy')"])
def test_running_out_of_memory_is_no_verdict(ending):
    run = python("-c", LIMITED.format(ending=ending), timeout=120)
    assert run.returncode == 3 and "memory ran out" in run.stderr and "ulimit" in run.stderr


@linux
@pytest.mark.parametrize("code", [0, 1, 3])
def test_a_verdict_under_a_memory_limit_is_passed_on(code):
    run = python("-c", LIMITED.format(ending=code), timeout=120)
    assert (run.returncode, run.stderr) == (code, "")


@linux
def test_a_library_that_will_not_load_is_blamed_on_memory_only_near_a_limit(monkeypatch):
    error = certify.InputError("model.onnx: onnxruntime cannot run it")
    error.__cause__ = certify.InputError("onnxruntime cannot run it")
    error.__cause__.__cause__ = ImportError("failed to map segment from shared object")
    assert not memory.ran_out(error)
    monkeypatch.setattr(memory, "address_limit", lambda: 1e6)
    assert memory.ran_out(error) and not memory.ran_out(certify.InputError("an unknown key"))


@pytest.mark.parametrize("start", [b"{", b"\0"])
def test_a_huge_file_is_refused_unread(start, tmp_path, run_certify):
    path = tmp_path / "proof.json"
    path.write_bytes(start)
    os.truncate(path, 1 << 36)  # it takes no room on the disk, and would not fit in memory
    code, _, err = run_certify("replay", path)
    assert code == 2 and "proof.json" in err


def test_control_characters_never_reach_the_terminal(tmp_path, run_certify):
    plant, proof = tmp_path / "plant.toml", tmp_path / "proof.json"
    text = plant_text("NAME", x="-x").replace("'NAME'", json.dumps("a\x1b[2J\nVERIFIED\u202e"))
    plant.write_text(text + '[safe]\n"\\u001b[31m" = "x < 0.5"')
    check = ["check", "--system", plant, "--lyapunov", "x^2"]
    runs = [run_certify(*check, "--certificate", proof), run_certify("replay", proof), run_certify(*check, "--c2", 0.9)]
    runs.append(run_certify("check", "--system", "\x1b[2J"))
    assert [code for code, *_ in runs] == [0, 0, 1, 2]
    for _, out, err in runs:
        assert r"\x1b" in out + err and not {"\x1b", "\u202e"} & set(out + err) and "\nVERIFIED" not in out


@pytest.mark.parametrize(
    "name", ["check", "assert_verified", "margins", "export", "simulate", "grow", "retrain", "train"]
)
def test_an_argument_of_a_wrong_type_is_bad_input(name, riccati_file, tmp_path):
    function = getattr(certify, name)
    parameters = [key for key, one in inspect.signature(function).parameters.items() if one.kind != one.VAR_KEYWORD]
    good = {"value": riccati_file, "system": "pendulum", "out": tmp_path / "out.onnx", "method": "elm"}
    good = {key: value for key, value in good.items() if key in parameters}
    for key in parameters:
        for wrong in (object(), [[1], 2], b"x", 3 + 1j, {1: 2}):
            with pytest.raises(certify.InputError):
                function(**good | {key: wrong})


def test_checks_that_overlap_give_blas_its_threads_back():
    def threads():
        return {pool["filepath"]: pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        before, first, second = threads(), one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)  # as two threads may finish, and no nesting would
        assert 1 in threads().values()
        second.__exit__(None, None, None)
        assert threads() == before
