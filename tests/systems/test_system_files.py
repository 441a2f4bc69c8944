import math

import numpy as np
import pytest

from certify.systems import BUILT_IN, builtin_text, load_system, parse_system
from solvers.errors import InputError
from solvers.evaluate import evaluate

TEXT = """\
# Größe in µm
states = ["θ", "v"]
inputs = ["u"]
[parameters]
k = 2
[dynamics]
v = "u - k*θ"
θ = "v"
[domain]
θ = ["-pi/2", 1]
v = [-3, 3]
[cost]
q = "θ^2 + v^2"
r = [[1]]
"""


def assert_read_right(system):
    assert evaluate(system.dynamics, [1, 2, 5]).tolist() == [[2, 3]]
    assert system.domain.low.tolist() == [-math.pi / 2, -3]


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings(tmp_path, encoding, newline):
    (tmp_path / "spring.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    system = load_system(tmp_path / "spring.toml")
    assert_read_right(system)
    assert (system.name, system.states, system.text) == ("spring", ("θ", "v"), TEXT)


def test_a_code_page_is_harmless_in_comments_and_named_elsewhere(tmp_path):
    path = tmp_path / "spring.toml"
    path.write_bytes(TEXT.replace("θ", "x").encode("cp1252"))
    assert_read_right(load_system(path))
    path.write_bytes(TEXT.replace("θ", "é").encode("cp1252"))
    with pytest.raises(InputError, match=r"spring.toml: line \d+ is not UTF-8.*code page"):
        load_system(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\x08\x07\x12\x00\x01\x02\x03\x04", "not a text file"),
        (b"version https://git-lfs.github.com/spec/v1\n", "LFS"),
        pytest.param(b"#" * (2 << 20), "limit", id="large"),
        pytest.param(b"a = " + b"[" * 5000, "nested", id="deep"),
    ],
)
def test_files_that_are_no_system(tmp_path, content, message):
    (tmp_path / "s.toml").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_system(tmp_path / "s.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[dynamics]", "[dynamcs]", "Did you mean 'dynamics'"),
        ("r = [[1]]", "R = [[1]]", "Did you mean 'r'"),
        ('θ = "v"\n', "", "no entry for θ"),
        ('θ = "v"', "θ = v", "not valid TOML.*line 8"),
        ('θ = "v"', "θ = “v”", "curly"),
        ("k = 2", "k = 2\nk = 3", "once"),
        ("# Größe in µm", "```toml", "backticks"),
        ('θ = "v"', 'θ = "ｖ"', "Did you mean 'v'"),
        ("k = 2", "k = nan", "finite"),
        ("k = 2", "k = true", "must be a number"),
        ("k = 2", 'k = "v/3"', r"under \[define\]"),
        ("k = 2", "k = 2\nv = 1", "already in use"),
        ("k = 2", 'k = "pi"\npi = 3', "above its first use"),
        ('θ = "v"', r'θ = "C:\models"', "forward slashes"),
        ("k = 2", '[define]\nk = "j"\nj = "2"', "unknown name 'j'"),
        ('["u"]', '["my input"]', "cannot be a name"),
        ('["u"]', '"u"', "list of names"),
        ("[-3, 3]", "[3, -3]", "low below high"),
        ("[-3, 3]", "[-inf, 3]", "finite"),
        ("[-3, 3]", "[-3, 0, 3]", r"\[low, high\]"),
        ("[-3, 3]", '["v", 3]', "must be a number"),
        ("[-3, 3]", "[0, 3]", "not strictly inside"),
        ("θ^2 + v^2", "u^2", "uses the input 'u'"),
        ("[[1]]", "[[0]]", "positive definite"),
        ("[[1]]", "[1, 2]", "1 by 1 matrix"),
        ("[cost]", "[limits]\nv = [0, 1]\n[cost]", "unknown key 'v'"),
        ("[cost]", "[policy]\nscale = [1, 2]\n[cost]", "one for each input"),
        ("[cost]", '[training]\nstart = ["v", "v"]\n[cost]', "one for each input"),
    ],
)
def test_mistakes_are_named(old, new, message):
    assert old in TEXT
    with pytest.raises(InputError, match=f"^spring.toml: .*{message}"):
        parse_system(TEXT.replace(old, new), "spring.toml")


@pytest.mark.parametrize(
    ("r", "message"),
    [("[[1, 0.5], [0.4, 1]]", "symmetric"), ("[[1, 2], [2, 1]]", "definite"), ("[[1, 3], [3, 9]]", "definite")],
)
def test_r_must_be_symmetric_positive_definite(r, message):
    with pytest.raises(InputError, match=message):
        parse_system(TEXT.replace('["u"]', '["u", "w"]').replace("[[1]]", r), "s")


def test_a_false_equilibrium_is_a_warning():
    (warning,) = parse_system(TEXT + "[equilibrium]\nθ = 0.5", "s").warnings
    assert "d(v)/dt = -1" in warning
    assert parse_system(TEXT + "[equilibrium]\nθ = 0.5\nu = 1", "s").warnings == ()


@pytest.mark.parametrize("name", [name.replace("-N", "-13") for name in BUILT_IN])
def test_a_built_in_prints_as_a_file_that_reads_back(name, run_certify, tmp_path):
    code, out, _ = run_certify("systems", name)
    (tmp_path / "mine.toml").write_text(out)
    system = load_system(tmp_path / "mine.toml")
    assert (code, system.name, system.text, system.warnings) == (0, name, builtin_text(name), ())


def test_built_in_equations():
    assert evaluate(load_system("pendulum").dynamics, [0.3, 2, 1])[0] == pytest.approx([2, 19.6 * np.sin(0.3) + 32])
    assert evaluate(load_system("lorenz").dynamics, [1, 2, 3, 4])[0] == pytest.approx([14, 23, -6])
    assert evaluate(load_system("synthetic-2").start, [1, 2]).tolist() == [[-2, -4]]
    assert evaluate(load_system("bilinear").start, [-3]).tolist() == [[-1.5]]


@pytest.mark.parametrize(
    ("name", "message"),
    [("pendulm", "Did you mean 'pendulum'"), ("synthetic-0", "from 1"), ("no/such.toml", "cannot read")],
)
def test_unknown_systems(name, message):
    with pytest.raises(InputError, match=message):
        load_system(name)
