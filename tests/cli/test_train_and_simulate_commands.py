import json
from pathlib import Path

import pytest

from certify.cli import main

SHIPPED = str(Path(__file__).parents[2] / "examples" / "pendulum.onnx")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(line, *more):
        code = main([*line.split(), *more])
        return code, *capsys.readouterr()

    return command


def test_training_ends_with_the_verdict_of_the_written_file(run):
    code, out, err = run("train elm --system pendulum --out v.onnx --controller-out u.onnx --json -")
    record = json.loads(out)
    assert (code, record["verdict"], record["check"]["value"]) == (0, "verified", "v.onnx")
    assert err.count("policy change") == len(record["iterations"])
    assert run("check v.onnx --controller u.onnx --system pendulum --solver taylor")[0] == 0


def test_a_refuted_model_exits_1(run):
    code, out, _ = run("train sga --system pendulum --out v.onnx --c2 0.5 --json -")
    assert (code, json.loads(out)["verdict"]) == (1, "refuted")


def test_no_check_claims_nothing(run):
    code, out, _ = run("train sga --system pendulum --out v.onnx --no-check --json -")
    assert (code, json.loads(out)["verdict"]) == (0, None)
    assert Path("v.onnx").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--start 0", "does not stabilise"),
        ("--depth 2", "no setting `depth`"),
        ("--controller-out v.onnx", "also reads or writes"),
        ("--controller-out absent/u.onnx", "folder does not exist"),
        ("--c1 2 --c2 1", "c1"),
    ],
)
def test_bad_training_input_writes_nothing(run, flags, message):
    code, _, err = run(f"train elm --system pendulum --out v.onnx {flags}")
    assert code == 2 and message in err
    assert not list(Path().iterdir())


def test_the_shipped_model_verifies(run):
    assert run("check --system pendulum", SHIPPED)[0] == 0


def test_simulate_compares_with_lqr_and_draws(run):
    code, out, err = run("simulate --system pendulum --starts 20 --plot p.png --json -", SHIPPED)
    record = json.loads(out)
    assert (code, record["at_rest"], record["lqr"]["at_rest"]) == (0, 20, 20)
    assert record["mean_cost"] == pytest.approx(record["lqr"]["mean_cost"], rel=1e-2)
    assert "than LQR" in err
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")


def test_simulate_is_seeded(run):
    first, again, other = (run(f"simulate --system pendulum --starts 2 --seed {n}", SHIPPED) for n in (1, 1, 2))
    assert first == again != other


def test_simulate_names_a_start_that_escapes(run):
    Path("free.toml").write_text('name = "free"\nstates = ["x"]\ndynamics.x = "x^3 - x"\ndomain.x = [-2, 2]\n')
    code, out, err = run("simulate --system free.toml --at=0.5 --at=-1.5 --json - --plot p.svg")
    record = json.loads(out)
    assert (code, record["at_rest"], record["lost"], record["mean_cost"], record["lqr"]) == (0, 1, 1, None, None)
    assert "x = -1.5, escapes" in err


@pytest.mark.parametrize(
    "flags", ["--starts 0", "--horizon -1", "--at 1", "--at a,b", "--plot p.doc", "--starts 9999999999"]
)
def test_bad_simulation_input(run, flags):
    code, _, err = run(f"simulate --system pendulum {flags}", SHIPPED)
    assert code == 2 and len(err.splitlines()) == 1
