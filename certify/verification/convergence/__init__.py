"""The search for a proof that the region converges to one resting point. docs/convergence.md gives the argument."""

from certify.verification.convergence.proof import prove_convergence

__all__ = ["prove_convergence"]
