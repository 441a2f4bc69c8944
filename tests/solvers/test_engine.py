"""Whole claims, decided by the Taylor engine."""

import itertools
import threading
from fractions import Fraction

import numpy as np
import pytest
from claims import above, assert_covers, cube, laborious, ripples, spike
from test_enclosures import boxes, random_graph

from solvers.branch.boxes import Boxes
from solvers.branch.estimate import survey
from solvers.branch.frame import Frame
from solvers.branch.run import Run
from solvers.branch.tree import Tree
from solvers.claim import Box, Budget, Claim, Inequality
from solvers.evaluate import evaluate
from solvers.graph import Graph, affine, apply, constant, total, variable
from solvers.native.compiler import Compiler
from solvers.search import counterexamples, landscape, weakest_point
from solvers.taylor import Taylor, program
from solvers.taylor.bounder import TaylorBounder
from solvers.taylor.kernels import backward
from solvers.taylor.settings import Settings
from solvers.taylor.tuning import Tuner
from solvers.witness import confirm


def decide(claim, jobs=1, **options):
    return Taylor(**options).decide(claim, Budget(jobs=jobs).at_most(120))


def quadratic(random, x, convex=False):
    matrix = random.normal(size=(x.size, x.size)) * 10 ** random.uniform(-1, 1, x.size)
    return total(x * affine(matrix.T @ matrix if convex else matrix, x, random.normal(size=x.size)))


def samples_in(random, low, high, count=60):
    corners = np.array(list(itertools.product([0, 1], repeat=len(low))))
    return np.clip(low + (high - low) * np.vstack([corners, random.random((count, len(low)))]), low, high)


@pytest.mark.parametrize(("n", "order"), [(2, 3), (4, 2)])
@pytest.mark.parametrize("seed", range(12))
def test_a_closed_box_holds_no_counterexample_and_keeps_its_margin(seed, n, order):
    random, x = np.random.default_rng(seed), variable(n)
    main = random_graph(random, x) if seed % 2 else quadratic(random, x, convex=seed % 4 == 0)
    low, high = boxes(random, 300, n, scales=(-6 if seed % 2 else -2, 0.3))
    main = main - np.median(evaluate(Graph(x, main), low))
    level = main * 0.7 + quadratic(random, x) * 0.1
    alternatives = (Inequality(main, ">", 0.0), Inequality(level, "<", 0.05), Inequality(level, ">", 5.0))
    claim = Claim("random", x, (cube(n, 100),), alternatives)
    verdicts = TaylorBounder(claim, Settings(order, 0))(low, high)
    assert verdicts.closed.sum() > 10
    for box in np.flatnonzero(verdicts.closed):
        slack = landscape(claim).slack(samples_in(random, low[box], high[box]))
        needed = slack[(slack[:, 1:] <= 0).all(axis=1), 0]
        assert verdicts.margin[box] > 0
        assert (needed >= verdicts.margin[box]).all()


@pytest.mark.parametrize("seed", range(6))
def test_the_verdict_turns_at_the_true_minimum(seed):
    random, x = np.random.default_rng(seed), variable(2)
    term = affine(random.normal(size=12), apply("tanh", affine(random.normal(size=(12, 2)) * 2, x, 0.3)))
    probe = Claim("probe", x, (cube(2),), (Inequality(term, ">", 0.0),))
    lowest = landscape(probe).slack(weakest_point(probe, effort=4))[0, 0]
    for shift, status in ((-1e-6, "verified"), (1e-6, "refuted")):
        claim = Claim("turn", x, probe.regions, (Inequality(term, ">", lowest + shift),))
        assert decide(claim).status == status


def test_a_multiplier_proves_nested_ellipsoids_in_one_box():
    x = variable(4)
    size = total(apply("square", affine(np.eye(4) + 0.5, x)))
    claim = Claim("nested", x, (cube(4),), (Inequality(size, ">", 0.01), Inequality(size * 3.0, "<", 0.06)))
    answer = decide(claim)
    assert (answer.status, answer.boxes) == ("verified", 1)


@pytest.mark.parametrize("jobs", [1, 3])
def test_a_needle_is_found_and_confirmed(jobs):
    claim = above(lambda x: 0.9 - spike(x, [0.3123, -0.777], 1e-8), 0.0)
    answer = decide(claim, jobs)
    assert answer.status == "refuted"
    assert confirm(claim, answer.witness)
    assert np.allclose(answer.witness, [0.3123, -0.777], atol=1e-7, rtol=0)


def test_a_point_outside_the_region_is_no_witness():
    claim = above(lambda x: x[0], -2.0)
    assert not confirm(claim, np.array([-3.0, 0.0]))


@pytest.mark.parametrize(
    "build",
    [
        lambda x: apply("tanh", 1.0 / (x[0] - 0.3)) + 5.0,
        lambda x: apply("sqrt", x[0] + 0.999999) * 0.0 + 1.0,
        lambda x: (constant(-1.0) + 1e18) - 1e18 + x[0] * 0.0 + 0.5,
        lambda x: apply("abs", x[0] - 0.3),
    ],
    ids=["pole", "nan", "absorbed", "tie"],
)
def test_what_cannot_be_proved_is_unknown_and_says_where(build):
    answer = decide(above(build, 0.0))
    assert answer.status == "unknown"
    assert answer.share < 1 and answer.stuck
    assert "time" not in answer.reason


def test_two_steps_are_two_unknowns_and_one_step_is_one():
    x, zero = variable(1), constant(0.0)
    origin, one, error = (cube(1, 0.0),), apply("step", x), Graph(variable(1), apply("step", zero))

    def status(term):
        return decide(Claim("steps", x, origin, (Inequality(term, "<", 0.5),))).status

    assert status(one - one) == "verified"
    assert status(one - apply("step", x)) == "unknown"
    assert status(apply("step", zero) - apply("step", zero)) == "unknown"
    assert status(error(x) - error(x)) == "unknown"


def test_an_alternative_does_not_hold_where_its_needs_are_undefined():
    x = variable(2)
    one = Inequality(x[0], ">", -2.0, needs=(apply("log", x[1] + 0.5),))
    assert decide(Claim("needs", x, (cube(2),), (one,))).status == "unknown"
    assert decide(Claim("needs", x, (cube(2),), (one, Inequality(x[1], "<", -0.4)))).status == "verified"


@pytest.mark.parametrize(("bound", "status"), [(0.26894, "verified"), (0.26895, "refuted"), (-0.1, "verified")])
def test_a_final_sigmoid_is_peeled_exactly(bound, status):
    assert decide(above(lambda x: apply("sigmoid", x[0]), bound)).status == status


@pytest.mark.parametrize(("bound", "status"), [(0.3678, "verified"), (0.3679, "refuted")])
def test_a_positive_factor_still_counts_towards_the_bound(bound, status):
    assert decide(above(lambda x: apply("exp", x[0]) * (x[1] + 2.0), bound)).status == status


@pytest.mark.parametrize("jobs", [1, 3])
def test_the_leaves_cover_the_regions(jobs):
    x = variable(2)
    for regions in ((Box(np.array([-0.3, 0.1]), np.array([0.7, 1.1])),), cube(2).faces()):
        claim = Claim("cover", x, regions, (Inequality(ripples(x, 4), ">", 1.9999),))
        answer = decide(claim, jobs, keep_cover=True)
        assert (answer.status, answer.share) == ("verified", 1.0)
        assert_covers(answer.cover, claim)


def test_a_turned_root_holds_the_region_exactly():
    random, region = np.random.default_rng(0), Box(np.array([-0.1, -7.0]), np.array([0.3, 1e3]))
    for _ in range(50):
        frame = Frame.around(region, np.array([0.01, 0.7]), random.normal(size=(2, 2)) * 10 ** random.uniform(-3, 3, 2))
        (a, b), (c, d) = ([Fraction(v) for v in row] for row in frame.matrix)
        for corner in itertools.product(*zip(region.low, region.high, strict=True)):
            p, q = (Fraction(v) - Fraction(o) for v, o in zip(corner, frame.origin, strict=True))
            y = (d * p - b * q) / (a * d - b * c), (a * q - c * p) / (a * d - b * c)
            assert all(abs(v) <= limit for v, limit in zip(y, frame.root.high, strict=True))
    assert Frame.around(region, np.zeros(2), np.ones((2, 2))) is None


def test_the_hull_of_a_turned_box_holds_its_corners_exactly():
    random = np.random.default_rng(1)
    frame = Frame(np.array([300.1, -0.7]), random.normal(size=(2, 2)), cube(2))
    low, high = boxes(random, 60, 2)
    for bottom, top, sides in zip(*frame.hull(low, high), np.stack([low, high], axis=2), strict=True):
        for corner, row in itertools.product(itertools.product(*sides), range(2)):
            turned = sum(Fraction(entry) * Fraction(y) for entry, y in zip(frame.matrix[row], corner, strict=True))
            assert bottom[row] <= Fraction(frame.origin[row]) + turned <= top[row]


def test_halves_share_their_cut_and_count_their_depth():
    whole = Boxes(np.zeros((2, 2)), np.ones((2, 2)), np.arange(2), np.zeros(2, int))
    parts = whole.halved(np.array([-1, 1]))
    assert np.hstack([parts.low, parts.high]).tolist() == [[0, 0, 1, 1], [0, 0, 1, 0.5], [0, 0.5, 1, 1]]
    assert (parts.region.tolist(), parts.depth.tolist()) == ([0, 1, 1], [0, 1, 1])


@pytest.mark.parametrize("keep_cover", [False, True])
def test_the_margin_is_the_least_over_the_whole_proof(keep_cover):
    answer = decide(above(lambda x: ripples(x, 6) + total(x * x), 2 - 1e-4), keep_cover=keep_cover)
    assert 0 < answer.margin <= 1e-4


def test_a_goal_that_changes_sign_does_not_keep_the_splitting_from_its_excuse():
    x = variable(3)
    alternatives = Inequality(x[0], "<", 0.1), Inequality(ripples(x[1:], 1) + x[0], ">", 2.09)
    answer = decide(Claim("plane", x, (cube(3),), alternatives), keep_cover=True)
    assert answer.status == "verified" and answer.boxes < 2000


@pytest.mark.parametrize(("centre", "status"), [([0.9999, -0.9999], "refuted"), ([1.001, 0.2], "verified")])
def test_turned_coordinates_see_the_corners_and_nothing_beyond(centre, status):
    claim = above(lambda x: 0.9 - spike(x, centre, 1e-6), 0.0)
    frame = Frame.around(cube(2), np.zeros(2), np.array([[1.0, 0.4], [-0.7, 1.0]]))
    run = Run(claim, TaylorBounder(claim, Settings(2, 0, frame)), Tree.start(claim, frame), Budget().at_most(120))
    run.advance(1)
    assert run.answer().status == status


def test_the_share_proved_is_of_the_region_and_not_of_the_turned_root():
    claim = laborious(1)
    tree = Tree.start(claim, Frame.around(cube(2), np.zeros(2), np.array([[1.0, 0.9], [1.0, 1.0]])))
    tree.pending = [tree.roots.halved(np.array([0]))[:1]]
    assert tree.share(claim) == pytest.approx(0.5, abs=0.05)


def test_the_tuner_turns_the_boxes_along_a_slanted_ridge():
    claim = above(lambda x: ripples(affine([1.0, 0.8], x), 4) + total(x * x) * 1e-9, 1 - 1e-4)
    tuner = Tuner(claim, TaylorBounder(claim, Settings(2, 0)), 64, Budget())
    best = tuner.improve(tuner.start, lambda: True, share=1e9)
    assert best.counts.sum() < tuner.start.counts.sum() / 10


def test_a_survey_comes_near_the_true_count():
    claim = laborious(3)
    bounder = TaylorBounder(claim, Settings(2, 0))
    run = Run(claim, bounder, Tree.start(claim, None), Budget())
    run.advance(1)
    assert survey(claim, Boxes.roots(claim, None), bounder, 128, Budget()).boxes == pytest.approx(run.tree.boxes, 0.5)


def test_cancelling_gives_unknown_and_progress_is_reported():
    cancel, seen = threading.Event(), []

    def watch(progress):
        seen.append(progress)
        if progress.seconds_left is not None:
            cancel.set()

    answer = Taylor().decide(laborious(30, n=4), Budget(jobs=2, cancel=cancel, progress=watch).at_most(60))
    assert (answer.status, answer.reason) == ("unknown", "interrupted")
    assert seen[-1].seconds_left > 60 and seen[-1].boxes > 0


def test_a_fault_in_a_thread_is_never_a_proof():
    claim = laborious(10)
    bounder, calls = TaylorBounder(claim, Settings(2, 0)), itertools.count()

    def faulty(low, high):
        if next(calls) == 12:
            raise ZeroDivisionError
        return bounder(low, high)

    faulty.batch, faulty.frame = 64, None
    with pytest.raises(ZeroDivisionError):
        Run(claim, faulty, Tree.start(claim, None), Budget()).advance(3)


def test_boxes_are_never_bounded_in_other_coordinates():
    claim, frame = laborious(1), Frame.around(cube(2), np.zeros(2), np.array([[1.0, 0.4], [-0.7, 1.0]]))
    with pytest.raises(ValueError, match="different coordinates"):
        Run(claim, TaylorBounder(claim, Settings(2, 0, frame)), Tree.start(claim, None), Budget()).advance(1)


def test_too_large_a_workspace_is_unknown(monkeypatch):
    monkeypatch.setattr(program, "_MOST_ROWS", 50)
    assert "memory" in decide(laborious(1)).reason


def test_too_many_states_are_declined():
    assert "at most 32 variables" in decide(above(lambda x: x[0], -2.0, n=200)).reason


def test_a_very_long_chain_of_products_needs_no_recursion():
    def chain(x):
        node, factor = x[0], apply("cos", x[1] * 1e-3)
        for _ in range(1500):
            node = node * factor
        return node

    assert decide(above(chain, -2.0)).status == "verified"


def test_the_search_follows_a_curved_constraint():
    x, scales = variable(6), np.array([1, 3, 9, 27, 81, 243.0])
    ball = Inequality(total(x * x), "<", 0.01)
    claim = Claim("inner", x, (cube(6),), (Inequality(total(x * x * scales), ">", 0.02), ball), np.zeros(6))
    point = weakest_point(claim)
    assert point @ point >= 0.01
    assert scales @ point**2 == pytest.approx(0.01, rel=2e-3)
    assert all(confirm(claim, found) for found in counterexamples(claim, 5))


def test_a_damaged_kernel_file_is_compiled_again(tmp_path):
    Compiler(tmp_path).address(backward.clear)
    (stored,) = tmp_path.iterdir()
    whole = stored.read_bytes()
    stored.write_bytes(whole[:-9] + b"123456789")
    assert Compiler(tmp_path).address(backward.clear)
    assert stored.read_bytes() == whole
