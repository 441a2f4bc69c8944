"""Three ways to make a vector of residuals small."""

from collections.abc import Callable, Iterator
from typing import Protocol

import torch
from torch import Tensor

_LEAST_DAMPING = 1e-12
_MOST_DAMPING = 1e6
_PROBE = 0.1  # the share of a step at which its curvature is measured


class LeastSquares(Protocol):
    def residuals(self, weights: Tensor) -> Tensor: ...

    def jacobian(self, weights: Tensor) -> Iterator[Tensor]:
        """Its rows, a block at a time."""


class GaussNewton:
    """Levenberg-Marquardt with Transtrum and Sethna's geodesic acceleration, which follows curved valleys."""

    steps = 15

    def __init__(self) -> None:
        self._damping = 1e-3

    def __call__(self, loss: LeastSquares, weights: Tensor, steps: int) -> Tensor:
        residuals = loss.residuals(weights)
        for _ in range(steps):
            normal, descent = weights.new_zeros(len(weights), len(weights)), torch.zeros_like(weights)
            done = 0
            for block in loss.jacobian(weights):
                _add_gram(normal, block)
                descent -= residuals[done : done + len(block)] @ block
                done += len(block)
            while True:
                trial = weights + self._step(loss, weights, residuals, normal, descent)
                left = loss.residuals(trial)
                if left @ left < residuals @ residuals:
                    break
                if self._damping > _MOST_DAMPING:
                    self._damping = 1e-3
                    return weights
                self._damping *= 3
            weights, residuals = trial, left
            self._damping = max(self._damping / 4, _LEAST_DAMPING)
        return weights

    def _step(self, loss: LeastSquares, weights: Tensor, residuals: Tensor, normal: Tensor, descent: Tensor) -> Tensor:
        damped = normal.clone()
        damped.diagonal().add_(self._damping)
        factor, failed = torch.linalg.cholesky_ex(damped)
        if failed:
            return torch.zeros_like(weights)

        def solve(right: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(factor, right[:, None], upper=False)
            return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]

        velocity = solve(descent)
        ahead, behind = loss.residuals(weights + _PROBE * velocity), loss.residuals(weights - _PROBE * velocity)
        bend = (ahead + behind - 2 * residuals) / _PROBE**2
        here = weights.detach().requires_grad_()
        acceleration = -solve(torch.autograd.grad(loss.residuals(here) @ bend, here)[0])
        return velocity + acceleration / 2 if acceleration.norm() < velocity.norm() else velocity


def _add_gram(normal: Tensor, block: Tensor) -> None:
    """Add the lower triangle of blockᵀ block, which is all that Cholesky reads, in little over half the work."""
    band = max(64, -(-len(normal) // 6))
    for start in range(0, len(normal), band):
        end = start + band
        normal[start:end, :end].addmm_(block[:, start:end].T, block[:, :end])


class Lbfgs:
    steps = 500

    def __call__(self, loss: LeastSquares, weights: Tensor, steps: int) -> Tensor:
        weights = weights.clone().requires_grad_()
        optimiser = torch.optim.LBFGS(
            [weights],
            max_iter=steps,
            tolerance_grad=0,
            tolerance_change=0,
            history_size=30,
            line_search_fn="strong_wolfe",
        )
        optimiser.step(_closure(loss, weights))
        return weights.detach()


class Adam:
    """As in the paper: full batch, at a fixed rate."""

    steps = 10_000

    def __call__(self, loss: LeastSquares, weights: Tensor, steps: int) -> Tensor:
        weights = weights.clone().requires_grad_()
        optimiser, closure = torch.optim.Adam([weights], lr=1e-3), _closure(loss, weights)
        for _ in range(steps):
            optimiser.step(closure)
        return weights.detach()


def _closure(loss: LeastSquares, weights: Tensor) -> Callable[[], float]:
    def evaluate() -> float:
        weights.grad = None
        total = loss.residuals(weights).square().sum()
        total.backward()
        return total.item()

    return evaluate


OPTIMISERS: dict[str, type[GaussNewton | Lbfgs | Adam]] = {"gauss-newton": GaussNewton, "lbfgs": Lbfgs, "adam": Adam}
