"""PINN-PI: every weight of a network is trained on the residual of the policy's equation.

V(x) = unit · (N(z) - N(0) - ∇N(0) · z) with z = (x - x*) / half-width, so V and ∇V vanish at x* whatever the weights.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace

import numpy as np
import torch
from torch import Tensor

from certify.support.arguments import require_choice, require_size, require_whole
from certify.support.memory import require_memory
from certify.training.iteration import Equation
from certify.training.network import Perceptron
from certify.training.optimisers import OPTIMISERS
from certify.training.problem import OptimalControl
from solvers.errors import InputError
from solvers.evaluate import evaluate
from solvers.graph import Array, Graph, Node, affine, apply, total, variable

_BLOCK = 512  # rows of the Jacobian at a time, which keeps them in cache
_NUDGE = 1e-3  # of the central difference that gives the gain at x*
_FLOOR = 0.01  # of the mean cost: where the cost is smaller, the residual is weighed against this


@dataclass(frozen=True)
class PinnOptions:
    width: int | None = None
    depth: int = 1
    points: int | None = None
    optimiser: str = "gauss-newton"
    steps: int | None = None
    gain_weight: float = 1.0
    device: str = "cpu"


@dataclass(frozen=True, eq=False)
class _Loss:
    """The residuals (∇N(z) - ∇N(0)) · direction + offset."""

    network: Perceptron
    z: Tensor
    direction: Tensor
    offset: Tensor
    pairs: int  # this many rows at the end are subtracted from as many before them: central differences

    def _paired(self, rows: Tensor) -> Tensor:
        return rows[: self.pairs] - rows[self.pairs :]

    def residuals(self, weights: Tensor) -> Tensor:
        rows = (_gradient(self.network, weights, self.z) * self.direction).sum(dim=1) + self.offset
        single = len(rows) - 2 * self.pairs
        return torch.cat([rows[:single], self._paired(rows[single:])])

    def jacobian(self, weights: Tensor) -> Iterator[Tensor]:
        axes = torch.eye(self.z.shape[1]).to(weights)
        at_rest = self.network.jacobian(weights, torch.zeros_like(axes), axes)
        single = len(self.z) - 2 * self.pairs
        for z, direction in zip(self.z[:single].split(_BLOCK), self.direction[:single].split(_BLOCK), strict=True):
            yield self.network.jacobian(weights, z, direction).addmm_(direction, at_rest, alpha=-1)
        if self.pairs:
            yield self._paired(self.network.jacobian(weights, self.z[single:], self.direction[single:]))


def _gradient(network: Perceptron, weights: Tensor, z: Tensor) -> Tensor:
    gradients = network.gradient(weights, torch.cat([z, torch.zeros_like(z[:1])]))
    return gradients[:-1] - gradients[-1]


class PinnLearner:
    gradual = True

    def __init__(self, problem: OptimalControl, options: PinnOptions, random: np.random.Generator) -> None:
        require_whole(1, width=options.width, depth=options.depth, points=options.points, steps=options.steps)
        require_size(gain_weight=options.gain_weight, zero=True)
        require_choice("optimiser", options.optimiser, OPTIMISERS)
        self._device = _device(options.device)
        states, depth = problem.states, int(options.depth)
        width = int(options.width or (max(16, 6 * states) if depth == 1 else max(10, 3 * states)))
        size = width * (states + 2) + (depth - 1) * width * (width + 1) + states * (states + 1) // 2
        second_order = options.optimiser == "gauss-newton"
        count = int(options.points or min(max(600, 6 * size), 50_000))
        require_memory(
            count * (8 * width * depth + 4 * states * (1 + len(problem.system.inputs)))
            + size * (4 * size + 2 * _BLOCK if second_order else 70),
            f"PINN-PI with {size:,} weights, {count:,} points and {options.optimiser}",
            "Lower --width, --depth or --points, or try --optimiser lbfgs.",
        )
        self._optimise = OPTIMISERS[options.optimiser]()
        self._steps = int(options.steps or self._optimise.steps)
        self.settings = asdict(replace(options, width=width, points=count, steps=self._steps, device=str(self._device)))
        outside = problem.excursions(count // 5, random)
        self.points = np.vstack([problem.collocation(count - len(outside), random), outside])

        self._problem, self._gain_weight = problem, options.gain_weight
        self._z = (self.points - problem.rest) / problem.half_width
        self._network = Perceptron(states, [width] * depth)
        self._random = random
        self._weights: Tensor | None = None
        self._unit = 1.0

    def _tensor(self, values: Array) -> Tensor:
        return torch.as_tensor(values, dtype=torch.float64, device=self._device)

    def _begin(self, equation: Equation) -> Tensor:
        """Start from the linearisation's cost to go, in units in which it is about 1."""
        half = self._problem.half_width
        if equation.quadratic is None or not equation.quadratic.any():
            form = np.eye(len(half)) * equation.cost.mean() / np.abs(equation.flow / half).mean()
        else:
            form = equation.quadratic * np.outer(half, half)
        self._unit = float(np.trace(form)) / len(half)
        return self._tensor(self._network.initial(form / self._unit, self._random))

    def solve(self, equation: Equation) -> Array:
        weights = self._begin(equation) if self._weights is None else self._weights
        self._weights = self._optimise(self._loss(equation), weights, self._steps)
        gradients = _gradient(self._network, self._weights, self._tensor(self._z))
        return gradients.cpu().numpy() * (self._unit / self._problem.half_width)

    def _loss(self, equation: Equation) -> _Loss:
        # Relative to the cost, which is the margin that the decrease condition has at each point.
        scale = 1 / ((equation.cost + _FLOOR * equation.cost.mean()) * np.sqrt(len(self._z)))
        direction = equation.flow * (self._unit / self._problem.half_width) * scale[:, None]
        parts, pairs = [(self._z, direction, equation.cost * scale)], 0
        if self._gain_weight and equation.quadratic is not None and equation.quadratic.any():
            z, direction, offset = self._gain_rows(equation.quadratic)
            parts += [(z, direction, offset), (-z, direction, np.zeros_like(offset))]
            pairs = len(z)
        z, direction, offset = (np.concatenate(column) for column in zip(*parts, strict=True))
        return _Loss(self._network, self._tensor(z), self._tensor(direction), self._tensor(offset), pairs)

    def _gain_rows(self, quadratic: Array) -> tuple[Array, Array, Array]:
        """Gain matching: Dκ(x*) = -½ R⁻¹ Bᵀ ∇²V(x*) should be the next gain of the linearisation's own iteration."""
        linear, half = self._problem.linear, self._problem.half_width
        target = linear.best_gain(quadratic) * half
        scale = np.sqrt(self._gain_weight) / (np.linalg.norm(target) or 1.0)
        reading = -0.5 * np.linalg.solve(linear.r, linear.b.T) * (self._unit / half)
        z = np.tile(_NUDGE * np.eye(len(half)), (len(target), 1))
        return z, np.repeat(reading, len(half), axis=0) * (scale / (2 * _NUDGE)), -scale * target.ravel()

    def graph(self) -> Graph:
        assert self._weights is not None
        half, rest = self._problem.half_width, self._problem.rest
        weights = self._weights.cpu()
        layers, output, triangle = self._network.unpack(weights)
        x = variable(len(half))
        offset = x - rest if rest.any() else x
        hidden: Node = offset
        for depth, (weight, bias) in enumerate(layers):
            hidden = apply("tanh", affine(weight.numpy() / (1.0 if depth else half), hidden, bias.numpy()))
        last = output.numpy() * self._unit
        network = affine(last, hidden, -evaluate(Graph(x, hidden), rest) @ last)
        tilt = self._network.gradient(weights, weights.new_zeros(1, len(half)))[0].numpy() * self._unit / half
        form = (triangle + triangle.T).numpy() * self._unit / (2 * np.outer(half, half))
        return Graph(x, network + total(offset * affine(form, offset, -tilt)))


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, dtype=torch.float64, device=device).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0][:120]
        raise InputError(
            f"device {name}: torch cannot compute in float64 there ({cause}). Use --device cpu."
        ) from error
    return device
