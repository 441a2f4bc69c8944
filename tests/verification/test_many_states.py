"""Whole checks of loops that are too large for boxes."""

import json
import math

import numpy as np
import pytest
from small_plants import plant_text

import adapters
import certify
from certify.systems import parse_function, parse_system
from solvers.graph import Graph, affine, apply, total, variable

N = 14
STATES = [f"x{i}" for i in range(N)]
BOWL = " + ".join(f"{state}^2" for state in STATES)


def ring(own="-{x} + 4*{x}^3", pull=0.2, discrete=False):
    """With the default, a bowl falls out to a radius of about 0.45."""
    rates = {x: f"{own.format(x=x)} + {pull}*sin({STATES[i - 1]})" for i, x in enumerate(STATES)}
    if not discrete:
        return plant_text(**rates)
    return plant_text(**{x: f"{x} + 0.2*({rate})" for x, rate in rates.items()}).replace("[dynamics]", "[next]")


def with_network():
    random, x = np.random.default_rng(0), variable(N)
    hidden = apply("tanh", affine(random.normal(size=(12, N)) / 4, x))
    return Graph(x, total(x * x) + total(apply("square", affine(random.normal(size=(3, 12)) / 8, hidden))))


@pytest.mark.parametrize("discrete", [False, True])
def test_a_network_v_verifies_converges_and_replays(discrete, tmp_path, run_certify):
    (system := tmp_path / "ring.toml").write_text(ring(discrete=discrete) + '[safe]\nsmall = "abs(x3) <= 0.4"\n')
    adapters.save(with_network(), value := tmp_path / "v.onnx", {})
    levels = {"c1": 0.002, "eps": 0.1, "jobs": 1}
    proof = tmp_path / "proof.json"
    result = certify.check(value, system, c2=0.08, require_asymptotic=True, certificate=proof, **levels)
    assert result.verdict == "verified" and {one.solver for one in result.conditions.values()} == {"matrix"}
    code, out, _ = run_certify("replay", proof, "--json", "-")
    assert code == 0 and "matrix inequalities" in json.loads(out)["conditions"]["asymptotic"]["detail"]
    assert certify.check(value, system, c2=0.4, solver="matrix", **levels).conditions["decrease"].status != "verified"


def test_a_loop_that_rests_elsewhere_too_does_not_converge():
    system = parse_system(ring("-{x} + 0.02*tanh(100*{x})", pull=0), "ring")
    result = certify.check(parse_function([BOWL], system), system, c1=0.04, c2=0.5, eps=0.3, require_asymptotic=True)
    assert result.conditions["decrease"].status == "verified" and result.verdict == "unknown"


def test_max_finds_a_level_near_the_true_one_and_gives_the_size():
    system = parse_system(ring(pull=0), "ring")
    result = certify.check(parse_function([BOWL], system), system, c2="max", jobs=1)
    assert result.verdict == "verified" and 0.2 < result.levels.c2 < 0.25
    extent, radius = result.to_json()["extent"], math.sqrt(result.levels.c2)
    assert extent["half_axes"] == pytest.approx([radius] * N, rel=1e-3)
    assert 10 ** extent["log10_volume"] == pytest.approx(math.pi**7 / 5040 * radius**N, rel=0.02)
    assert result.coverage == pytest.approx(10 ** extent["log10_volume"] / 2**N)


def test_grow_and_a_loop_alone_give_an_ellipsoid(tmp_path):
    system = parse_system(ring(), "ring")
    grown = certify.grow(system, tmp_path / "v.onnx", timeout=60, jobs=1)
    alone = certify.check(None, system, c2="max", jobs=1)
    assert grown and alone and min(grown.check.to_json()["extent"]["half_axes"]) > 0.3
    assert grown.coverage == pytest.approx(alone.coverage, rel=0.5)


def test_a_sum_of_blocks_is_proved_beyond_the_matrix_and_replays(tmp_path, run_certify):
    (system := tmp_path / "ring.toml").write_text(ring("-{x} + 2*{x}^3", pull=0.1))
    formula, proof = " + ".join(f"log(cosh(3*{state}))" for state in STATES), tmp_path / "proof.json"
    result = certify.check(None, system, lyapunov=formula, c1=0.05, c2=1.0, eps=0.3, certificate=proof, jobs=1)
    assert result.verdict == "verified" and result.conditions["decrease"].solver == "sums"
    assert run_certify("replay", proof)[0] == 0


def test_the_default_level_is_the_least_on_any_of_many_faces():
    x, factor = variable(40), np.eye(40) + np.random.default_rng(0).normal(size=(40, 40)) / 10
    system = parse_system(plant_text(**{f"x{i}": f"-x{i}" for i in range(40)}), "decay")
    result = certify.check(Graph(x, total(apply("square", affine(factor, x)))), system, jobs=1)
    least = 1 / np.linalg.inv(factor.T @ factor).diagonal().max()
    assert result.verdict == "verified" and 0.99 * least < result.levels.c2 < least
