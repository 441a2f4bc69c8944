"""ELM-PI: V = βᵀσ(Wx + b) with W and b drawn once, so that evaluating a policy is linear least squares in β."""

from dataclasses import asdict, dataclass, replace

import numpy as np
from scipy.linalg import lapack, solve_triangular

from certify.learn.iteration import Equation
from certify.learn.limits import require_choice, require_memory, require_size, require_whole
from certify.learn.problem import Problem
from solvers.functions import FUNCTIONS
from solvers.graph import Array, Graph, affine, apply, variable

_SLOPES = {"tanh": "tanh_slope", "relu": "step"}
_WIDTHS = {1: 50, 2: 100, 3: 400, 4: 800}
_ROUNDING = 1e-14  # the least ridge, relative to a column: it stands in for dropping singular values that are noise
_PINNED = 1e2  # the weight of ∇V(x*) = 0, relative to all other equations together


@dataclass(frozen=True)
class Options:
    width: int | None = None
    points: int | None = None
    spread: float | None = None
    ridge: float = 0.0
    activation: str | None = None
    bias: bool | None = None


class Elm:
    gradual = False

    def __init__(self, problem: Problem, options: Options, random: np.random.Generator) -> None:
        require_whole(1, width=options.width, points=options.points)
        require_size(spread=options.spread)
        require_size(ridge=options.ridge, zero=True)
        states = problem.states
        # With no stabilisable linearisation the cost to go typically has a kink at x*.
        activation = options.activation or ("tanh" if problem.lqr else "relu")
        require_choice("activation", activation, _SLOPES)
        width = int(options.width or _WIDTHS.get(states, 1600))
        count = int(options.points or max(4 * width, 400))
        spread = options.spread or default_spread(states, width)
        bias = activation == "tanh" or problem.lqr is not None if options.bias is None else options.bias
        require_memory(
            width * (3 * count + 2 * width) + 4 * count * states * (1 + len(problem.system.inputs)),
            f"ELM-PI with {width:,} neurons and {count:,} points",
            "Lower --width or --points.",
        )
        self.settings = asdict(
            replace(options, width=width, points=count, spread=spread, activation=activation, bias=bias)
        )
        self.points = problem.collocation(count, random)

        self._activation, self._ridge, self._rest = activation, options.ridge, problem.rest
        self._weight = spread * random.normal(size=(width, states)) / problem.half_width
        if bias:
            self._bias = random.normal(size=width) * (1.0 if activation == "tanh" else spread)
            self._bias -= self._weight @ problem.centre
        else:
            self._weight[1::2] = -self._weight[: width - 1 : 2]  # in pairs, or one side of x* may get no neuron
            self._bias = -self._weight @ problem.rest
        self._slopes = self._slopes_at(self.points)
        self._smooth_at_rest = bias
        self._half_width = problem.half_width
        self._beta = np.zeros(width)

    def _slopes_at(self, points: Array) -> Array:
        return FUNCTIONS[_SLOPES[self._activation]].value(points @ self._weight.T + self._bias)

    def solve(self, equation: Equation) -> Array:
        width, pins = len(self._beta), len(self._rest)
        count = len(self.points)
        weights = 1 / np.sqrt(
            equation.cost / equation.cost.mean() + 0.01
        )  # tighter where the margin for a proof is thin
        matrix = np.zeros((pins + count + width, width + 1), order="F")
        rows = matrix[pins : pins + count]
        np.multiply((self._weight @ (equation.flow.T * weights)).T, self._slopes, out=rows[:, :-1])
        rows[:, -1] = -equation.cost * weights
        column = np.sqrt(np.einsum("ij,ij->", rows[:, :-1], rows[:, :-1]) / width)
        if self._smooth_at_rest:
            at_rest = (self._weight * self._half_width).T * self._slopes_at(self._rest)
            matrix[:pins, :-1] = at_rest * (_PINNED * column / (np.sqrt(np.mean(at_rest**2)) or 1.0))
        np.fill_diagonal(matrix[pins + count :], np.hypot(_ROUNDING * column, np.sqrt(self._ridge * count)) or 1.0)
        self._beta = _least_squares(matrix)
        return self._slopes @ (self._beta[:, None] * self._weight)

    def graph(self) -> Graph:
        at_rest = FUNCTIONS[self._activation].value(self._weight @ self._rest + self._bias) @ self._beta
        x = variable(len(self._rest))
        return Graph(x, affine(self._beta, apply(self._activation, affine(self._weight, x, self._bias)), -at_rest))


def default_spread(states: int, width: int) -> float:
    """Small weights make the neurons nearly polynomial, which few of them approximate best."""
    return {1: 0.7, 2: 0.45, 3: 0.3}.get(states, 0.4 / np.sqrt(states))


def _least_squares(augmented: Array) -> Array:
    """The β that minimises ‖Aβ - b‖, from [A | b], which is overwritten. QR, since AᵀA would lose half the digits."""
    width = augmented.shape[1] - 1
    factored, _, _ = lapack.dgeqrt(min(64, width), augmented, overwrite_a=True)
    return solve_triangular(factored[:width, :width], factored[:width, width], check_finite=False)
