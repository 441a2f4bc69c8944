"""Loops on a clock, with memory and constants: each claim holds of a true statement, and not of its false twin."""

import json
import shutil
import subprocess

import numpy as np
import onnxruntime
import pytest

import certify
from certify.certificates.contents import checksum
from certify.certificates.reading import read_certificate
from certify.certificates.replaying import replay
from solvers.claim import Budget

CLOCK, LATE = {"clock": 0.1}, {"clock": 0.1, "delay_samples": 1}
INTEGRATOR = {"z": {"next": "z + 0.1*x", "range": [-1, 1]}}
PI = {"law": "-2*x - z", "memory": INTEGRATOR, "deploy": CLOCK}
PI_V = {"lyapunov": "x^2 + x*z + 1.5*z^2", "c2": 0.5}
SETPOINT = {"parameters": {"r": 0}, "constant": {"r": [-0.3, 0.3]}, "equilibrium": {"x": "r"}}
FOLLOWS = SETPOINT | {"law": "-2*(x - r)", "knows": ["r"]}
TURNS = {
    "states": ["x", "v"],
    "dynamics": {"x": "6.25*v - 0.3*x", "v": "-6.25*x - 0.3*v + u"},
    "domain": {"x": [-1, 1], "v": [-1, 1]},
    "law": "0",
    "deploy": {"clock": 1.0},
}


def system(rate="u", law="-2*x", knows=None, **tables):
    described = {"states": ["x"], "inputs": ["u"], "dynamics": {"x": rate}, "domain": {"x": [-1, 1]}}
    return certify.load_system(described | {"policy": {"law": [law], "knows": knows}} | tables)


def check(tables, **options):
    return certify.check(
        None, system(**tables), jobs=1, **{"lyapunov": "x^2", "c2": 0.4, "eps": 0.1, "timeout": 120} | options
    )


# The condition, a true statement, and what makes it false.
TWINS = {
    "gain": ("decrease", ({"law": "-19*x", "deploy": CLOCK}, {}), ({"law": "-20.2*x"}, {})),
    "delay": (
        "decrease",
        ({"deploy": LATE}, {"lyapunov": "(x + 0.1*u_waiting)^2 + 0.03*u_waiting^2", "eps": 0.2}),
        ({"law": "-10.2*x"}, {}),
    ),
    "overshoot": (
        "boundary",
        (TURNS, {"lyapunov": "x^2 + v^2", "c2": 0.9}),
        ({"domain": {"x": [-0.5, 0.5], "v": [-1, 1]}}, {"lyapunov": "4*x^2 + v^2"}),
    ),
    "swing": (
        "safe",
        (TURNS | {"safe": {"a": "x <= 0.7"}}, {"lyapunov": "x^2 + v^2"}),
        ({"safe": {"a": "x <= 0.4"}}, {"lyapunov": "4*x^2 + v^2"}),
    ),
    "ball": (
        "inner",
        (TURNS, {"lyapunov": "x^2 + v^2", "c1": 0.008, "eps": "x=0.1,v=0.2"}),
        ({}, {"lyapunov": "x^2 + 0.25*v^2"}),
    ),
    "memory": ("memory", (PI, PI_V), ({"memory": {"z": INTEGRATOR["z"] | {"range": [-1, 0.2]}}}, {})),
    "first memory": (
        "memory",
        (PI, PI_V),
        ({"memory": {"z": {"next": "0.5*z", "start": "-0.5*x", "range": [-0.2, 0.2]}}}, {}),
    ),
    "start": ("start", (PI | {"start": {"x": [-0.7, 0.7]}}, PI_V), ({"start": {"x": [0, 0.71]}}, {})),
    "noisy start": (
        "start",
        (
            {"memory": {"z": {"next": "0.5*z", "start": "x", "range": [-2, 2]}}, "deploy": CLOCK, "start": {"x": 0.44}},
            {"lyapunov": "x^2 + z^2"},
        ),
        ({"deploy": CLOCK | {"noise": 0.02}}, {}),
    ),
    "setpoint": ("decrease", (FOLLOWS, {"lyapunov": "(x - r)^2"}), ({"knows": None}, {})),
    "moving ball": ("inner", (FOLLOWS, {"lyapunov": "(x - r)^2", "c1": 0.009}), ({"equilibrium": {"x": "0.9*r"}}, {})),
    "every constant": ("nonempty", (FOLLOWS, {"lyapunov": "(x - r)^2"}), ({}, {"lyapunov": "(x - r)^2 + 5*r^2"})),
    "step": ("step", (FOLLOWS, {"lyapunov": "(x - r)^2", "step": "r=0.5"}), ({}, {"step": "r=0.55"})),
    "varying limit": (
        "decrease",
        ({"rate": "x + u", "parameters": {"a": 1}, "uncertain": {"a": [0.7, 1]}, "limits": {"u": ["-a", "a"]}}, {}),
        ({"uncertain": {"a": [0.6, 1]}}, {}),
    ),
    "scheduled": (
        "decrease",
        (
            {
                "rate": "a*x + u",
                "law": "-(a + 1)*x",
                "knows": ["a"],
                "parameters": {"a": 1},
                "uncertain": {"a": [0, 5]},
            },
            {},
        ),
        ({"knows": None}, {}),
    ),
}


@pytest.mark.parametrize("name", TWINS)
def test_a_true_statement_and_its_false_twin_both_replay(name, tmp_path):
    condition, (tables, options), (changed_tables, changed_options) = TWINS[name]
    path = tmp_path / "proof.json"
    assert check(tables, certificate=path, **options)
    assert replay(read_certificate(path), Budget()).verdict == "verified"
    twin = check(tables | changed_tables, certificate=path, **options | changed_options)
    assert twin.conditions[condition].status == "refuted" and f"`{condition}` fails at" in str(twin)
    assert replay(read_certificate(path), Budget()).conditions[condition].status == "refuted"


def test_a_parameter_that_jumps_within_a_hold():
    tables = {"rate": "a*x + u", "parameters": {"a": 1}, "uncertain": {"a": [0, 1.5]}, "deploy": CLOCK}
    assert check(tables, c1=0.004)
    twin = check(tables | {"uncertain": {"a": [0, 2.3]}}, c1=0.004)
    assert not twin and "seems to fail" in twin.conditions["decrease"].reason


def test_a_parameter_may_move_after_the_controller_is_told_it():
    tables = TWINS["scheduled"][1][0] | {"deploy": CLOCK}
    assert not check(tables, c1=0.004) and check(tables | {"uncertain": {"a": [0.8, 1.2]}}, c1=0.004)


def test_a_refutation_names_the_constants_and_the_memory():
    result = check(PI | SETPOINT, lyapunov="x^2 + z^2 + r^2", c2=0.5)
    assert result.conditions["decrease"].scenario.keys() == {"memory", "constants"}
    assert len(result.conditions["decrease"].witness) == 1


@pytest.fixture(scope="module")
def converging(tmp_path_factory):
    path = tmp_path_factory.mktemp("clock") / "proof.json"
    tables = {"rate": "0.5*sin(x) + u + 0.01", "law": "-2.5*x - z", "memory": INTEGRATOR, "deploy": LATE}
    value = "(x + 0.1*u_waiting)^2 + (x + 0.1*u_waiting)*z + 1.5*z^2 + 0.02*u_waiting^2"
    return check(tables, lyapunov=value, c2=0.3, eps=0.2, require_asymptotic=True, certificate=path), path


def test_convergence_on_a_clock_has_a_rate_in_seconds(converging):
    result, path = converging
    assert result and replay(read_certificate(path), Budget()).conditions["asymptotic"].status == "verified"
    assert abs(result.asymptotic.equilibrium[0]) <= result.asymptotic.radius < 1e-3 and 0.1 < result.asymptotic.rate < 1


@pytest.mark.parametrize(
    ("place", "change"),
    [
        (("deploy", "delay_samples"), lambda _: 0),
        (("deploy", "clock"), lambda _: 0.2),
        (("tube",), lambda _: None),
        (("tube", "weights"), lambda old: (1e-12 * np.array(old)).tolist()),
        (("tube", "cover", "high"), lambda old: [0.1, old[1]]),
        (("commands", "high"), lambda _: [0.1]),
        (("funnel", "rate"), lambda old: 5 * old),
        (("funnel", "slopes", "matrix"), lambda old: [[old[0][0] - 0.5, old[0][1]]]),
        (("funnel", "slopes", "span"), lambda _: 0.05),
        (("funnel", "slopes", "box", "high"), lambda old: [1e-9, old[1]]),
        (("funnel", "hold", "weights"), lambda old: (1e-20 * np.array(old)).tolist()),
    ],
)
def test_an_edited_certificate_does_not_verify(converging, place, change, tmp_path):
    table = document = json.loads(converging[1].read_text())
    for key in place[:-1]:
        table = table[key]
    table[place[-1]] = change(table[place[-1]])
    (tmp_path / "proof.json").write_text(json.dumps(document | {"checksum": checksum(document)}))
    try:
        assert replay(read_certificate(tmp_path / "proof.json"), Budget()).verdict == "failed"
    except certify.InputError as error:
        assert place[0] == "deploy", error


@pytest.mark.parametrize(
    ("tables", "options", "words"),
    [
        ({"deploy": CLOCK}, {"period": 0.1}, "clock excludes a period"),
        ({"memory": INTEGRATOR}, {}, r"\[memory\].*clock"),
        ({}, {"delay_samples": 1}, "delay_samples.*clock"),
        ({"deploy": CLOCK}, {"delay_samples": 0.5}, "whole number"),
        ({"deploy": CLOCK}, {"delay_samples": 9}, "from 0 to 8"),
        ({"deploy": LATE, "limits": {"u": [1, 2]}}, {}, "outside"),
        ({"deploy": CLOCK, "memory": {"z": {"next": "z"}}}, {}, "needs both"),
        ({"deploy": CLOCK, "memory": INTEGRATOR, "rate": "z + u"}, {}, "uses the memory 'z'"),
        (SETPOINT | {"uncertain": {"r": [0, 1]}}, {}, "under both"),
        ({"parameters": {"r": 0}, "knows": ["r"]}, {}, "neither"),
        (FOLLOWS, {"period": 0.1}, "not proved under a `period`"),
        (FOLLOWS, {"step": "s=1"}, "--step|step"),
        ({}, {"step": "r=1"}, "has none"),
        ({"start": {"x": [1, 0]}}, {}, "low below high"),
    ],
)
def test_bad_input_is_named(tables, options, words):
    with pytest.raises(certify.InputError, match=words):
        check(tables, **options)


def test_a_value_function_of_the_wrong_size_is_told_what_it_needs():
    with pytest.raises(certify.InputError, match="needs 3: x, z, u_waiting"):
        certify.check(certify.Polynomial([[2]], [1.0]), system(**PI | {"deploy": LATE}))


def test_an_equilibrium_that_is_wrong_for_some_constants_is_located():
    (warning,) = system("u - x", **SETPOINT | {"equilibrium": {"x": "r", "u": "r + r^2"}}).warnings
    assert "for r = -0.3" in warning and "The plant rests at" in warning


def test_an_unstable_loop_is_named_at_once_and_not_headlined_as_refuted_alone():
    result = check({"law": "-10.3*x", "deploy": LATE}, lyapunov=None, c2="max")
    text = " ".join(str(result).split())
    assert not result and "linearised loop is unstable" in text and "stable without the delay" in text
    assert "certify chose" in text.split(" decrease ")[0] or result.verdict == "unknown"


def test_margins_can_vary_a_parameter_as_a_constant():
    loop = system("a*x + u", parameters={"a": 0.5})
    found = certify.margins(None, loop, lyapunov="x^2", c2=0.4, vary="a", constant=True, jobs=1)
    assert 1.8 < found.parameters["a"].high < 2 and "one value for a whole run" in " ".join(str(found).split())


@pytest.mark.parametrize("precision", [None, "float32"])
def test_the_exported_memory_follows_the_loop(precision, tmp_path):
    memory = {"z": {"next": "z + 0.1*(x - r) + 0.5*u", "start": "0.3*x + r", "range": [-5, 5]}}
    loop = system(**FOLLOWS | {"law": "-2*(x - r) - z", "memory": memory, "deploy": LATE, "limits": {"u": [-1, 1]}})
    readings, expected, z = [0.9, -0.2, 0.4], [], 0.3 * 0.9 + 0.25
    for x in readings:
        expected.append(np.clip(-2 * (x - 0.25) - z, -1, 1))
        z += 0.1 * (x - 0.25) + 0.5 * expected[-1]
    for suffix in ("onnx", "c"):
        certify.export(None, loop, tmp_path / f"u.{suffix}", precision=precision)
    model, kind = onnxruntime.InferenceSession(tmp_path / "u.onnx"), np.float32 if precision else np.float64

    def run(x, memory):
        return model.run(None, {"x": kind([[x]]), "memory": kind(memory), "known": kind([[0.25]])})

    memory = run(readings[0], [[0]])[2]
    for x, command in zip(readings, expected, strict=True):
        u, memory, _ = run(x, memory)
        assert u.item() == pytest.approx(command, abs=1e-6)
    if not shutil.which("cc"):
        pytest.skip("no C compiler on PATH")
    (tmp_path / "main.c").write_text(
        f"""#include <stdio.h>
        #include "u.c"
        int main(void) {{
            certify_memory m; {"float" if precision else "double"} x[] = {{0.9f, NAN, -0.2f, 0.4f}}, r = 0.25f, u;
            certify_reset(&m, x, &r);
            for (int i = 0; i < 4; i++) {{ certify_step(&m, x + i, &r, &u); printf("%.9f ", (double)u); }}
        }}"""
    )
    strict = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
    subprocess.run(["cc", *strict, tmp_path / "main.c", "-o", tmp_path / "main", "-lm"], check=True)
    first, lost, *more = map(float, subprocess.run([tmp_path / "main"], capture_output=True, text=True).stdout.split())
    assert np.isnan(lost) and [first, *more] == pytest.approx(expected, abs=1e-6)
