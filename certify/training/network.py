"""A tanh network plus a quadratic form, with closed-form derivatives.

Every PINN-PI loss is a sum of squares of directional derivatives of it, so those, and their Jacobian with respect to
the weights, are all that the optimisers need.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from solvers.graph import Array


class Perceptron:
    """N(z) = w · tanh(… tanh(W₁z + b₁) …) + Σ pᵢⱼ zᵢ zⱼ over i ≤ j, for weights given as one flat vector."""

    def __init__(self, states: int, widths: Sequence[int]) -> None:
        self._states = states
        self._pairs = np.triu_indices(states)
        layers = [shape for fan_in, size in pairwise([states, *widths]) for shape in ((size, fan_in), (size,))]
        self._shapes: list[tuple[int, ...]] = [*layers, (widths[-1],), (len(self._pairs[0]),)]
        self._sizes = [int(np.prod(shape)) for shape in self._shapes]
        self.size = sum(self._sizes)

    def initial(self, quadratic: Array, random: np.random.Generator) -> Array:
        """Weights at which N is almost zᵀ quadratic z."""
        parts = []
        for size, fan_in in self._shapes[:-2:2]:
            parts += [random.normal(0, 1 / np.sqrt(fan_in), size * fan_in), random.normal(0, 0.5, size)]
        output = random.normal(0, 1e-2, self._sizes[-2])
        return np.concatenate([*parts, output, (2 * quadratic - np.diag(np.diag(quadratic)))[self._pairs]])

    def unpack(self, weights: Tensor) -> tuple[list[tuple[Tensor, Tensor]], Tensor, Tensor]:
        """The hidden layers, the output weights, and the upper triangular matrix of the quadratic form."""
        *hidden, output, pairs = (
            part.view(shape) for part, shape in zip(weights.split(self._sizes), self._shapes, strict=True)
        )
        form = weights.new_zeros(self._states, self._states)
        form[self._pairs] = pairs
        return list(zip(hidden[::2], hidden[1::2], strict=True)), output, form

    def gradient(self, weights: Tensor, z: Tensor) -> Tensor:
        layers, adjoint, form = self.unpack(weights)
        values = [z]
        for weight, bias in layers:
            values.append(torch.addmm(bias, values[-1], weight.T).tanh())
        for (weight, _), value in zip(reversed(layers), reversed(values), strict=False):
            adjoint = torch.addcmul(adjoint, value * value, -adjoint) @ weight
        return adjoint + z @ (form + form.T)

    def jacobian(self, weights: Tensor, z: Tensor, direction: Tensor) -> Tensor:
        """∂(∇N(z) · direction) / ∂weights, a row for each point: a forward tangent pass, then its adjoint."""
        layers, output, _ = self.unpack(weights)
        value, tangent, tape = z, direction, []
        for weight, bias in layers:
            after = torch.addmm(bias, value, weight.T).tanh()
            slope = 1 - after * after
            tape.append((weight, value, tangent, after, slope))
            value, tangent = after, slope * (tangent @ weight.T)

        rows = z.new_empty(len(z), self.size)
        *hidden, by_output, by_pairs = rows.split(self._sizes, dim=1)
        left, right = self._pairs
        by_pairs.copy_(z[:, left] * direction[:, right] + z[:, right] * direction[:, left])
        by_output.copy_(tangent)
        of_value, of_tangent = z.new_zeros(()), output
        for weight, before, tangent_before, after, slope in reversed(tape):
            of_sum = slope * of_value - 2 * after * tangent * of_tangent
            of_tangent_sum = slope * of_tangent
            hidden.pop().copy_(of_sum)
            by_weight = hidden.pop().unflatten(1, weight.shape)
            torch.mul(of_sum[:, :, None], before[:, None], out=by_weight)
            by_weight.addcmul_(of_tangent_sum[:, :, None], tangent_before[:, None])
            of_value, of_tangent, tangent = of_sum @ weight, of_tangent_sum @ weight, tangent_before
        return rows
