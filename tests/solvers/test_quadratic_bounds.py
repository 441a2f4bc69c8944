"""The last step of a bound, from a polynomial to a verdict on a box, against exact rational arithmetic."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from claims import cube, laborious
from exact import exact
from test_enclosures import boxes, random_graph
from test_engine import quadratic as random_quadratic
from test_engine import samples_in

from solvers.claim import Budget, Claim, Inequality
from solvers.evaluate import evaluate
from solvers.graph import Graph, total, variable
from solvers.native.kernel import ROW_BYTES
from solvers.native.lanes import WIDTH
from solvers.native.routine import Routine, aligned_rows
from solvers.taylor import Taylor
from solvers.taylor.bounder import TaylorBounder, _within
from solvers.taylor.kernels import quadratic, trim
from solvers.taylor.kernels.model import MIDDLE, RADIUS, SIZE, TERMS, Space, monomials
from solvers.taylor.kernels.quadratic import Rows
from solvers.taylor.settings import Settings

ROWS, GOAL, OTHER = Rows(2), 1, 40  # where things lie in the workspace of these tests


def run(memory, *calls):
    routine = Routine()
    for call in calls:
        routine.add(*call)
    routine.run(memory, np.zeros((1, WIDTH)))


def value(terms, point, degree=2):
    pairs = zip(terms, monomials(Space(2, degree)), strict=True)
    return sum(Fraction(c) * math.prod(Fraction(point[i]) for i in m) for c, m in pairs)


def with_goal(terms):
    memory = aligned_rows(100)
    memory[GOAL + ROWS.terms : GOAL + ROWS.count] = terms
    memory[GOAL + Rows.SPREAD], memory[GOAL + Rows.BOUND] = np.abs(terms[1:]).sum(axis=0), -np.inf
    return memory


@pytest.mark.parametrize("seed", range(4))
def test_a_goal_lies_below_its_exact_polynomial(seed):
    """The model has no error of its own, so only the goal's allowance covers subtracting the level."""
    random, memory, (record, ledger, factor) = np.random.default_rng(seed), aligned_rows(100), (OTHER, 70, 80)
    terms = memory[record + TERMS : record + TERMS + 6] = random.normal(size=(6, WIDTH))
    memory[record + SIZE] = memory[record + RADIUS] = np.abs(terms).sum(axis=0)
    memory[factor + MIDDLE] = 1.0
    places = (row * ROW_BYTES for row in (GOAL, record, ledger, factor))
    run(memory, ((quadratic.goal, Space(2, 2)), *places, 1.0, -1e-17 if seed % 2 else 1e-17, 0, np.zeros(1, int)))
    for given, below in zip(terms.T, memory[GOAL + ROWS.terms : GOAL + ROWS.count].T, strict=True):
        assert value(below, [0, 0]) <= value(given, [0, 0]) - Fraction(-1e-17 if seed % 2 else 1e-17)


@pytest.mark.parametrize("seed", range(4))
def test_completed_squares_lie_below_the_exact_minimum(seed):
    terms = (
        np.random.default_rng(seed).uniform(0.1, 0.4, (6, WIDTH)) + np.array([1e9 * (seed % 2), 0, 0, 1, 0, 1])[:, None]
    )
    memory = with_goal(terms)
    run(memory, ((quadratic.minimise, 2, False), GOAL * ROW_BYTES, 2))
    for lane, bound in enumerate(memory[GOAL + Rows.BOUND]):
        _, d, e, a, b, c = map(Fraction, terms[:, lane])
        least = value(
            terms[:, lane], [(b * e - 2 * c * d) / (4 * a * c - b * b), (b * d - 2 * a * e) / (4 * a * c - b * b)]
        )
        assert least - Fraction(1e-12) * (1 + least) < bound <= least


@pytest.mark.parametrize("seed", range(20))
def test_a_quadratic_is_positive_beyond_its_trimmed_edges(seed):
    random = np.random.default_rng(seed)
    terms = random.normal(size=(6, WIDTH)) * 10 ** random.uniform(-2, 0, (6, WIDTH))
    memory, faces = with_goal(terms), (trim.orders(2), np.tile([1.0, -1.0], 2))
    edges = OTHER * ROW_BYTES
    run(memory, ((trim.untrimmed, 2), edges), ((trim.trim, 2, False), edges, *faces, 8, 0.0, GOAL * ROW_BYTES))
    trimmed = np.argwhere(memory[OTHER : OTHER + 4] < 1)
    assert len(trimmed)
    for face, lane in trimmed:
        edge = max(memory[OTHER + face, lane], -1.0)
        for along, across in itertools.product(np.linspace(edge, 1, 4) * (-1) ** face, np.linspace(-1, 1, 9)):
            assert value(terms[:, lane], [along, across][:: (-1) ** (face // 2)]) > 0


@pytest.mark.parametrize(("n", "order"), [(2, 3), (4, 2)])
@pytest.mark.parametrize("seed", range(4))
def test_the_claim_holds_by_its_margin_on_what_is_trimmed_away(seed, n, order):
    random, x = np.random.default_rng(seed), variable(n)
    main = random_graph(random, x) if seed % 2 else random_quadratic(random, x)
    low, high = boxes(random, 200, n, scales=(-2, 0.3))
    main = main - np.median(evaluate(Graph(x, main), low))
    level = main * 0.7 + random_quadratic(random, x) * 0.1
    claim = Claim("random", x, (cube(n, 100),), (Inequality(main, ">", 0.0), Inequality(level, "<", -0.05)))
    verdicts, compared = TaylorBounder(claim, Settings(order, 0, trim=True))(low, high), 0
    for box in np.flatnonzero(~verdicts.closed):
        bottom, top = (side[box] for side in verdicts.remains)
        wider = np.maximum(low[box], np.nextafter(bottom, -np.inf)), np.minimum(high[box], np.nextafter(top, np.inf))
        points = np.vstack([samples_in(random, *wider, 0), samples_in(random, low[box], high[box], 4)])
        for point in points[((points < bottom) | (points > top)).any(axis=1)][::2].tolist():
            assert exact(level, point)[0] < -0.05 or exact(main, point)[0] >= verdicts.margin[box] > 0
            compared += 1
    assert compared


def test_a_box_is_trimmed_to_the_ball_in_which_the_claim_is_open():
    x = variable(4)
    claim = Claim("ball", x, (cube(4),), (Inequality(x[0], ">", 5.0), Inequality(total(x * x), ">", 0.01)))
    bottom, top = TaylorBounder(claim, Settings(2, 0, trim=True))(-np.ones((1, 4)), np.ones((1, 4))).remains
    assert (top >= 0.1).all() and (top < 0.11).all() and (bottom == -top).all()


def test_the_same_claim_takes_the_same_boxes_on_any_number_of_threads():
    counts = [Taylor().decide(laborious(25), Budget(jobs=jobs)).boxes for jobs in (1, 1, 3)]
    assert counts[0] == counts[1] == pytest.approx(counts[2], rel=0.05)


def test_what_remains_of_a_box_is_rounded_outward():
    half, edges = np.random.default_rng(0).uniform(0.5, 1, (2, 1, 50))
    low, high = _within(-half.T, half.T, np.vstack([0 * half, half]), np.vstack([edges, edges]))
    for bottom, top, size, edge in zip(low[:, 0], high[:, 0], half[0], edges[0], strict=True):
        assert Fraction(bottom) <= -Fraction(size) * Fraction(edge) and Fraction(size) * Fraction(edge) <= Fraction(top)
