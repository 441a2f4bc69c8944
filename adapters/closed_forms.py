"""Models given by their coefficients."""

from dataclasses import dataclass
from functools import reduce
from operator import mul

import numpy as np
from numpy.typing import ArrayLike

from adapters import limits
from solvers.errors import InputError
from solvers.functions import FUNCTIONS
from solvers.graph import Array, Graph, affine, apply, concat, power, select, variable

_HIGHEST_POWER = 1024  # above it, `power` takes only a positive base


@dataclass(frozen=True, eq=False)
class Elm:
    """x ↦ beta · activation(weight @ x + bias) + offset, with `weight` of shape [neurons, states]."""

    weight: ArrayLike
    bias: ArrayLike
    beta: ArrayLike
    offset: float = 0.0
    activation: str = "tanh"

    def to_graph(self) -> Graph:
        weight = _table(self.weight, "Elm: weight", "[neurons, states]")
        bias = _vector(self.bias, "Elm: bias", len(weight))
        beta = _vector(self.beta, "Elm: beta", len(weight))
        if self.activation not in FUNCTIONS:
            raise InputError(f"Elm: unknown activation {self.activation!r}. Use one of {', '.join(FUNCTIONS)}.")
        x = variable(weight.shape[1])
        hidden = apply(self.activation, affine(weight, x, bias))
        return Graph(x, affine(beta, hidden, _vector(self.offset, "Elm: offset", 1)))


@dataclass(frozen=True, eq=False)
class Polynomial:
    """x ↦ Σₖ coefficients[k] Πᵢ xᵢ ^ exponents[k, i], with `exponents` of shape [terms, states]."""

    exponents: ArrayLike
    coefficients: ArrayLike

    def to_graph(self) -> Graph:
        table = _table(self.exponents, "Polynomial: exponents", "[terms, states]")
        coefficients = _vector(self.coefficients, "Polynomial: coefficients", len(table))
        if (table % 1).any() or table.min() < 0 or table.max() > _HIGHEST_POWER:
            raise InputError(f"Polynomial: exponents must be whole numbers from 0 to {_HIGHEST_POWER}.")
        x = variable(table.shape[1])
        degrees = np.unique(table[table > 0])
        powers = concat([*(power(x, int(degree)) for degree in degrees), 1.0])
        factors = np.where(table > 0, np.searchsorted(degrees, table) * x.size + np.arange(x.size), powers.size - 1)
        # The ones sort last, so a term of few variables needs few products however many states there are.
        columns = np.sort(factors, axis=1).T[: max(1, np.count_nonzero(table, axis=1).max())]
        return Graph(x, affine(coefficients, reduce(mul, (select(powers, column) for column in columns))))


def _numbers(values: ArrayLike, what: str) -> Array:
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of numbers ({error}).") from error
    if not np.isfinite(array).all():
        raise InputError(f"{what} holds NaN or infinity. Give finite numbers.")
    if array.size > limits.TENSOR_VALUES:
        raise InputError(f"{what} has {array.size:,} values, and the limit is {limits.TENSOR_VALUES:,}.")
    return array


def _table(values: ArrayLike, what: str, layout: str) -> Array:
    array = _numbers(values, what)
    if array.ndim != 2 or not array.size:
        raise InputError(f"{what} must have the shape {layout}, not {list(array.shape)}.")
    return array


def _vector(values: ArrayLike, what: str, size: int) -> Array:
    array = _numbers(values, what)
    if array.size != size:
        raise InputError(f"{what} must hold {size} values, not {array.size}.")
    return array.ravel()
