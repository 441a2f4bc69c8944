"""Levenberg-Marquardt. At these sizes it needs tens of steps where Adam needs tens of thousands."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from solvers.claim import Budget
from solvers.graph import Array

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-6, 1e8
_LINEAR = 1e-4  # of the damping, for a last layer: the residuals are nearly linear in it
_WORTHWHILE = 0.02  # of the loss: two steps that gain less end the fit


class Layer(NamedTuple):
    """One of the arrays that the weights fill."""

    size: int
    last: bool


class LeastSquares(Protocol):
    def residuals(self, weights: Array) -> Array: ...

    def linearised(self, weights: Array) -> tuple[Array, Array]:
        """The residuals that are in play, and their Jacobian."""


class Marquardt:
    """Remembers its damping from one fit to the next."""

    def __init__(self, layers: Sequence[Layer]) -> None:
        self._layer = np.repeat(np.arange(len(layers)), [layer.size for layer in layers])
        self._caution = np.array([_LINEAR if layer.last else 1.0 for layer in layers])[self._layer]
        self._damping = _FIRST_DAMPING
        self.steps = 0

    def fit(self, loss: LeastSquares, weights: Array, steps: int, budget: Budget) -> Array:
        slow = 0
        for _ in range(steps if weights.size else 0):
            if budget.spent or slow == 2:
                break
            self.steps += 1
            damping = self._damping
            weights, gain = self._step(loss, weights, budget)
            bolder = gain > 0 and self._damping < damping  # a short step says little while the steps still grow
            slow = 0 if gain >= _WORTHWHILE else slow + (not bolder)
        return weights

    def _step(self, loss: LeastSquares, weights: Array, budget: Budget) -> tuple[Array, float]:
        residuals, jacobian = loss.linearised(weights)
        normal, descent, before = jacobian.T @ jacobian, -residuals @ jacobian, residuals @ residuals
        # Marquardt's scaling suits weights of any size. Its layer's mean keeps an idle neuron from leaping.
        own = normal.diagonal()
        scaling = own + (np.bincount(self._layer, own) / np.bincount(self._layer))[self._layer] + 1e-9 * own.mean()
        scaling *= self._caution
        while self._damping < _MOST_DAMPING and not budget.spent:
            try:
                factor = cho_factor(normal + np.diag(self._damping * scaling), overwrite_a=True, check_finite=False)
                trial = weights + cho_solve(factor, descent, check_finite=False)
                after = np.square(loss.residuals(trial)).sum()
            except LinAlgError:
                after = np.inf
            if after < before and np.isfinite(trial).all():
                self._damping = max(self._damping / 5, _LEAST_DAMPING)
                return trial, float(1 - after / before)
            self._damping *= 4
        self._damping = _FIRST_DAMPING
        return weights, 0.0
