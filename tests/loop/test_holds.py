"""The map over one hold, and the bounds on its slopes, against integrations that are far more precise."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import certify
from certify.loop.hold import strides
from certify.loop.hold_fitting import HoldFitter
from certify.loop.plant import Plant
from certify.specification.held import defect_claims
from solvers.claim import Box, Budget
from solvers.evaluate import Evaluator
from solvers.flow.slopes import Slopes
from solvers.graph import variable
from solvers.taylor import Taylor
from solvers.witness import enclose

# The rate of v, where x' = v, and the clock.
PLANTS = {
    "fast clock": ("9*sin(x) - 0.3*v + 4*u*cos(x)", 1e-4),
    "slow clock": ("-sin(x) - 0.3*v*v*v + u", 0.25),
    "stiff": ("3000*(u - v) + 20*sin(x)", 0.02),
    "oscillating": ("-400*x - v + u", 0.4),
    "kink": ("-x - 2*abs(v) + u", 0.03),
    "jump": ("-x - 0.3*sign(v - 0.9) + u", 0.02),
    "varying": ("-(1 + p)*x - v + u", 0.02),
}


def plant(rate):
    described = {"states": ["x", "v"], "inputs": ["u"], "dynamics": {"x": "v", "v": rate}, "parameters": {"p": 0}}
    ranges = {"uncertain": {"p": [-0.5, 0.5]}} if "p)" in rate else {}
    return Plant(certify.load_system(described | ranges | {"domain": {"x": [-1, 1], "v": [-1, 1]}}))


def flow(of, start, u, times, parameters=((0.0,),)):
    """The states at these times. The parameter jumps from each of its values to the next at equal intervals."""
    field, found, state = Evaluator([(of.system.uncertain or of.system).dynamics.output]), [], start
    ends = np.linspace(0, times[-1], len(parameters) + 1)
    for first, last, value in zip(ends, ends[1:], parameters, strict=False):

        def rate(_, x, value=value):
            return field([*x, *u, *value[: len(of.varying)]])[0][0]

        path = solve_ivp(rate, (first, last), state, "LSODA", dense_output=True, rtol=1e-12, atol=1e-14)
        found, state = [*found, *(path.sol(one) for one in times if first < one <= last)], path.y[:, -1]
    return np.array(found)


def proved(fitter, model, tolerance):
    """Samples can miss a kink, so the fitter learns from a failed proof, as it does in a check."""
    for _ in range(5):
        hold = fitter.fit(tolerance)
        answers = (Taylor().decide(claim, Budget()) for claim in defect_claims(model, hold))
        if (failed := next((one for one in answers if one.status != "verified"), None)) is None:
            return hold
        fitter.learn(failed.stuck[0].low if failed.witness is None else failed.witness)
    pytest.fail("no bound on the defect was proved")


@pytest.mark.parametrize("name", PLANTS)
def test_a_proved_hold_encloses_the_flow_and_is_tight(name):
    (rate, clock), random = PLANTS[name], np.random.default_rng(0)
    model, cover = plant(rate), Box(np.full(3, -1.0), np.full(3, 1.0))
    hold = proved(HoldFitter(model, clock, cover), model, 3e-2 if name == "kink" else 3e-3)
    point, span = variable(4), clock / hold.strides
    taken, change = strides(model, hold, point[:2], point[2], None)
    place = point[3] * float(len(hold.depths))
    for start in random.uniform([-0.6, -0.6, -1, 0], [0.6, 0.6, 1, 1], (4, 4)) ** [1, 1, 1, 3]:
        age = Evaluator([taken[0].share(place)])(start)[0].item() * span
        parameters = random.choice([-0.5, 0.5], (3 if model.varying else 1, 1))
        during, after = flow(model, start[:2], start[2:3], [age, clock], parameters)
        bounds = enclose([taken[0].within(place), point[:2] + change], point, start, start)
        for (low, high), true in zip(bounds, (during, after), strict=True):
            assert (low - 1e-11 <= true).all() and (true <= high + 1e-11).all()
        rough = name in ("jump", "varying")
        assert (bounds[1][1] - bounds[1][0]).max() < (3 if rough else 0.2) * min(clock, 0.05)


def test_a_bound_that_is_too_small_is_not_proved():
    model, cover = plant(PLANTS["slow clock"][0]), Box(np.full(3, -1.0), np.full(3, 1.0))
    hold = HoldFitter(model, 0.25, cover).fit(3e-3)
    shrunk = type(hold)(
        **{key: one for key, one in vars(hold).items() if key != "response"} | {"weights": hold.weights * 1e-6}
    )
    assert "refuted" in {Taylor().decide(claim, Budget()).status for claim in defect_claims(model, shrunk)}


def test_slopes_hold_the_difference_of_two_flows():
    model, random = plant("-4*sin(x) - v + u*cos(x)"), np.random.default_rng(0)
    spread = np.array([[1e-9] * 3, [0.06, 1e-9, 0.006]])  # on |x|, |u| <= 0.1 and a little beyond
    slopes = Slopes(0.1, (1, 1), Box(np.full(3, -0.11), np.full(3, 0.11)), np.array([[0, 1, 0], [-4.0, -1, 1]]), spread)
    both, field = variable(3), Evaluator([model.system.dynamics.output])
    for one, other in random.uniform(-0.07, 0.07, (6, 2, 3)):
        moves = [flow(model, start[:2], start[2:], [0.1])[0] - start[:2] for start in (one, other)]
        ((low, high),) = enclose([slopes.change(both)], both, one - other, one - other)
        assert (low <= moves[0] - moves[1]).all() and (moves[0] - moves[1] <= high).all()
        assert (high - low).max() < 0.1 * np.abs(moves[0] - moves[1]).max()
        assert (np.abs(moves[0]) <= Evaluator([slopes.reach(variable(2))])(field(one)[0])[0]).all()


def test_slopes_refuse_a_plant_that_turns_once_in_each_hold():
    """Every state would then return to itself, so rest at the samples would not be rest."""
    turning, box = np.array([[0, 2 * np.pi, 0], [-2 * np.pi, 0, 1]]), Box(np.full(3, -1.0), np.full(3, 1.0))
    assert Slopes(0.5, (3,) * 8, box, turning, np.full((2, 3), 1e-9))
    with pytest.raises(ValueError, match="swing"):
        Slopes(1.0, (3,) * 8, box, turning, np.full((2, 3), 1e-9))
