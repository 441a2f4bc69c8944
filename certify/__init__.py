"""Proves the level-set Lyapunov conditions of a learned controller, or finds a point that breaks them."""

__version__ = "0.1.0"
