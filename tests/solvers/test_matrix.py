"""The matrix back end and its second checker: each bound against Arb, and planted faults."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from claims import cube
from exact import exact, exact_gradient
from flint import arb
from planted_matrices import PUSHES, pushed

from certify.certificates.checker.chords import confirmed
from certify.certificates.checker.linearised import Linearised
from certify.certificates.checker.matrices import _positive, matrices_prove
from solvers.chain import Chain
from solvers.claim import Box, Budget, Claim, Inequality
from solvers.functions import FUNCTIONS
from solvers.graph import Apply, Product, affine, apply, concat, total, variable, walk
from solvers.matrix import Matrix, backend, lifting, sectors
from solvers.matrix.forms import AffineForm, QuadraticForm, spectral_norm
from solvers.multipliers import Confinement
from solvers.taylor import Taylor
from solvers.unknowns import anything_within

NAMES = [*FUNCTIONS, "power 3/2", "power 1/3"]
ON_POSITIVES = ("log", "sqrt", "reciprocal")


@pytest.fixture(autouse=True)
def _quiet():
    with np.errstate(all="ignore"):
        yield


def balls(values):
    return np.frompyfunc(arb, 1, 1)(np.asarray(values, dtype=object))


def decide(claim):
    return Matrix().decide(claim, Budget())


def replays(claim, proof):
    return matrices_prove(claim, proof, Budget())


@pytest.mark.parametrize("name", NAMES)
def test_a_sector_holds_the_function_and_the_checker_takes_no_less(name):
    random, z = np.random.default_rng(0), variable(1)
    centre = random.uniform(-2, 2, 6) if name not in ON_POSITIVES else random.uniform(4, 6, 6)
    low, high = centre - 10 ** random.uniform(-3, 0.5, 6), centre + 10 ** random.uniform(-3, 0.5, 6)
    table, f = sectors.sector(name, centre, low, high).table(), apply(name, z)
    for c, bottom, top, row in zip(centre.tolist(), low, high, table.tolist(), strict=True):
        for point in np.linspace(bottom, top, 24).tolist():
            (value,), d = exact(f, [point]), arb(point) - c
            chord = (value - exact(f, [c])[0]) / d
            found = value, chord, (chord - exact_gradient(f, [c])[0]) / d
            assert all(row[2 * k] <= found[k] <= row[2 * k + 1] for k in range(3))
    assert confirmed(name, centre, low, high, sectors.sector(name, centre, low - 1e-9, high + 1e-9).table())
    for column in np.flatnonzero(np.isfinite(table).any(axis=0)):
        narrower = table.copy()
        width = np.nan_to_num(np.ptp(table[:, column // 2 * 2 :][:, :2], axis=1), nan=1.0, posinf=1.0)
        narrower[:, column] += (0.3 * width + 1e-9) * (1 - 2 * (column % 2))
        assert not confirmed(name, centre, low, high, narrower)


def drawn(seed):
    """A random graph of eight variables, of which six lie in a tilted ellipsoid."""
    random, x = np.random.default_rng(seed), variable(8)
    pool = [x]
    for _ in range(4):
        source = concat([pool[-1], pool[random.integers(len(pool))]])
        z = affine(random.normal(size=(8, source.size)) / 4, source, random.normal(size=8) / 2)
        name = NAMES[random.integers(len(NAMES))]
        z = apply(name, apply("square", z) + 1.0 if name in ON_POSITIVES else z)
        pool.append([z, z * pool[-1], z / 3.0 + x][random.integers(3)])
    ellipsoid = Confinement(np.arange(1, 7), np.eye(6) * 1.5 + random.normal(size=(6, 6)) / 3)
    centre, points = random.uniform(-0.2, 0.2, 8), []
    for _ in range(3):
        point, direction = random.choice([-1.0, 1.0], 8), random.normal(size=6)
        point[1:7] = centre[1:7] + np.linalg.solve(ellipsoid.metric, direction / np.linalg.norm(direction)) * 0.999999
        points += [point] if np.abs(point).max() <= 1 else []
    return x, total(pool[-1] * random.normal(size=8)), centre, ellipsoid, points


def unknowns_at(point, nodes, centre, ellipsoid, form_of, width):
    """In Arb, the unknowns that the forms stand for. Asserts that each node is then within its error and its range."""
    unknowns = balls(np.zeros(width))
    unknowns[0], unknowns[1:9] = arb(1), (balls(point) - centre) / balls(np.diag(form_of(nodes[0])[0][:, 1:9]))
    unknowns[2:8] = balls(ellipsoid.metric) @ (balls(point) - centre)[1:7]
    known = 9
    for node in nodes:
        rows, error, low, high = form_of(node)
        values = np.array(exact(node, point.tolist()))
        if isinstance(node, Apply | Product) and rows[:, known:].any():
            for row, column in zip(*np.nonzero(rows[:, known:]), strict=True):
                rest = values[row] - balls(rows[row, :known]) @ unknowns[:known]
                share = rest / rows[row, known + column]
                unknowns[known + column] = share if abs(share) <= 1 else arb(float(np.sign(float(share))))
            known += int(np.flatnonzero(rows[:, known:].any(axis=0))[-1]) + 1
        assert (np.abs(values - balls(rows) @ unknowns[: rows.shape[1]]) <= error + 1e-110).all()
        assert (low <= values).all() and (values <= high).all()
    return unknowns


@pytest.mark.parametrize("seed", range(12))
def test_the_lifted_graph_holds_the_true_values(seed):
    x, output, centre, ellipsoid, points = drawn(seed)
    ours, nodes = lifting.Lifting(x, cube(8), centre, [ellipsoid]), walk([x, output])
    ours.focus([output])
    lower = ours.below(ours.lift(output).form)
    theirs = Linearised(nodes[1:], x, cube(8), centre, [ellipsoid], backend._bounds(ours))

    def engine(node):
        value = ours.tightened(ours.lift(node))
        return value.form.rows, value.form.error, value.low, value.high

    def checker(node):
        return theirs.lines[node][:, :-1], theirs.lines[node][:, -1], *theirs.range_of(node)

    engine_facts = [(one.weights, one.left.rows, one.right.rows) for rest in ours.remainders for one in rest.facts]
    checker_facts = [(1.0, left[:, :-1], right[:, :-1]) for left, right in theirs.facts]
    checker_lower = [(w, left[:, :-1], right[:, :-1]) for w, left, right in theirs.lower_bound(theirs.lines[output])]
    for point in points:
        for form_of, facts, terms in (
            (engine, engine_facts, [(lower.weights, lower.left.rows, lower.right.rows)]),
            (checker, checker_facts, checker_lower),
        ):
            at = unknowns_at(point, nodes, centre, ellipsoid, form_of, ours.width).astype(float)
            facts, terms = (
                [w * (left @ at[: left.shape[1]]) * (right @ at[: right.shape[1]]) for w, left, right in group]
                for group in (facts, terms)
            )
            assert np.concatenate(facts).min() > -1e-9
            assert np.concatenate(terms).sum() < exact(output, point.tolist())[0] + 1e-9


def test_the_spectral_norm_is_an_upper_bound_and_a_close_one():
    for matrix in (np.random.default_rng(0).normal(size=(40, 9)), np.ones((3, 50)), np.eye(7) * 1e-3):
        assert 1 <= spectral_norm(matrix) / np.linalg.norm(matrix, 2) < 1.1


@pytest.mark.parametrize("scale", [1.0, 1e8])
def test_the_least_value_of_a_form_allows_for_rounding_and_errors(scale):
    """(a·ξ)² + Σ ξⱼ² less a large square and plus it again, against its minimum in rationals."""
    random = np.random.default_rng(0)
    for _ in range(20):
        a, large = random.normal(size=4), random.normal(size=4) * scale
        rows = np.vstack([large, a, np.eye(4)[1:], large])
        true = Fraction(a[0]) ** 2 / (1 + sum(Fraction(one) ** 2 for one in a[1:]))
        for error in (0.0, 1e-3):
            form = AffineForm(rows, np.array([0, error, 0, 0, 0, 0]))
            least = QuadraticForm(np.array([-1.0, 1, 1, 1, 1, 1]), form, form).least()
            assert least == -np.inf or Fraction(least) <= true * Fraction(max(1 - error / abs(a[0]), 0)) ** 2
            assert scale > 1 or least > true - 0.1


@pytest.mark.parametrize("push", PUSHES)
def test_a_planted_violation_is_never_proved_and_its_twin_replays(push, monkeypatch):
    problem = pushed(0, push, most_states=10)
    answer = decide(problem.eased)
    assert answer.status == "verified" and replays(problem.eased, answer.cover)
    assert not replays(problem.false, answer.cover)
    monkeypatch.setattr(backend, "_is_decided", lambda bound, most: False)  # so the search goes to the optimum
    assert decide(problem.false).status == "unknown", problem.about


@pytest.mark.parametrize("push", ["square", "sin", "tanh", "exp", "relu"])
def test_sectors_that_are_a_tenth_too_narrow_are_caught(push, monkeypatch):
    monkeypatch.setattr(
        sectors, "_hull", lambda cells, hull=sectors._hull: hull(cells) + np.diff(hull(cells), axis=0) * [[0.1], [-0.1]]
    )
    claim = pushed(0, push, most_states=10).false
    answer = decide(claim)
    assert answer.status == "verified" and not replays(claim, answer.cover)


def test_the_checker_refuses_a_proof_that_is_changed():
    claim = pushed(1, "sin", most_states=8).eased
    proof = decide(claim).cover
    first, last = proof.steps
    smaller = replace(first.ellipsoid, metric=first.ellipsoid.metric * 1.001)
    repeated = replace(first.ellipsoid, variables=first.ellipsoid.variables * 0)
    for steps in (
        (first,),
        (last,),
        (replace(first, ellipsoid=smaller), last),
        (replace(first, ellipsoid=repeated), last),
        (replace(first, alternatives=(2,)), last),
        (first, replace(last, alternatives=(0, 1, 3))),
        (first, replace(last, region=1)),
        (first, replace(last, multipliers=-last.multipliers)),
        (first, replace(last, multipliers=0 * last.multipliers)),
        (first, replace(last, multipliers=last.multipliers[:0])),
        (first, replace(last, multipliers=last.multipliers[1:])),
        (first, replace(last, bounds=last.bounds[1:])),
        (first, replace(last, bounds=last.bounds * np.nan)),
    ):
        assert not replays(claim, replace(proof, steps=steps))


def outside_ball(x, *alternatives, regions=None):
    ball = Inequality(total(apply("square", x)), ">", 1.0)
    return Claim("ball", x, regions or (cube(x.size, 2.0),), (*alternatives, ball))


@pytest.mark.parametrize(("shift", "status"), [(1.1, "verified"), (0.99, "unknown")])
def test_what_is_needed_must_be_defined_where_nothing_else_holds(shift, status):
    x = variable(7)
    claim = outside_ball(x, Inequality(x[0], "<", 5.0, (apply("log", x[1] + shift),)))
    assert decide(claim).status == status


@pytest.mark.parametrize(("side", "status"), [(1.001, "verified"), (0.999, "unknown")])
def test_a_face_must_miss_the_ellipsoid_or_have_a_proof_of_its_own(side, status):
    x = variable(7)
    faces = Box(np.full(7, -2.0), np.array([2.0] * 6 + [side])).faces()
    assert decide(outside_ball(x, regions=faces)).status == status
    answer = decide(claim := outside_ball(x, Inequality(x[6], ">", 0.9), regions=faces))
    assert answer.status == "verified" and replays(claim, answer.cover)


@pytest.mark.parametrize(("bound", "status"), [(1.6, "verified"), (1.49, "unknown")])
def test_a_bounded_error_takes_every_value(bound, status):
    x = variable(7)
    assert decide(outside_ball(x, Inequality(x[0] + anything_within(x[0] * 0.5), "<", bound))).status == status


def test_one_alternative_must_hold_for_every_value_of_a_step():
    x = variable(7)
    error = anything_within(x[0] * 0.0 + 1.0)
    assert decide(outside_ball(x, Inequality(error, "<", 0.5), Inequality(error, ">", -0.5))).status == "unknown"


def test_the_margin_is_no_more_than_the_true_one():
    claim = pushed(0, "none", most_states=8)
    assert 0 < decide(claim.eased).margin <= claim.eased.alternatives[0].bound - claim.false.alternatives[0].bound


def test_the_default_chain_keeps_small_claims_for_boxes():
    chain = Chain.parse(None, Taylor())
    for n, solver in ((3, "taylor"), (40, "matrix")):
        x = variable(n)
        turns = [turn.backend.name for turn in chain.turns if turn.suits(outside_ball(x, Inequality(x[0], "<", 2.0)))]
        assert [name for name in turns if name not in ("dreal", "sums")] == [solver]


def test_the_checker_counts_the_doubt_of_a_line_and_the_range_of_the_unknowns():
    """Each line is a constant, the coefficient of one unknown, and a doubt."""

    def positive(line, of_cube):
        return _positive([(np.ones(1), np.array([line]), np.array([[1.0, 0.0, 0.0]]))], of_cube)

    assert positive([1.0, 0.5, 0.0], 0.25) and positive([1.0, 0.5, 0.4], 0.25)
    assert not positive([1.0, 0.5, 0.6], 0.25) and not positive([1.0, 1.1, 0.0], 0.55)


def test_a_step_that_does_not_switch_has_flat_chords():
    centre = np.array([-2.0, 2.0])
    assert np.abs(sectors.sector("step", centre, centre - 1, centre + 1).chords).max() < 1e-50
