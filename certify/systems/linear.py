"""The plant near its equilibrium: linearisation, LQR and the Lyapunov equation.

Gains follow u = u* + K (x - x*), and a matrix P stands for the function (x - x*)ᵀ P (x - x*).
"""

from dataclasses import dataclass

import numpy as np

from certify.systems.system import System
from solvers.differentiate import gradient
from solvers.graph import Array, Graph, affine, total, variable
from solvers.linearise import exponential, jacobian_at

_MARGINAL = 1e-9  # a pole this close to the axis, relative to the fastest, is on it


def hessian_at(graph: Graph, point: Array) -> Array:
    return jacobian_at(Graph(graph.input, gradient(graph.output, graph.input)), point)


def decay_rate(matrix: Array, discrete: bool = False) -> float:
    """How fast the slowest mode of x' = matrix x decays: negative if one grows, zero if that cannot be told.

    In discrete time, x⁺ = matrix x, and the rate is for one step.
    """
    if not np.isfinite(matrix).all():
        return 0.0
    poles = np.linalg.eigvals(matrix)
    rate = -float(np.log(max(np.abs(poles).max(), 1e-3)) if discrete else poles.real.max())
    return rate if abs(rate) > _MARGINAL * np.abs(poles).max() else 0.0


def lyapunov(matrix: Array, weight: Array, discrete: bool = False) -> Array | None:
    """The P for which xᵀPx falls by xᵀ weight x, per unit of time or per step. None unless the motion decays."""
    from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov  # slow to import

    if decay_rate(matrix, discrete) <= 0 or not np.isfinite(weight).all():
        return None
    solution = solve_discrete_lyapunov(matrix.T, weight) if discrete else solve_continuous_lyapunov(matrix.T, -weight)
    return (solution + solution.T) / 2


@dataclass(frozen=True, eq=False)
class Linearisation:
    """x' (or x⁺) = a x + b u at the running cost xᵀ q x + uᵀ r u, in offsets from the equilibrium."""

    a: Array
    b: Array
    q: Array
    r: Array
    discrete: bool = False

    def closed(self, gain: Array) -> Array:
        return self.a + self.b @ gain

    def cost_of(self, gain: Array) -> Array | None:
        """The P that gives the cost to go under a gain, or None if the gain does not stabilise."""
        return lyapunov(self.closed(gain), self.q + gain.T @ self.r @ gain, self.discrete)

    def best_gain(self, p: Array) -> Array:
        if self.discrete:
            return np.linalg.inv(self.r + self.b.T @ p @ self.b) @ -self.b.T @ p @ self.a
        return np.linalg.inv(self.r) @ -self.b.T @ p

    def held(self, span: float) -> "Linearisation":
        """From sample to sample, when each input is held for so long."""
        both = exponential(np.pad(np.hstack([self.a, self.b]), ((0, self.b.shape[1]), (0, 0))) * span)[: len(self.a)]
        return Linearisation(both[:, : len(self.a)], both[:, len(self.a) :], self.q * span, self.r * span, True)

    def optimal(self, roughly: bool = False) -> tuple[Array, Array] | None:
        """P and the gain from Riccati's equation, or None where no gain is both optimal and stabilising.

        `roughly` is for a report. It spares a small check the import of scipy, which would add a third to its time.
        """
        if roughly and (quick := self._from_eigenvectors()) is not None:
            return quick
        from scipy.linalg import solve_continuous_are, solve_discrete_are  # slow to import

        try:
            p = (solve_discrete_are if self.discrete else solve_continuous_are)(self.a, self.b, self.q, self.r)
        except (np.linalg.LinAlgError, ValueError):
            return None
        gain = self.best_gain(p)
        return (p, gain) if decay_rate(self.closed(gain), self.discrete) > 0 else None

    def _from_eigenvectors(self) -> tuple[Array, Array] | None:
        """The stable eigenvectors of the Hamiltonian span [I; P]. None unless that P solves the equation."""
        a, q, n = self.a, self.q, len(self.a)
        try:
            reach = self.b @ np.linalg.solve(self.r, self.b.T)
            if self.discrete:
                back = np.linalg.inv(a).T
                values, vectors = np.linalg.eig(np.block([[a + reach @ back @ q, -reach @ back], [-back @ q, back]]))
            else:
                values, vectors = np.linalg.eig(np.block([[a, -reach], [-q, -a.T]]))
            stable = vectors[:, np.argsort(np.abs(values) if self.discrete else values.real)[:n]]
            p = np.linalg.solve(stable[:n].T, stable[n:].T).real
            closed, weight = self.closed(gain := self.best_gain(p)), q + gain.T @ self.r @ gain
        except np.linalg.LinAlgError:
            return None
        residual = weight + (closed.T @ p @ closed - p if self.discrete else closed.T @ p + p @ closed)
        solves = np.abs(residual).max() <= 1e-7 * np.abs(weight).max()
        return (p, gain) if solves and decay_rate(closed, self.discrete) > 0 else None


@dataclass(frozen=True, eq=False)
class Lqr:
    p: Array
    gain: Array
    rate: float  # of the slowest mode, for each unit of time
    value: Graph
    controller: Graph  # before limits


def linearise(system: System) -> Linearisation:
    """A system with no cost gets identity matrices for one."""
    states = len(system.states)
    both = jacobian_at(system.dynamics, np.concatenate([system.state_at_rest, system.input_at_rest]))
    a, b = both[:, :states], both[:, states:]
    if system.cost is None:
        return Linearisation(a, b, np.eye(states), np.eye(len(system.inputs)), system.discrete)
    curvature = hessian_at(system.cost.q, system.state_at_rest)
    return Linearisation(a, b, (curvature + curvature.T) / 4, system.cost.r, system.discrete)


def lqr(system: System, clock: float | None = None) -> Lqr | None:
    """The optimal controller of the linearisation, on this clock if there is one. None where none stabilises it."""
    if not system.inputs:
        return None
    model = linearise(system) if clock is None else linearise(system).held(clock)
    if (solution := model.optimal()) is None:
        return None
    p, gain = solution
    rate = decay_rate(model.closed(gain), model.discrete) / (clock or 1.0)
    return Lqr(p, gain, rate, quadratic(system, p), linear_controller(system, gain))


def quadratic(system: System, p: Array) -> Graph:
    x = variable(len(system.states))
    offset = x - system.state_at_rest if system.state_at_rest.any() else x
    return Graph(x, total(offset * affine(p, offset)))


def linear_controller(system: System, gain: Array) -> Graph:
    x = variable(len(system.states))
    return Graph(x, affine(gain, x, system.input_at_rest - gain @ system.state_at_rest))
