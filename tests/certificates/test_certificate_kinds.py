"""Each kind of claim replays, and fails once its certificate is edited or cut short, even with the checksum mended."""

import json
import os
import subprocess
import sys
import threading
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest

import certify
from certify.certificates.contents import checksum
from certify.certificates.reading import read_certificate
from certify.certificates.replaying import replay
from certify.systems import parse_system
from solvers.claim import Budget

ROOT = Path(__file__).parents[2]
PLANT = """
name = "plant"
states = ["x", "y"]
inputs = ["u"]
[parameters]
a = 1.0
[dynamics]
x = "a*x + 0.2*sin(y) + u"
y = "-y"
[domain]
x = [-1, 1]
y = [-1, 1]
[policy]
law = ["-3*x"]
"""
STEPPED = PLANT.replace("[dynamics]", "[next]").replace('"-y"', '"0.5*y"').replace("-3*x", "-0.6*x")
STIFF = PLANT.replace("a*x + 0.2*sin(y) + u", "2*x + y + u").replace('"-y"', '"-0.5*x - y - 3*tanh(100*y)"')
LEVELS = {"eps": 0.3, "c1": 0.08, "c2": 0.5}


def in_system(old, new):
    return lambda document: document.update(system=document["system"].replace(old, new))


def setting(*path_and_value):
    *path, key, value = path_and_value

    def change(document):
        table = reduce(getitem, path, document)
        table[key] = value(table[key]) if callable(value) else value

    return change


def scaled(factor):
    return lambda values: [scaled(factor)(one) for one in values] if isinstance(values, list) else values * factor


# The system, the options, the condition that is new, and edits that each make the certificate's statement unproved.
KINDS = {
    "discrete": (STEPPED, {}, "decrease", [in_system("-0.6*x", "-2.1*x"), in_system("0.5*y", "1.01*y")]),
    "safe": (PLANT + '[safe]\nforce = "abs(u) <= 2.2"\n', {}, "safe", [in_system("<= 2.2", "<= 2.1")]),
    "inward": (
        PLANT,
        {"boundary": "inward", "c2": 1.5},
        "boundary",
        [setting("boundary", None), in_system('"-y"', '"-y + 1.001*y^21"')],
    ),
    "ellipsoid": (PLANT, {"eps": "x=0.3,y=0.4"}, "inner", [setting("levels", "half_axes", [0.28, 0.4])]),
    "uncertain": (PLANT + "[uncertain]\na = [0.5, 2]\n", {}, "decrease", [in_system("0.5, 2]", "0.5, 3.1]")]),
    "noise": (PLANT + "[deploy]\nnoise = { x = 0.01 }\n", {}, "decrease", [in_system("x = 0.01", "x = 0.3")]),
    "float32": (PLANT, {"precision": "float32"}, "decrease", [in_system("-3*x", "-3*((x + 1e8) - 1e8)")]),
    "sampled": (
        PLANT,
        {"period": 0.05},
        "enclosure",
        [setting("deploy", "period", 2.0), setting("tube", None), setting("tube", "drift", scaled(1e-9))],
    ),
    "delayed": (
        PLANT,
        {"period": 0.02, "delay": 0.02},
        "enclosure",
        [setting("deploy", "delay", 0.9), setting("tube", "spread", scaled(1e-9))],
    ),
    "convergence": (
        STIFF,
        {"require_asymptotic": True},
        "asymptotic",
        [
            setting("funnel", "rate", 1.1),
            setting("funnel", "level", 1e-9),
            setting("funnel", "ellipsoids", -1, "centre", [1e-4, 0.0]),
            setting("funnel", "ellipsoids", -1, "metric", [[1.0, 0.0], [0.0, 1e3]]),
            setting("funnel", None),
            setting("deploy", "precision", "float32"),
        ],
    ),
    "discrete convergence": (STEPPED, {"require_asymptotic": True}, "asymptotic", [setting("funnel", "rate", 0.7)]),
}


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder, documents = tmp_path_factory.mktemp("kinds"), {}

    def write(text, **options):
        key = repr((text, options))
        if key not in documents:
            system, path = parse_system(text, "plant"), folder / "proof.json"
            certify.check(None, system, lyapunov="x^2 + y^2", certificate=path, jobs=1, **LEVELS | options)
            documents[key] = path.read_text()
        return documents[key]

    return write


@pytest.fixture
def replayed(tmp_path):
    def run(text, change=lambda _: None):
        change(document := json.loads(text))
        (tmp_path / "proof.json").write_text(json.dumps(document | {"checksum": checksum(document)}))
        return replay(read_certificate(tmp_path / "proof.json"), Budget())

    return run


@pytest.mark.parametrize("kind", KINDS)
def test_it_replays(kind, written, replayed):
    text, options, name, _ = KINDS[kind]
    outcome = replayed(written(text, **options))
    assert (outcome.verdict, outcome.conditions[name].status) == ("verified", "verified")


@pytest.mark.parametrize(("kind", "index"), [(kind, i) for kind in KINDS for i in range(len(KINDS[kind][3]))])
def test_an_edit_fails(kind, index, written, replayed):
    text, options, _, edits = KINDS[kind]
    assert replayed(written(text, **options), edits[index]).verdict == "failed"


@pytest.mark.parametrize("kind", KINDS)
def test_a_part_that_is_cut_off_fails(kind, written, replayed, tmp_path):
    text, options, name, _ = KINDS[kind]
    whole = written(text, **options)
    cuts = [
        setting("conditions", name, "subdivisions", lambda proofs: proofs[:-1]),
        setting("conditions", name, "subdivisions", -1, "roots", lambda roots: roots[:-1]),
        setting("conditions", name, "subdivisions", 0, "roots", 0, "tree", lambda tree: tree[:-1]),
    ]
    if name in ("safe", "enclosure", "asymptotic"):
        cuts.append(lambda document: document["conditions"].pop(name))
    assert [replayed(whole, cut).verdict for cut in cuts] == ["failed"] * len(cuts)
    (tmp_path / "short.json").write_text(whole[:-40])
    with pytest.raises(certify.InputError, match="damaged"):
        read_certificate(tmp_path / "short.json")


def test_a_condition_that_the_problem_does_not_call_for_fails(written, replayed):
    assert replayed(written(PLANT), setting("conditions", lambda all: all | {"new": all["inner"]})).verdict == "failed"
    with pytest.raises(certify.InputError, match="does not know"):
        replayed(written(PLANT), lambda document: document.update(hysteresis=0.1))


def test_required_convergence_must_be_in_the_certificate(written, replayed):
    text = KINDS["noise"][0]
    assert "asymptotic" not in replayed(written(text)).conditions
    required = written(text, require_asymptotic=True)
    assert replayed(required).verdict == "unknown"
    ideal = json.loads(written(PLANT, require_asymptotic=True))

    def borrow(document):
        document["funnel"], document["conditions"]["asymptotic"] = ideal["funnel"], ideal["conditions"]["asymptotic"]

    assert replayed(required, borrow).verdict == "failed"


def test_the_boxes_of_a_gate_are_a_condition_like_any_other(tmp_path, replayed):
    options = {"lyapunov": "x^2 + y^2", "certificate": tmp_path / "boxes.json", "contains": {"x": (-0.7, 0.7)}}
    result = certify.assert_verified(None, parse_system(PLANT, "plant"), **options, **LEVELS)
    text = (tmp_path / "boxes.json").read_text()
    assert result.conditions["contains"].status == replayed(text).conditions["contains"].status == "verified"
    for edit in (
        setting("contains", 0, "high", [0.71, 0.0]),
        setting("contains", 0, "high", [1.5, 0.0]),
        setting("contains", []),
        lambda document: document["conditions"].pop("contains"),
    ):
        assert replayed(text, edit).verdict == "failed"


def test_convergence_is_not_confirmed_without_the_conditions(written, replayed):
    outcome = replayed(written(PLANT, require_asymptotic=True), setting("conditions", "decrease", "status", "unknown"))
    assert (outcome.verdict, outcome.conditions["asymptotic"].status) == ("unknown", "unknown")


@pytest.mark.parametrize(
    "edit",
    [
        setting("funnel", "rate", -1.0),
        setting("funnel", "ellipsoids", []),
        setting("funnel", "ellipsoids", 0, "metric", [[1.0, 1.0], [1.0, 1.0]]),
        setting("funnel", "ellipsoids", 0, "metric", [[0.1, 0.3], [0.3, 0.9]]),
        setting("require_asymptotic", 0),
    ],
)
def test_a_damaged_funnel_is_bad_input(edit, written, replayed):
    with pytest.raises(certify.InputError, match="damaged"):
        replayed(written(PLANT, require_asymptotic=True), edit)


def test_a_witness_against_a_sampled_loop(written, replayed):
    refuted = written(PLANT, period=0.8)
    assert replayed(refuted).verdict == "refuted"
    for edit in (
        setting("conditions", "decrease", "witness", -1, 0.01),
        setting("conditions", "decrease", "tube", None),
        setting("conditions", "decrease", "subdivisions", lambda proofs: proofs[1:]),
        setting("deploy", "period", 0.05),
    ):
        assert replayed(refuted, edit).verdict == "failed"


@pytest.fixture
def shown(tmp_path, run_certify):
    def run(text, change=lambda _: None):
        change(document := json.loads(text))
        (tmp_path / "proof.json").write_text(json.dumps(document | {"checksum": checksum(document)}))
        code, out, err = run_certify("replay", tmp_path / "proof.json", "--json", "-")
        return (json.loads(out)["subject"] if out else None), code, err

    return run


def test_replay_says_what_the_check_put_in_place_of_the_system_s_own(written, shown):
    assert "overrides" not in shown(written(PLANT))[0]
    late = in_system("[policy]", "[deploy]\nperiod = 0.05\ndelay = 0.9\n[policy]")
    subject, code, text = shown(written(PLANT, period=0.05), late)
    assert code == 0 and subject["overrides"] == "delay = 0.0, where the system says 0.9" in text
    subject, code, _ = shown(written(PLANT, law="-4*x"))
    assert (code, subject["controller"], subject["overrides"]) == (
        0,
        "the law -4*x",
        "the system's own law is not used",
    )


def test_a_law_beside_a_controller_is_refused(written, shown):
    _, code, text = shown(written(PLANT, law="-4*x"), setting("controller", {"output": None, "files": []}))
    assert code == 2 and "both a `controller` and a `law`" in text


def test_the_checker_imports_nothing_of_the_engine():
    code = "import sys, certify.certificates.checker.checker; print(*sys.modules)"
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, env=environment)
    ours = {name for name in run.stdout.split() if name.startswith(("solvers.", "adapters", "llvmlite"))}
    # A graph's nodes name their functions, whose files also hold kernels. No replay calls those, as a test below shows.
    ours = {name for name in ours if not name.startswith(("solvers.functions", "solvers.native"))}
    shared = (
        "claim",
        "graph",
        "differentiate",
        "multipliers",
        "blocks.division",
        "blocks.maxima",
        "blocks.slicing",
        "blocks.sums",
    )
    assert ours - {"solvers.errors", "solvers.blocks"} == {f"solvers.{name}" for name in shared}


@pytest.mark.parametrize("kind", ["float32", "sampled", "convergence"])
def test_a_replay_calls_nothing_of_the_engine(kind, written, replayed):
    """The claims are built with the functions' names and derivatives, and a system is tried with their values."""
    text, called = written(KINDS[kind][0], **KINDS[kind][1]), set()

    def note(frame, event, _):
        if event == "call":
            called.add((frame.f_globals.get("__name__", ""), frame.f_code.co_name))

    threading.setprofile(note)
    sys.setprofile(note)
    try:
        assert replayed(text).verdict == "verified"
    finally:
        sys.setprofile(None)
        threading.setprofile(None)
    assert ("certify.certificates.checker.models", "_product") in called
    allowed = ("solvers.graph", "solvers.claim", "solvers.differentiate", "solvers.evaluate")
    allowed += ("solvers.unknowns", "solvers.structure", "solvers.difference", "solvers.exact_range")
    allowed += ("solvers.flow.curve", "solvers.flow.exponential", "solvers.periodic")
    for module, name in called:
        if module.startswith("solvers.functions"):
            assert name in ("value", "derivative", "__init__", "__missing__", "power_name"), module
        else:
            assert module in allowed or not module.startswith(("solvers", "certify.verification")), (module, name)
