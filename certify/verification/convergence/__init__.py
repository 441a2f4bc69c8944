"""The proof that everything in the region converges to one resting point. docs/convergence.md gives the argument."""

from certify.verification.convergence.outcome import Asymptotic
from certify.verification.convergence.proof import prove_convergence

__all__ = ["Asymptotic", "prove_convergence"]
