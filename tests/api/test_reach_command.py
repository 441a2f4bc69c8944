"""`certify reach` from a system file to its verdict, its files, its replay and the gate."""

import json
import math

import onnx
import pytest
from planted_runs import KINDS, TIMINGS, planted_run

import certify
from certify.certificates.contents import checksum
from certify.systems import system_text

DECAY = {"states": ["x"], "dynamics": {"x": "-x"}, "start": {"x": [0.5, 1]}}
SPIRAL = {
    "states": ["x", "v"],
    "inputs": ["u"],
    "dynamics": {"x": "v", "v": "u - x"},
    "domain": {"x": [-2, 2], "v": [-2, 2]},
    "policy": {"law": ["0.1 - v"]},
    "start": {"x": [0.9, 1], "v": 0},
    "require": {"near": {"holds": "abs(x) <= 0.4", "during": [3, math.inf]}},
}
HELD = {
    "states": ["x"],
    "inputs": ["u"],
    "parameters": {"d": 0},
    "dynamics": {"x": "u + d"},
    "policy": {"law": ["-x"]},
    "deploy": {"clock": 0.5},
    "start": {"x": [0.9, 1]},
}


def asking(system, **entry):
    return system | {"require": {"goal": entry}}


@pytest.fixture
def written(tmp_path):
    def write(system, name="system.toml"):
        (tmp_path / name).write_text(system_text(system), encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("kind", "timing"), list(zip(KINDS, ("late", "continuous", "clock", "stepped", "clock", "stepped"), strict=True))
)
def test_a_planted_fault_is_not_proved_and_its_twin_is(kind, timing):
    assert timing in TIMINGS
    run = planted_run(0, kind, timing)
    assert not certify.reach(run.faulty, share=run.share, timeout=0.5, jobs=1)
    assert certify.reach(run.eased, share=run.share, jobs=1)


@pytest.mark.parametrize(
    ("more", "true", "false"),
    [
        ({}, 0.2501, 0.2499),
        ({"deploy": {"clock": 0.5, "noise": 0.1}}, 0.326, 0.324),
        ({"deploy": {"clock": 0.5, "delay_samples": 1}}, 0.5001, 0.4999),
        ({"uncertain": {"d": [-0.1, 0.1]}}, 0.33, 0.324),
        ({"uncertain": {"d": [-0.1, 0.1]}, "policy": {"law": ["-x - d"], "knows": ["d"]}}, 0.41, 0.2499),
        ({"constant": {"d": [-0.1, 0.1]}, "policy": {"law": ["-x - d"], "knows": ["d"]}}, 0.2501, 0.2499),
        ({"deploy": {"clock": 0.5, "precision": "float32"}}, 0.2501, 0.2499),
        ({"limits": {"u": [-0.5, 0.5]}}, 0.5001, 0.4999),
    ],
)
def test_each_part_of_the_loop_counts(more, true, false):
    """Over two holds of this integrator, the worst end has a closed form."""
    proved, broken = (certify.reach(asking(HELD | more, holds=f"x <= {x}", at=1), jobs=1) for x in (true, false))
    assert (proved.verdict, proved.share, broken.verdict) == ("verified", 1, "refuted")
    assert broken.conditions["goal"]["scenario"]["time"] == 1 and 0.9 <= broken.conditions["goal"]["witness"][0] <= 1


def test_what_may_change_after_a_sample_is_not_what_the_controller_was_told():
    told = HELD | {"uncertain": {"d": [-0.1, 0.1]}, "policy": {"law": ["-x - d"], "knows": ["d"]}}
    assert certify.reach(asking(told | {"start": {"x": 1}}, holds="x <= 0.39", at=1), jobs=1).verdict == "unknown"


def test_an_input_at_a_sample_is_the_new_one():
    assert certify.reach(asking(HELD, holds="u >= -0.51", at=0.5))
    assert certify.reach(asking(HELD, holds="u >= -0.51", during=[0.4999, 1])).verdict == "refuted"


def test_each_requirement_gets_a_status_of_its_own():
    entries = {"late": {"holds": "x <= 0.1", "by": 2.2}, "sign": {"holds": "x > 0 or x < -1", "during": [0, 3]}}
    result = certify.reach(DECAY | {"require": entries, "safe": {"top": "x <= 0.9"}})
    assert {name: one["status"] for name, one in result.conditions.items()} == {
        "late": "refuted",
        "sign": "verified",
        "safe": "refuted",
    }


def test_an_unknown_says_until_when_and_for_what_share():
    escaping = DECAY | {"dynamics": {"x": "x^2"}}
    result = certify.reach(asking(escaping, holds="x > 0", during=[0, 1.3]), timeout=1, jobs=1)
    record = result.to_json()
    assert result.verdict == "unknown" and 0 <= record["holds_until"] <= 1 and 0 <= result.share <= 0.54
    assert "% of the starts" in str(result)


def test_a_stiff_flow_is_followed_in_long_steps():
    stiff = {"states": ["x", "i"], "dynamics": {"x": "i - 0.01*x^2", "i": "-1e7*(i + x)"}, "start": {"x": [0.9, 1]}}
    end = 1 / (1.01 * math.e - 0.01)
    assert certify.reach(asking(stiff, holds=f"x <= {end + 0.003}", at=1), timeout=60, jobs=1)
    assert certify.reach(asking(stiff, holds=f"x <= {end - 0.003}", at=1), timeout=60, jobs=1).verdict == "refuted"


def model(text):
    return onnx.parser.parse_model(f'<ir_version: 8, opset_import: ["": 17]> {text}')


def test_a_recurrent_policy_remembers():
    """It commands minus the last reading, so from 1 the state goes to 1, 0.5, 0 and -0.25."""
    late = model("g (float[1,1] x, float[1,1] h) => (float[1,1] u, float[1,1] n) { u = Neg(h) n = Identity(x) }")
    system = HELD | {"policy": None, "start": {"x": [0.99, 1]}}
    assert certify.reach(asking(system, holds="-0.251 <= x <= -0.247", at=2), controller=late)
    with pytest.raises(certify.InputError, match="recurrent"):
        certify.reach(asking(system | {"deploy": None}, holds="x <= 1", at=2), controller=late)


def test_an_argmax_policy_is_proved_on_each_side_of_its_switch():
    switch = model(
        """g (float[1,1] x) => (int64[1,1] a) <float[1,2] w = {1, -1}> { s = MatMul(x, w) a = ArgMax<axis=1>(s) }"""
    )
    system = HELD | {"policy": {"scale": 2, "offset": -1}, "start": {"x": [0.6, 1.4]}}
    assert certify.reach(asking(system, holds="abs(x) <= 0.501", at=2), controller=switch, share="99%")
    assert certify.reach(asking(system, holds="x <= 0.35", at=2), controller=switch).verdict == "refuted"


def test_an_angle_is_read_on_its_circle():
    spinning = {"states": ["a"], "angles": ["a"], "dynamics": {"a": "10"}, "start": {"a": [0, 0.1]}}
    assert certify.reach(asking(spinning, holds=f"abs(a - {30.05 - 10 * math.pi}) <= 0.051", at=3))
    assert certify.reach(asking(spinning, holds="a >= 0", at=3)).verdict == "refuted"
    steered = spinning | {"inputs": ["u"], "dynamics": {"a": "u"}, "policy": {"law": ["-a"]}, "start": {"a": [4, 5]}}
    assert certify.reach(asking(steered | {"deploy": {"clock": 0.5}}, holds="-0.58 <= a <= -0.32", at=1))


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (asking(DECAY | {"start": None}, holds="x < 1", at=1), "no [start]"),
        (DECAY | {"domain": {"x": [-1, 1]}}, "no [require]"),
        (asking(DECAY, holds="x < 1", during=[2, 1]), "reversed"),
        (asking(DECAY, holds="x < 1", during=[1, 1]), "empty"),
        (asking(DECAY, holds="x < 1", by=-1), "before the start"),
        (asking(DECAY, holds="x < 1", at=1, by=2), "just one of"),
        (asking(DECAY, holds="x < 1", untill=2), "untill"),
        (asking(DECAY, holds=[], at=1), "asks for nothing"),
        (asking(DECAY, holds="y < 1", at=1), "'y'"),
        (asking(DECAY | {"start": {"y": 1}}, holds="x < 1", at=1), "'y'"),
        (asking(DECAY, holds="x < 1", during=[1, math.inf]), "[domain]"),
        (asking(HELD | {"deploy": {"period": 0.1}}, holds="x < 1", at=1), "`clock`"),
        (asking(DECAY | {"dynamics": None, "next": {"x": "x/2"}}, holds="x < 1", at=1.5), "whole numbers"),
        (asking(DECAY | {"angles": ["x"]}, holds="x < 1", at=1), "periodic"),
    ],
)
def test_bad_input_is_named(system, words, written, run_certify):
    code, _, err = run_certify("reach", "--system", written(system))
    assert code == 2 and words in err, err


@pytest.mark.parametrize("share", ["0%", "101%", 95, "most", "nan"])
def test_a_bad_share_is_refused(share):
    with pytest.raises(certify.InputError, match="share"):
        certify.reach(asking(DECAY, holds="x < 2", at=1), share=share)


def test_a_check_needs_the_domain_and_says_what_it_leaves_to_reach():
    with pytest.raises(certify.InputError, match=r"no \[domain\]"):
        certify.check(None, asking(DECAY, holds="x < 2", at=1), lyapunov="x^2")
    result = certify.check(None, asking(DECAY | {"domain": {"x": [-2, 2]}}, holds="x < 0", at=1), lyapunov="x^2")
    assert result and any("[require] is not proved" in warning for warning in result.warnings)


@pytest.fixture
def proved(tmp_path, written, run_certify):
    """Writes a certificate, and gives a function that replays it after an edit, with the checksum made to match."""

    def prove(system, *flags):
        path = tmp_path / "proof.json"
        code, out, _ = run_certify("reach", "--system", written(system), "--certificate", path, "--json", "-", *flags)
        original = path.read_text(encoding="utf-8")

        def replay(edit=lambda document: None):
            edit(document := json.loads(original))
            path.write_text(json.dumps(document | {"checksum": checksum(document)}), encoding="utf-8")
            code, out, _ = run_certify("replay", path, "--json", "-", "--jobs", 1)
            return json.loads(out)["verdict"] if out else code

        assert replay() == json.loads(out)["verdict"] == ["verified", "refuted"][code]
        return replay

    return prove


def reworded(old, new):
    return lambda document: document.update(system=document["system"].replace(old, new))


def stored(**entries):
    return lambda document: document["reach"].update(entries)


def test_a_proof_replays_and_no_edit_of_it_does(proved):
    replay = proved(asking(HELD, holds="x <= 0.26", at=1))
    assert replay(reworded("0.26", "0.24")) == "failed"
    assert replay(lambda document: document["deploy"].update(delay_samples=1)) == "failed"
    assert replay(stored(tree="0 . .", leaves="+?")) == replay(stored(tree="0 .", leaves="+")) == "failed"
    assert replay(stored(share=[0, 1])) == replay(stored(extra=1)) == 2


def test_a_failure_replays_only_if_it_is_one(proved):
    replay = proved(asking(HELD | {"uncertain": {"d": [-0.1, 0.1]}}, holds="x <= 0.3", at=1))
    for start in ([0.9, 0.0], [1.0, 0.2], [2.0, 0.0], [1.0]):
        assert replay(lambda document, start=start: document["reach"]["witness"].update(start=start)) == "failed"


@pytest.mark.parametrize(("share", "other"), [("55%", [7, 10]), ("65%", [1, 2])])
def test_a_share_replays(share, other, proved):
    replay = proved(asking(HELD, holds="x <= 0.24", at=1), "--share", share)  # 60% succeed
    assert replay(stored(share=other)) == "failed"


def test_for_good_rests_on_a_region_for_this_very_loop(proved, tmp_path):
    replay = proved(SPIRAL)
    assert (tmp_path / "proof.region.onnx").exists()
    for edit in (reworded("0.4", "0.39"), reworded("0.1 - v", "0.2 - v"), stored(region=None)):
        assert replay(edit) == "failed"


def test_a_slow_drift_is_not_for_good():
    drifting = SPIRAL | {"policy": {"law": ["0.02*v"]}, "start": {"x": [0.2, 0.25], "v": 0}}
    assert certify.reach(drifting, timeout=60, jobs=1).conditions["near"]["scenario"]["time"] > 40


def test_the_report_keeps_text_as_text(tmp_path):
    system = HELD | {"require": {"<b>goal": {"holds": "abs(x) <= 0.24", "at": 1}}}
    certify.reach(system, report=tmp_path / "report.html")
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;goal" in html and "<b>goal" not in html and "data:image/png" in html and "fails from x =" in html


def test_the_gate_takes_entries(written, run_certify, tmp_path):
    written(asking(HELD, holds="x <= 0.24", at=1))
    entry = '[[reach]]\nsystem = "system.toml"\n'
    for more, code in (('share = "50%"', 0), ("", 1), ("eps = 1", 2)):
        (tmp_path / "certify.toml").write_text(f'watch = ["sys*.toml"]\n{entry}{more}', encoding="utf-8")
        assert run_certify("gate", tmp_path, "--replay")[0] == code


def test_a_cluster_follows_the_parts():
    distributed = pytest.importorskip("distributed", reason="dask.distributed is not installed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp", "processes": False}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster:
        result = certify.reach(asking(HELD, holds="x <= 0.24", at=1), share=0.59, scheduler=cluster.scheduler_address)
        assert result and 0.59 <= result.share <= 0.6 and cluster.scheduler.n_tasks > 0
