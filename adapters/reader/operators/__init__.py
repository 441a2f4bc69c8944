"""The rule for each ONNX operator, by family. Importing a family enters its rules in the table."""

from adapters.reader.operators import (
    activations,
    arithmetic,
    branches,
    indexing,
    linear,
    ordering,
    pooling,
    recurrent,
    reductions,
    shapes,
    vendors,
)
from adapters.reader.operators.call import RULES, Call, Unsupported

__all__ = [
    "RULES",
    "Call",
    "Unsupported",
    "activations",
    "arithmetic",
    "branches",
    "indexing",
    "linear",
    "ordering",
    "pooling",
    "recurrent",
    "reductions",
    "shapes",
    "vendors",
]
