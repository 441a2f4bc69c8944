"""dReal, through its Python package where that imports, and through an executable otherwise."""

import os
import re
import shutil
from importlib.util import find_spec
from typing import Protocol

from solvers import smtlib
from solvers.claim import Answer, Budget, Claim
from solvers.outside import NoAnswerError, UnavailableError, bindings, children, dreal_executable, smt
from solvers.outside.obligations import function_names
from solvers.outside.query import Assignment, Query
from solvers.outside.relaxation import relax, with_guarded_numbers
from solvers.outside.tested_ranges import require_tested

_DELTAS = (1e-6, 1e-9, 1e-12)  # δ only decides when dReal gives up on a box, so a small one costs a proof nothing
_PROBE_SECONDS = 20.0
_INSTALL = (
    "Put a dReal 3 or 4 executable on PATH as `dreal`, or name it in CERTIFY_DREAL "
    "(https://github.com/dreal/dreal4 has packages), or install dReal 4 and then `pip install dreal`."
)
_LIBRARIES = (
    "It needs dReal's own fork of IBEX, which pip does not install: build branch ibex-2.7.4_11 of "
    "https://github.com/dreal-deps/ibex-lib as a shared library, add its lib directory to LD_LIBRARY_PATH, and run "
    "`apt install libnlopt0 coinor-libclp1`. Or name a dReal executable in CERTIFY_DREAL."
)
_INTERVAL = re.compile(r"^\s*(x\d+) : .*[\[(<]\s*([-+.\deE]+)\s*,\s*([-+.\deE]+)\s*[\])>]\W*$", re.MULTILINE)


class Engine(Protocol):
    description: str
    major: int

    def solve(self, query: Query, delta: float, budget: Budget) -> Assignment | None: ...


class Package:
    major = 4

    def __init__(self, budget: Budget) -> None:
        self._workers = children.Children()
        self.description = f"{self._workers.call(budget, bindings.dreal_version)} (Python package)"

    def solve(self, query: Query, delta: float, budget: Budget) -> Assignment | None:
        return self._workers.call(budget, bindings.dreal_solve, query, delta, max(1, budget.jobs))


class Executable:
    def __init__(self, path: str, budget: Budget) -> None:
        found = re.search(r"dReal v?(([34])\.[\d.]+)", children.run([path, "--version"], "", budget))
        if found is None:
            raise NoAnswerError(f"`{path} --version` names neither dReal 3 nor dReal 4")
        self.description = f"{found[1]} ({path})"
        self.major, self._path = int(found[2]), path

    def solve(self, query: Query, delta: float, budget: Budget) -> Assignment | None:
        flags = ["--jobs", str(max(1, budget.jobs))] if self.major == 4 else ["--no-simp"]
        command = [self._path, "--in", "--model", "--precision", f"{delta:.15f}", *flags]
        output = children.run(command, smtlib.script(query, for_dreal=True), budget)
        if output.strip() == "unsat":
            return None
        if "delta-sat" not in output:
            raise NoAnswerError(f"it answered neither unsat nor delta-sat, but {output.strip()[:200]!r}")
        return Assignment({name: float(low) / 2 + float(high) / 2 for name, low, high in _INTERVAL.findall(output)})


class DReal:
    name = "dreal"
    rigorous = True

    def __init__(self, engine: Engine | None = None) -> None:
        self._engine = engine
        self._package_fault: str | None = None

    def require(self) -> None:
        if not shutil.which(dreal_executable() or ""):
            self.version()

    def version(self) -> str:
        try:
            return self._start(Budget().at_most(_PROBE_SECONDS)).description
        except NoAnswerError as error:
            raise UnavailableError(f"dReal does not work ({error}). {_INSTALL}") from error

    def decide(self, claim: Claim, budget: Budget) -> Answer:
        if function_names(claim).intersection(smtlib.UNINTERPRETED):
            return Answer("unknown", reason="it has no erf, which this claim uses")
        return smt.decide(claim, budget, lambda: self._procedure(claim, budget))

    def _procedure(self, claim: Claim, budget: Budget) -> smt.Procedure:
        require_tested(claim, budget)
        engine = self._start(budget)
        return smt.Procedure(
            prepare=relax if engine.major == 3 else lambda query: with_guarded_numbers(relax(query)),
            solve=lambda query, delta: engine.solve(query, delta, budget),
            precisions=_DELTAS,
            doubt=f"it is only delta-sat, even at delta = {_DELTAS[-1]:g}",
        )

    def _start(self, budget: Budget) -> Engine:
        if self._engine is None and self._package_fault is None and find_spec("dreal") is not None:
            try:
                self._engine = Package(budget)
            except children.OutOfTimeError:
                raise
            except NoAnswerError as error:
                self._package_fault = f"the dreal package does not import ({error}). {_LIBRARIES}"
        if self._engine is None:
            self._engine = Executable(self._executable(), budget)
        return self._engine

    def _executable(self) -> str:
        named = dreal_executable()
        if named is None:
            raise UnavailableError(self._package_fault or f"dReal is not installed. {_INSTALL}")
        path = shutil.which(named)
        if path is None:
            raise UnavailableError(f"CERTIFY_DREAL names {named}, which is not an executable file. {_INSTALL}")
        return os.path.abspath(path)
