"""Plants from python-control, SciPy and plain functions."""

import math
from functools import partial
from math import sin

import numpy as np
import pytest
import scipy.signal
import scipy.special

import certify
from solvers.evaluate import evaluate

PLANE = {"domain": {"a": (-1, 1), "b": (-1, 1)}, "inputs": ["u"]}
POINTS = np.random.default_rng(1).uniform(-1, 1, (100, 3))
GAINS = np.array([[0.0, 1.0], [-2.0, -0.1]])


def filled(x, u):
    rates = np.zeros(2)
    rates[0] = x[1]
    rates[1] -= sin(x[0]) + math.log(2 + x[1], 3)
    rates += u
    return rates


def mechanical(x, u):
    mass = np.array([[2 + np.cos(x[0]), 0.3 * x[1]], [0.3 * x[1], 1.0]], dtype=float)
    return np.linalg.solve(mass, np.array([u[0], -x[0]])) + np.linalg.inv(mass) @ x


def runge_kutta(x, u):
    for _ in range(30):
        x = x + 0.01 * filled(x + 0.005 * filled(x, u), u)
    return x


class Spring:
    stiffness = 3.0

    def force(self, position):
        return -self.stiffness * math.tanh(position)

    def __call__(self, state, command):
        position, speed = state
        return speed, self.force(position) + command


FUNCTIONS = [
    *(filled, mechanical, runge_kutta, Spring()),
    partial(lambda x, u, k: k * x + u, k=2),
    lambda x, u: GAINS @ x + np.array([[0], [1]]) @ u,
    lambda x, u: np.dot(GAINS, np.tanh(x)) / (1 + x @ x) - x.sum() * u,
    lambda x, u: [x[0] - (x[1] - u[0]) / -(2 + x[0]) / 3, -(x[0] ** 2) + (-x[1]) ** 3 * 2.0 ** -x[0] - -u],
    lambda x, u: np.clip([x[0], 3 * u[0]], -0.5, [0.2, np.inf]) + x.clip(max=0.1) + np.clip(x[0], None, 0),
    lambda x, u: [max(x[0], u[0], 0.1) + min(x) + abs(x[1]), np.max(x) + np.maximum(0, x[1]) + np.abs(x).min()],
    lambda x, u: np.where((x > 0.2) & ~(u >= 0) | (x < -0.5), x**2, -x) + (x[0] > 0) * u + np.sign(x),
    lambda x, u: [np.select([x[0] < -0.3, np.logical_or(x[1] > 0, u[0] > 0)], [1, x[1]], u[0]), np.heaviside(x[0], 1)],
    lambda x, u: np.interp(x, [-0.5, 0, 0.7], [1, 0.2, 3]) * np.linalg.norm(x) + np.sinc(x),
    lambda x, u: np.cross(np.append(x, u), [1, x[0], 2])[:2] + np.concatenate([u, x[:1]]) + np.mean(x),
    lambda x, u: [np.arctan2(x[0], 2 + x[1]) + x[0] % 0.3, scipy.special.expit(u[0]) + scipy.special.erf(x[0])],
    lambda x, u: np.asarray(x, dtype=np.float64).reshape(2, 1).T.flatten() * np.diag(np.outer(x, x)) + np.zeros_like(x),
    lambda x, u: np.hstack((np.float64(2) * x[1], np.sqrt(np.square(u) + 1))) + np.copysign(0.5, x) + np.deg2rad(x),
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_function_becomes_the_same_equations(function):
    system = certify.load_system(function, **PLANE)
    expected = [np.hstack(list(function(point[:2].copy(), point[2:].copy()))) for point in POINTS]
    assert evaluate(system.dynamics, POINTS) == pytest.approx(np.array(expected), abs=1e-10)


def test_the_text_reads_as_it_was_written_and_replays(tmp_path, run_certify):
    def pendulum(x, u, length, damping=0.1):
        return [x[1], 9.81 / length * np.sin(x[0]) - damping * x[1] + u[0]]

    system = certify.load_system(pendulum, **PLANE, parameters={"length": 2}, uncertain={"length": (1.9, 2.1)})
    assert 'b = "9.81/length*sin(a) - 0.1*b + u"' in system.text and system.name == "pendulum"
    claim = {"law": "-10*a - 4*b", "lyapunov": "3*a^2 + a*b + 0.5*b^2", "certificate": tmp_path / "proof.json"}
    assert certify.check(None, system, **claim) and run_certify("replay", tmp_path / "proof.json")[0] == 0
    short = certify.load_system(system, uncertain={"length": (0.9, 2.1)})
    assert certify.check(None, short, **claim).verdict == "refuted"


@pytest.mark.parametrize(
    ("function", "tables"),
    [
        (lambda x: -2 * x, {}),
        (lambda t, x: -2 * x, {}),
        (lambda x, t: -2 * x, {}),
        (lambda t, x, u, params: -params["k"] * x, {"inputs": 1, "parameters": {"k": 2}}),
        (lambda x, /, *, k: -k * x if k > 1 else x, {"parameters": {"k": 2}}),
        (lambda u, x: -2 * x + 0 * u, {"inputs": 1, "limits": [(-1, 1)]}),
        (lambda x, k: -k * x, {"parameters": {"m": 4, "k": "sqrt(m)"}}),
        (lambda x, params: params["A"] @ x, {"parameters": {"A": [[-2.0]]}}),
    ],
)
def test_the_usual_signatures(function, tables):
    system = certify.load_system(function, domain=[(-1, 1)], **tables)
    assert system.states == ("x[0]",) and evaluate(system.dynamics, [0.5] * system.dynamics.input.size).item() == -1


def test_a_function_may_give_the_next_state():
    assert certify.load_system(lambda x: x / 2, domain=[(-1, 1)], discrete=True).discrete


def swallowing(x, u):
    try:
        return -x if x[0] < 0.99999 else x
    except Exception:
        return -x


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, u: x if x[0] > 0 else -x, r"at line \d+ of .*test_python_plants.py: it branches.*np.where"),
        (swallowing, "it branches"),
        (lambda x, u: x if x[0] == 0.5 else -x, "equality"),
        (lambda x, u: x if x.any() else -x, "it branches"),
        (lambda x, u: x * (x[0] > 0 and x[1] > 0), "it branches"),
        (lambda x, u: x * ((x[0] > 0) + (x[1] > 0)), "adds two comparisons"),
        (lambda x, u: [GAINS[int(x[0]), 0], 0], "into a plain number"),
        (lambda x, u: np.array(x, dtype=int), "converts"),
        (lambda x, u: scipy.special.gamma(x + 3), "uses gamma"),
        (lambda t, x, u: x * np.sin(t), "depends on the time"),
        (lambda x, u: x + np.random.default_rng().normal(), "must not be random"),
        (lambda x, u: -x if x.dtype == object else x, "traced equation gives"),
        (lambda x, u: np.where(x > 0, np.sqrt(x), 0), "defined everywhere"),
        (lambda x, u: x[:1], "returns 1 values"),
        (lambda x, u: x[2], "IndexError"),
        (lambda x, u: None, "not a finite real number"),
        (lambda x: x, "no argument for the input"),
        (scipy.signal.lti([1], [1, 1]), "Convert it"),
    ],
)
def test_what_cannot_be_traced_is_refused(function, message):
    with pytest.raises(certify.InputError, match=message):
        certify.load_system(function, **PLANE)


def test_a_range_that_would_vary_nothing_is_refused():
    tables = PLANE | {"parameters": {"k": 1}, "uncertain": {"k": (-1, 2)}}
    with pytest.raises(certify.InputError, match="does not read it"):
        certify.load_system(lambda x, u: -x, **tables)
    with pytest.raises(certify.InputError, match="it branches"):
        certify.load_system(lambda x, u, k: -x if k > 0 else x, **tables)


def test_a_parameter_that_is_counted_with_is_no_parameter_of_the_file():
    system = certify.load_system(lambda x, u, n, k: sum(-k * x for _ in range(n)), **PLANE, parameters={"n": 3, "k": 2})
    assert system.parameters == {"k": 2} and evaluate(system.dynamics, [1, 2, 0]).tolist() == [[-6, -12]]


def test_a_scipy_system():
    plant = scipy.signal.StateSpace(GAINS, [[0], [1]], np.eye(2), np.zeros((2, 1)))
    assert not certify.load_system(plant, domain=[(-1, 1)] * 2).discrete
    assert certify.load_system(plant.to_discrete(0.1), domain=[(-1, 1)] * 2).discrete


@pytest.fixture(scope="module")
def control():
    return pytest.importorskip("control")


def test_a_state_space_system(control):
    plant = control.ss(GAINS, [[0], [1]], np.eye(2), 0, states=["A", "B"], name="spring")
    for one, tables in ((plant, {}), (plant.sample(0.1), PLANE | {"states": ["a", "b"]})):
        system = certify.load_system(one, **{"domain": [(-1, 1)] * 2} | tables)
        assert system.discrete == one.isdtime() and system.name.startswith("spring")
        assert evaluate(system.dynamics, np.eye(3)).T.tolist() == np.hstack([one.A, one.B]).tolist()
    with pytest.raises(certify.InputError, match="needs a range for each state"):
        certify.check(None, plant)
    with pytest.raises(certify.InputError, match="no timebase"):
        certify.load_system(control.ss(plant, dt=None), domain=[(-1, 1)] * 2)
    with pytest.raises(certify.InputError, match="Convert it"):
        certify.load_system(control.tf([1], [1, 1]), domain=[(-1, 1)])


def test_a_nonlinear_system_and_an_interconnection(control):
    def update(t, x, u, params):
        return np.array([x[1], -params["k"] * np.sin(x[0]) - params.get("c", 0.1) * x[1] + u[0]])

    arm = control.nlsys(update, None, states=["q", "w"], inputs="f", outputs=["q", "w"], params={"k": 2}, name="arm")
    limit = control.nlsys(None, lambda t, x, u, p: np.clip(u, -0.5, 0.5), inputs="e", outputs="f")
    motor = control.ss(-10, 10, 1, 0.1, inputs="v", outputs="e")
    whole = control.interconnect([arm, limit, motor], inputs="v", outputs=["q", "w"])
    for plant in (arm, whole):
        tables = {"domain": [(-1, 1)] * plant.nstates, "uncertain": {"k": (1, 3)}, "parameters": {"c": 0.3}}
        system = certify.load_system(plant, **tables)
        for *x, u, k in np.random.default_rng(0).uniform(-1, 1, (20, plant.nstates + 2)):
            expected = plant.dynamics(0, x, [u], {"k": k, "c": 0.3})
            assert evaluate(system.uncertain.dynamics, [*x, u, k])[0] == pytest.approx(expected)
