"""ELM-PI: V = βᵀσ(Wx + b) with W and b drawn once, so that evaluating a policy is linear least squares in β."""

from dataclasses import asdict, dataclass, replace

import numpy as np
from scipy.linalg import lapack, solve_triangular

import adapters
from certify.support.arguments import require_choice, require_size, require_whole
from certify.support.memory import require_memory
from certify.training.iteration import Equation
from certify.training.problem import OptimalControl
from solvers.functions import FUNCTIONS
from solvers.graph import Array, Graph

_SLOPES = {"tanh": "tanh_slope", "relu": "step"}
_WIDTHS = {1: 50, 2: 100, 3: 400, 4: 800}
_SPREADS = {1: 0.7, 2: 0.4, 3: 0.25}
_WIDER = 1.6  # each spread that is tried, over the last
_TIGHT = 1e-6  # a misfit at which no other spread is tried
# There is always a ridge, or β can reach 1e11 and its rounding drowns V and any proof. Relative to a column it is a
# thousandth of the last misfit, which keeps β modest and costs the fit little, within these bounds.
_SLIGHT_RIDGE = (1e-13, 1e-10)
_PINNED = 1e2  # the weight of ∇V(x*) = 0, relative to all other equations together


@dataclass(frozen=True)
class ElmOptions:
    width: int | None = None
    points: int | None = None
    spread: float | None = None
    ridge: float = 0.0
    activation: str | None = None
    bias: bool | None = None


@dataclass(frozen=True, eq=False)
class _Features:
    spread: float
    weight: Array
    bias: Array
    slopes: Array  # σ'(Wx + b) at the points
    pins: Array  # pins @ β = 0 says that ∇V(x*) = 0; zero where V may have a kink there


class ElmLearner:
    gradual = False

    def __init__(self, problem: OptimalControl, options: ElmOptions, random: np.random.Generator) -> None:
        require_whole(1, width=options.width, points=options.points)
        require_size(spread=options.spread)
        require_size(ridge=options.ridge, zero=True)
        # Where the input loses its grip at x*, the last of the way is slow and the cost to go has a kink.
        kinked = problem.lqr is None and not problem.linear.b.any()
        self._activation = options.activation or ("relu" if kinked else "tanh")
        require_choice("activation", self._activation, _SLOPES)
        self._biased = not (kinked and self._activation == "relu") if options.bias is None else options.bias
        states = problem.states
        width = int(options.width or _WIDTHS.get(states, 1600))
        count = int(options.points or max(4 * width, 400))
        require_memory(
            width * (4 * count + 2 * width) + 4 * count * states * (1 + len(problem.system.inputs)),
            f"ELM-PI with {width:,} neurons and {count:,} points",
            "Lower --width or --points.",
        )
        self.settings = asdict(
            replace(options, width=width, points=count, activation=self._activation, bias=self._biased)
        )
        self.points = problem.collocation(count, random)

        self._problem, self._ridge = problem, options.ridge
        self._directions, self._shifts = random.normal(size=(width, states)), random.normal(size=width)
        if not self._biased:
            self._directions[1::2] = -self._directions[: width - 1 : 2]  # or one side of x* may get no neuron
        # Small weights make the neurons nearly polynomial, which suits a smooth V. `solve` widens them if it is not.
        self._features = self._draw(options.spread or _SPREADS.get(states, 0.4 / states**0.5))
        self._searching = options.spread is None and self._activation == "tanh"
        self._beta, self._misfit = np.zeros(width), np.inf

    def _draw(self, spread: float) -> _Features:
        problem, slope = self._problem, FUNCTIONS[_SLOPES[self._activation]].value
        weight = spread * self._directions / problem.half_width
        if self._biased:
            bias = self._shifts * (max(spread, 1.0) if self._activation == "tanh" else spread) - weight @ problem.centre
        else:
            bias = -weight @ problem.rest
        with np.errstate(over="ignore"):  # a saturated neuron has the slope 1 / ∞
            pins = self._directions.T * slope(weight @ problem.rest + bias) * self._biased
            return _Features(spread, weight, bias, slope(self.points @ weight.T + bias), pins)

    def solve(self, equation: Equation) -> Array:
        self._beta, misfit = self._fit(self._features, equation)
        # Once the misfit stops falling, it is the neurons that limit it, and no longer a rough starting policy.
        if self._searching and misfit > 0.5 * self._misfit:
            self._searching = False
            while misfit > _TIGHT:
                wider = self._draw(self._features.spread * _WIDER)
                beta, wider_misfit = self._fit(wider, equation)
                if not wider_misfit < misfit:
                    break
                self._features, self._beta, misfit = wider, beta, wider_misfit
        self._misfit = misfit
        self.settings["spread"] = self._features.spread
        return self._features.slopes @ (self._beta[:, None] * self._features.weight)

    def _fit(self, features: _Features, equation: Equation) -> tuple[Array, float]:
        """β, and the share of the equations that it leaves unmet."""
        (pins, width), count = features.pins.shape, len(self.points)
        weights = 1 / np.sqrt(equation.cost / equation.cost.mean() + 0.01)  # tighter where a proof has less margin
        matrix = np.zeros((pins + count + width, width + 1), order="F")
        rows = matrix[pins : pins + count]
        np.multiply((features.weight @ (equation.flow.T * weights)).T, features.slopes, out=rows[:, :-1])
        rows[:, -1] = -equation.cost * weights
        column = np.sqrt(np.einsum("ij,ij->", rows[:, :-1], rows[:, :-1]) / width)
        matrix[:pins, :-1] = features.pins * (_PINNED * column / (np.sqrt(np.mean(features.pins**2)) or 1.0))
        ridge = np.hypot(np.clip(1e-3 * self._misfit, *_SLIGHT_RIDGE) * column, np.sqrt(self._ridge * count))
        np.fill_diagonal(matrix[pins + count :], ridge or 1.0)
        size = np.linalg.norm(rows[:, -1])
        # QR of [A | b], since the normal equations would lose half the digits. Its last pivot is the residual's norm.
        factor, _, _ = lapack.dgeqrt(min(64, width), matrix, overwrite_a=True)
        beta = solve_triangular(factor[:width, :width], factor[:width, width], check_finite=False)
        return beta, float(abs(factor[width, width]) / size)

    def graph(self) -> Graph:
        weight, bias = self._features.weight, self._features.bias
        at_rest = FUNCTIONS[self._activation].value(weight @ self._problem.rest + bias) @ self._beta
        return adapters.Elm(weight, bias, self._beta, -float(at_rest), self._activation).to_graph()
