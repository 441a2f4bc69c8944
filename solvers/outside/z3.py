"""z3: exact over the rationals, for claims made of polynomials, quotients, roots and kinks."""

from importlib.util import find_spec

from solvers.claim import Answer, Budget, Claim
from solvers.outside import UnavailableError, bindings, smt
from solvers.outside.children import Workers
from solvers.outside.obligations import function_names

_ALGEBRAIC = {"square", "reciprocal", "sqrt", "abs", "relu", "step"}
_INSTALL = "Install it with `pip install z3-solver`."
_REINSTALL = "Run `pip uninstall z3` (an unrelated package), then `pip install --force-reinstall z3-solver`."


class Z3:
    name = "z3"
    rigorous = True

    def __init__(self) -> None:
        self._workers = Workers()

    def version(self) -> str:
        if find_spec("z3") is None:
            raise UnavailableError(f"z3 is not installed. {_INSTALL}")
        return self._workers.probe(bindings.z3_version, _REINSTALL)

    def require(self) -> None:
        self.version()

    def decide(self, claim: Claim, budget: Budget) -> Answer:
        if beyond := {name.removesuffix("_slope") for name in function_names(claim) - _ALGEBRAIC}:
            uses = ", ".join(sorted(beyond))
            return Answer("unknown", reason=f"it takes polynomial and piecewise-linear claims, and this uses {uses}")
        procedure = smt.Procedure(
            prepare=lambda query: query,
            solve=lambda query, _: self._workers.call(budget, bindings.z3_solve, query),
            precisions=(0.0,),
            doubt="the claim fails at a real point there, but at no float that was tried",
        )
        return smt.decide(claim, budget, lambda: procedure)
