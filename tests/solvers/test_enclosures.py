"""Taylor models contain the exact values, for every function and for random graphs."""

import math

import numpy as np
import pytest
from exact import FUNCTIONS as EXACT
from exact import exact, exact_gradient
from flint import arb

from solvers.differentiate import gradient
from solvers.functions import FUNCTIONS, base, elementary, sigmoids
from solvers.graph import affine, apply, concat, constant, maximum, total, variable
from solvers.native import compiler
from solvers.native.kernel import ROW_BYTES
from solvers.native.rounding import LIBRARY, TINY
from solvers.native.routine import Routine, aligned_rows
from solvers.taylor import program
from solvers.taylor.enclosure import Runner
from solvers.taylor.kernels import single
from solvers.taylor.kernels.model import ERROR, MIDDLE, RADIUS, SIZE, TERMS, Space, monomials
from solvers.taylor.shallow import replace_shallow
from solvers.witness import enclose

ACTIVATIONS = ["tanh", "sigmoid", "softplus", "relu", "abs", "elu", "sin", "erf", "atan", "square"]
POWERS = ["power 1/1000", "power 1/3", "power 3/2", "power 161/100", "power 201/2"]


def boxes(random, count, n, scales=(-9, 2)):
    """From tiny to huge, with some that touch zero and some that are points."""
    centre = random.normal(size=(count, n)) * 10 ** random.uniform(-2, 1, (count, 1))
    half = 10 ** random.uniform(*scales, (count, 1)) * random.random((count, n))
    low, high = centre - half, centre + half
    low[::7], high[::7] = 0.0, 2 * half[::7]
    high[3::11] = low[3::11]
    return low, high


def escapes(node, x, low, high, order, ridge_order=0, reference=None, tighten=False, bend=False, coarse=False):
    """How many exact values lie outside their model, interval or backward bound; and how many were compared."""
    space = Space(x.size if order else 0, order)
    (planned,), ridges = replace_shallow([node], x, np.maximum(-low, high).max(axis=0), space, ridge_order)
    assert bool(ridges) == bool(ridge_order)
    runner = Runner(space, x, ridges, tighten, bend, coarse)
    exports = []
    for i in range(node.size):
        records = runner.program.records(planned[i])
        rows = records.offsets[0] + np.array([MIDDLE, RADIUS, ERROR, *range(TERMS, TERMS + space.terms)]) * ROW_BYTES
        exports.append(runner.program.export([runner.program.ledger(records), *rows]))
    sheet, random = runner(low, high), np.random.default_rng(0)
    wrong = compared = 0
    for box in range(len(low)):
        centres, halves = sheet[: x.size, box].tolist(), sheet[x.size : 2 * x.size, box].tolist()
        for mix in (random.random(x.size), random.integers(2, size=x.size), random.integers(2, size=x.size)):
            point = np.clip(low[box] + mix * (high[box] - low[box]), low[box], high[box]).tolist()
            t = [(arb(p) - c) / h if h else arb(0) for p, c, h in zip(point, centres, halves, strict=True)]
            for rows, value in zip(exports, (reference or exact)(node, point), strict=True):
                ledger, middle, radius, error, *terms = sheet[rows, box].tolist()
                if math.isfinite(error):
                    model = sum(c * math.prod(t[i] for i in m) for c, m in zip(terms, monomials(space), strict=True))
                    bound = min(error, ledger * (1 + 1e-9))
                    wrong += not (abs(value - model) <= bound and abs(value - middle) <= radius)
                    compared += 1
    return wrong, compared


def assert_encloses(*arguments, **options):
    wrong, compared = escapes(*arguments, **options)
    assert wrong == 0
    assert compared >= 20


def random_graph(random, x):
    pool = [affine(random.normal(size=(3, x.size)), x, random.normal(size=3)) for _ in range(2)]
    for step in range(9):
        a, b = pool[-1], pool[random.integers(len(pool))]
        choices = [
            lambda a, b: apply(random.choice(ACTIVATIONS), a),
            lambda a, b: apply(random.choice(ACTIVATIONS), a),
            lambda a, b: affine(random.normal(size=(3, 6)), concat([a, b]) * random.normal(size=6), random.normal()),
            lambda a, b: a * b,
            lambda a, b: a - b[[2, 0, 0]],
            lambda a, b: a / (apply("square", b) + 0.1) / 3.0,
            lambda a, b: maximum(a, b * 0.7 + 0.1),
        ]
        cancelling = step == 3 and random.random() < 0.5
        pool.append((a * 1e9 + b) - a * 1e9 if cancelling else choices[random.integers(len(choices))](a, b))
    return total(pool[-1])


def cancelling_network(random, x, name="tanh"):
    weight, bias, beta = random.normal(size=(6, x.size)), random.normal(size=6), random.normal(size=6) * 1e7
    hidden = affine(np.vstack([weight, weight * (1 + 1e-7)]), x, np.tile(bias, 2))
    return affine(np.concatenate([beta, -beta]), apply(name, hidden), 0.25)


def test_every_function_has_a_reference():
    assert set(EXACT) == set(FUNCTIONS)


@pytest.mark.parametrize("order", [0, 2, 3])
@pytest.mark.parametrize("name", [*FUNCTIONS, *POWERS])
def test_function(name, order):
    x = variable(2)
    argument = concat([x[0], x[0] * x[1] + apply("abs", x[1])])
    assert_encloses(apply(name, argument), x, *boxes(np.random.default_rng(1), 80, 2), order)


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("name", ["relu", "abs", "elu"])
def test_a_parabola_across_a_kink(name, order):
    random, x = np.random.default_rng(8), variable(2)
    sizes = 10 ** random.uniform(-9, 3, (150, 1)) * 10 ** random.uniform(-1.5, 0, (2, 150, 2))
    argument = concat([x[0], x[0] + x[1] * x[1] * 0.1 + apply("abs", x[1]) * 0.1])
    assert_encloses(apply(name, argument), x, -sizes[0], sizes[1], order, bend=True)


@pytest.mark.parametrize(("name", "most"), [("relu", 0.063), ("abs", 0.126), ("elu", 0.06)])
def test_a_parabola_is_near_the_best_at_a_central_kink(name, most):
    x = variable(2)
    runner = Runner(Space(2, 2), x, {}, bend=True)
    rows = runner.program.export(runner.program.records(apply(name, x)).offsets + ERROR * ROW_BYTES)
    assert runner(-np.ones((1, 2)), np.ones((1, 2)))[rows].max() < most


def dense_layer(scale):
    """Its argument is a quadratic, so the models are exact but for rounding."""
    random, x = np.random.default_rng(11), variable(2)
    hidden = apply("square", affine(random.normal(size=(25, 2)) * scale[0], x))
    return affine(random.normal(size=(7, 25)) * scale[1], hidden), x, *boxes(random, 16, 2, (-3, 1)), 2


@pytest.mark.parametrize("scale", [(1, 1), (1e-21, 1e20), (1e12, 1e-42), (1e-11, 1e-21)])
def test_a_product_in_float32_allows_for_its_rounding_and_underflow(scale):
    assert_encloses(*dense_layer(scale), coarse=True)


def test_a_product_in_float32_that_overflows_is_undefined():
    assert escapes(*dense_layer((1e15, 1e20)), coarse=True)[0] == 0


def test_float32_without_its_allowance_is_caught(monkeypatch):
    monkeypatch.setattr(single, "ROUNDOFF", 0.0)
    assert escapes(*dense_layer((1, 1)), coarse=True)[0] > 0


def test_a_large_bias_allows_for_its_rounding():
    x, (low, high) = variable(2), boxes(np.random.default_rng(9), 40, 2, (-9, -3))
    assert_encloses(affine([[1e-3, 1e-4]], x, 1e9 / 3), x, low, high, 2)


def test_a_sum_of_exact_numbers_allows_for_its_rounding():
    x, points = variable(2), np.random.default_rng(9).normal(size=(40, 2)) * [1, 1e-3]
    assert_encloses(x[0] + x[1], x, points, points, 2)


def test_a_long_sum_allows_for_its_rounding():
    random, x = np.random.default_rng(10), variable(2)
    points = random.uniform(1, 2, (8, 2))
    assert_encloses(affine(np.full((1, 1000), 0.1), x[np.arange(1000) % 2]), x, points, points, 0)


def test_a_product_of_exact_numbers_allows_for_its_rounding():
    x, (low, high) = variable(2), boxes(np.random.default_rng(9), 40, 2)
    assert_encloses(x[0] * x[1], x, low, high, 2)


@pytest.mark.parametrize("name", [*FUNCTIONS, *POWERS])
def test_function_at_extreme_points(name):
    sizes = np.array([0, 5e-324, 1e-300, 1e-160, 1e-17, 1, 19, 37, 174, 176, 351, 708, 711, 1e6, 1e22, 1e160, 1e300])
    points, x = np.concatenate([sizes, -sizes])[:, None], variable(1)
    assert_encloses(apply(name, x), x, points, points, 0)


@pytest.mark.parametrize("name", [name for name, function in FUNCTIONS.items() if function.smooth])
def test_shallow_layer(name):
    random, x = np.random.default_rng(2), variable(2)
    shift = 40.0 if name in ("log", "sqrt", "reciprocal") else 0.0
    hidden = apply(name, affine(random.normal(size=(8, 2)), x, random.normal(size=8) + shift))
    low, high = boxes(random, 40, 2, scales=(-4, 0.5))
    assert_encloses(affine(random.normal(size=(2, 8)), hidden), x, low, high, 2, ridge_order=6)


@pytest.mark.parametrize("name", ["tanh", "sigmoid", "softplus", "sin", "erf"])
@pytest.mark.parametrize("order", [3, 7])
def test_a_shallow_value_shares_its_sums_with_its_gradient(name, order):
    random, x = np.random.default_rng(7), variable(2)
    weight = random.normal(size=(8, 2)) * [[1e5], [30], *[[1]] * 6]
    value = affine(random.normal(size=8) / np.abs(weight).sum(axis=1), apply(name, affine(weight, x, 0.1)), 0.5)
    both = concat([value, gradient(value, x)])
    assert len(replace_shallow([both], x, np.ones(2), Space(2, 2), order)[1]) == 1
    assert_encloses(both, x, *boxes(random, 80, 2, scales=(-6, 0.5)), 2, ridge_order=order)


@pytest.mark.parametrize(("order", "ridge_order"), [(0, 0), (3, 0), (2, 6), (3, 8)])
@pytest.mark.parametrize("name", ["tanh", "softplus"])
def test_huge_cancelling_weights(name, order, ridge_order):
    random, x = np.random.default_rng(3), variable(2)
    value, (low, high) = cancelling_network(random, x, name), boxes(random, 40, 2, scales=(-9, 0.5))
    assert_encloses(value, x, low, high, order, ridge_order)
    slopes = gradient(value, x)
    assert_encloses(slopes, x, low, high, order, ridge_order, reference=lambda _, p: exact_gradient(value, p))


@pytest.mark.parametrize(("n", "order"), [(2, 0), (2, 1), (2, 2), (2, 3), (2, 4), (4, 2)])
@pytest.mark.parametrize("seed", range(8))
def test_random_graph_and_its_gradient(seed, n, order):
    random, x = np.random.default_rng(seed), variable(n)
    value, (low, high) = random_graph(random, x), boxes(random, 40, n, scales=(-9, 1))
    assert_encloses(value, x, low, high, order)
    assert_encloses(gradient(value, x), x, low, high, order, reference=lambda _, p: exact_gradient(value, p))


@pytest.mark.parametrize("tighten", [False, True])
def test_a_deep_network_times_its_gradient(tighten):
    random, x = np.random.default_rng(6), variable(2)
    hidden = apply("tanh", affine(random.normal(size=(13, 2)), x, random.normal(size=13)))
    value = affine(random.normal(size=29), apply("tanh", affine(random.normal(size=(29, 13)), hidden)))
    node = gradient(value, x) * apply("sin", value)
    assert_encloses(node, x, *boxes(random, 30, 2, scales=(-3, 0)), 2, tighten=tighten)


@pytest.mark.parametrize("name", ["log", "sqrt", "reciprocal"])
@pytest.mark.parametrize("outer", ["tanh", "step", "relu", "sin", "exp"])
def test_nothing_hides_an_undefined_value(name, outer):
    x = variable(2)
    node = total(apply(outer, apply(name, x)) * 0.0)
    for high in ([1.0, 2.0], [0.0 if name != "sqrt" else -1e-300, 1.0]):
        low = [min(high[0], -1e-300) if high[0] else 0.0, 1.0]
        ((bottom, top),) = enclose([node], x, np.array(low), np.array(high))
        assert np.isnan(bottom).all() and np.isnan(top).all()


def test_a_norm_is_defined_at_zero():
    x = variable(2)
    ((low, high),) = enclose([apply("sqrt", total(x * x))], x, -np.ones(2), np.ones(2))
    assert low <= 0 and math.sqrt(2) <= high < 1.5


@pytest.mark.parametrize(("factor", "shift"), [(-1.0, 0.0), (1.0, -0.5), (-2.0, 0.5)])
def test_a_root_is_excused_only_where_signs_rule_out_a_negative(factor, shift):
    x = variable(2)
    for inside in (x * x * factor + shift, total(x * x * factor) + shift, x * (x * x)):
        ((low, _),) = enclose([apply("sqrt", inside)], x, -np.ones(2), np.ones(2))
        assert np.isnan(low).all()


def test_a_kink_holds_both_slopes():
    x = variable(1)
    ((low, high),) = enclose([gradient(apply("abs", x), x)], x, np.zeros(1), np.zeros(1))
    assert low <= -1 and high >= 1


def test_constants_are_not_absorbed():
    x = variable(1)
    ((low, high),) = enclose([(constant(-0.02) + 1e18) - 1e18], x, np.zeros(1), np.zeros(1))
    assert low <= -0.02 <= high


def elementwise(k, name):
    sheet = k.sheet()
    sheet[1] = elementary.exp(sheet[0]) if name == "exp" else sheet[0].library(name)


@pytest.mark.parametrize("name", ["exp", "log", "log1p", "sin", "cos", "atan", "erf"])
def test_library_functions_keep_a_quarter_of_their_stated_error(name):
    random = np.random.default_rng(4)
    sheet = np.zeros((2, 4000))
    sheet[0] = 10 ** random.uniform(-8, 2.8 if name == "exp" else 9, 4000)
    sheet[0] *= 1 if name.startswith("log") else random.choice([-1, 1], 4000)
    routine = Routine()
    routine.add((elementwise, name))
    routine.run(aligned_rows(1), sheet)
    for z, computed in sheet.T.tolist():
        true = getattr(arb(z), name)()
        assert abs(true - computed) <= abs(true) * LIBRARY / 4 + TINY


@pytest.fixture
def uncached(monkeypatch):
    """Kernels are traced again, so that they show a patched rule, and none of them is stored."""
    monkeypatch.setattr(compiler, "_shared", [compiler.Compiler(None)])


def test_without_the_rounding_term_the_property_fails(uncached, monkeypatch):
    random, x = np.random.default_rng(5), variable(2)
    node = affine(random.normal(size=(4, 2)) * 1e9, x, random.normal(size=4))
    node, (low, high) = affine(random.normal(size=4), node), boxes(random, 40, 2)
    assert escapes(node, x, low, high, 2)[0] == 0
    monkeypatch.setattr(program, "ULP", 0.0)
    assert escapes(node, x, low, high, 2)[0] > 0


def test_without_the_taylor_remainder_the_property_fails(uncached, monkeypatch):
    monkeypatch.setattr(sigmoids, "lagrange", lambda terms, sizes, _, radius: base.lagrange(terms, sizes, 0.0, radius))
    x = variable(2)
    assert escapes(apply("tanh", x), x, *boxes(np.random.default_rng(1), 200, 2, scales=(-1, 0.3)), 2)[0] > 0


def test_the_size_of_a_record_covers_its_error_where_its_interval_is_tighter():
    x = variable(2)
    runner, wave = Runner(Space(2, 2), x, {}), apply("square", apply("square", apply("sin", x[0] + x[1])))
    offset = runner.program.records(wave * apply("exp", x[0]) * wave).offsets[0]
    rows = runner.program.export(offset + np.array([SIZE, ERROR, *range(TERMS, TERMS + 6)]) * ROW_BYTES)
    size, *parts = runner(*boxes(np.random.default_rng(0), 200, 2, (-1, 0.5)))[rows]
    assert (size >= np.abs(parts).sum(axis=0)).all()
