"""Sets that step through time: their arithmetic against Arb, and whole runs against precise trajectories."""

import itertools
import pickle
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from exact import exact
from flint import arb
from processes import SAMPLES, below, network, process, trajectory

from certify.certificates.checker.sets import SetArithmetic
from solvers.claim import Box, Budget
from solvers.functions import FUNCTIONS
from solvers.graph import Graph, affine, apply, concat, variable
from solvers.reach.follow import follow
from solvers.reach.layout import RecordLayout
from solvers.reach.pace import FollowingEffort
from solvers.reach.parts import Parts
from solvers.reach.process import CENTRE, ERROR, HIGH, LOW
from solvers.reach.program import CompiledArithmetic
from solvers.reach.search import search
from solvers.reach.stepping import Stepper
from solvers.reach.workers import Follower, Order
from solvers.unknowns import any_share

LAYOUT = RecordLayout(2, 6)
# With two axes and six unknowns, both have the same rows, but for the order of the terms of second degree.
both_arithmetics = pytest.mark.parametrize("kind", [CompiledArithmetic, SetArithmetic])


def polynomial(kind, form, t, w):
    """The value in Arb of a form with two axes."""
    t = [arb(one) for one in t]
    first, second, cross = 2 * t[0] * t[0] - 1, 2 * t[1] * t[1] - 1, t[0] * t[1]
    factors = [1, *t, first, *((second, cross) if kind is CompiledArithmetic else (cross, second)), *w]
    return sum((arb(c) * factor for c, factor in zip(form[CENTRE:].tolist(), factors, strict=True)), arb(0))


def random_forms(random, count, size, centre=0.0):
    forms = random.normal(size=(count, LAYOUT.height, 5)) * size * 0.1
    forms[:, CENTRE + 1 : CENTRE + 3] *= 5
    forms[:, CENTRE] = centre + random.normal(size=(count, 5)) * 0.3
    forms[:, ERROR], forms[:, LOW], forms[:, HIGH] = abs(forms[:, ERROR]), -1e3, 1e3
    return forms


@pytest.mark.parametrize("name", [*FUNCTIONS, "power 3/2"])
@both_arithmetics
@np.errstate(all="ignore")
def test_forms_hold_every_value(kind, name):
    random, x = np.random.default_rng(0), variable(2)
    inner = affine([[1.0, -0.5], [0.3, 0.8]], x, 4.0 * (name in ("log", "sqrt", "reciprocal")))
    output = concat(
        [apply(name, inner), apply(name, inner)[0] * x[1] - x[0] * x[0], network(apply(name, inner), "relu", 0)]
    )
    mapper = kind(2, 2, 6).mapper(Graph(x, output))
    for size in (1e-12, 1e-3, 0.4):
        given = random_forms(random, 2, size)
        found = mapper(given)[0]
        assert np.isfinite(found).all()
        for part, turn in itertools.product(range(5), range(3)):
            t, w, e = (np.clip(random.normal(size=n) * 3**turn, -1, 1).tolist() for n in (2, LAYOUT.height - 9, 2))
            point = [
                polynomial(kind, form, t, w) + arb(form[ERROR]) * one
                for form, one in zip(given[..., part], e, strict=True)
            ]
            for form, value in zip(found[..., part], exact(output, point), strict=True):
                assert not abs(value - polynomial(kind, form, t, w)) > form[ERROR]
                assert not (value < form[LOW] or value > form[HIGH])


@pytest.mark.parametrize("name", ["log", "sqrt", "reciprocal"])
@both_arithmetics
@np.errstate(all="ignore")
def test_a_form_that_may_be_undefined_stays_so(kind, name):
    x, arithmetic = variable(1), kind(1, 1, 4)
    given = arithmetic.boxes(np.array([[-1e-9, 0.5]]), np.ones((1, 2)), np.array([0]))
    found = arithmetic.mapper(Graph(x, apply("tanh", apply(name, x) * 0.0)))(given)[0]
    assert np.isnan(found[0, : HIGH + 1, 0]).all() and np.isfinite(found[..., 1]).all()


@both_arithmetics
def test_absorbing_errors_keeps_the_width_in_every_direction(kind):
    random, first = np.random.default_rng(1), LAYOUT.first_unknown
    given = random_forms(random, 3, 1.0)
    given[:, first + 1] = given[:, first] * 0.01 + given[:, first + 1] * 1e-4
    found = kind(3, 2, 6).absorb(given)
    assert (found[:, ERROR] == 0).all() and (found[:, LOW:first] == given[:, LOW:first]).all()
    directions = random.normal(size=(2000, 3))

    def widths(sets):
        return abs(np.einsum("de,eup->dup", directions, sets[:, first:])).sum(axis=1) + abs(directions) @ sets[:, ERROR]

    assert (widths(found) >= widths(given)).all() and widths(found).mean() < 1.3 * widths(given).mean()


@pytest.mark.parametrize("name", SAMPLES)
def test_every_set_holds_the_trajectories(name):
    subject, random = SAMPLES[name](), np.random.default_rng(0)
    low, high = subject.starts.low, subject.starts.high
    starts = [low, high, random.uniform(low, high)]
    runs = [trajectory(subject, start) for start in starts]
    for tolerance in (1e-2, 3e-5):  # long steps make the remainder matter, and single starts leave it no other cover
        film = []
        sides = (np.array([side, *starts]).T for side in (low, high))
        fates = Follower(subject)(Order(*sides, FollowingEffort(tolerance, shortest=8)), Budget(), film)
        assert fates.met.all()
        for first, last, _, bottom, top in film:
            for (index, run), time in itertools.product(enumerate(runs, 1), (first, first + (last - first) * 0.999999)):
                for part in (0, index):
                    assert (bottom[:, part] - 1e-9 <= run(time)).all() and (run(time) <= top[:, part] + 1e-9).all()


@pytest.mark.parametrize("name", ["quotients", "held relu", "stepped"])
def test_the_second_checker_s_sets_hold_a_trajectory_too(name):
    subject, film = SAMPLES[name](), []
    low, high = subject.starts.low, subject.starts.high
    stepper, run = Stepper(subject, SetArithmetic(len(low), 2, 12)), trajectory(subject, high)
    sides = (np.array([side, high]).T for side in (low, high))
    assert follow(stepper, *sides, FollowingEffort(1e-2), Budget(), film).met.all()
    for time, _, _, bottom, top in film:
        assert (run(time) >= bottom.T - 1e-9).all() and (run(time) <= top.T + 1e-9).all()


@pytest.mark.parametrize("name", SAMPLES)
def test_a_bound_is_decided_on_both_sides_of_the_true_value(name):
    subject = SAMPLES[name]()
    start, time = subject.starts.low, subject.horizon * 0.7
    value = trajectory(subject, start)(time := round(time) if subject.field is None else time)[0]
    goals = [below(subject.state[0], value + margin, time, time) for margin in (1e-2, 1e-8, -1e-8, -1e-2)]
    for goal, wrong in zip(goals, ("unknown refuted", "refuted", "verified", "unknown verified"), strict=True):
        single = replace(subject, starts=Box(start, start), goals=(goal,))
        fates = Follower(single)(
            Order(start[:, None], start[:, None], FollowingEffort(1e-4, shortest=9, thorough=True)), Budget()
        )
        assert ("verified" if fates.met.all() else "refuted" if fates.broken.all() else "unknown") not in wrong


@pytest.mark.parametrize(("bound", "met"), [(0.399, False), (0.49, True)])
def test_a_disturbance_may_push_in_time(bound, met):
    """Over one turn, the worst push moves x by 0.4."""
    subject = process(
        [0, 0],
        [0, 0],
        lambda s: concat([s[1], any_share(1) * 0.2 - 0.1 - s[0]]),
        period=6.3,
        goals=lambda s: [below(s[0], bound, 0.0, 6.3)],
    )
    fates = Follower(subject)(Order(*np.zeros((2, 2, 1)), FollowingEffort(1e-5, 16, thorough=True)), Budget())
    assert fates.met.all() == met and not fates.broken.any()


def test_a_run_that_escapes_meets_nothing():
    subject = process([0.5], [1.0], lambda s: s * s, goals=lambda s: [below(-s, -0.6, 0.0, 1.05, once=True)])
    fates = Follower(subject)(
        Order(np.array([[0.5, 0.97]]), np.array([[0.51, 1.0]]), FollowingEffort(shortest=8)), Budget()
    )
    assert fates.met.tolist() == [[True, False]] and not fates.broken.any()


@pytest.mark.parametrize(("wanted", "status"), [(72, "verified"), (78, "refuted"), (100, "refuted")])
def test_a_share_is_a_lower_bound_over_every_constant(wanted, status):
    """x + c ≤ 0.85 for every c up to 0.1 holds for three quarters of the starts."""
    subject = process(
        [0, 0], [1, 0.1], None, lambda s: s, goals=lambda s: [below(s[0] + s[1], 0.85, 1.0, 1.0)], measured=(0,)
    )
    found = search(pickle.loads(pickle.dumps(subject)), Budget(jobs=2).at_most(60), Fraction(wanted, 100))
    assert found.status == status and found.share <= Fraction(3, 4) and found.failing_share <= Fraction(1, 4)
    assert status == "verified" or found.failure.start.sum() > 0.85
    assert Parts.join([found.proved, found.failing, found.open]).shadow((0, 1)) == 1


def test_the_shadow_of_parts_counts_each_point_once():
    parts = Parts(np.array([[0, 0], [1, 2], [5, 3]]), np.array([[1, 1], [2, 2], [3, 2]]), np.zeros(3, int))
    assert (parts.shadow((0,)), parts.shadow((1,)), parts.shadow(())) == (Fraction(5, 8), 1, 1)
