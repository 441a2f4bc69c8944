"""Exported queries are read by real solvers, and are unsat exactly for a true claim."""

import re
import subprocess
from dataclasses import replace
from fractions import Fraction

import pytest
from real_solvers import claim

from solvers.errors import InputError
from solvers.graph import apply, variable
from solvers.smtlib import export

pytest_plugins = ["real_solvers"]

x = variable(2)
TERM = apply("relu", x[0] * -0.1) + apply("step", x[1]) + 1.0 / (x[0] + 2.0) + x[1] * x[1]  # at most 3.1


def bounded(bound, low=-1):
    return claim(x, [low, -1], [1, 1], (TERM, "<", bound))


@pytest.fixture(params=["z3", "dreal"])
def is_unsat(request):
    def ask_z3(path):
        z3 = pytest.importorskip("z3")
        solver = z3.Solver()
        solver.from_file(str(path))
        return str(solver.check())

    def ask_dreal(path):
        command = [request.getfixturevalue("dreal_path"), "--in"]
        return subprocess.check_output(command, input=path.read_text(), text=True, timeout=60).split()[0]

    ask = ask_z3 if request.param == "z3" else ask_dreal
    return lambda path: {"unsat": True, "sat": False, "delta-sat": False}[ask(path)]


def test_a_solver_decides_the_files(tmp_path, is_unsat):
    assert [is_unsat(path) for path in export(bounded(3.2), tmp_path)] == [True, True]
    assert [is_unsat(path) for path in export(bounded(3.0), tmp_path)] == [False, True]
    assert not is_unsat(export(bounded(3.2, low=-3), tmp_path)[1])  # the pole


def test_numbers_are_exact(tmp_path):
    text = export(claim(x, [0, 0], [1, 1], (x[0] * 1e-40, "<", 0.1)), tmp_path)[0].read_text()
    assert {Fraction(number) for number in re.findall(r"\(= k\d+ ([\d.]+)\)", text)} == {Fraction(1e-40), Fraction(0.1)}


def test_each_face_has_a_file_and_old_files_go(tmp_path):
    one = bounded(4.0)
    (tmp_path / "notes.smt2").write_text("mine")
    assert len(export(replace(one, regions=one.regions[0].faces()), tmp_path)) == 8
    assert {*export(one, tmp_path), tmp_path / "notes.smt2"} == set(tmp_path.iterdir())


def test_a_name_stays_text(tmp_path):
    (path, _) = export(replace(bounded(4.0), name="../a\n(assert false)"), tmp_path)
    assert path.parent == tmp_path
    assert "(assert false)" not in path.read_text()


def test_erf_is_declared(tmp_path):
    text = export(claim(x, [0, 0], [1, 1], (apply("erf", x[0]), "<", 1.0)), tmp_path)[0].read_text()
    assert "(declare-fun erf (Real) Real)" in text


def test_a_file_is_no_directory(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="another directory"):
        export(bounded(4.0), tmp_path / "file")
