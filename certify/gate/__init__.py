"""The CI gate: a manifest of checks, all of which must be proved afresh."""
