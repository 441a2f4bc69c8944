"""The second checker's arithmetic, against plain evaluation."""

import ast
import math
from pathlib import Path

import numpy as np
import pytest
from flint import arb, ctx
from small_plants import points_in, random_box

import certify.certificates.checker
from certify.certificates.checker import hints
from certify.certificates.checker.checker import FailedError, check_subdivision, check_witness, leaves
from certify.certificates.checker.functions import UndefinedError, expansion, extent
from certify.certificates.checker.models import Arithmetic, box_model
from certify.certificates.contents import LEAF, Subdivision
from certify.certificates.writing import split_axes
from solvers.claim import Box, Budget, Claim, Inequality
from solvers.evaluate import Evaluator
from solvers.functions import FUNCTIONS
from solvers.graph import affine, apply, concat, total, variable, walk

NEEDS_POSITIVE = ("log", "sqrt", "reciprocal")
SQUARE = Box(-np.ones(2), np.ones(2))


@pytest.fixture(autouse=True)
def precision():
    with ctx.workprec(96):
        yield


def near(value):
    return arb(value, 1e-11 * (1 + abs(value)))


@pytest.mark.parametrize("name", [*FUNCTIONS, "power 1/3", "power 161/100"])
def test_each_function_is_enclosed(name):
    random = np.random.default_rng(1)
    for _ in range(60):
        low = 10 ** random.uniform(-2, 1) if name in NEEDS_POSITIVE else random.normal() * 2
        high = low + 10 ** random.uniform(-3, 0.7)
        centre, order = random.uniform(low, high), int(random.integers(2, 9))
        bottom, top = extent(name, arb(low), arb(high))
        terms, error = expansion(name, arb(centre), arb(low), arb(high), order)
        points = np.append(np.linspace(low, high, 7), np.clip(0, low, high))
        for z, value in zip(points.tolist(), FUNCTIONS[name].value(points).tolist(), strict=True):
            assert bottom.union(top).overlaps(near(value))
            polynomial = sum(term * (arb(z) - centre) ** k for k, term in enumerate(terms))
            assert not abs(polynomial - near(value)) > error


@pytest.mark.parametrize(("name", "low"), [("log", 0), ("sqrt", -1e-9), ("reciprocal", -1), ("reciprocal", 0)])
def test_a_pole_is_undefined(name, low):
    with pytest.raises(UndefinedError):
        extent(name, arb(low), arb(1))


@pytest.mark.parametrize("seed", range(40))
def test_models_of_random_graphs_hold_their_values(seed):
    random = np.random.default_rng(seed)
    n, names = int(random.integers(1, 4)), [name for name in FUNCTIONS if name not in (*NEEDS_POSITIVE, "exp")]
    x = node = variable(n)
    for _ in range(3):
        layer = apply(random.choice(names), affine(random.normal(size=(5, node.size)), node, random.normal(size=5)))
        node = concat(
            [layer * layer[::-1] + layer * 0.5, x[0] * layer[1], apply("log", apply("square", layer[2]) + 1.0)]
        )
    low, high = random_box(random, n, 10 ** random.uniform(-2, 0))
    models, arithmetic = {x: box_model(low.tolist(), high.tolist())}, Arithmetic(n)
    order = [step for step in walk([node]) if step is not x]
    for step in order:
        models[step] = arithmetic.model(step, [models[arg] for arg in step.args])
    points = points_in(random, low, high, 5)
    for step, values in zip(order, Evaluator(order)(points), strict=True):
        for t, row in zip(((2 * points - low - high) / (high - low)).tolist(), values.tolist(), strict=True):
            at = sum(c * math.prod(arb(t[axis]) for axis in m) for m, c in models[step].terms.items())
            for ball, bottom, top, value in zip(at, *models[step].bounds, row, strict=True):
                assert ball.overlaps(near(value))
                assert bottom.union(top).overlaps(near(value))


def whole(root=SQUARE, matrix=((1.0, 0.0), (0.0, 1.0)), tree=(LEAF,)):
    return Subdivision(np.zeros(2), np.array(matrix), (root,), (list(tree),))


def bowl_above(level):
    x = variable(2)
    return Claim("bowl", x, (SQUARE,), (Inequality(total(apply("square", x - [0.3, -0.2])), ">", level),))


def test_a_claim_that_fails_on_a_speck_fails():
    assert check_subdivision(bowl_above(-1e-6), whole(), Budget()) == 1
    with pytest.raises(FailedError, match="cannot be confirmed"):
        check_subdivision(bowl_above(1e-12), whole(), Budget())


@pytest.mark.parametrize("multiplier", [-1.0, 0.0, 1.0, math.nan])
def test_hints_are_not_trusted(multiplier, monkeypatch):
    monkeypatch.setattr(hints, "propose", lambda *_: hints.Hint(multiplier, np.eye(3)))
    x = variable(2)
    claim = Claim("false", x, (SQUARE,), (Inequality(x[0], ">", 2.0), Inequality(x[1], ">", 100.0)))
    with pytest.raises(FailedError):
        check_subdivision(claim, whole(), Budget())


def test_a_pole_in_what_an_alternative_needs_fails():
    x = variable(2)
    claim = Claim("pole", x, (SQUARE,), (Inequality(x[0], ">", -2.0, needs=(1.0 / (x[1] - 0.3),)),))
    with pytest.raises(FailedError):
        check_subdivision(claim, whole(), Budget())


def test_turned_boxes_must_cover_the_domain_and_hold_outside_it():
    x, turn = variable(2), ((1.0, 1.0), (-1.0, 1.0))
    claim = Claim("inside only", x, (SQUARE,), (Inequality(x[0], ">", -1.25),))
    assert check_subdivision(claim, whole(matrix=turn), Budget()) > 1
    for proof in (whole(Box(-np.ones(2), np.array([1, 1 - 1e-16])), turn), whole(matrix=((1.0, 1.0), (1.0, 1.0)))):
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
    boxes = list(leaves(root, tree))
    low, high = random.permutation(np.array(boxes)).transpose(1, 0, 2)
    assert sorted(leaves(root, split_axes(root, low, high))) == sorted(boxes)


def test_it_imports_none_of_the_engine():
    for path in Path(certify.certificates.checker.__file__).parent.glob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
        modules |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
        assert {name for name in modules if name.startswith("solvers")} <= {"solvers.claim", "solvers.graph"}
        assert not {node.attr for node in nodes if isinstance(node, ast.Attribute)} & {"range", "series"}
