"""States on a circle, in `check` and in simulation."""

import math

import numpy as np
import pytest

import certify
from certify.systems import parse_function
from solvers.evaluate import evaluate
from solvers.graph import Graph, variable
from solvers.periodic import is_periodic, on_circle

ROTOR = {
    "states": ["a", "w"],
    "inputs": ["u"],
    "angles": ["a"],
    "dynamics": {"a": "w", "w": "u - w"},
    "domain": {"w": [-3, 3]},
    "policy": {"law": ["-sin(a)"]},
}
ENERGY = "2*(1 - cos(a)) + w^2 + 0.4*w*sin(a)"  # it is 4 at the saddle, a = π


@pytest.mark.parametrize(
    ("text", "periodic"),
    [
        ("sin(a)*w + cos(2*a - w)^2 + tan(a/1)", True),
        ("sin(4*a/2) + (a - a)", True),
        ("sin(a/2)", False),
        ("sin(a*w)", False),
        ("sin(1.0000000001*a)", False),
        ("sin(a^2)", False),
        ("sin(abs(a))", False),
        ("cos(a) + 1e-300*a", False),
    ],
)
def test_only_what_is_periodic_counts_as_such(text, periodic):
    assert is_periodic(parse_function([text], certify.load_system(ROTOR)), 0) == periodic


def test_a_function_on_the_circle_reads_its_angle_within_half_a_turn():
    x, angles = variable(1), np.array([-9, -4, -3, 0, 1, 3.2, 9, 10])
    values = evaluate(Graph(x, on_circle(lambda read: read * 2.0, x, [0])), angles[:, None])[:, 0]
    assert values[:-1] == pytest.approx([2 * math.remainder(one, math.tau) for one in angles[:-1]])
    assert np.isnan(values[-1])


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"deploy": {"clock": 0.02}},
        {"dynamics": None, "next": {"a": "a + 0.05*w", "w": "w + 0.05*(u - w)"}},
    ],
)
def test_a_region_ends_at_the_saddle_and_not_at_a_face(more):
    assert certify.check(None, ROTOR | more, lyapunov=ENERGY, c2=3.7, eps="20%", jobs=1)
    assert not certify.check(None, ROTOR | more, lyapunov=ENERGY, c2=4.1, eps="20%", jobs=1, timeout=20)


def test_a_region_and_its_starts_may_lie_across_the_seam():
    hanging = ROTOR | {"policy": {"law": ["sin(a)"]}, "equilibrium": {"a": "pi"}, "start": {"a": [-3.3, -3]}}
    value = "2*(1 + cos(a)) + w^2 - 0.4*w*sin(a)"
    assert certify.check(None, hanging, lyapunov=value, c2=3)
    # The controller reads -π just beyond π, so this law pushes the wrong way there.
    assert certify.check(None, hanging | {"policy": {"law": ["pi - a"]}}, lyapunov=value, c2=0.5).verdict == "refuted"
    assert certify.check(None, hanging | {"safe": {"low": "a > 0"}}, lyapunov=value, c2=0.5).verdict == "refuted"


def test_a_system_of_angles_alone_has_no_boundary():
    phase = {"states": ["a"], "angles": ["a"], "dynamics": {"a": "-sin(a)"}}
    assert 1.9 < certify.check(None, phase, lyapunov="1 - cos(a)", c2="max").levels.c2 < 2
    assert not certify.check(None, phase, lyapunov="1 - cos(a)", timeout=10)


@pytest.mark.parametrize(
    ("more", "value", "words"),
    [
        ({}, "a^2 + w^2", "periodic in the angle a"),
        ({"dynamics": {"a": "w", "w": "u - a"}}, ENERGY, "equation of w"),
        ({"dynamics": None, "next": {"a": "a/2", "w": "w/2"}}, ENERGY, "equation of a"),
        ({"domain": {"a": [-1, 1], "w": [-3, 3]}}, ENERGY, "whole circle"),
        ({"angles": ["b"]}, ENERGY, "no state"),
        ({"equilibrium": {"a": 7}}, ENERGY, "between -pi and pi"),
    ],
)
def test_what_does_not_fit_a_circle_is_refused(more, value, words):
    with pytest.raises(certify.InputError, match=words):
        certify.check(None, ROTOR | more, lyapunov=value)


def test_a_v_is_found_on_the_circle_and_runs_rest_after_whole_turns():
    assert certify.check(None, ROTOR, c2=0.5, eps="20%", jobs=1)
    assert certify.simulate(None, ROTOR, horizon=60).at_rest.all()


def test_policy_iteration_refuses_a_circle():
    with pytest.raises(certify.InputError, match="certify grow"):
        certify.train("elm", ROTOR | {"cost": {"q": "w^2 + 1 - cos(a)", "r": 1}})
