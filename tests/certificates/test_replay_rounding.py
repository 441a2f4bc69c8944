"""The second checker's allowances for rounding, where nothing else hides their absence: on exact numbers."""

from fractions import Fraction

import numpy as np
from claims import cube

from certify.certificates.checker.boxes import BoxChecker
from certify.certificates.checker.hints import Degrees
from certify.certificates.checker.models import Tape
from solvers.claim import Claim, Inequality
from solvers.graph import affine, apply, constant, variable, walk


def assert_holds(node, exact):
    nodes = walk([node])
    tape, models = Tape(np.zeros((1, 1)), np.zeros((1, 1)), Degrees(nodes, 1)), {}
    for one in nodes:
        models[one] = model = tape.model(one, [models[arg] for arg in one.args])
    assert Fraction(model.low.item()) <= exact <= Fraction(model.high.item())
    assert abs(exact - Fraction(model.terms[0].item())) <= model.error.item()


def test_a_product_of_exact_numbers():
    assert_holds(constant(0.1) * constant(0.7), Fraction(0.1) * Fraction(0.7))


def test_a_sum_whose_terms_cancel():
    weights = np.random.default_rng(0).uniform(1, 2, 200)
    values = np.tile([0.1, 0.7], 100)
    exact = sum(Fraction(w) * Fraction(v) for w, v in zip(weights, values, strict=True))
    assert_holds(affine(weights, constant(values), -float(exact)), exact - Fraction(float(exact)))


def test_a_small_positive_factor_counts_against_a_positive_bound():
    x = variable(2)
    term = apply("exp", x[0] - 5.0) * (x[1] + 3.0)
    for bound, holds in ((0.5, False), (0.004, True)):
        checker = BoxChecker(Claim("scaled", x, (cube(2),), (Inequality(term, ">", bound),)), np.zeros(2), np.eye(2))
        low, high = -np.ones((1, 2)), np.ones((1, 2))
        assert checker.check(low, high, np.stack([low, high], axis=1), Degrees(checker.nodes, 2))[0].item() == holds
