"""What a V is trained for, and the quadratic that training starts from."""

from dataclasses import dataclass, replace

import numpy as np

from certify.loop.closed import ClosedLoop
from certify.loop.hold import Hold
from certify.loop.timing import Clock
from certify.loop.variables import Variables, scalar_block
from certify.loop.wiring import command
from certify.specification.problem import Problem
from certify.synthesis.chart import Chart, chart_for, resting_states, usual_states
from certify.synthesis.controllers import linear_controller
from certify.synthesis.design import Design, design_for, observation, weighted, with_commands
from certify.systems.linear import lyapunov, quadratic
from certify.systems.system import System
from certify.verification.ball import half_axes
from certify.verification.options import Options
from solvers.claim import Box
from solvers.evaluate import Evaluator, evaluate
from solvers.graph import Array, Graph, Node, affine, concat, select, total, variable
from solvers.linearise import jacobian_at

YOUNGEST = 0.02  # of a hold. The change over so short a time stands for the derivative.


@dataclass(frozen=True, eq=False)
class Models:
    value: Graph
    controller: Graph | None  # None where the system has a law or no inputs, or the controller is derived from V

    @staticmethod
    def of(problem: Problem) -> "Models":
        return Models(problem.value.graph, problem.controller.graph if problem.controller else None)


@dataclass(frozen=True, eq=False)
class Task:
    options: Options
    chart: Chart
    ranges: Box  # of a training point: the loop's state, and then all else that may vary
    form: Array  # the P of a quadratic V that falls near the centre, if the linearisation gives one
    bend: Array  # how the Cholesky factor of that P in the chart changes with each scaled constant: [c, k, k]
    speed: float  # the geometric mean of the rates of the closed loop's modes, per unit of time or per step
    usual: Array  # seeded states that the loop visits
    observations: Array  # what the controller is fed at those
    curve: Hold | None  # how a hold of a clock is followed
    design: Design | None = None  # where the controller is to be trained
    decays: bool = True  # whether the linearisation of the closed loop does
    rests_at_centre: bool = True  # False where training may move the resting point
    keeps_controller: bool = True

    @property
    def system(self) -> System:
        return self.chart.system

    @property
    def centre(self) -> Array:
        """Where the closed loop rests."""
        return self.chart.centre

    @property
    def domain(self) -> Box:
        """Of the loop's state."""
        return Box(self.ranges.low[: len(self.centre)], self.ranges.high[: len(self.centre)])

    @property
    def scale(self) -> Array:
        return (self.domain.high - self.domain.low) / 2

    @property
    def plain(self) -> bool:
        """Whether the loop's state is the plant's alone."""
        return len(self.centre) == len(self.system.states)

    @property
    def breadth(self) -> int:
        """How many variables the shape of V really depends on."""
        return len(self.centre) - len(self.chart.fast)

    @property
    def radii(self) -> Array:
        """The half-axes of the ball."""
        return half_axes(self.system, self.options.eps)

    @property
    def jitters(self) -> bool:
        return bool(self.system.inputs) and self.system.deploy.period is not None

    @property
    def factor(self) -> Array:
        """U, upper triangular with the slow coordinates first, for which the quadratic is ‖U z‖²."""
        return _factor(self.chart, self.form)

    @property
    def quadratic(self) -> Graph:
        if self.plain and not self.system.angles:
            return quadratic(replace(self.system, state_at_rest=self.centre), self.form)
        chart, state = self.chart, variable(len(self.centre))
        z = chart.coordinates(state)[chart.slow + chart.fast]
        features = affine(self.factor, z)
        if (context := chart.context(state)) is not None and self.bend.any():
            features = features + affine(np.hstack(list(self.bend)), products(context, z))
        if self.system.angles:  # so that V rises with the chord from the centre, all the way round
            features = concat([features, chart.versines(state) * self.angle_weights])
        return Graph(state, total(features * features))

    @property
    def angle_weights(self) -> Array:
        """The square root of the quadratic's weight on each angle, in the chart."""
        return np.asarray(np.linalg.norm(self.factor[:, list(self.system.angles)], axis=0))

    def close(self, models: Models) -> ClosedLoop:
        """The loop under these models."""
        return ClosedLoop(self.system, command(self.system, models.value, models.controller))

    @property
    def settles_exactly(self) -> bool:
        """Whether V can be asked to fall all the way to the centre, and not only outside the inner level."""
        system = self.system
        noisy = system.deploy.noise is not None and system.deploy.noise.any()
        offset = (self.centre[: len(system.states)] != system.state_at_rest).any()
        disturbed = system.uncertain or noisy or system.warnings or offset
        floored = self.options.mu or self.options.c1 is not None
        return self.decays and self.rests_at_centre and not (disturbed or floored)


def products(left: Node, right: Node) -> Node:
    """Each element of the first times all of the second."""
    return select(left, np.arange(left.size).repeat(right.size)) * select(
        right, np.tile(np.arange(right.size), left.size)
    )


def training_variables(loop: ClosedLoop) -> Variables:
    """Those of one advance, and in a sampled loop the share of the hold that has passed."""
    return loop.variables(**{"time": scalar_block("time", YOUNGEST, 1.0)} if loop.timing.sampled else {})


def task_for_controller(system: System, options: Options, controller: Graph | None, rest: Array | None) -> Task:
    """For a controller that stays as it is, and rests at `rest`. P is the cost to go of its linearisation."""
    loop, n = ClosedLoop(system, command(system, None, controller)), len(system.states)
    if system.waiting_names or system.deploy.clock:  # the box must not change with the weights that are trained
        loop = ClosedLoop(
            replace(system, deploy=replace(system.deploy, commands=loop.commands)),
            loop.command,
        )
    centre = loop.equilibrium
    if rest is not None and ((system.domain.low < rest[:n]) & (rest[:n] < system.domain.high)).all():
        offset = np.linalg.norm((rest - centre)[:n] / half_axes(system, options.eps))
        centre = rest if 1e-9 < offset < 1 else np.append(centre[:n], rest[n:]) if offset < 1 else centre
    return _task(loop, options, centre, by_ranges=system.cost is None)


def task_for_design(system: System, options: Options, by_ranges: bool = False, bounds: Box | None = None) -> Task:
    """For a controller that is trained too. It starts as LQR, for the system's cost or for one made from the ranges."""
    design = design_for(system, by_ranges)
    design = design if bounds is None else replace(design, bounds=bounds)
    system = with_commands(system, design.bounds)
    loop = ClosedLoop(system, command(system, None, linear_controller(system, design)))
    own_form = None if loop.timing.stepped and loop.timing.sampled else design.form
    task = _task(loop, options, design.rest, by_ranges or system.cost is None, own_form)
    return replace(task, design=design, keeps_controller=False, decays=design.stabilises)


def _task(loop: ClosedLoop, options: Options, centre: Array, by_ranges: bool, form: Array | None = None) -> Task:
    system, n, stepped = loop.system, len(loop.system.states), loop.timing.stepped
    by_ranges |= isinstance(loop.timing, Clock) or not loop.plain  # a cost that leaves out some states gives a thin V
    near = np.minimum(half_axes(system, options.eps) / loop.scale[:n], 1.0)
    near = loop.scale * np.append(near, np.full(loop.size - n, near.min() / 10))
    # Secants over half the ball see what matters most. Failing that, those at rest or across the whole ball may do.
    for steps in (1e-4 * near,) if form is not None else (0.5 * near, 1e-4 * near, 2.0 * near):
        change = loop.linearise(centre, steps)
        if decays := loop.decay_rate(centre, steps) > 0:
            break
    speed = _speed(change, stepped, n + _integrators(loop, change))
    usual = usual_states(loop, centre, change + np.eye(len(change)) if decays and stepped else None, speed)
    chart = chart_for(loop, centre, change, speed, usual)
    forms = [_cost_to_go(loop, chart, centre, steps, by_ranges) if form is None else form]
    rests = resting_states(loop, chart) if system.constants else centre[:0, None]
    forms += [_cost_to_go(loop, chart, one, steps, by_ranges) for one in rests]
    nominal, bend = _definite(forms[0], chart), np.zeros((len(system.constants), *change.shape))
    if (context := chart.context(loop.state.input)) and all(one is not None for one in forms):
        factors = np.array([_factor(chart, _definite(one, chart)) for one in forms[1:]])
        factors /= np.prod(factors.diagonal(axis1=1, axis2=2), axis=1)[:, None, None] ** (1 / len(change))
        places = np.pad(Evaluator([context])(rests)[0], ((0, 0), (1, 0)), constant_values=1.0)
        middle, *slopes = np.linalg.lstsq(places, factors.reshape(len(rests), -1))[0].reshape(-1, *change.shape)
        unturned = middle @ chart.matrix[chart.slow + chart.fast]
        nominal, bend = unturned.T @ unturned, np.where(np.abs(slopes) > 1e-6 * np.abs(middle).max(), slopes, 0.0)
    observed = evaluate(observation(loop), usual) if loop.controller else usual
    curve = loop.curve if isinstance(loop.timing, Clock) else None
    ranges = training_variables(loop).ranges
    return Task(options, chart, ranges, nominal, bend, speed, usual, observed, curve, decays=forms[0] is not None)


def _cost_to_go(loop: ClosedLoop, chart: Chart, rest: Array, steps: Array, by_ranges: bool) -> Array | None:
    """Of the linearised loop. Each waiting command is charged as an input, and a slow memory as a state is."""
    linear, change, n = weighted(loop.system, by_ranges), loop.linearise(rest, steps), len(loop.system.states)
    weight, inverse = np.pad(linear.q, (0, len(change) - n)), np.linalg.inv(chart.matrix)
    if count := loop.system.deploy.delay_samples * bool(loop.controller):
        waiting = loop.state.slices["waiting"]
        weight[waiting, waiting] = np.kron(np.eye(count) / count, linear.r)
    elif loop.ideal.sample.acting is not None:
        gain = jacobian_at(Graph(loop.state.input, loop.ideal.sample.acting), rest, steps)[:, : len(change)]
        weight = weight + gain.T @ linear.r @ gain
    weight, memory = inverse.T @ weight @ inverse, np.zeros(loop.size)
    loop.state.part("memory", memory)[:] = 0.3
    weight = weight + (np.mean(weight.diagonal()[:n]) or 1.0) * np.diag(1e-3 + memory[: len(change)])
    stepped, period = loop.timing.stepped, loop.timing.period if isinstance(loop.timing, Clock) else 1.0
    form = lyapunov(chart.matrix @ change @ inverse + stepped * np.eye(len(change)), weight * period, stepped)
    return None if form is None else np.asarray(chart.matrix.T @ form @ chart.matrix)


def _definite(form: Array | None, chart: Chart) -> Array:
    inverse = np.linalg.inv(chart.matrix)
    scaled = np.zeros((1, 1)) if form is None else inverse.T @ form @ inverse
    usable = np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > 1e-12 * abs(np.trace(scaled))
    return form if form is not None and usable else chart.matrix.T @ chart.matrix


def _factor(chart: Chart, form: Array) -> Array:
    inverse = np.linalg.inv(chart.matrix)[:, chart.slow + chart.fast]
    return np.linalg.cholesky(inverse.T @ form @ inverse).T


def _integrators(loop: ClosedLoop, change: Array) -> int:
    return int((np.abs(change.diagonal()[loop.state.slices.get("memory", slice(0))]) < 0.02).sum())


def _speed(change: Array, stepped: bool, modes: int) -> float:
    """Of so many of the slowest modes. The rest are those of filters and of waiting commands."""
    poles = np.linalg.eigvals(np.nan_to_num(change, posinf=0.0, neginf=0.0))
    poles = poles[np.argsort(np.abs(poles))[:modes]]
    if not (rates := np.abs(poles)).any():
        return 0.05 if stepped else 1.0
    # A few very fast modes must not set a pace that the slowest cannot keep.
    slowest = np.abs(1 - np.abs(poles + 1) if stepped else poles.real).min()
    mean = float(np.exp(np.log(np.maximum(rates, 1e-4 * rates.max())).mean()))
    return min(mean, max(8 * slowest, 0.01 * mean))
