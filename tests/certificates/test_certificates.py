import json
import shutil
from pathlib import Path

import numpy as np
import onnx
import pytest
from small_plants import bowl, function, plant

import adapters
import certify
from certify.certificates.contents import checksum, file_hash
from certify.systems import builtin_text, parse_system
from solvers.claim import Answer
from solvers.graph import Graph, affine, apply, variable
from solvers.taylor import Taylor

STORED = Path(__file__).parents[1] / "certificate-v1"


@pytest.fixture(scope="module")
def original(riccati_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    (folder / "proofs").mkdir()
    model = shutil.copy(riccati_file, folder / "v.onnx")
    assert certify.check(model, "pendulum", certificate=folder / "proofs" / "proof.json")
    return folder


@pytest.fixture
def proof(original, tmp_path):
    """A copy in another place, which shows that its paths are relative."""
    return shutil.copytree(original, tmp_path / "moved") / "proofs" / "proof.json"


@pytest.fixture
def replay(run_certify):
    def run(path, *flags):
        code, out, err = run_certify("replay", path, "--json", "-", *flags)
        return code, json.loads(out)["verdict"] if out else None, err

    return run


def edit(path, change, reseal=True):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document | ({"checksum": checksum(document)} if reseal else {})))


def root(document, name="decrease"):
    return document["conditions"][name]["subdivisions"][0]["roots"][0]


def test_a_proof_replays_after_it_is_moved_and_saved_again(proof, replay):
    document = json.loads(proof.read_text())
    assert document["value"]["files"][0]["path"] == "../v.onnx"
    assert (document["system"], document["certify"]) == (builtin_text("pendulum"), certify.__version__)
    proof.write_text(json.dumps(document, indent=4, sort_keys=True), encoding="utf-16", newline="\r\n")
    assert replay(proof)[:2] == (0, "verified")


def test_format_1_still_replays(replay):
    assert json.loads((STORED / "proof.json").read_text())["version"] == 1
    assert replay(STORED / "proof.json")[:2] == (0, "verified")


FORGERIES = {
    "c2 past the boundary": lambda d: d["levels"].update(c2=d["levels"]["c2"] * 1.02),
    "c1 past the ball": lambda d: d["levels"].update(c1=d["levels"]["c1"] * 1.02),
    "c1 below V(x*)": lambda d: d["levels"].update(c1=-1.0),
    "c2 below c1": lambda d: d["levels"].update(c2=d["levels"]["c1"] / 2),
    "eps": lambda d: d["levels"].update(eps=0.098),
    "mu": lambda d: d["levels"].update(mu=0.01),
    "gravity": lambda d: d.update(system=d["system"].replace("gravity = 9.8", "gravity = 98")),
    "domain": lambda d: d.update(system=d["system"].replace("theta = [-1, 1]", "theta = [-2, 2]")),
    "a box moved": lambda d: root(d)["high"].__setitem__(0, 0.5),
    "a box dropped": lambda d: root(d).update(tree=root(d)["tree"][:-1]),
    "a box added": lambda d: root(d).update(tree=root(d)["tree"] + " ."),
    "no boxes": lambda d: root(d).update(tree=""),
    "a face dropped": lambda d: d["conditions"]["boundary"]["subdivisions"][0]["roots"].pop(),
    "coordinates": lambda d: d["conditions"]["inner"]["subdivisions"][0].update(matrix=[[1e-9, 0], [0, 1e-9]]),
    "a false witness": lambda d: d["conditions"]["decrease"].update(status="refuted", witness=[0.0, 0.5]),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_a_forgery_fails_even_with_its_checksum_mended(name, proof, replay):
    edit(proof, FORGERIES[name])
    assert replay(proof)[:2] == (1, "failed")


def test_a_harmless_edit_fails_too(proof, replay):
    edit(proof, lambda document: document["levels"].update(eps=0.2), reseal=False)
    assert replay(proof)[:2] == (1, "failed")


def test_a_changed_weight_fails_even_with_its_hash_mended(proof, replay, riccati_matrix):
    x, model = variable(2), proof.parent.parent / "v.onnx"
    adapters.save(Graph(x, affine([1, 1], x * affine(riccati_matrix * [[1, 1], [1, 0.9]], x))), model, {})
    code, _, err = replay(proof)
    assert code == 1 and "SHA-256 differs" in err
    edit(proof, lambda document: document["value"]["files"][0].update(sha256=file_hash(model)))
    code, _, err = replay(proof)
    assert code == 1 and "cannot be confirmed" in err


def test_a_weights_file_is_hashed(riccati_file, tmp_path, replay):
    model, proof = tmp_path / "v.onnx", tmp_path / "proof.json"
    onnx.save(onnx.load(riccati_file), model, save_as_external_data=True, location="v.data", size_threshold=32)
    assert certify.check(model, "pendulum", certificate=proof)
    assert replay(proof)[0] == 0
    data = bytearray((tmp_path / "v.data").read_bytes())
    data[0] ^= 1
    (tmp_path / "v.data").write_bytes(data)
    assert "v.data is not the file" in replay(proof)[2]
    edit(proof, lambda document: document["value"]["files"].pop())
    assert "does not list" in replay(proof)[2]


DAMAGE = {
    "empty": lambda text: "",
    "cut short": lambda text: text[: len(text) // 2],
    "a list": lambda text: "[]",
    "nested": lambda text: "[" * 100_000,
    "a pointer": lambda text: "version https://git-lfs.github.com/spec/v1\n",
    "from the future": lambda text: text.replace('"version": 3', '"version": 4'),
    "a key lost": lambda text: text.replace('"inner"', '"outer"'),
    "not a number": lambda text: text.replace('"eps": 0.1', '"eps": NaN'),
    "negative mu": lambda text: text.replace('"mu": null', '"mu": -1'),
    "a wrong size": lambda text: text.replace('"origin": [', '"origin": [[1],'),
    "a bad axis": lambda text: text.replace('"tree": "', '"tree": "7 '),
    "a bad system": lambda text: text.replace("[dynamics]", "[dynamics"),
}


@pytest.mark.parametrize("name", DAMAGE)
def test_damage_is_bad_input(name, proof, replay):
    proof.write_text(DAMAGE[name](proof.read_text()))
    code, _, err = replay(proof)
    assert code == 2 and "proof.json" in err and err.count("\n") == 1


def test_a_missing_model_is_bad_input(proof, replay):
    (proof.parent.parent / "v.onnx").unlink()
    code, _, err = replay(proof)
    assert code == 2 and "v.onnx" in err


def test_a_refutation_replays_and_cannot_be_relabelled(riccati_file, tmp_path, run_certify, replay):
    proof = tmp_path / "proof.json"
    assert run_certify("check", riccati_file, "--system", "pendulum", "--c2", 0.05, "--certificate", proof)[0] == 1
    assert replay(proof)[:2] == (1, "refuted")
    edit(proof, lambda d: (d.update(verdict="verified"), d["conditions"]["boundary"].update(status="verified")))
    assert replay(proof)[:2] == (1, "failed")


def test_a_replay_that_runs_out_of_time_is_unknown(proof, replay):
    assert replay(proof, "--timeout", 1e-9)[:2] == (3, "unknown")


def limited_with_a_relu_policy():
    x = variable(2)
    policy = affine([-1, 1], apply("relu", affine([[1.1, 0.7], [-1.1, -0.7]], x)))
    system = parse_system(builtin_text("pendulum") + "\n[limits]\nu = [-0.3, 0.3]\n", "limited")
    return function("2*theta^2 + 0.06*theta*omega + 0.03*omega^2", system), Graph(x, policy), system


def deep():
    system, x, random = plant(a="-a + 0.3*sin(b)", b="-b"), variable(2), np.random.default_rng(0)
    hidden = apply("tanh", affine(random.normal(size=(6, 2)) / 2, x))
    ripple = affine(random.normal(size=6) / 200, apply("softplus", affine(random.normal(size=(6, 6)), hidden)))
    return Graph(x, apply("sigmoid", bowl(system)(x) + ripple)), None, system


def kinked():
    system = plant(a="-a + 0.2*b", b="-b")
    return function("abs(a) + abs(b)", system), None, system


def four_states():
    system = plant(a="-a + b", b="-a - b", c="-c + 0.1*a*d", d="-d + 0.2*sin(c)")
    return bowl(system), None, system


@pytest.mark.parametrize("make", [limited_with_a_relu_policy, deep, kinked, four_states])
def test_other_kinds_of_proof_replay(make, tmp_path, replay):
    value, policy, system = make()
    adapters.save(value, tmp_path / "v.onnx", {})
    controller = policy and tmp_path / "u.onnx"
    if policy:
        adapters.save(policy, controller, {})
    proof = tmp_path / "proof.json"
    assert certify.check(tmp_path / "v.onnx", system, controller=controller, eps=0.4, mu=1e-6, certificate=proof)
    assert replay(proof)[:2] == (0, "verified")


def test_a_proof_by_an_outside_solver(tmp_path, replay, monkeypatch):
    pytest.importorskip("z3")
    system, model, proof = plant(x="-x - x^3"), tmp_path / "v.onnx", tmp_path / "proof.json"
    adapters.save(bowl(system), model, {})
    assert certify.check(model, system, solver="z3", certificate=proof).conditions["decrease"].solver == "z3"
    assert replay(proof)[:2] == (0, "verified")
    monkeypatch.setattr(Taylor, "decide", lambda *_: Answer("unknown", reason="time ran out"))
    with pytest.warns(UserWarning, match="no subdivision"):
        assert certify.check(model, system, solver="z3", certificate=proof)
    code, verdict, err = replay(proof)
    assert (code, verdict) == (3, "unknown") and "z3 proved it" in err


def test_a_model_in_memory_has_no_certificate(riccati, tmp_path):
    with pytest.raises(certify.InputError, match="only in memory"):
        certify.check(riccati, "pendulum", certificate=tmp_path / "proof.json")
