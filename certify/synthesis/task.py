"""What a V is trained for, and the linear design that training starts from."""

from dataclasses import dataclass, replace

import numpy as np

from certify.simulation.sampling import secant_jacobian
from certify.simulation.trajectories import sample_starts
from certify.specification.controller import control_law
from certify.specification.plant import plant
from certify.specification.problem import Problem
from certify.systems.linear import Linearisation, decay_rate, linearise, lyapunov, quadratic
from certify.systems.system import System
from certify.verification.ball import half_axes
from certify.verification.options import Options
from solvers.claim import Box
from solvers.evaluate import Evaluator, evaluate
from solvers.graph import Array, Graph, variable


@dataclass(frozen=True, eq=False)
class Models:
    value: Graph
    controller: Graph | None  # None where the system has a law or no inputs, or the controller is derived from V

    @staticmethod
    def of(problem: Problem) -> "Models":
        return Models(problem.value.graph, problem.controller.graph if problem.controller else None)


@dataclass(frozen=True, eq=False)
class Task:
    system: System
    options: Options
    centre: Array  # where the closed loop rests
    form: Array  # the P of a quadratic V that falls near the centre, if the linearisation gives one
    speed: float  # the geometric mean of the rates of the closed loop's modes, per unit of time or per step
    gain: Array | None = None  # of a linear controller that goes with P, where the controller is to be trained
    bounds: Box | None = None  # on the inputs of that controller
    decays: bool = True  # whether the linearisation of the closed loop does
    rests_at_centre: bool = True  # False where training may move the resting point

    @property
    def radii(self) -> Array:
        """The half-axes of the ball."""
        return half_axes(self.system, self.options.eps)

    @property
    def scale(self) -> Array:
        return _scale(self.system)

    @property
    def quadratic(self) -> Graph:
        return quadratic(replace(self.system, state_at_rest=self.centre), self.form)

    @property
    def hold(self) -> float:
        return _hold(self.system)

    def observations(self) -> Array:
        """What the controller is fed at some seeded states."""
        states, observe = sample_starts(self.system, 256), self.system.policy.observe
        return states if observe is None else evaluate(observe, states)

    @property
    def settles_exactly(self) -> bool:
        """Whether V can be asked to fall all the way to the centre, and not only outside the inner level."""
        system = self.system
        noisy = system.deploy.noise is not None and system.deploy.noise.any()
        disturbed = system.uncertain or noisy or system.warnings or (self.centre != system.state_at_rest).any()
        floored = self.options.mu or self.options.c1 is not None
        return self.decays and self.rests_at_centre and not (disturbed or floored)


def task_for_controller(system: System, options: Options, controller: Graph | None, rest: Array | None) -> Task:
    """For a controller that stays as it is, and rests at `rest`. P is the cost to go of its linearisation."""
    radii, scale, centre, domain = half_axes(system, options.eps), _scale(system), system.state_at_rest, system.domain
    inside = rest is not None and ((domain.low < rest) & (rest < domain.high)).all()
    if rest is not None and inside and 1e-9 < np.linalg.norm((rest - centre) / radii) < 1:
        centre = rest
    x, linear = variable(len(scale)), _weighted(system, by_ranges=system.cost is None)
    control = control_law(system, None, controller)(x) if system.inputs else None
    for reach in (0.5, 1e-4, 2.0):
        steps = reach * np.minimum(scale, radii)
        closed, weight = secant_jacobian(Evaluator([plant(system, x, control)]), centre, steps), linear.q
        if control is not None:
            gain = secant_jacobian(Evaluator([control]), centre, steps)
            weight = weight + gain.T @ linear.r @ gain
        weight = weight + 1e-3 * (np.mean(weight.diagonal() * scale**2) or 1.0) * np.diag(scale**-2)
        if (form := lyapunov(closed, weight, system.discrete)) is not None:
            break
    return Task(
        system, options, centre, _definite(form, scale), _speed(closed, system.discrete), decays=form is not None
    )


def task_for_design(system: System, options: Options, by_ranges: bool = False) -> Task:
    """For a controller that is trained too. It starts as LQR, for the system's cost or for one made from the ranges."""
    from scipy.linalg import expm, solve_continuous_are, solve_discrete_are  # slow to import

    linear, scale, hold = _weighted(system, by_ranges or system.cost is None), _scale(system), _hold(system)
    model = linear
    if hold:
        both = np.hstack([linear.a, linear.b])
        a, b = np.hsplit(expm(np.pad(both, ((0, len(linear.r)), (0, 0))) * hold)[: len(scale)], [len(scale)])
        model = Linearisation(a, b, linear.q * hold, linear.r * hold, discrete=True)
    try:
        form = (solve_discrete_are if model.discrete else solve_continuous_are)(model.a, model.b, model.q, model.r)
        gain = model.best_gain(form)
        if decay_rate(model.closed(gain), model.discrete) <= 0:
            raise ValueError("the gain does not stabilise")
    except (np.linalg.LinAlgError, ValueError):
        if system.cost is not None and not by_ranges:
            return task_for_design(system, options, by_ranges=True)
        form, gain = None, np.zeros(linear.b.T.shape)
    speed = _speed(linear.closed(gain), system.discrete)
    # Where [limits] gives none, the bound is just above the most that this controller asks for in the domain.
    asked = np.array([float(f"{one:.2g}") or 1.0 for one in 1.05 * np.abs(gain) @ scale])
    low, high, rest = system.limits.low, system.limits.high, system.input_at_rest
    bounds = Box(np.where(np.isfinite(low), low, rest - asked), np.where(np.isfinite(high), high, rest + asked))
    return Task(system, options, system.state_at_rest, _definite(form, scale), speed, gain, bounds, form is not None)


def _weighted(system: System, by_ranges: bool) -> Linearisation:
    """Bryson's rule weighs each state and input by its range. An input with no limits gets that which matches A."""
    linear, scale = linearise(system), _scale(system)
    if not by_ranges:
        return linear
    drift = np.nan_to_num((linear.a - system.discrete * np.eye(len(scale))) * scale / scale[:, None])
    authority = np.linalg.norm(np.nan_to_num(linear.b) / scale[:, None], axis=0)
    matched = (np.linalg.norm(drift, 2) or 1.0) / np.where(authority > 0, authority, 1.0)
    room = np.minimum(system.limits.high - system.input_at_rest, system.input_at_rest - system.limits.low)
    ranges = np.where(room > 0, np.minimum(room, 10 * matched), matched)
    return replace(linear, q=np.diag(scale**-2), r=np.diag(np.where(np.isfinite(room), ranges, matched) ** -2))


def _scale(system: System) -> Array:
    return (system.domain.high - system.domain.low) / 2


def _hold(system: System) -> float:
    """The greatest age of a command that still acts; zero unless the loop is sampled."""
    return (system.deploy.period or 0.0) + system.deploy.delay if system.inputs else 0.0


def _definite(form: Array | None, scale: Array) -> Array:
    scaled = np.zeros((1, 1)) if form is None else form * scale * scale[:, None]
    usable = np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > 1e-12 * abs(np.trace(scaled))
    return form if form is not None and usable else np.diag(scale**-2)


def _speed(closed: Array, discrete: bool) -> float:
    poles = np.linalg.eigvals(np.nan_to_num(closed, posinf=0.0, neginf=0.0))
    rates = np.abs(poles - 1 if discrete else poles)
    if not rates.any():
        return 0.05 if discrete else 1.0
    # A few very fast modes must not set a pace that the slowest cannot keep.
    slowest = np.abs(1 - np.abs(poles) if discrete else poles.real).min()
    mean = float(np.exp(np.log(np.maximum(rates, 1e-4 * rates.max())).mean()))
    return min(mean, max(8 * slowest, 0.01 * mean))
