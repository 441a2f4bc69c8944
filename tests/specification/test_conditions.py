"""Each kind of claim, with a true loop that verifies and replays, and a false twin that is refuted."""

import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from small_plants import bowl, function, plant, plant_text

import adapters
import certify
from certify.specification import conditions
from certify.specification.base import Condition, Setting
from certify.specification.levels import Levels
from certify.specification.problem import load_problem
from solvers.claim import Budget, Claim, Inequality
from solvers.graph import Graph, affine, apply, variable
from solvers.taylor import Taylor
from solvers.witness import confirm

LEVELS = {"eps": 0.1, "c1": 0.008, "c2": 0.9}


def system(law=None, kind="dynamics", tables=None, **motion):
    """On [-1, 1] in each state. With a law, it has the input u."""
    described = {"states": list(motion), kind: motion, "domain": {state: [-1, 1] for state in motion}}
    return certify.load_system(
        described | ({"inputs": ["u"], "policy": {"law": [law]}} if law else {}) | (tables or {})
    )


def check(plant, **options):
    squares = " + ".join(f"{state}^2" for state in plant.states)
    return certify.check(None, plant, **{"lyapunov": squares, "solver": "taylor", "jobs": 1} | LEVELS | options)


def varying(low, high):
    return {"parameters": {"p": low / 2 + high / 2}, "uncertain": {"p": [low, high]}}


def steps(**motion):
    return system(kind="next", **motion)


# For each: the condition that fails, a loop and its options as a function of one number, and that number's two values.
TWINS = {
    "inward": ("boundary", lambda a: (system(x=f"-x + {a}*y", y="-3*y"), {"c2": 3, "boundary": "inward"}), 0.9, 1.1),
    "inward, low face": (
        "boundary",
        lambda a: (system(x=f"-x - {a}*max(0, -x)*y^2", y="-30*y"), {"c2": 3, "boundary": "inward"}),
        *(0.9, 1.1),
    ),
    "half-axes": ("inner", lambda a: (system(x="-x", y="-y"), {"eps": {"x": 0.5, "y": a}}), 0.09, 0.089),
    "safe state": ("safe", lambda a: (system(x="-x", tables={"safe": {"wall": f"-2 < x <= {a}"}}), {}), 0.95, 0.94),
    "safe input": ("safe", lambda a: (system("-2*x", x="u", tables={"safe": {"f": f"abs(u) <= {a}"}}), {}), 1.9, 1.89),
    "safe parameter": (
        "safe",
        lambda a: (system(x="-x", tables=varying(a, 2) | {"safe": {"wall": "x <= p"}}), {}),
        *(0.95, 0.94),
    ),
    "step": ("decrease", lambda a: (steps(x=f"{a}*x"), {}), -0.999, -1.001),
    "step with a margin": ("decrease", lambda a: (steps(x="0.9*x"), {"mu": a}), 0.0018, 0.0019),
    "step out of the inner set": ("decrease", lambda a: (steps(x=f"0.5*x + {a}*exp(-1e6*x^2)"), {}), 0.08, 0.1),
    "step out of the domain": (
        "boundary",
        lambda a: (steps(x="0.5*x", y=f"0.4*y + {a}*x"), {"lyapunov": "x^2 + 0.01*y^2", "c1": 9e-5}),
        *(0.6, 0.7),
    ),
    "uncertain step": ("decrease", lambda a: (steps(x="p*x", tables=varying(0, a)), {}), 0.99, 1.01),
    "parameter": ("decrease", lambda a: (system(x="-x + p", tables=varying(-a, 0)), {}), 0.089, 0.09),
    "nominal controller": (
        "decrease",
        lambda a: (system("-p*x - x", x="p*x + u", tables=varying(-a, a)), {}),
        *(0.99, 1.01),
    ),
    "noise": (
        "decrease",
        lambda a: (system("-2*x", x="x + u", tables={"deploy": {"noise": {"x": a}}}), {}),
        0.044,
        0.045,
    ),
    "noise in a step": (
        "decrease",
        lambda a: (system("-x", "next", {"deploy": {"noise": {"x": a}}}, x="x + u"), {}),
        *(0.089, 0.09),
    ),
    "period": ("decrease", lambda a: (system("-4*x", x="x + u"), {"period": a}), 0.4, 0.55),
    "period with a margin": ("decrease", lambda a: (system("-4*x", x="x + u"), {"period": 0.3, "mu": a}), 0.01, 0.06),
    "delay": ("decrease", lambda a: (system("-4*x", x="x + u"), {"period": 0.05, "delay": a}), 0.02, 0.55),
    "parameter during a hold": (
        "decrease",
        lambda a: (system("-4*x", x="p*x + u", tables=varying(1 - a, 1 + a)), {"period": 0.05}),
        *(1.0, 3.2),
    ),
    "period in float32": (
        "decrease",
        lambda a: (system("-4*((x + 64) - 64)", x="x + u"), {"period": a, "precision": "float32"}),
        *(0.3, 0.6),
    ),
    "held input": (
        "safe",
        lambda a: (system("-x", x="u", tables={"safe": {"lag": "abs(x + u) <= 0.1"}}), {"period": a}),
        *(0.08, 0.12),
    ),
    "held at a face": (
        "boundary",
        lambda a: (
            system("-y", x="-x + 0.9*(y + u)*20", y="u"),
            {"period": a, "c2": 2000, "boundary": "inward"} | {"lyapunov": "x^2 + 100*y^2"},
        ),
        *(0.02, 0.2),
    ),
}


@pytest.mark.parametrize("name", TWINS)
def test_twins(name, tmp_path, run_certify):
    failing, make, *numbers = TWINS[name]
    for number, verdict, code in zip(numbers, ("verified", "refuted"), (0, 1), strict=True):
        loop, options = make(number)
        result = check(loop, certificate=tmp_path / "proof.json", **options)
        assert result.verdict == verdict, result
        assert result or (
            result.conditions[failing].status == "refuted" and f"`{failing}` fails at x = " in str(result)
        )
        exit_code, out, _ = run_certify("replay", tmp_path / "proof.json", "--json", "-")
        assert (exit_code, json.loads(out)["verdict"]) == (code, verdict)


def test_a_learned_part_of_the_plant_counts(tmp_path, run_certify):
    x, verdicts = variable(1), []
    for gain in (0.9, 1.1):
        adapters.save(Graph(x, affine([[gain]], apply("tanh", x))), tmp_path / "push.onnx")
        (tmp_path / "plant.toml").write_text(plant_text(x="-x + push(x)[0]") + '[models]\npush = "push.onnx"\n')
        proof = tmp_path / f"{gain}.json"
        verdicts += [check(certify.load_system(tmp_path / "plant.toml"), certificate=proof).verdict]
        verdicts += [run_certify("replay", proof)[0]]
    assert verdicts == ["verified", 0, "refuted", 1]
    assert "SHA-256 differs" in run_certify("replay", tmp_path / "0.9.json")[1]


def test_float32_rounding_counts():
    cancelling = system("-2*((x + 1e6) - 1e6)", x="x + u")
    assert check(cancelling, eps=0.02, c1=3e-4)
    assert not check(cancelling, eps=0.02, c1=3e-4, precision="float32", timeout=20)
    assert check(system("-2*x", x="x + u"), eps=0.02, c1=3e-4, precision="float32")


def test_a_witness_comes_with_its_scenario():
    tables = varying(-0.5, 0.5) | {"deploy": {"noise": {"x": 0.01}, "period": 0.6}}
    result = check(system("-4*x", x="x + p*x + u", tables=tables))
    (start,), scenario = result.conditions["decrease"].witness, result.to_json()["conditions"]["decrease"]["scenario"]
    pole, command = 1 + scenario["parameters"]["p"], -4 * (start + scenario["noise"]["x"])
    end = (start + command / pole) * np.exp(pole * scenario["time"]) - command / pole
    assert abs(end) > abs(start) and 0 < scenario["time"] <= 0.6
    assert result.to_json()["assumed"]["noise"] == {"x": 0.01} and "p in [-0.5, 0.5]" in str(result)


def test_nothing_that_rests_on_a_tube_is_verified_without_one(monkeypatch):
    monkeypatch.setattr("certify.verification.tubes.TubeFitter.fit", lambda *_: None)
    result = check(system("-2*x", x="x + u"), period=0.1)
    assert result.verdict == result.conditions["decrease"].status == result.conditions["enclosure"].status == "unknown"


def test_convergence_is_not_claimed_for_a_loop_that_never_settles():
    result = check(system("-2*x", x="x + u", tables={"deploy": {"noise": {"x": 0.01}}}), require_asymptotic=True)
    assert result.verdict == "unknown" and "noise" in result.asymptotic.reason


def test_a_continuous_check_estimates_the_period_that_breaks_it():
    result = check(system("-4*x", x="x + u"))
    assert result.to_json()["assumed"]["unstable_period"] == pytest.approx(np.log(5 / 3), rel=0.01)
    assert "continuous control (estimate: unstable if sampled every 0.51 s" in str(result)


@pytest.mark.parametrize("solver", ["taylor", "z3"])
def test_the_flow_that_slides_along_a_kink_is_checked(solver):
    """Each side's own gradient sees V fall, but the mix of the two saturated flows climbs the kink at a = 0."""
    pytest.importorskip("z3")
    described = {
        "states": ["a", "b"],
        "inputs": ["u", "w"],
        "dynamics": {"a": "u + 2*w", "b": "b*(0.25 + w)"},
        "domain": {"a": [-1, 1], "b": [-1, 1]},
        "cost": {"q": "a^2 + b^2", "r": [[1 / 64, 0], [0, 1 / 64]]},
        "limits": {"u": [-1, 1], "w": [-1, 1]},
    }
    options = {"lyapunov": "abs(a) + b^2", "c1": 0.25, "c2": 0.5, "eps": 0.6, "timeout": 20}
    assert not check(certify.load_system(described), solver=solver, **options)


def claims(plant, name, **levels):
    loop = load_problem(bowl(plant), plant).loop
    setting = Setting(loop, Levels(**{"c1": 0.01, "c2": 0.5, "eps": 0.2, "mu": None} | levels))
    return next(one for one in conditions.specify(setting) if one.name == name).claims


def test_a_v_that_stands_still_does_not_decrease():
    (claim,) = claims(plant(x="0*x"), "decrease")
    assert claim.alternatives[0].strict
    pytest.importorskip("z3")
    assert not check(system(x="0*x"), solver="z3")


@pytest.mark.parametrize("pole", [0.05, 0.5])  # in the inner set, and in the band
def test_the_flow_must_be_defined_where_v_does_not_see_it(pole):
    loop = system(x="-x", y=f"-y + 0/(x - {pole})", z="-z")
    (claim,) = claims(loop, "decrease")
    assert Taylor().decide(claim, Budget().at_most(20)).status != "verified"


@pytest.mark.parametrize("axis", "xy")
@pytest.mark.parametrize("side", [-1, 1])
def test_every_face_is_checked(axis, side):
    loop = plant(x="-x", y="-y")
    value = function(f"x^2 + y^2 - {0.3 * side}*{axis}^3", loop)
    (claim,) = conditions.Boundary(Setting(load_problem(value, loop).loop, Levels(0.01, 0.9, 0.2, None))).claims
    assert confirm(claim, side * np.array([axis == "x", axis == "y"], float))


@pytest.mark.parametrize("box", [(-1.5, 0), (0, 1.5)])
def test_a_box_that_leaves_the_domain_is_not_contained(box):
    with pytest.raises(AssertionError, match="outside the domain"):
        certify.assert_verified(None, system(x="-x"), lyapunov="x^2", c2=9.0, boundary="inward", contains={"x": box})


class Tidy(Condition):
    name, statement = "tidy", "x stays under a half"

    def make_claims(self):
        return [Claim(self.name, self.loop.x, (self.loop.domain,), (Inequality(self.loop.x[0], "<", 0.5),))]


def test_a_condition_that_is_added_in_one_place_shows_everywhere(monkeypatch, riccati_file, tmp_path, run_certify):
    monkeypatch.chdir(tmp_path)
    assert run_certify("check", riccati_file, "--system", "pendulum", "--certificate", "before.json")[0] == 0
    monkeypatch.setattr(conditions, "CONDITIONS", [*conditions.CONDITIONS, Tidy])
    files = ["--json", "out.json", "--certificate", "proof.json", "--report", "page.html"]
    code, text, _ = run_certify("check", riccati_file, "--system", "pendulum", *files)
    assert code == 1 and "x stays under a half" in text and "`tidy` fails at theta = " in text
    for name in ("out.json", "proof.json"):
        assert json.loads(Path(name).read_text())["conditions"]["tidy"]["status"] == "refuted"
    assert "x stays under a half" in Path("page.html").read_text(encoding="utf-8")
    assert "tidy" in run_certify("replay", "proof.json")[1]
    assert run_certify("replay", "before.json")[0] == 1  # it lacks a condition that is now called for
    Path("certify.toml").write_text(f"[[check]]\nvalue = '{riccati_file}'\nsystem = 'pendulum'\n")
    assert run_certify("gate", "--junit", "junit.xml")[0] == 1
    assert "`tidy` fails" in ElementTree.parse("junit.xml").find(".//failure").get("message")


def test_a_specification_that_lacks_a_condition_is_a_fault(monkeypatch):
    monkeypatch.setattr(conditions, "CONDITIONS", [one for one in conditions.CONDITIONS if one.name != "inner"])
    with pytest.raises(RuntimeError, match="not a whole specification"):
        check(system(x="-x"))
