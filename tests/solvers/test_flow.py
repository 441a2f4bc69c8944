"""Differences and the validated flow, against Arb."""

import numpy as np
import pytest
from exact import exact
from flint import arb, arb_mat

from solvers.difference import difference, is_exact
from solvers.evaluate import Evaluator
from solvers.flow.curve import Curve
from solvers.flow.exponential import linear_response, pieces_within
from solvers.functions import FUNCTIONS
from solvers.graph import affine, apply, concat, constant, total, variable
from solvers.unknowns import anything_within
from solvers.witness import enclose

MATRICES = {
    "brief": ([[0, 1], [20, -0.5]], 0.01),
    "turning": ([[-1, 25], [-25, -1]], 0.25),
    "stiff": ([[0, 1], [0, -2e4]], 0.05),
    "motor": ([[-3633, -367], [1063, -0.18]], 0.001),
    "growing": ([[1.5, 0], [1, 1.5]], 2.0),
}


def bounds(node, source, point):
    ((low, high),) = enclose([node], source, np.array(point, float), np.array(point, float))
    return low[0], high[0]


def holds(low, high, values):
    return all(arb(a) <= value <= arb(b) for a, b, value in zip(low.tolist(), high.tolist(), values, strict=True))


@pytest.mark.parametrize("name", [*FUNCTIONS, "power 3/2"])
@pytest.mark.parametrize("size", [1e-9, 1e-2, 0.4])
def test_a_difference_holds_the_true_change(name, size):
    random, x = np.random.default_rng(0), variable(2)
    shift = 3.0 * (name in ("log", "sqrt", "reciprocal"))
    inner = affine([[1.0, -0.5], [0.3, 0.8]], x, shift)
    output = total(apply(name, inner) * concat([x[0], 2.0]) + apply(name, inner * inner + 0.5))
    for point, move in random.uniform(-1, 1, (6, 2, 2)) * [[1], [size]]:
        after = [arb(a) + arb(b) for a, b in zip(point.tolist(), move.tolist(), strict=True)]
        change = exact(output, after)[0] - exact(output, point.tolist())[0]
        low, high = bounds(difference(output, {x: constant(move)}), x, point)
        assert holds(low, high, [change])
        assert name == "step" or high - low < (1e-9 if is_exact(output) else 100 * size)


def test_the_error_of_a_difference_shrinks_with_the_move():
    x, box = variable(1), (np.array([0.2]), np.array([0.9]))
    output = apply("tanh", apply("sin", x * 3.0) * 2.0)
    widths = [np.ptp(enclose([difference(output, {x: constant(d)})], x, *box)) for d in (1e-3, 1e-6)]
    assert widths[1] < 2e-3 * widths[0]


def test_a_difference_is_undefined_where_the_function_is_after_the_move():
    x = variable(1)
    for name in ("log", "sqrt", "reciprocal"):
        change = difference(apply(name, x), {x: constant(-1.0 if name == "reciprocal" else -1.5)})
        assert np.isnan(bounds(change, x, [1.0])).all()


def test_a_bounded_error_may_take_another_value_after_the_move():
    x = variable(1)
    low, high = bounds(difference(x + anything_within(constant(1.0)), {x: constant(0.0)}), x, [0.0])
    assert low <= -2 and high >= 2


def top_row(matrix, span, degree, share):
    """[exp(A t), Γ₀, Γ₁, ...], from one exponential at 400 bits."""
    n = len(matrix)
    generator = arb_mat(np.kron(np.diag([0, *range(1, degree + 1)], 1), np.eye(n)).tolist())
    for i in range(n):
        generator[i, n + i] = span
        for j in range(n):
            generator[i, j] = arb(float(matrix[i, j])) * span
    return np.array((generator * arb(share)).exp().tolist())[:n]


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("degree", [0, 2])
def test_the_linear_response_is_enclosed(name, degree):
    matrix, span = np.array(MATRICES[name][0], float), MATRICES[name][1]
    response = linear_response(matrix, span, degree, pieces_within(matrix, span, np.ones(2), 1e-3))
    assert len(response.lengths) <= 40
    assert (abs(top_row(matrix, span, degree, 1.0)[:, 2:] - response.end) <= response.end_error).all()
    for place in np.random.default_rng(0).uniform(0, len(response.lengths), 12).round(2):
        passed = np.array([arb(one) for one in np.clip(place - np.arange(len(response.lengths)), 0, 1).tolist()])
        cubic = sum(r ** (j + 1) * response.cubics[k, j] for k, r in enumerate(passed) for j in range(3))
        truth = top_row(matrix, span, degree, passed @ response.lengths)[:, 2:]
        assert (abs(truth - cubic) <= response.cubic_error).all()
    assert (response.cubic_error[:, :2] <= 2e-3 * response.gain.max()).all()


@pytest.mark.parametrize("name", MATRICES)
def test_the_gain_and_the_spread_are_just_above_their_integrals(name):
    from scipy.linalg import expm

    matrix, span = np.array(MATRICES[name][0], float), MATRICES[name][1]
    response = linear_response(matrix, span, 0, pieces_within(matrix, span, np.ones(2), 1e-3))
    times = span * np.linspace(0, 1, 2001) ** 3
    kernels = expm(matrix * times[:, None, None])
    for bound, values in ((response.gain, kernels), (response.spread, kernels - response.end / span)):
        integral = np.trapezoid(np.abs(values), times, axis=0)
        assert (integral * (1 - 1e-4) <= bound).all() and (bound <= 1.5 * integral + 1e-3 * response.gain.max()).all()


@pytest.mark.parametrize("depths", [(), (1,), (1, 1, 1), (-1,), (0,) * 300])
def test_pieces_that_do_not_fill_the_step_are_refused(depths):
    with pytest.raises(ValueError, match="pieces"):
        linear_response(np.eye(1), 1.0, 0, depths)


def pendulum(x, _):
    return concat([x[1], apply("sin", x[0]) * 20.0 - x[1] * 0.5])


@pytest.mark.parametrize("brief", [False, True])
def test_each_degree_gains_an_order(brief):
    source, matrix = variable(3), np.array([[0, 1], [20, -0.5]])

    def largest_defect(degree, span):
        curve = Curve(pendulum, source[:2], linear_response(matrix, span, degree, (2,) * 4), brief=brief)
        defect = Evaluator([curve.defect(source[2], constant([0.0, 0.0]))])
        return np.abs(defect([[1.0, 2.0, place] for place in np.linspace(0, 4, 21)])[0]).max()

    for degree in range(4):
        assert largest_defect(degree, 0.02) > 0.8 * 2 ** (degree + 1) * largest_defect(degree, 0.01)
