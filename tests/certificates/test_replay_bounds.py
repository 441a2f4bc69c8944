"""The second checker's arithmetic, against Arb."""

import math
from fractions import Fraction

import numpy as np
import pytest
from flint import arb, ctx
from small_plants import random_box

from certify.certificates.checker import functions, hints, points
from certify.certificates.checker.boxes import BoxChecker
from certify.certificates.checker.checker import (
    LEAF,
    FailedError,
    Subdivision,
    check_subdivision,
    check_witness,
    leaves,
)
from certify.certificates.checker.functions import UnknownRuleError, approximation, extent, hinge
from certify.certificates.checker.models import Tape
from certify.certificates.checker.polynomials import TINY, basis
from certify.certificates.writing import split_axes
from solvers.claim import Box, Budget, Claim, Inequality
from solvers.functions import FUNCTIONS
from solvers.functions.kinks import Relu
from solvers.graph import Apply, affine, apply, concat, constant, total, variable

NAMES = [*FUNCTIONS, "power 1/3", "power 161/100"]
NEEDS_POSITIVE = ("log", "sqrt", "reciprocal")
SQUARE = Box(-np.ones(2), np.ones(2))


@pytest.fixture(autouse=True)
def precision():
    with ctx.workprec(1024), np.errstate(all="ignore"):
        yield


def intervals(name, count):
    """From a few units in the last place to far wider than any series converges, near zero and far from it."""
    random = np.random.default_rng(1)
    centre = random.normal(size=count) * 10 ** random.uniform(-2, 2, count)
    radius = 10 ** np.where(np.arange(count) % 3, random.uniform(-2, 1, count), random.uniform(-16, -2, count))
    return (np.abs(centre) + radius * 1.01 if name in NEEDS_POSITIVE[:2] else centre), radius


@pytest.mark.parametrize("name", NAMES)
def test_arb_and_the_engine_mean_the_same_function(name):
    for z in [0.3, 2.5] if name in NEEDS_POSITIVE else [-2.5, -0.3, 0.0, 0.3, 2.5]:
        assert float(points.function(name)(arb(z))) == pytest.approx(FUNCTIONS[name].value(np.array(z)), abs=1e-13)


@pytest.mark.parametrize("name", [name for name in NAMES if name != "step"])
def test_numpy_is_as_accurate_as_is_assumed(name):
    rule, exact, (arguments, _) = functions._rule(name), points.function(name), intervals(name, 1500)
    for z, value in zip(arguments.tolist(), rule.value(arguments).tolist(), strict=True):
        assert abs(exact(arb(z)) - value) < abs(value) * rule.accuracy / 2 + TINY


@pytest.mark.parametrize("name", NAMES)
def test_each_function_stays_in_its_range(name):
    exact, (centre, radius) = points.function(name), intervals(name, 150)
    low, high = centre - radius, centre + radius
    for a, b, bottom, top in np.column_stack([low, high, *extent(name, low, high)]).tolist():
        if name == "reciprocal" and a <= 0 <= b:
            assert not math.isfinite(top - bottom)
            continue
        for z in [*np.linspace(a, b, 9).tolist(), min(max(0.0, a), b)]:
            value = exact(arb(z))
            assert (bottom, top) == (0, 1) if name == "step" and z == 0 else bottom <= value <= top


@pytest.mark.parametrize("name", [name for name in NAMES if name != "step"])
def test_the_range_at_a_point_is_narrow(name):
    z = np.array([0.0, np.pi / 2, np.pi, 1.5 * np.pi][name in NEEDS_POSITIVE :])
    bottom, top = extent(name, z, z)
    assert (top - bottom < 1e-10).all()


@pytest.mark.parametrize("name", [name for name in NAMES if name != "step"])
@pytest.mark.parametrize("order", [2, 5, 8])
def test_each_function_stays_near_its_polynomial(name, order):
    exact, (centre, radius), checked = points.function(name), intervals(name, 90), 0
    if name in ("relu", "abs"):
        ends = np.nextafter([centre - radius, centre + radius], [[-np.inf], [np.inf]])
        terms, errors = hinge(name, centre, radius, *ends, np.arange(90) % 5 < order - 2)
    else:
        terms, errors = approximation(name, centre, radius, order)
    for c, r, series, error in zip(centre.tolist(), radius.tolist(), terms.T.tolist(), errors.tolist(), strict=True):
        if math.isfinite(error):
            checked += 1
            for s in map(arb, [*np.linspace(-1, 1, 13).tolist(), min(max(-c / r, -1), 1)]):
                assert abs(exact(s * r + c) - sum(term * s**k for k, term in enumerate(series))) <= error + TINY
    assert checked > 20


@pytest.mark.parametrize("count", range(2, 17))
def test_the_constants_of_interpolation(count):
    nodes, inverse = functions._chebyshev_points(count)
    grid = np.cos(np.linspace(0, np.pi, 2001))
    assert np.abs(np.vander(grid, count, increasing=True) @ inverse).sum(axis=1).max() < 2.8
    assert np.abs((grid[:, None] - nodes).prod(axis=1)).max() < 2.000001 / 2**count


@pytest.mark.parametrize(("name", "low"), [("log", 0), ("sqrt", -1e-9), ("reciprocal", -1), ("reciprocal", 0)])
def test_a_pole_is_undefined(name, low):
    x = variable(2)
    hidden = affine([0.0, 1.0], concat([apply(name, x[0]), x[1]]))
    for term in (apply(name, x[0]) * 0.0, apply("step", apply(name, x[0])), apply("tanh", hidden)):
        root = Box(np.array([low, 0.0]), np.ones(2))
        with pytest.raises(FailedError):
            check_subdivision(Claim("pole", x, (root,), (Inequality(term, ">", -2.0),)), whole(root), Budget())


def random_graph(random, n):
    """Wide and narrow layers, with weights that cancel, shared errors, and unknowns that cannot be split."""
    names = [name for name in NAMES if name not in (*NEEDS_POSITIVE, "exp")]
    x = node = variable(n)
    for _ in range(3):
        width = int(random.choice([3, 9]))
        inner = affine(random.normal(size=(width, node.size)), node, random.normal(size=width))
        layer = apply(random.choice(names), inner)
        summed = affine(random.normal(size=(2, width)), layer * random.normal(size=width))
        noisy = summed + (apply("step", constant([0.0, 0.0])) - 0.5) * 10 ** random.uniform(-6, -1)
        positive = apply(random.choice([*NEEDS_POSITIVE, "exp"]), apply("square", apply("sin", noisy[0])) + 1.0)
        node = concat([noisy * summed[::-1] - noisy * 0.5, x[0] * layer[1], positive, noisy[[0, 0]] + 1e6 - 1e6])
    return x, total(node)


@pytest.mark.parametrize("seed", range(60))
def test_models_of_random_graphs_hold_their_values(seed, monkeypatch):
    random, n = np.random.default_rng(seed), 1 + seed % 5
    x, output = random_graph(random, n)
    low, high = random_box(random, n, 10 ** random.uniform(-3, 0) if seed % 4 else 1e-13)
    checker = BoxChecker(Claim("any", x, (), (Inequality(output, ">", 0.0),)), np.zeros(n), np.eye(n))
    tape = Tape(low[None], high[None], hints.Degrees(checker.nodes, n))
    models = checker.models(tape, tape.coordinates)
    for node in checker.nodes[::-7]:
        tape.tighten(models[node])
    checked = [*models.items(), (output, tape.lowered(models[output], 2))]
    assert np.isfinite(models[output].error).all()
    monkeypatch.setitem(
        points._FUNCTIONS, "step", lambda z: arb(int(random.integers(2)) if z.is_zero() else int(z > 0))
    )
    centre, sides = tape.coordinates.terms[0, 0].tolist(), tape.coordinates.terms[1:, 0].diagonal().tolist()
    for point in np.where(random.random((3, n)) < 0.4, low, random.uniform(low, high, (3, n))):
        t = [(arb(value) - c) / side for value, c, side in zip(point.tolist(), centre, sides, strict=True)]
        values = points.evaluate([output], x, point)
        for node, model in checked:
            powers = [math.prod((t[axis] for axis in m), start=arb(1)) for m in basis(n, model.degree).monomials]
            for i, value in enumerate(values[node]):
                polynomial = sum(power * c for power, c in zip(powers, model.terms[:, 0, i].tolist(), strict=True))
                assert abs(value - polynomial) <= float(model.error[0, i])
                assert float(model.low[0, i]) <= value <= float(model.high[0, i])


def test_lowering_a_degree_is_bounded_in_exact_arithmetic():
    space, terms = basis(2, 6), np.random.default_rng(0).normal(size=(28, 1))
    kept, distance = space.lowered(terms, 2)
    difference = [Fraction(a) - Fraction(b) for a, b in zip(terms[:, 0], [*kept[:, 0], *[0] * 22], strict=True)]
    grid = [Fraction(k, 6) for k in range(-6, 7)]
    gaps = [abs(difference @ np.prod([s, t] ** space.powers.astype(object), axis=1)) for s in grid for t in grid]
    assert distance[0] / 3 < max(gaps) <= distance[0]


def whole(root=SQUARE, matrix=((1.0, 0.0), (0.0, 1.0)), tree=(LEAF,)):
    return Subdivision(np.zeros(2), np.array(matrix), (root,), (list(tree),))


def bowl_above(level):
    x = variable(2)
    return Claim("bowl", x, (SQUARE,), (Inequality(total(apply("square", x - [0.3, -0.2])), ">", level),))


def test_a_claim_that_fails_on_a_speck_fails():
    assert check_subdivision(bowl_above(-1e-6), whole(), Budget()) == 1
    with pytest.raises(FailedError, match="cannot be confirmed"):
        check_subdivision(bowl_above(1e-12), whole(), Budget())


@pytest.mark.parametrize("multiplier", [-1.0, 0.0, 1.0, math.nan, math.inf])
def test_hints_are_not_trusted(multiplier, monkeypatch):
    monkeypatch.setattr(hints, "promising", lambda first, _: np.ones(len(first), dtype=bool))
    monkeypatch.setattr(hints, "preimages", lambda *_: np.array([-5.0, 0.0, multiplier]))
    monkeypatch.setattr(
        hints, "squares", lambda first, _: (np.full(len(first), multiplier), np.tile(np.eye(3), (len(first), 1, 1)))
    )
    x = variable(2)
    claim = Claim("false", x, (SQUARE,), (Inequality(apply("tanh", x[0]), ">", 0.9), Inequality(x[1], ">", 100.0)))
    with pytest.raises(FailedError):
        check_subdivision(claim, whole(), Budget())


def test_one_step_is_one_unknown_and_two_steps_are_two():
    x, zero = variable(2), constant(0.0)
    one, two = apply("step", zero), apply("step", zero)
    same, other = (Claim("gap", x, (SQUARE,), (Inequality(x[0] + one - s, "<", 1.1),)) for s in (one, two))
    assert check_subdivision(same, whole(), Budget()) == 1
    with pytest.raises(FailedError):
        check_subdivision(other, whole(), Budget())


def test_a_square_root_of_a_sum_of_squares_is_defined_at_zero():
    x = variable(2)
    norm = apply("sqrt", total(apply("square", x)))
    assert check_subdivision(Claim("norm", x, (SQUARE,), (Inequality(norm, "<", 1.5),)), whole(), Budget())


def test_an_unknown_function_is_refused():
    x = variable(2)
    claim = Claim("new", x, (SQUARE,), (Inequality(Apply(1, (x[0],), Relu("swish")), ">", -9.0),))
    with pytest.raises(UnknownRuleError, match="swish"):
        check_subdivision(claim, whole(), Budget())
    with pytest.raises(UnknownRuleError, match="swish"):
        check_witness(claim, np.zeros(2))


def test_threads_share_the_boxes_and_report_progress():
    seen, tree = [], [depth % 2 for depth in range(14) for _ in range(2**depth)] + [LEAF] * 2**14
    assert check_subdivision(bowl_above(-1e-6), whole(tree=tree), Budget(jobs=2, progress=seen.append)) == 2**14
    assert [one.share for one in seen] == [0.5, 1.0]
    assert seen[0].seconds_left > seen[1].seconds_left == 0
    with pytest.raises(FailedError, match="cannot be confirmed"):
        check_subdivision(bowl_above(1e-12), whole(tree=tree), Budget(jobs=2))


def test_a_pole_in_what_an_alternative_needs_fails():
    x = variable(2)
    claim = Claim("pole", x, (SQUARE,), (Inequality(x[0], ">", -2.0, needs=(1.0 / (x[1] - 0.3),)),))
    with pytest.raises(FailedError):
        check_subdivision(claim, whole(), Budget())


def test_turned_boxes_must_cover_the_domain_and_hold_outside_it():
    x, turn = variable(2), ((1.0, 1.0), (-1.0, 1.0))
    claim = Claim("inside only", x, (SQUARE,), (Inequality(x[0] * (x[0] + 4.0), ">", -3.5),))
    assert check_subdivision(claim, whole(matrix=turn), Budget()) > 1
    ones, short = np.ones(2), np.array([1, 1 - 1e-16])
    for proof in (whole(Box(-ones, short), turn), whole(Box(-short, ones), turn), whole(matrix=np.ones((2, 2)))):
        with pytest.raises(FailedError, match="do not cover"):
            check_subdivision(claim, proof, Budget())


def test_a_witness_must_break_the_claim_inside_its_region():
    check_witness(bowl_above(0.1), np.array([0.3, 0.0]))
    for level, point in ((0.1, [0.9, 0.9]), (100.0, [2.0, 0.0])):
        with pytest.raises(FailedError):
            check_witness(bowl_above(level), np.array(point))


@pytest.mark.parametrize("seed", range(5))
def test_a_tree_is_rebuilt_from_its_leaves(seed):
    random, root = np.random.default_rng(seed), Box(np.array([-0.7, 0.1, 2.0, 0.0]), np.array([0.3, 0.9, 2.0, 1.0]))
    tree = [*random.choice([0, 1, 3], 8).tolist(), *random.choice([0, 1, 3, 3, LEAF], 100).tolist()]
    tree += [LEAF] * (1 + len(tree) - 2 * tree.count(LEAF))
    boxes = leaves(root, tree).tolist()
    low, high = random.permutation(np.array(boxes)).transpose(1, 0, 2)
    assert sorted(leaves(root, split_axes(root, low, high)).tolist()) == sorted(boxes)
