"""Choosing levels, asking the back ends, and the outcome as data."""
