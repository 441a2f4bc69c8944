"""Sizes past which a model is refused. docs/models.md lists them."""

import math
from collections.abc import Iterable

from solvers.errors import InputError

FILE_BYTES = 256 << 20
OPERATORS = 50_000
GRAPH_NODES = 200_000
INPUT_VALUES = 10_000
TENSOR_VALUES = 1 << 24
GRAPH_VALUES = 1 << 22
TOTAL_VALUES = 1 << 26


def at_most(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"it is too large: {count:,} {what}, and the limit is {limit:,}. Use a smaller model.")


def allowed_shape(dimensions: Iterable[int]) -> tuple[int, ...]:
    """Checks a shape before anything of that size is allocated."""
    shape = tuple(int(size) for size in dimensions)
    if min(shape, default=0) < 0:
        raise ValueError(f"the shape {list(shape)} has a negative size")
    at_most(math.prod(size or 1 for size in shape), TENSOR_VALUES, "values in one tensor")
    return shape
