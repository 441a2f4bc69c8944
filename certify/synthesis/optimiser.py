"""SOAP: Adam in the eigenbasis of each layer's gradients (Vyas et al., 2024)."""

from collections.abc import Sequence

import numpy as np

from solvers.graph import Array

_MOMENTUM, _MEMORY = 0.95, 0.99
_TURN_EVERY = 40  # steps
_WIDEST = 130  # a longer side keeps its own axes, since its eigenvectors would cost more than the steps


class Soap:
    """The weights are one vector, which holds matrices of the given shapes end to end."""

    def __init__(self, shapes: Sequence[tuple[int, ...]]) -> None:
        size = sum(rows * columns for rows, columns in shapes)
        self._mean, self._square, self._turned, self._step = (np.zeros(size) for _ in range(4))
        self._recent, self._count = np.zeros((_TURN_EVERY, size)), 0
        ends = np.cumsum([rows * columns for rows, columns in shapes])
        self._layers = [_Layer(slice(end - np.prod(shape), end), shape) for shape, end in zip(shapes, ends, strict=True)]

    def direction(self, gradient: Array) -> Array:
        """The step to subtract, for a learning rate of one."""
        self._recent[self._count % _TURN_EVERY] = gradient
        self._count += 1
        for layer in self._layers:
            layer.turn(gradient, self._turned)
        self._mean += (1 - _MOMENTUM) * (self._turned - self._mean)
        self._square += (1 - _MEMORY) * (self._turned**2 - self._square)
        unbiased = np.sqrt(1 - _MEMORY**self._count) / (1 - _MOMENTUM**self._count)
        scaled = self._mean * unbiased / (np.sqrt(self._square) + 1e-9)
        for layer in self._layers:
            layer.turn_back(scaled, self._step)
        if self._count % _TURN_EVERY == 0:
            for layer in self._layers:
                layer.renew(self._recent, self._mean, self._square)
        return self._step


class _Layer:
    def __init__(self, span: slice, shape: tuple[int, ...]) -> None:
        self._span, self._shape = span, shape
        self._bases, self._spreads = [np.eye(side) for side in shape], [np.zeros((side, side)) for side in shape]

    def turn(self, source: Array, target: Array) -> None:
        np.dot(np.dot(self._bases[0].T, self._of(source)), self._bases[1], out=self._of(target))

    def turn_back(self, source: Array, target: Array) -> None:
        np.dot(np.dot(self._bases[0], self._of(source)), self._bases[1].T, out=self._of(target))

    def renew(self, recent: Array, mean: Array, square: Array) -> None:
        """Takes new bases from the recent gradients, and carries Adam's averages over to them."""
        gradients, changes = recent[:, self._span].reshape(-1, *self._shape), []
        for side, other in enumerate((2, 1)):
            old = self._bases[side]
            if 1 < len(old) <= _WIDEST:
                self._spreads[side] = 0.7 * self._spreads[side] + np.tensordot(gradients, gradients, [(0, other)] * 2)
                self._bases[side] = np.linalg.eigh(self._spreads[side])[1]
            changes.append(self._bases[side].T @ old)
        left, right = changes
        self._of(mean)[:] = left @ self._of(mean) @ right.T
        self._of(square)[:] = left**2 @ self._of(square) @ right.T**2

    def _of(self, vector: Array) -> Array:
        return vector[self._span].reshape(self._shape)
