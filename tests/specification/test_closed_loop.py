from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from certify.loop.closed import ClosedLoop
from certify.loop.plant import Plant
from certify.loop.wiring import control_law
from certify.specification.loop import close_loop
from certify.systems import parse_function, parse_system
from solvers.errors import InputError
from solvers.evaluate import Evaluator, evaluate
from solvers.graph import Graph, Product, affine, apply, concat, variable, walk
from solvers.structure import steps_in
from solvers.witness import enclose

POINTS = np.random.default_rng(0).uniform(-1, 1, (20, 2))


def system_with(first="y + a", second="sin(x) + x*a + b/2", r="[[1, 0], [0, 1]]", more=""):
    text = f"""
        states = ["x", "y"]
        inputs = ["a", "b"]
        dynamics = {{ x = "{first}", y = "{second}" }}
        domain = {{ x = [-1, 1], y = [-1, 1] }}
        cost = {{ q = "x^2 + y^2", r = {r} }}
        {more}
    """
    return parse_system(text, "plant")


@pytest.mark.parametrize("r", [[[2, 0], [0, 4]], [[3, 0], [0, 0.1]], [[3, 1], [1, 0.7]]])
def test_derived_controller_and_rate(r):
    system = system_with(r=r, more="equilibrium = { b = 0.25 }")
    loop = close_loop(system, system.cost.q, None)
    for (x, y), control, rate in zip(POINTS, *Evaluator([loop.control, loop.rate])(POINTS), strict=True):
        g, slope = np.array([[1, 0], [x, 0.5]]), np.array([2 * x, 2 * y])
        expected = [0, 0.25] - np.linalg.solve(r, g.T @ slope) / 2
        assert control == pytest.approx(expected)
        assert rate == pytest.approx(slope @ ([y, np.sin(x)] + g @ expected))


def test_the_inverse_of_r_is_exact_where_floats_lose_it():
    near = 1 - 2.0**-30
    system = system_with("a", "b", r=[[1, near], [near, 1]])
    loop = close_loop(system, parse_function(["2*x"], system), None)
    ((low, high),) = enclose([loop.control], loop.x, POINTS[:1], POINTS[:1])
    assert Fraction(low[0, 0]) <= -1 / (1 - Fraction(near) ** 2) <= Fraction(high[0, 0])


@pytest.mark.parametrize("second", ["a*b", "a^2", "tanh(a)", "abs(b)", "x/a", "max(a, -5)", "a + 1e-300*a^3"])
def test_a_derived_controller_needs_affine_dynamics(second):
    system = system_with(second=second)
    with pytest.raises(InputError, match="Give --controller"):
        close_loop(system, system.cost.q, None)


def test_the_drift_is_not_differentiated():
    system = system_with(second="sqrt(abs(x)) + b")
    assert evaluate(control_law(system, system.cost.q, None), [0, 0.5]).tolist() == [[0, -0.5]]


def test_policy_wiring_comes_before_the_limits():
    more = """
        policy = { observe = ["cos(x)", "sin(x)", "y"], scale = [2, 3], offset = 0.1 }
        limits = { a = [-inf, 1.5], b = [-1, 2] }
    """
    seen = variable(3)
    law = control_law(system_with(more=more), None, Graph(seen, affine([[1, 0, 0], [0, 1, 1]], seen)))
    x, y = POINTS.T
    expected = [np.minimum(2 * np.cos(x) + 0.1, 1.5), np.clip(3 * (np.sin(x) + y) + 0.1, -1, 2)]
    assert evaluate(law, POINTS) == pytest.approx(np.transpose(expected))


def test_limits_clip_the_derived_controller():
    system = system_with("a", "b", more="limits = { a = [-0.1, 0.2] }")
    (flow,) = Evaluator([close_loop(system, system.cost.q, None).flow])(POINTS)
    assert flow == pytest.approx(np.clip(-POINTS, [-0.1, -9], [0.2, 9]))


def test_a_final_sigmoid_is_a_factor_of_the_rate():
    system = system_with("a", "b")
    q = system.cost.q
    loop = close_loop(system, Graph(q.input, apply("sigmoid", concat([q.input, q.output]))[2]), None)
    assert isinstance(loop.rate, Product)
    assert loop.rate.args[0].function.name == "sigmoid_slope"
    assert loop.rate.args[0] in walk([loop.control])
    radius = np.square(POINTS).sum(axis=1)
    slope = np.exp(-radius) / (1 + np.exp(-radius)) ** 2
    assert Evaluator([loop.rate])(POINTS)[0][:, 0] == pytest.approx(-2 * slope**2 * radius)


def test_graphs_that_do_not_fit():
    system, x, three = system_with(), variable(2), variable(3)
    for value, controller, message in [
        (Graph(three, three[0]), None, r"takes 3 inputs, but plant has 2 states \(x, y\)"),
        (Graph(x, x), None, "--controller"),
        (Graph(x, apply("step", x[0])), None, "may jump"),
        (system.cost.q, Graph(x, x[0]), "gives 1 values, but plant has 2 inputs"),
        (system.cost.q, Graph(three, three[:2]), r"\[policy\]"),
    ]:
        with pytest.raises(InputError, match=message):
            close_loop(system, value, controller)


def test_the_plant_at_two_states_shares_no_unknown():
    system, u = system_with(first="sinc(x) + a"), variable(2)
    one, other = (set(steps_in(Plant(system).field(variable(2), u))) for _ in range(2))
    assert one and other and one.isdisjoint(other)


def test_a_varied_gain_keeps_the_rounding_of_the_limits():
    system = system_with(more='limits = { a = [-0.1, 0.1] }\ndeploy = { precision = "float32" }')
    loop = ClosedLoop(
        replace(system, deploy=replace(system.deploy, gain=(0.5, 2.0))), parse_function(["x", "y"], system)
    )
    variables, point = loop.variables(), np.array([5.0, 0.0, 1.5])  # the first input is far beyond its limit
    command = loop.sample(variables.state, variables["noise"], rounded=True).command
    ((low, _),) = enclose([command], variables.input, point, point)
    assert 0.1 - 1e-5 < low[0, 0] <= float(np.nextafter(np.float32(0.1), np.float32(0)))
