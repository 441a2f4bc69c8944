"""The terms of the claims, against the formulas written out for one small loop whose rest is not at zero."""

from dataclasses import replace

import numpy as np
import pytest

import certify
from certify.specification.base import Setting
from certify.specification.conditions import specify
from certify.specification.levels import Levels
from certify.specification.problem import load_problem
from certify.specification.tube import Tube, curve, longest_age
from solvers.evaluate import Evaluator
from solvers.graph import Graph, constant, substitute, variable
from solvers.structure import steps_in

MU, PERIOD, DELAY = 0.01, 0.25, 0.125
DRIFT, LAG, GAIN, REACH, SPREAD, PUSH = 0.02, 0.03, -2.0, 0.5, 0.7, 0.9
TUBE = Tube(*np.array([[DRIFT], [LAG]]), 0.0, 0, np.ones(1), *map(np.array, ([[GAIN]], [REACH], [SPREAD], [[PUSH]])))


def plant(x, u):
    return (x - 2) ** 3 + u


def law(x):
    return -3 * (x - 2)


def conditions(inward=False, **tables):
    described = {"states": ["x"], "inputs": ["u"], "dynamics": {"x": "(x - 2)^3 + u"}, "domain": {"x": [1, 3]}}
    system, x = certify.load_system(described | {"equilibrium": {"x": 2.0}} | tables), variable(1)
    loop = load_problem(Graph(x, (offset := x - 2.0) * offset), system, Graph(x, offset * -3.0)).loop
    setting = Setting(loop, Levels(0.01, 0.8, 0.2, MU), inward=inward)
    return {one.name: one for one in specify(replace(setting, tube=TUBE) if setting.sampled else setting)}


def terms(claim, point):
    """In plain floats, where every bounded error is zero."""
    return [value.item() for value in Evaluator([one.term for one in claim.alternatives])([point])]


def on_curve(condition, sample, command, age):
    nodes = curve(condition.system, *map(constant, (sample, command, age)), longest_age(condition.system))
    return [value.item() for value in Evaluator(nodes)([[0.0]])]


def relations(claim):
    return [(one.relation, one.bound) for one in claim.alternatives]


def test_the_relations_are_as_strict_as_the_guarantee_needs():
    found = conditions(safe={"open": "x < 2.95", "closed": "x <= 2.95"})
    assert relations(found["inner"].claims[0]) == [(">", 0.01), ("<", 0.0)]
    assert relations(found["boundary"].claims[0]) == [(">", 0.8)]
    assert relations(found["nonempty"].claims[0]) == [("<=", 0.01)]
    assert set(relations(found["decrease"].claims[0])) == {("<=", -MU), (">", 0.8), ("<", 0.01)}
    assert [set(relations(one)) for one in found["safe"].claims] == [{(sign, 0.0), (">", 0.8)} for sign in ("<", "<=")]


@pytest.mark.parametrize("x", [1.0, 3.0])
def test_inward_is_towards_the_equilibrium(x):
    (claim,) = conditions(inward=True)["boundary"].claims
    found = dict(zip(relations(claim), terms(claim, [x]), strict=True))
    assert found == pytest.approx({("<", 0.0): (x - 2) * plant(x, law(x)), (">", 0.8): 1.0})


def test_a_sampled_decrease_weighs_the_rate_by_the_rest_of_the_hold():
    decrease, sample, age = conditions(deploy={"period": PERIOD})["decrease"], 2.7, 0.1
    x, _ = on_curve(decrease, sample, law(sample), age)
    rate, gain = 2 * (x - 2) * plant(x, law(sample)), (x - 2) ** 2 - (sample - 2) ** 2 + MU * age
    expected = [gain + (PERIOD - age) * (rate + MU), (sample - 2) ** 2, (x - 2) ** 2, rate, gain]
    assert terms(decrease.claims[0], [sample, 0.0, age]) == pytest.approx(expected)


def test_the_enclosure_covers_every_command_and_both_signs_of_a_change():
    enclosure, sample, share = conditions(deploy={"period": PERIOD, "delay": DELAY})["enclosure"], 2.7, -0.6
    commands, held, late, *spreads = enclosure.claims
    assert terms(commands, [sample])[0] == pytest.approx(((law(sample) - GAIN * (sample - 2)) / REACH) ** 4)

    command = GAIN * (sample - 2) + share * REACH
    x, velocity = on_curve(enclosure, sample, command, 0.2)
    assert terms(held, [sample, share, 0.2])[0] == pytest.approx(((plant(x, command) - velocity) / DRIFT) ** 4)
    x, velocity = on_curve(enclosure, sample, command, 0.1)
    defect = plant(x, command + 0.4 * SPREAD) - velocity - PUSH * 0.4 * SPREAD
    assert terms(late, [sample, share, 0.1, 0.4])[0] == pytest.approx((defect / (DRIFT + LAG)) ** 4)

    change = law(on_curve(enclosure, sample, law(sample), 0.2)[0]) - law(sample)
    rooms = [terms(claim, [sample, 0.0, 0.0, 0.2])[0] for claim in spreads]
    assert rooms == pytest.approx([SPREAD - change, SPREAD + change])


def test_the_ball_is_around_the_equilibrium():
    assert terms(conditions()["inner"].claims[0], [2.5]) == pytest.approx([0.25, 0.25 - 0.2**2])


def test_a_sampled_decrease_is_strict():
    (claim,) = conditions(deploy={"period": PERIOD})["decrease"].claims
    assert relations(claim) == [("<", 0.0), (">", 0.8), ("<", 0.01), ("<=", -MU), ("<", 0.0)]


def test_the_enclosure_covers_every_state_in_the_tube():
    enclosure, sample, age = conditions(deploy={"period": PERIOD})["enclosure"], 2.7, 0.2
    term, command = enclosure.claims[1].alternatives[0].term, GAIN * (sample - 2)
    (at_edge,) = substitute([term], {step: constant(np.ones(step.size)) for step in steps_in(term)})
    x, velocity = on_curve(enclosure, sample, command, age)
    expected = ((plant(x + DRIFT * age, command) - velocity) / DRIFT) ** 4
    assert Evaluator([at_edge])([sample, 0.0, age])[0].item() == pytest.approx(expected)
