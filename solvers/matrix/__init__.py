"""Proofs by one matrix inequality, whose cost grows as a power of the number of states, and not exponentially.

The method is that of quadratic constraints (Yin, Seiler and Arcak, 2021), applied to the graph itself.
"""

from solvers.matrix.backend import Matrix

__all__ = ["Matrix"]
