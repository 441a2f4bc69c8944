"""Dividing a claim into blocks."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from claims import cube
from planted_matrices import largest_block

from certify.certificates.checker.checker import DividedProof, FailedError, check_proof
from certify.certificates.writing import subdivision
from solvers.blocks.division import divided
from solvers.blocks.maxima import candidates
from solvers.blocks.slicing import Slicer
from solvers.blocks.sums import BlockSum
from solvers.chain import Chain
from solvers.claim import Budget, Claim, Cover, Inequality
from solvers.differentiate import gradient
from solvers.evaluate import Evaluator
from solvers.graph import affine, apply, concat, maximum, minimum, total, variable
from solvers.matrix import Matrix
from solvers.multipliers import Shares
from solvers.taylor import Taylor
from solvers.witness import confirm

X = variable(10)
BOWLS = [total(apply("square", X[2 * i : 2 * i + 2])) for i in range(5)]
LARGEST = reduce(maximum, BOWLS)


def decide(claim, solver="blocks"):
    return Chain.parse(solver, Taylor(keep_cover=True)).decide(claim, Budget().at_most(30)).answer


def stored(answer):
    parts = [subdivision(part) if isinstance(part, Cover) else part for part in answer.cover.parts]
    return DividedProof(parts, answer.cover.shares)


def in_region(*alternatives):
    first, *others = alternatives
    return Claim("blocks", X, (cube(10, 2.0),), (first, Inequality(LARGEST, ">", 1.0), *others), np.zeros(10))


@pytest.mark.parametrize("seed", range(6))
def test_a_slice_has_the_same_values(seed):
    random, pool = np.random.default_rng(seed), [X]
    for _ in range(8):
        one, two = (concat([pool[random.integers(len(pool))], [0.0, 1.0, -1.0, 0.3]]) for _ in range(2))
        one, two = (node[random.integers(node.size, size=4)] for node in (one, two))
        weight = random.normal(size=(4, 4)) * (random.random((4, 4)) < 0.3)
        pool.append([one + two, one * two, apply("tanh", one), affine(weight, one, [0, 0, 1, 2])][random.integers(4)])
    outputs = [pool[-1][1:3], pool[-2][0]]
    slicer = Slicer(outputs, X, {})
    variables = np.flatnonzero(slicer.variables(*outputs))
    points = random.normal(size=(5, 10))
    assert len(variables) < 10
    sliced = Evaluator(slicer.sliced(outputs, variables)[1])(points[:, variables])
    assert np.hstack(sliced) == pytest.approx(np.hstack(Evaluator(outputs)(points)), abs=1e-14)


def test_a_maximum_is_found_through_vectors_and_a_minimum_is_not():
    pairs = maximum(X[:4], X[4:8])
    assert len(candidates(maximum(pairs[1], concat([X[9], pairs])[3]))) == 4
    assert len(candidates(minimum(X[0], X[1]))) == 1
    assert len(candidates(maximum(X[0], apply("step", X[1])))) == 1


def test_a_claim_keeps_only_the_variables_that_it_depends_on():
    x = variable(60)
    claim = Claim("few", x, (cube(60),), (Inequality(apply("sin", x * 3.0)[7] * x[41], "<", 1.01),))
    assert [block.variables.tolist() for block in divided(claim)] == [[7, 41]]
    assert decide(claim).status == "verified"
    answer = decide(replace(claim, alternatives=(replace(claim.alternatives[0], bound=0.99),)))
    assert answer.status == "refuted" and np.sin(3 * answer.witness[7]) * answer.witness[41] >= 0.99
    assert not divided(replace(claim, alternatives=(Inequality(total(x), "<", 99.0),)))


def test_a_planted_violation_breaks_a_block_and_its_twin_replays():
    problem = largest_block(0)
    answer = decide(problem.eased)
    assert answer.status == "verified" and max(len(block.variables) for block in divided(problem.eased)) == 4
    assert check_proof(problem.eased, stored(answer), Budget())
    with pytest.raises(FailedError, match="5 blocks, and 4"):
        check_proof(problem.eased, DividedProof(stored(answer).proofs[1:]), Budget())
    assert any(confirm(block.claim, problem.point[block.variables]) for block in divided(problem.false))


@pytest.mark.parametrize(("pull", "holds"), [(0.45, True), (0.55, False)])
def test_a_step_in_discrete_time(pull, holds):
    after = X * 0.5 + X[np.roll(np.arange(10), 2)] * pull
    next_value = reduce(maximum, [total(apply("square", after[2 * i : 2 * i + 2])) for i in range(5)])
    claim = in_region(Inequality(next_value - LARGEST, "<", 0.0), Inequality(next_value, "<=", 0.1))
    assert max(len(block.variables) for block in divided(claim)) == 4
    assert (decide(claim).status == "verified") == holds


@pytest.mark.parametrize(("shift", "holds"), [(1.1, True), (0.9, False)])
def test_a_block_must_be_defined_where_another_is_the_largest(shift, holds):
    """A zero factor hides the logarithm from each block, so a part of its own must show it to be defined."""
    flow = concat([-X[:9], -X[9] + apply("log", X[0] + shift) * 0.0])
    falls = Inequality(total(gradient(LARGEST, X) * flow), "<", 0.0)
    blocks = divided(in_region(falls, Inequality(LARGEST, "<", 0.1, (flow,))))
    assert [len(block.variables) for block in blocks] == [10, 2, 2, 2, 2, 2]
    assert (Matrix().decide(blocks[0].claim, Budget()).status == "verified") == holds


def test_a_term_that_is_not_affine_in_the_steps_has_no_cases():
    """The gradient's length is 2 on each side of a tie, and less between them."""
    slope = gradient(LARGEST, X)
    claim = in_region(Inequality(total(slope * slope) - LARGEST * 3.0, ">", 0.0), Inequality(LARGEST, "<", 0.1))
    assert [len(block.variables) for block in divided(claim)] == [10]


def test_each_face_needs_only_its_own_block():
    for side, status in ((1.01, "verified"), (0.99, "refuted")):
        claim = Claim("faces", X, cube(10, side).faces(), (Inequality(LARGEST, ">", 1.0),))
        assert [len(block.variables) for block in divided(claim)] == [2] * 5
        assert decide(claim).status == status


def summed(c2):
    """V = 1 + Σ log cosh(3 xᵢ), under xᵢ' = xᵢ³ - xᵢ + 0.2 sin xᵢ₋₁. Along one axis it rises past V = 3.31."""
    value = total(apply("softplus", X * 6.0) - X * 3.0 - np.log(2)) + 1.0
    rate = total(gradient(value, X) * (X * X * X - X + apply("sin", X[np.roll(np.arange(10), 1)]) * 0.2))
    alternatives = Inequality(rate, "<", 0.0), Inequality(value, ">", c2), Inequality(value, "<", 1.05)
    return Claim("sum", X, (cube(10, 2.0),), alternatives, np.zeros(10))


def test_a_sum_of_blocks_proves_what_one_matrix_cannot_and_replays():
    claim = summed(2.8)
    answer = decide(claim, "sums")
    assert answer.status == "verified" and decide(claim, "matrix").status == "unknown"
    proof = stored(answer)
    assert check_proof(claim, proof, Budget())
    assert decide(summed(3.35), "sums").status != "verified"
    shares = proof.shares
    for changed in ({"bounds": shares.bounds - 1}, {"multipliers": -shares.multipliers}, {"floors": shares.floors[1:]}):
        with pytest.raises(FailedError):
            check_proof(claim, replace(proof, shares=replace(shares, **changed)), Budget())


def test_the_parts_of_a_sum_add_up_to_the_alternatives_for_any_shares():
    random, claim = np.random.default_rng(0), summed(2.8)
    shares = Shares(*random.normal(size=(2, 10)), random.normal(size=(10, 10)), random.random(3))
    point, (last, *parts) = random.normal(size=10), BlockSum(claim).parts(shares)

    def excesses(one, at):
        values = Evaluator([each.term for each in one.alternatives])(at)
        return np.array(
            [each.sign * (value.item() - each.bound) for each, value in zip(one.alternatives, values, strict=True)]
        )

    bounded, floors = np.split(np.array([excesses(part.claim, point[part.variables])[[0, -1]] for part in parts]), 2)
    whole = excesses(claim, point)
    assert bounded[:, 0].sum() + excesses(last.claim, [0.0])[0] == pytest.approx(shares.multipliers @ whole)
    assert bounded[3, 1] + np.delete(floors[:, 0], [2, 3]).sum() == pytest.approx(whole[1])


@pytest.mark.parametrize(("level", "holds"), [(3.3, True), (3.32, False)])
def test_a_sum_on_the_faces(level, holds):
    claim = Claim("faces", X, cube(10).faces(), summed(level).alternatives[1:2])
    assert (decide(claim, "sums").status == "verified") == holds


def test_a_level_that_links_all_its_variables_is_no_sum():
    chain = total(apply("square", X - X[np.roll(np.arange(10), 1)]))
    assert not BlockSum(Claim("linked", X, (cube(10),), (Inequality(chain, ">", -1.0),))).blocks
