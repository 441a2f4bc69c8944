"""What a claim means: its faces, its relations, and when a point is a counterexample."""

import numpy as np
import pytest
from claims import cube

from solvers.claim import Box, Claim, Inequality
from solvers.graph import apply, constant, variable
from solvers.taylor.goals import to_goal
from solvers.witness import confirm

x = variable(2)
HALF = np.array([0.5, 0.0])


def claim(*alternatives, regions=None):
    return Claim("test", x, regions or (cube(2),), tuple(Inequality(*one) for one in alternatives))


def test_a_box_has_every_face_whole():
    faces = Box(np.array([1.0, 2.0]), np.array([3.0, 4.0])).faces()
    corners = [[*face.low, *face.high] for face in faces]
    assert corners == [[1, 2, 1, 4], [3, 2, 3, 4], [1, 2, 3, 2], [1, 4, 3, 4]]


@pytest.mark.parametrize(("point", "inside"), [([1, -1], True), ([0, 1.1], False), ([-1.1, 0], False)])
def test_a_box_is_closed(point, inside):
    assert cube(2).contains(np.array(point)) == inside


@pytest.mark.parametrize(("relation", "sign", "strict"), [("<", -1, 1), ("<=", -1, 0), (">", 1, 1), (">=", 1, 0)])
def test_each_relation_has_its_sign_and_strictness(relation, sign, strict):
    one = Inequality(x[0], relation, 0.0)
    assert (one.sign, one.strict) == (sign, strict)


def test_a_counterexample_lies_in_some_region_and_breaks_every_alternative():
    assert confirm(claim((x[0], "<", 0.0), regions=cube(2).faces()), np.array([1.0, 0.0]))
    assert not confirm(claim((x[0], "<", 0.0), regions=cube(2).faces()), HALF)
    assert not confirm(claim((x[0], "<", 0.0), (x[1], "<", 1.0)), HALF)


@pytest.mark.parametrize(("relation", "beyond"), [("<", -0.1), (">", 1.1)])
def test_a_counterexample_fails_for_every_value_of_a_jump(relation, beyond):
    jump = apply("step", x[1])
    assert confirm(claim((jump, relation, beyond)), HALF)
    assert not confirm(claim((jump, relation, 0.5)), HALF)


def test_a_point_where_one_entry_of_a_need_is_undefined_is_no_counterexample():
    assert confirm(claim((x[0], "<", 0.0, (apply("log", x + 1.0),))), HALF)
    assert not confirm(claim((x[0], "<", 0.0, (apply("log", x),))), HALF)


@pytest.mark.parametrize(("name", "bound", "apart"), [("exp", 0.1, True), ("exp", -0.1, False), ("sin", 0.1, False)])
def test_only_a_positive_factor_is_set_apart_and_only_above_zero(name, bound, apart):
    term = apply(name, x[0]) * x[1]
    goal = to_goal(Inequality(term, ">", bound, (need := constant(1.0),)))
    assert (goal.term is not term) == apart
    assert need in goal.needs
