import json
import math
from dataclasses import replace

import pytest

import certify
from certify.simulation.stability_limits import stability_limit, under_timing
from certify.synthesis.renewing import Renewal
from certify.verification.margins import _in_turns
from solvers.chain import Chain
from solvers.claim import Budget

LEVELS = {"lyapunov": "x^2", "eps": 0.1, "c1": 0.0081, "c2": 0.9, "solver": "taylor", "jobs": 1}


def lag(kind="dynamics", motion="a*x + u", law="-4*x", **tables):
    described = {"states": ["x"], "inputs": ["u"], "parameters": {"a": 1.0, "unused": 3.0}, kind: {"x": motion}}
    return certify.load_system(described | {"domain": {"x": [-1, 1]}, "policy": {"law": [law]}} | tables)


def test_margins_are_true_and_tight():
    found = certify.margins(None, lag(), vary=["gain", "noise", "a"], **LEVELS)
    gain, noise, pole = found.margins["gain"], found.margins["noise"], found.parameters["a"]
    assert 0.23 < gain.fails_below <= 0.25 < gain.low < 0.3 and gain.capped == ("high",)
    assert 0.9 * 0.0675 < noise.high < 0.0675 <= noise.fails_above and noise.low == 0
    assert 3.8 < pole.high < 4 <= pole.fails_above < 4.2 and pole.low == -99
    assert "(or beyond)" in str(found)


def test_the_period_and_the_delay():
    found = certify.margins(None, lag(), vary="delay", **LEVELS)
    period, delay = found.margins["period"], found.margins["delay"]
    assert 0.8 * math.log(4 / 3) < period.high < math.log(5 / 3) <= period.fails_above
    assert (
        delay.period == pytest.approx(period.high / 10) and 0.02 < delay.high < 0.35
    )  # the loop is unstable beyond 0.35


def test_the_gain_acts_before_the_limits():
    system = lag(motion="a*x + u", limits={"u": [-1.2, 1.2]}, safe={"motor": "abs(u) <= 1.3"})
    assert certify.margins(None, system, vary="gain", **LEVELS).margins["gain"].capped == ("high",)


def test_a_discrete_plant_has_no_period(tmp_path, run_certify):
    (tmp_path / "plant.toml").write_text(lag("next", law="-0.5*x").text)
    files = ["--plot", tmp_path / "m.png", "--report", tmp_path / "m.html", "--json", "-"]
    words = ["margins", "--system", tmp_path / "plant.toml", "--lyapunov", "x^2"]
    code, out, _ = run_certify(*words, *files)
    report = json.loads(out)
    assert (code, list(report["margins"]), list(report["parameters"])) == (0, ["gain", "noise"], ["a"])
    assert 3.8 < report["margins"]["gain"]["high"] < 4
    assert (tmp_path / "m.png").stat().st_size and "<h2>Margins</h2>" in (tmp_path / "m.html").read_text("utf-8")
    assert "[next] plant has none" in run_certify(*words, "--vary", "period")[2]
    assert "Did you mean 'gain'" in run_certify(*words, "--vary", "gian")[2]


def test_a_refuted_loop_has_no_margins():
    found = certify.margins(None, lag(law="-0.5*x"), **LEVELS)
    assert not found and found.verdict == "refuted" and found.margins == found.parameters == {}


def test_what_was_proved_is_kept_when_the_search_is_stopped(monkeypatch):
    from certify.verification import margins

    real = margins._RangeSearch.first

    def interrupted(search, job, budget):
        if job.is_parameter:
            budget.cancel.set()
        return real(search, job, budget)

    monkeypatch.setattr(margins._RangeSearch, "first", interrupted)
    found = certify.margins(None, lag(), vary="gain,a", **LEVELS)
    assert found.margins["gain"].low < 0.3 and (found.parameters["a"].low, found.parameters["a"].high) == (1, 1)
    assert found.to_json()["cut_short"] and "Time ran out" in str(found)


def test_a_rigorous_check_gets_no_range_from_a_solver_that_ignores_rounding(monkeypatch):
    real = Chain.decide

    def careless_when_varied(chain, claim, budget):
        return replace(real(chain, claim, budget), rigorous=claim.input.size == 1)

    monkeypatch.setattr(Chain, "decide", careless_when_varied)
    found = certify.margins(None, lag(), vary="noise", **LEVELS)
    assert found.check.to_json()["rigorous"] and found.margins["noise"].high == 0


def test_convergence_cannot_be_required_of_a_range():
    with pytest.raises(certify.InputError, match="not proved over a range"):
        certify.margins(None, lag(), require_asymptotic=True, **LEVELS)


def test_what_only_the_controller_uses_has_no_margin():
    system = lag(law="-unused*x")
    with pytest.raises(certify.InputError, match="the plant does not use it"):
        certify.margins(None, system, vary="unused", **LEVELS)


def test_the_printed_ends_are_the_proved_ones_and_no_unkept_mu_is_shown():
    found = certify.margins(None, lag(parameters={"a": 1.23456789}), vary="a", **LEVELS)
    pole, row = found.parameters["a"], next(line for line in str(found).splitlines() if line.split()[:1] == ["a"])
    numbers = [float(word) for word in row.split() if word.lstrip("-")[0].isdigit()]
    assert numbers[1:3] == [pole.low, pole.high] and found.to_json()["levels"]["mu"] is None


def test_a_law_with_no_slope_at_rest_has_a_period_margin():
    found = certify.margins(None, lag(motion="u", law="-x^3"), vary="period", **LEVELS)
    assert 0.25 < found.margins["period"].high < 2 / 0.9


def test_a_huge_parameter_does_not_overflow():
    found = certify.margins(None, lag(motion="a*1e-307*x + u", parameters={"a": 1e307}), vary="a", **LEVELS)
    assert found.parameters["a"].low < 0 and 1e307 <= found.parameters["a"].high < 4e307


def test_the_linearised_limits_stand_beside_the_ranges():
    """x' = a x - 4 k x is stable for a < 4 and k > 1/4, and when sampled, while exp(period) < 5/3."""
    found = certify.margins(None, lag(), vary="gain,a", **LEVELS)
    gain, pole = found.margins["gain"], found.parameters["a"]
    assert (gain.unstable_below, pole.unstable_above) == pytest.approx((0.25, 4), rel=0.01)
    assert gain.unstable_above is pole.unstable_below is gain.first is None and "linearised limit" in str(found)
    closed = found.check._verification.problem.loop.closed
    period = stability_limit(under_timing(closed, "period"), 0.0, 0.3, Budget())
    assert period == pytest.approx(math.log(5 / 3), rel=0.01)


def test_a_job_that_ran_out_gets_the_time_that_the_others_left():
    turns = []

    def finishes(job, budget):
        turns.append((job, budget.seconds_left))
        return job == "quick" or budget.seconds_left > 900

    assert not _in_turns(["slow", "quick", "quick"], finishes, Budget().at_most(1000))
    assert [(job, round(seconds, -2)) for job, seconds in turns if job == "slow"] == [("slow", 500), ("slow", 1000)]


SPRING = {"states": ["x", "v"], "inputs": ["u"], "dynamics": {"x": "v", "v": "x + u"}, "policy": {"law": "-4*x - v"}}
SPRING["domain"] = {"x": [-1, 1], "v": [-3, 3]}


def test_new_functions_go_on_where_the_first_gives_out(monkeypatch):
    """The loop is stable for every constant gain above 1/4, and no V can prove more."""
    monkeypatch.setattr("certify.verification.margins.FARTHEST", 3)
    quadratics = Renewal.__call__
    monkeypatch.setattr(Renewal, "__call__", lambda *given: not given[2] and quadratics(*given))
    found = certify.margins(None, SPRING, vary="gain", lyapunov="4*x^2 + x*v + v^2", keep="10%", jobs=1)
    gain = found.margins["gain"]
    assert 0.25 < gain.low < 0.4 < gain.first[0] and gain.first[1] < 3 < gain.high
    assert "one value for a whole run" in " ".join(str(found).split()) and found.to_json()["keep"] == 0.1


def test_a_new_region_must_keep_its_share_and_the_starts():
    def renews(share, gains, **tables):
        nominal = certify.check(None, SPRING | tables, lyapunov="4*x^2 + x*v + v^2", jobs=1)._verification
        system = nominal.problem.system
        return Renewal(nominal, share, None)(
            replace(system, deploy=replace(system.deploy, gain=gains)), False, Budget()
        )

    weak, unstable = (0.34, 0.35), (0.24, 0.3)
    assert renews(0.1, weak) and not renews(1.0, weak) and not renews(0.1, unstable)
    assert renews(None, weak, start={"v": [-0.1, 0.1]}) and not renews(None, weak, start={"v": [-1.5, 1.5]})


def test_a_derived_controller_keeps_its_v(riccati_file):
    with pytest.raises(certify.InputError, match="derived from V"):
        certify.margins(riccati_file, "pendulum", keep="50%")
