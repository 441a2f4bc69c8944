"""Agents that stable-baselines3 has saved. Neither it nor torch is imported, and no pickled code is run."""
