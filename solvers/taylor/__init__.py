"""The bound engine: Taylor models with branch and bound, rigorous about rounding."""

from solvers.taylor.backend import Taylor

__all__ = ["Taylor"]
