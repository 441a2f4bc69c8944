"""Runs what the README, the tutorial, the notebook and the examples tell a reader to type."""

import ast
import json
import re
import runpy
import shlex
import shutil
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import certify
from solvers.evaluate import evaluate

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
STEPS = 400  # of training, which keeps `grow` short however fast the machine is
MARGIN_SECONDS = 8  # `margins` keeps what it has proved by then
SET_UP = ("python3 -m venv", "source ", "pip install", "pytest")  # CI itself does these


@pytest.fixture(autouse=True)
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(certify, "grow", partial(certify.grow, steps=STEPS, jobs=1), raising=False)
    margins = certify.margins
    monkeypatch.setattr(
        certify, "margins", lambda *given, **keys: margins(*given, **keys | {"timeout": MARGIN_SECONDS})
    )


def run_command(line, run_certify):
    words = shlex.split(line, comments=True)
    assert words[0] == "certify", line
    target = Path(words[-1]) if words[-2] == ">" else None
    words = words[1:-2] if target else words[1:]
    # A later flag wins. The time limit is lifted, so that a busy machine changes nothing.
    words += ["--steps", STEPS, "--timeout", 600, "--jobs", 1] if words[0] == "grow" else []
    words += ["--timeout", MARGIN_SECONDS] if words[0] == "margins" else []
    code, out, err = run_certify(*words)
    expected = re.search(r"# exits (\d)", line)
    assert code == (int(expected[1]) if expected else 0), f"{line}\n{out}\n{err}"
    if target:
        target.write_text(out, encoding="utf-8")


@pytest.mark.parametrize(
    "page", ["README.md", "docs/tutorial.md", "docs/python.md", "docs/reach.md", "docs/firmware.md"]
)
def test_a_page_works_as_typed(page, run_certify):
    names, ran = {}, 0
    for language, title, text in BLOCK.findall((ROOT / page).read_text(encoding="utf-8")):
        if title:
            Path(title).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(text, names)
            ran += 1
        for line in text.splitlines() if language == "sh" else ():
            if not line.startswith(SET_UP):
                run_command(line, run_certify)
                ran += 1
    assert ran > 1


def test_the_notebook_runs_and_displays_its_results():
    cells, names, shown = json.loads(Path("examples/tutorial.ipynb").read_text(encoding="utf-8"))["cells"], {}, []
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        *body, last = ast.parse("".join(cell["source"]).replace("timeout=20", "timeout=600")).body
        exec(compile(ast.Module(body + [last] * (not isinstance(last, ast.Expr)), []), "cell", "exec"), names)
        shown += [eval(ast.unparse(last), names)] if isinstance(last, ast.Expr) else []
    results = [one for one in shown if one is not None]
    assert [one.verdict for one in results] == ["verified", "verified", "refuted", *["verified"] * 3]
    assert all("data:image/png" in one._repr_html_() for one in results[1:5])


@pytest.mark.parametrize("folder", ["gate", "sb3"])
def test_the_commands_of_an_example(folder, run_certify):
    text = Path("examples", folder, "README.md").read_text(encoding="utf-8").replace("\\\n", "")
    lines = re.findall(r"^    (certify .*)", text, re.MULTILINE)
    assert lines
    for line in lines:
        run_command(line, run_certify)


def test_the_stepped_pendulum_is_gymnasium_s():
    environment = pytest.importorskip("gymnasium").make("Pendulum-v1").unwrapped
    environment.reset(seed=0)
    system = certify.load_system("examples/sb3/pendulum-stepped.toml")
    for *state, torque in np.random.default_rng(0).uniform([-3, -8, -3], [3, 8, 3], (200, 3)):
        environment.state = np.array(state)
        observation, *_ = environment.step(np.array([torque]))
        successor = evaluate(system.dynamics, [*state, *np.clip(torque, system.limits.low, system.limits.high)])
        assert successor[0] == pytest.approx(environment.state, abs=1e-12)
        assert evaluate(system.policy.observe, successor)[0] == pytest.approx(observation, abs=1e-6)


# For each script: its arguments at a small size, what it must print, and what it needs.
SCRIPTS = {
    "paper/accuracy.py": (["--max-states", "1", "--max-width", "50"], "| pinn | 1 |", "torch"),
    "paper/bilinear.py": ([], "The last model is verified", None),
    "paper/lorenz.py": (["--sizes", "1"], "| elm | width 100 |", None),
    "paper/pendulum.py": (["--sizes", "1"], "verified", "torch"),
    "paper/ppo.py": (["--steps", "64", "--systems", "pendulum"], "| pendulum | PPO |", "stable_baselines3"),
    "paper/refuted.py": (["--draws", "6"], "REFUTED", None),
    "paper/verification.py": (["--sizes", "1"], "| elm | 1 | 50 | verified", "torch"),
    "sb3/train.py": (["--steps", "120", "--out", "policy.onnx"], "mean reward", "stable_baselines3"),
    "python_control.py": ([], "VERIFIED", "control"),
    "motor/run.py": (["--seconds", "600"], "load of 0.02 N m, it settles at 220", None),
    "deploy/run.py": (["--seconds", "600"], "starts in the region end in the ball", None),
}


def test_every_script_is_listed():
    scripts = [path for path in Path("examples").rglob("*.py") if "__main__" in path.read_text(encoding="utf-8")]
    assert {path.relative_to("examples").as_posix() for path in scripts} == SCRIPTS.keys()


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script(name, monkeypatch, capsys):
    arguments, printed, needed = SCRIPTS[name]
    if needed:
        pytest.importorskip(needed)
    if name.endswith("run.py") and not shutil.which("cc"):
        pytest.skip("no C compiler on PATH")
    script = Path("examples", name)
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [str(script), *arguments])
    runpy.run_path(str(script), run_name="__main__")
    assert printed in capsys.readouterr().out
