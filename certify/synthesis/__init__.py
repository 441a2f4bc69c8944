"""Repairing a refuted model with its counterexamples, and finding V for a controller that has none."""
