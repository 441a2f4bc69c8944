"""Successive Galerkin approximation: V is a polynomial, and the residual is orthogonal to every basis polynomial."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from scipy.linalg import solve_triangular

import adapters
from certify.support.arguments import require_whole
from certify.support.memory import require_memory
from certify.training.iteration import Equation, divergence
from certify.training.problem import OptimalControl
from solvers.graph import Array, Graph, variable

_ORDERS = {1: 8, 2: 8, 3: 6, 4: 4, 5: 4}
_NOISE = 1e-13  # of the largest coefficient: symmetry makes many exactly zero, and they would only slow a proof


@dataclass(frozen=True)
class SgaOptions:
    order: int | None = None
    nodes: int | None = None


class SgaLearner:
    """The basis is the monomials in x - x* of degree 2 to `order`, so V and ∇V vanish at x*."""

    gradual = False

    def __init__(self, problem: OptimalControl, options: SgaOptions, random: np.random.Generator) -> None:
        require_whole(2, order=options.order)
        states = problem.states
        order = int(options.order or _ORDERS.get(states, 2))
        require_whole(order + 1, nodes=options.nodes)  # with fewer, some polynomial vanishes on the whole grid
        # Gauss-Legendre is exact to degree 2 nodes - 1. With a constant g the integrands have degree 3 order - 2.
        nodes = int(options.nodes or 3 * order // 2 + (states <= 5))
        terms = comb(states + order, order) - states - 1
        require_memory(
            nodes**states * (terms * (states + 5) + 4 * states * (1 + len(problem.system.inputs))),
            f"SGA of order {order} in {states} states, on a grid of {nodes}^{states} points,",
            "Lower --order, or train with elm or pinn.",
        )
        self.settings = {"order": order, "nodes": nodes}
        self._problem = problem
        self._exponents = _exponents(states, order)

        abscissae, weights = np.polynomial.legendre.leggauss(nodes)
        grid = np.indices((nodes,) * states).reshape(states, -1).T
        self.points = problem.centre + problem.half_width * abscissae[grid]
        root_weights = np.sqrt(weights[grid].prod(axis=1))[:, None]
        powers = ((self.points - problem.rest) / problem.half_width).T[:, :, None] ** np.arange(order + 1)

        # Orthonormal polynomials span the same space as the monomials, and keep the equations well conditioned.
        orthonormal, self._to_monomials = np.linalg.qr(_monomials(powers, self._exponents) * root_weights)
        self._tests = (orthonormal * root_weights).T
        self._slopes = np.empty((states, len(grid), terms))
        for axis, lower in enumerate(np.eye(states, dtype=int)):
            factor = self._exponents[:, axis] / problem.half_width[axis]
            self._slopes[axis] = _monomials(powers, np.maximum(self._exponents - lower, 0)) * factor
        self._coefficients = np.zeros(terms)

    def solve(self, equation: Equation) -> Array:
        """⟨∇V · flow + cost, φ⟩ = 0 for every φ in the basis."""
        stiffness = self._tests @ np.einsum("npt,pn->pt", self._slopes, equation.flow)
        try:
            stiffness = solve_triangular(self._to_monomials, stiffness.T, trans="T", check_finite=False).T
            solution = np.linalg.solve(stiffness, -self._tests @ equation.cost)
        except np.linalg.LinAlgError as error:
            raise divergence(self._problem, "its Galerkin equations are singular") from error
        self._coefficients = solve_triangular(self._to_monomials, solution, check_finite=False)
        return (self._slopes @ self._coefficients).T

    def graph(self) -> Graph:
        problem = self._problem
        kept = np.abs(self._coefficients) >= _NOISE * np.abs(self._coefficients).max()
        coefficients = self._coefficients / (problem.half_width**self._exponents).prod(axis=1)
        polynomial = adapters.Polynomial(self._exponents[kept], coefficients[kept]).to_graph()
        x = variable(problem.states)
        return Graph(x, polynomial(x - problem.rest)) if problem.rest.any() else polynomial


def _exponents(states: int, order: int) -> np.ndarray:
    terms = (term for degree in range(2, order + 1) for term in combinations_with_replacement(range(states), degree))
    return np.array([np.bincount(term, minlength=states) for term in terms])


def _monomials(powers: Array, exponents: np.ndarray) -> Array:
    """[points, terms], from powers [states, points, degree]."""
    product = np.ones((powers.shape[1], len(exponents)))
    for table, column in zip(powers, exponents.T, strict=True):
        product *= table[:, column]
    return product
