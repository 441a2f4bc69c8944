"""Balls, formulas, and the levels that are chosen for inward, constrained and discrete loops."""

import pytest

import certify
from certify.verification import levels
from certify.verification.decision import Decision


def system(kind="dynamics", tables=None, **motion):
    domain = {"x": [-1, 3], "y": [-10, 10]}
    return certify.load_system({"states": ["x", "y"], kind: motion, "domain": domain} | (tables or {}))


def check(plant, lyapunov="x^2 + y^2/100", **options):
    return certify.check(None, plant, lyapunov=lyapunov, solver="taylor", jobs=1, **options)


@pytest.mark.parametrize(
    ("eps", "axes"),
    [
        ("10%", (0.1, 1.0)),
        ("y=0.5", (0.1, 0.5)),
        (" x = 20%, y=pi ", (0.2, 3.141592653589793)),
        ({"x": 0.3}, (0.3, 1.0)),
    ],
)
def test_half_axes(eps, axes):
    result = check(system(x="-x", y="-y"), eps=eps)
    assert result and result.levels.half_axes == axes and result.levels.eps == axes[1]
    assert 0.99 < result.levels.c1 / min(axes[0] ** 2, axes[1] ** 2 / 100) < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"eps": "z=1"}, "unknown key 'z'"),
        ({"eps": "x=1,x=2"}, "twice"),
        ({"eps": "-5%"}, "above zero"),
        ({"eps": "ten"}, "not a number"),
        ({"boundary": "outward"}, "Give one of inward"),
        ({"law": "-x"}, "0 inputs"),
        ({"lyapunov": "x^2 + z"}, "`lyapunov`.*unknown name 'z'"),
        ({"delay": 0.1}, "a delay needs a period"),
        ({"period": -1}, "must be positive"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(certify.InputError, match=message):
        check(system(x="-x", y="-y"), **options)


def test_the_smallest_ball():
    wind = {"parameters": {"wind": 0.0}, "uncertain": {"wind": [-0.02, 0.02]}}
    result = check(system(x="-x + wind", y="-y", tables=wind), "x^2 + y^2", eps="min")
    assert result and 0.02 < result.levels.eps <= 0.021 and "(smallest)" in str(result)


def test_inward_flow_lets_the_region_fill_the_domain():
    assert check(system(x="-x", y="-y"), boundary="inward").coverage == 1


def test_the_default_c2_stops_where_the_flow_leaves():
    result = check(system(x="-x + 0.2*y", y="-3*y"), boundary="inward")  # at x = -1, for y < -5
    assert result and 0.99 < result.levels.c2 / 1.25 < 1


def test_the_default_c2_is_the_largest_that_is_safe():
    result = check(system(x="-x", y="-y", tables={"safe": {"wall": "x + y/10 <= 1", "far": "x <= 2"}}))
    assert result and 0.99 < result.levels.c2 / 0.5 < 1


def test_only_max_takes_a_discrete_region_past_the_boundary():
    plant = system("next", x="0.5*x + 0.1*y", y="0.5*y")  # x+ < -1 first at (-1, -5)
    assert check(plant, "x^2 + y^2/10").levels.c2 == pytest.approx(1, rel=0.01)
    largest = check(plant, "x^2 + y^2/10", c2="max")
    assert largest and 0.99 < largest.levels.c2 / 3.5 < 1
    assert check(plant).conditions["boundary"].status == "refuted"


def test_a_chosen_level_leaves_room_for_rounding():
    result = check(system(x="-x", y="-y"), "(x^2 + y^2/100 + 1e10) - 1e10", eps=0.2, timeout=60)
    assert result and 0.4 < result.levels.c1 / 0.0004 < 0.99


def test_rounding_is_named_as_the_obstacle():
    result = check(system(x="-x", y="-y"), c2=1.0)
    assert "less than the rounding error of evaluating it. Lower --c2" in " ".join(str(result).split())


def test_running_out_of_time_for_the_largest_level_is_unknown(monkeypatch):
    def too_slow(trial, good, bad, close, budget):
        budget.cancel.set()
        return good, bad

    monkeypatch.setattr(levels, "narrow", too_slow)
    assert check(system(x="x*(x^2 - 0.25)", y="-y"), c2="max").verdict == "unknown"


def test_a_model_that_cannot_be_read_in_time_is_unknown(riccati_file, monkeypatch):
    monkeypatch.setattr("certify.api.checking._LEAST_READING_SECONDS", 0.0)
    result = certify.check(riccati_file, "pendulum", timeout=1e-9, c1=0.001, c2=0.01)
    assert result.verdict == "unknown" and "being read" in result.warnings[0]


def test_lqr_as_the_law(riccati):
    assert certify.check(riccati, "pendulum", law="lqr", solver="taylor")
    assert certify.check(riccati, "pendulum", law="0", solver="taylor").verdict == "refuted"


DISTURBED = {"states": ["x", "y"], "dynamics": {"x": "w - x", "y": "-y"}, "domain": {"x": [-1, 1], "y": [-100, 100]}}
DISTURBED |= {"parameters": {"w": 0}, "uncertain": {"w": [-0.05, 0.05]}}


@pytest.mark.parametrize("eps", ["min:10%", "min: x=1,y=100"])
def test_the_smallest_ellipsoid_keeps_its_shape(eps):
    result = certify.check(None, DISTURBED, lyapunov="x^2 + (y/100)^2", eps=eps)
    x, y = result.levels.half_axes
    assert result and 0.05 < x < 0.053 and y == pytest.approx(100 * x, rel=1e-3)


def test_the_smallest_ball_so_far_is_kept_when_time_runs_out(monkeypatch):
    real = Decision.run

    def run(decision, *args):
        if (result := real(decision, *args)).conditions_hold:
            decision._budget.cancel.set()
        return result

    monkeypatch.setattr(Decision, "run", run)
    with pytest.warns(UserWarning, match="smallest that was proved by then"):
        result = certify.check(None, DISTURBED, lyapunov="x^2 + (y/100)^2", eps="min:10%")
    assert result and 0.053 < result.levels.half_axes[0] < 0.11
