import io
import json
import signal
import subprocess
import sys

import pytest

import certify
from certify.cli import terminal
from solvers.claim import Answer, Progress
from solvers.taylor import Taylor


@pytest.fixture
def check(run_certify, riccati_file):
    return lambda *flags: run_certify("check", riccati_file, "--system", "pendulum", "--solver", "taylor", *flags)


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_verified_in_plain_words(check):
    code, out, err = check()
    assert (code, err) == (0, "")
    assert out.startswith("VERIFIED")
    assert "within 0.1 of the equilibrium (theta = 0, omega = 0)" in " ".join(out.split())
    assert "estimate" in out
    assert "A further proof shows that it converges" in " ".join(out.split())


def test_a_checkpoint_serves_the_same_levels_only(check, tmp_path):
    flags = ("--checkpoint", tmp_path / "state")
    assert check(*flags)[0] == check(*flags)[0] == 0
    code, _, err = check(*flags, "--eps", "0.2")
    assert code == 2 and "another problem" in err


def test_a_closed_pipe_does_not_cost_the_certificate(riccati_file, tmp_path):
    words = ["check", riccati_file, "--system", "pendulum", "--solver", "taylor", "--certificate", tmp_path / "p.json"]
    with subprocess.Popen([sys.executable, "-m", "certify", *words], stdout=subprocess.PIPE) as child:
        child.stdout.close()
    assert strict_json((tmp_path / "p.json").read_text())["verdict"] == "verified"


def test_refuted_as_json_alone_on_standard_output(check):
    code, out, err = check("--c2", "5", "--c1", "1e-4", "--json", "-")
    report = strict_json(out)
    assert (code, report["verdict"]) == (1, "refuted")
    assert (report["levels"]["c1"], report["levels"]["c2"]) == (1e-4, 5)
    assert max(map(abs, report["conditions"]["boundary"]["witness"])) == 1
    assert "theta = " in err


def test_a_timeout_is_unknown(check, tmp_path):
    assert check("--timeout", "1e-9", "--json", tmp_path / "out.json")[0] == 3
    assert strict_json((tmp_path / "out.json").read_text())["verdict"] == "unknown"


def test_ctrl_c_is_unknown_and_the_json_is_still_written(check, monkeypatch):
    def interrupted(self, claim, budget):
        signal.raise_signal(signal.SIGINT)
        return Answer("unknown" if budget.spent else "verified", reason="interrupted", share=0.25)

    monkeypatch.setattr(Taylor, "decide", interrupted)
    before = signal.getsignal(signal.SIGINT)
    code, out, err = check("--json", "-")
    assert (code, strict_json(out)["verdict"]) == (3, "unknown")
    assert "25%" in err
    assert signal.getsignal(signal.SIGINT) is before


@pytest.mark.parametrize(("fault", "expected"), [(ZeroDivisionError, 4), (MemoryError, 3)])
def test_a_fault_is_no_verdict(check, monkeypatch, fault, expected):
    def broken(*_):
        raise fault

    monkeypatch.setattr(Taylor, "decide", broken)
    assert check()[0] == expected


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--c1 0.2 --c2 0.2", "not below"),
        ("--c1 nan", "finite"),
        ("--c2 inf", "finite"),
        ("--c2 most", "`max`"),
        ("--eps 0", "above zero"),
        ("--mu -1e-3", "let V rise"),
        ("--timeout -1", "above zero"),
        ("--jobs 0", "whole number"),
        ("--solver tailor", "Did you mean taylor"),
        ("--cross-check", "two back ends"),
        ("--controller-output u", "--controller"),
        ("--json no/such/folder.json", "does not exist"),
        ("--time 3", "unrecognized"),
    ],
)
def test_bad_flags(check, flags, message):
    code, out, err = check(*flags.split())
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_the_model_is_never_overwritten(check, riccati_file):
    before = riccati_file.read_bytes()
    assert check("--json", riccati_file)[0] == 2
    assert riccati_file.read_bytes() == before


def test_wrong_sizes_name_the_file(run_certify, riccati_file):
    code, _, err = run_certify("check", riccati_file, "--system", "lorenz")
    assert code == 2
    assert "riccati.onnx: it takes 2 inputs, but lorenz has 3 states" in err


def test_queries_are_exported(check, tmp_path):
    assert check("--export-smt2", tmp_path / "queries")[0] == 0
    names = " ".join(path.name for path in (tmp_path / "queries").glob("*.smt2"))
    assert all(name in names for name in ("decrease", "boundary", "inner", "nonempty"))


def test_the_bar_is_drawn_at_a_terminal_only(monkeypatch):
    screen = io.StringIO()
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(terminal, "_QUIET_SECONDS", 0)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    with terminal.progress_bar() as watch:
        assert watch is None
    screen.isatty = lambda: True
    with terminal.progress_bar() as watch:
        watch("decrease", Progress(0.99999, 12345, 600))
    assert "99.9% proved, about 10 min left, 12,345 boxes" in screen.getvalue()


def test_imports_are_lazy(riccati_file):
    script = f"""if True:
        import sys, certify
        assert "numpy" not in sys.modules
        assert certify.check({str(riccati_file)!r}, "pendulum", solver="taylor")
        assert not {{"torch", "matplotlib", "z3", "distributed", "flint"}} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", script], check=True)


def test_every_public_name_exists():
    assert all(getattr(certify, name).__name__ == name for name in certify.__all__)
