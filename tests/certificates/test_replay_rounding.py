"""The second checker's allowances for rounding, where nothing else hides their absence: on exact numbers."""

from fractions import Fraction

import numpy as np

from certify.certificates.checker.hints import Degrees
from certify.certificates.checker.models import Tape
from solvers.graph import affine, constant, walk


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
