"""The proof that everything in the region converges to one resting point. docs/convergence.md gives the argument."""

from certify.asymptotic.outcome import Asymptotic
from certify.asymptotic.proof import prove_convergence

__all__ = ["Asymptotic", "prove_convergence"]
