"""SOAP: Adam in the eigenbasis of each layer's gradients (Vyas et al., 2024)."""

from collections.abc import Sequence

import numpy as np

from solvers.graph import Array

_MOMENTUM, _RETENTION = 0.95, 0.98
_TURN_EVERY = 50  # steps
_WIDEST = 130  # a longer side keeps its own axes, since its eigenvectors would cost more than the steps


class Soap:
    """The weights are one vector, which holds matrices of the given shapes end to end."""

    def __init__(self, shapes: Sequence[tuple[int, ...]]) -> None:
        ends = np.cumsum([rows * columns for rows, columns in shapes])
        self._work, self._mean, self._square = (np.zeros(ends[-1]) for _ in range(3))
        self._recent, self._count = np.zeros((_TURN_EVERY, ends[-1])), 0
        spans = [(slice(end - np.prod(shape), end), shape) for shape, end in zip(shapes, ends, strict=True)]
        self._layers = [_Layer(span, shape, self._work) for span, shape in spans if shape != (1, 1)]

    def direction(self, gradient: Array) -> Array:
        """The step to subtract, for a learning rate of one. The next call overwrites it."""
        work = self._work
        work[:] = self._recent[self._count % _TURN_EVERY] = gradient
        self._count += 1
        for layer in self._layers:
            layer.left.T.dot(layer.work).dot(layer.right, out=layer.work)
        self._mean += (1 - _MOMENTUM) * (work - self._mean)
        self._square += (1 - _RETENTION) * (work * work - self._square)
        np.divide(self._mean, np.sqrt(self._square) + 1e-9, out=work)
        work *= (1 - _RETENTION**self._count) ** 0.5 / (1 - _MOMENTUM**self._count)
        for layer in self._layers:
            layer.left.dot(layer.work).dot(layer.right.T, out=layer.work)
            if self._count % _TURN_EVERY == 0:
                layer.renew(self._recent, self._mean, self._square)
        return work


class _Layer:
    """The columns of `left` and `right` are the bases for a matrix's two sides."""

    def __init__(self, span: slice, shape: tuple[int, ...], work: Array) -> None:
        self._span, self._shape, self.work = span, shape, work[span].reshape(shape)
        self.left, self.right = (np.eye(side) for side in shape)
        self._spreads = [np.zeros((side, side)) for side in shape]

    def renew(self, recent: Array, mean: Array, square: Array) -> None:
        """Takes new bases from the recent gradients, and carries Adam's averages over to them."""
        gradients, changes = recent[:, self._span].reshape(-1, *self._shape), []
        for basis, spread, other in zip((self.left, self.right), self._spreads, (2, 1), strict=True):
            old = basis.copy()
            if 1 < len(basis) <= _WIDEST:
                spread[:] = 0.7 * spread + np.tensordot(gradients, gradients, ((0, other), (0, other)))
                basis[:] = np.linalg.eigh(spread)[1]
            changes.append(basis.T @ old)
        left, right = changes
        mean[self._span] = (left @ mean[self._span].reshape(self._shape) @ right.T).ravel()
        square[self._span] = (left**2 @ square[self._span].reshape(self._shape) @ right.T**2).ravel()
        np.maximum(square[self._span], mean[self._span] ** 2, out=square[self._span])  # so that no step is long
