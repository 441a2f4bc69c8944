"""Policy iteration with three ways to evaluate a policy: ELM-PI, PINN-PI and successive Galerkin approximation."""

from certify.training.training import Trained, train

__all__ = ["Trained", "train"]
