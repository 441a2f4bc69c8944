"""Exported controllers are compiled and run, and held to the error bound that a float32 proof uses."""

import ctypes
import shutil
import subprocess

import numpy as np
import onnxruntime
import pytest

import certify
from certify.loop.float32 import limit_error, rounding_error
from certify.verification.options import Options
from certify.verification.subject import problem_for
from solvers.evaluate import Evaluator
from solvers.graph import Graph, affine, apply, variable
from solvers.witness import enclose

STATES = np.random.default_rng(0).uniform(-1, 1, (500, 2))


def plant(name="plant", **tables):
    described = {
        "name": name,
        "states": ["x", "y"],
        "inputs": ["a", "b"],
        "dynamics": {"x": "y + cos(x)*a", "y": "sin(x) + b/3"},
        "domain": {"x": [-1, 1], "y": [-1, 1]},
        "cost": {"q": "x^2 + y^2", "r": [[3, 1], [1, 0.7]]},
        "limits": {"a": [-0.3, 0.7], "b": ["-pi", float("inf")]},
    }
    return certify.load_system(described | tables)


def network(activation, inputs, outputs):
    random, x = np.random.default_rng(1), variable(inputs)
    hidden = apply(activation, affine(random.normal(size=(24, inputs)), x, random.normal(size=24)))
    hidden = apply(activation, affine(random.normal(size=(24, 24)) / 3, hidden, 0.1))
    return Graph(x, affine(random.normal(size=(outputs, 24)) / 3, hidden))


WIRING = {"observe": ["cos(x)", "sin(x)", "y"], "outputs": [2, 0], "scale": [0.1, 2], "offset": 0.3}
CONTROLLERS = {
    **{name: (None, plant(), {"controller": network(name, 2, 2)}) for name in ("relu", "sigmoid", "elu", "erf")},
    "wired": (None, plant(policy=WIRING), {"controller": network("tanh", 3, 4)}),
    "derived": (network("softplus", 2, 1), plant(), {}),
    "law": (None, plant(), {"law": "atan(x)/sqrt(2 + y) - log(3 + x)*exp(y)/9; sign(x - 0.1)*abs(y)^3"}),
    "cancelling": (None, plant(), {"law": "(x + 1e4) - 1e4; 0"}),
    "lqr": (None, plant(), {"law": "lqr"}),
}


def run_c(path, kind, flags=("-O2",), states=STATES):
    if (compiler := shutil.which("cc")) is None:
        pytest.skip("no C compiler on PATH")
    library = path.with_name(f"{path.stem}{len(flags)}.so")
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wdouble-promotion", "-Werror", *flags]
    subprocess.run([compiler, *strict, "-shared", "-fPIC", path, "-o", library, "-lm"], check=True)
    control, inputs = ctypes.CDLL(str(library)).certify_control, np.zeros((len(states), 2), kind)
    for x, u in zip(states.astype(kind), inputs, strict=True):
        control(ctypes.c_void_p(x.ctypes.data), ctypes.c_void_p(u.ctypes.data))
    return inputs


def run_onnx(path, kind, states=STATES):
    return onnxruntime.InferenceSession(path).run(None, {"x": states.astype(kind)})[0]


@pytest.mark.parametrize("name", CONTROLLERS)
def test_float32_files_keep_to_the_bound(name, tmp_path):
    value, system, options = CONTROLLERS[name]
    for suffix in ("c", "onnx"):
        certify.export(value, system, tmp_path / f"u.{suffix}", precision="float32", **options)
    loop = problem_for(Options(value=value, system=system, **options)).loop
    exact = Evaluator([loop.control])(STATES)[0]
    ((_, bound),) = enclose([rounding_error(loop.command, loop.x) + limit_error(system.limits)], loop.x, STATES, STATES)
    fused = ("-O3", "-march=native", "-ffp-contract=fast")
    for inputs in (
        run_onnx(tmp_path / "u.onnx", "f4"),
        run_c(tmp_path / "u.c", "f4"),
        run_c(tmp_path / "u.c", "f4", fused),
    ):
        assert 1e-4 < (np.abs(inputs - exact) / bound).max() <= 1
        assert ((system.limits.low <= inputs) & (inputs <= system.limits.high)).all()
    assert bound.max() < 0.01


@pytest.mark.parametrize("name", ["wired", "derived", "elu", "erf", "law", "lqr"])
def test_float64_files_are_the_controller(name, tmp_path):
    value, system, options = CONTROLLERS[name]
    for suffix in ("c", "onnx"):
        certify.export(value, system, tmp_path / f"u.{suffix}", **options)
    exact = Evaluator([problem_for(Options(value=value, system=system, **options)).loop.control])(STATES)[0]
    assert run_c(tmp_path / "u.c", "f8") == pytest.approx(exact, abs=1e-12)
    assert run_onnx(tmp_path / "u.onnx", "f8") == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize(("precision", "kind"), [(None, "f8"), ("float32", "f4")])
@pytest.mark.parametrize("law", ["-x; -x", "sign(x); max(x, 0)"])
def test_a_reading_that_is_nan_gives_a_command_that_is_nan(law, precision, kind, tmp_path):
    for suffix in ("c", "onnx"):
        certify.export(None, plant(), tmp_path / f"u.{suffix}", law=law, precision=precision)
    states = np.array([[np.nan, 0.5], [0.5, np.nan]])
    assert np.isnan(run_c(tmp_path / "u.c", kind, states=states)).all()
    assert np.isnan(run_onnx(tmp_path / "u.onnx", kind, states[:1])).all()


def test_a_nan_from_within_is_not_turned_into_a_limit(tmp_path):
    certify.export(None, plant(), tmp_path / "u.c", law="sign(sqrt(x + 2)); abs(log(x + 2))^1.5")
    assert np.isnan(run_c(tmp_path / "u.c", "f8", states=np.array([[-3.0, 0.0]]))).all()


@pytest.mark.parametrize("flag", ["-ffast-math", "-funsafe-math-optimizations", "-ffinite-math-only"])
def test_a_compiler_may_not_change_the_arithmetic(flag, tmp_path, capfd):
    certify.export(None, plant(), tmp_path / "u.c", law="0; (x + 1e20) - 1e20")
    try:
        assert not run_c(tmp_path / "u.c", "f8", ("-O2", flag)).any()  # reassociated, it would be x
    except subprocess.CalledProcessError:
        assert "compile this controller without" in capfd.readouterr().err


def test_a_name_cannot_break_out_of_the_comment(tmp_path):
    certify.export(None, plant("*/ #error ??/\n θ /*"), tmp_path / "u.c", law="-x; -y")
    assert run_c(tmp_path / "u.c", "f8")[:, 1].tolist() == (-STATES[:, 1]).tolist()


def test_a_controller_that_may_overflow_has_no_bound():
    system = plant()
    loop = problem_for(Options(system=system, law="exp(100*x)*1e-44; 0")).loop
    points = np.array([[0.5, 0.0], [0.95, 0.0]])
    ((_, bound),) = enclose([rounding_error(loop.command, loop.x) + limit_error(system.limits)], loop.x, points, points)
    assert np.isfinite(bound[0]).all() and np.isnan(bound[1]).all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--law", "lqr", "--out", "u.cpp"], "End the name in .onnx or .c"),
        (["--out", "u.c"], "there is no controller"),
        (["--law=-1e39*theta", "--precision", "float32", "--out", "u.c"], "too large for float32"),
        (["--law", "lqr", "--precision", "float16", "--out", "u.c"], "float32"),
    ],
)
def test_bad_input(flags, message, tmp_path, monkeypatch, run_certify):
    monkeypatch.chdir(tmp_path)
    code, _, err = run_certify("export", "--system", "pendulum", *flags)
    assert code == 2 and message in err and not list(tmp_path.iterdir())


def test_a_delay_in_the_system_needs_no_period(tmp_path):
    certify.export(None, plant(deploy={"delay": 0.01}), tmp_path / "u.c", law="-x; -y")
    assert run_c(tmp_path / "u.c", "f8")[:, 1].tolist() == (-STATES[:, 1]).tolist()
