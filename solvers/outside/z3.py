"""z3: exact over the rationals, for claims made of polynomials, quotients, roots and kinks."""

from solvers.claim import Answer, Budget, Claim
from solvers.outside import bindings, smt
from solvers.outside.children import PythonSolver
from solvers.outside.obligations import function_names

_ALGEBRAIC = {"square", "reciprocal", "sqrt", "abs", "relu", "step"}
_INSTALL = "Run `pip install z3-solver` (the package called z3 is an unrelated one)."


class Z3(PythonSolver):
    name = "z3"
    rigorous = True

    def __init__(self) -> None:
        super().__init__("z3", bindings.z3_version, _INSTALL)

    def decide(self, claim: Claim, budget: Budget) -> Answer:
        names = {name for name in function_names(claim) - _ALGEBRAIC if not name.endswith("/2")}  # halves are roots
        if beyond := {name.removesuffix("_slope").partition(" ")[0] for name in names}:
            uses = ", ".join(sorted(beyond))
            return Answer("unknown", reason=f"it takes polynomial and piecewise-linear claims, and this uses {uses}")
        procedure = smt.Procedure(
            prepare=lambda query: query,
            solve=lambda query, _: self._workers.call(budget, bindings.z3_solve, query),
            precisions=(0.0,),
            doubt="the claim fails there only for some values of a jump, or at no float that was tried",
        )
        return smt.decide(claim, budget, lambda: procedure)
