"""The coordinates in which a V is trained: about the resting point, and scaled to how far each state really moves.

A waiting command, or a fast filter, changes by its whole size at each sample, while the plant moves only a little. V
can fall at every sample only if it sees such a `fast` coordinate through what that is about to do to the others.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from certify.loop.closed import ClosedLoop
from certify.loop.plant import Plant
from certify.systems.constants import constant_samples
from certify.systems.linear import linearise
from certify.systems.system import System
from solvers.difference import difference, is_exact
from solvers.differentiate import jacobian
from solvers.evaluate import Evaluator, evaluate
from solvers.graph import Array, Node, affine, apply, concat, constant, select, substitute, variable
from solvers.linearise import jacobian_at
from solvers.periodic import with_sines
from solvers.structure import steps_in

BRIEF = 0.15  # the speed, for each sample, below which fast coordinates are set apart
_FASTER = 3.0  # times the loop's speed: a memory that forgets so fast is a fast coordinate
_USUAL = 256


@dataclass(frozen=True, eq=False)
class Chart:
    """z = matrix (state - centre), without the constants. The centre moves with them."""

    system: System
    centre: Array  # the loop's state at rest, for the nominal constants
    matrix: Array
    fast: list[int]
    drift: Array  # of the centre in z, beyond what [equilibrium] says, for each of the `terms`
    predicts: bool = False  # whether the effect of a waiting command depends on the state

    @property
    def slow(self) -> list[int]:
        return [axis for axis in range(len(self.matrix)) if axis not in self.fast]

    def context(self, state: Node) -> Node | None:
        """The constants, scaled to [-1, 1]."""
        if not (count := len(self.system.constants)):
            return None
        ranges = Plant(self.system).constants.ranges
        return (state[-count:] - (ranges.low + ranges.high) / 2) * (2 / (ranges.high - ranges.low))

    def coordinates(self, state: Node, drift: Array | None = None, flat: bool = False) -> Node:
        """Unless they are `flat`, an angle's offset enters through its sine."""
        offset, context = self._offset(state), self.context(state)
        offset = offset if flat else with_sines(offset, self.system.angles)
        diagonal = self.matrix.diagonal()
        z = offset * diagonal if np.count_nonzero(self.matrix) == len(diagonal) else affine(self.matrix, offset)
        drift = self.drift if drift is None else drift
        return z - affine(drift, terms(context)) if context is not None and drift.any() else z

    def versines(self, state: Node) -> Node:
        """1 - cos of each angle's offset, in the units of z. With the sine, it places an angle on its circle."""
        angles = list(self.system.angles)
        return (1.0 - apply("cos", self._offset(state)[angles])) * self.matrix.diagonal()[angles]

    def _offset(self, state: Node) -> Node:
        offset = state[: len(self.matrix)]
        if count := len(self.system.constants):
            return offset - self.stated_rest(state[-count:])
        return offset - self.centre if self.centre.any() else offset

    def stated_rest(self, constants: Node) -> Node:
        """The centre, moved as [equilibrium] moves with the constants."""
        system, (x, u) = self.system, Plant(self.system).rest(constants)
        moves: list[Node | Array] = [
            x - system.state_at_rest,
            np.zeros(len(system.memory.names) if system.memory else 0),
        ]
        moves += [u - system.input_at_rest] * system.deploy.delay_samples if system.inputs else []
        return concat(one for one in moves if one.size) + self.centre[: len(self.matrix)]

    def centres(self, states: Array) -> Array:
        """For rows of the loop's states, the centre for the same constants."""
        if not self.system.constants:
            return np.broadcast_to(self.centre, states.shape)
        offsets = (
            Evaluator([self.coordinates(variable(len(self.centre)), flat=True)])(states)[0]
            @ np.linalg.inv(self.matrix).T
        )
        return np.asarray(states - np.pad(offsets, ((0, 0), (0, len(self.system.constants)))))

    def foreseen(self, state: Node) -> Node:
        """In z, what the waiting commands will do to the plant's states, beyond what its linearisation says."""
        system, plant, n, m = self.system, Plant(self.system), len(self.system.states), len(self.system.inputs)
        moving, count, u = len(self.matrix), system.deploy.delay_samples, variable(len(system.inputs))
        constants = state[moving:] if system.constants else None
        rest = plant.rest(constants)[1]
        effort = affine(np.tile(np.eye(m) / count, count), state[moving - m * count : moving]) - rest
        change = difference(plant.equations(state[:n], u, plant.joined(None, constants)), {u: effort})
        beyond = substitute([change], {u: rest})[0] - affine(linearise(system).b, effort)
        return affine(self.matrix[self.slow, :n] * (count * (system.deploy.clock or 0.0)), beyond)


def terms(context: Node) -> Node:
    """One, the scaled constants, and their products: up to three at a time, or two if there are many."""
    padded, degree = concat([1.0, context]), 3 if context.size <= 2 else 2 if context.size <= 4 else 1
    first, *more = (
        select(padded, one) for one in zip(*combinations_with_replacement(range(padded.size), degree), strict=True)
    )
    for factor in more:
        first = first * factor
    return first


def usual_states(loop: ClosedLoop, centre: Array, step: Array | None, speed: float) -> Array:
    """Seeded states of the loop: starts in the domain, most of them some time later by the linearised `step`."""
    random, ranges = np.random.default_rng(0), loop.starts.ranges
    states = evaluate(loop.from_start, random.uniform(ranges.low, ranges.high, (_USUAL, len(ranges.low))))
    if step is None or len(step) == len(loop.system.states):
        return states
    for group, steps in zip(np.split(states[:, : len(step)], 8), np.geomspace(0.5, 3 / speed + 4, 8), strict=True):
        group[:] = (group - centre[: len(step)]) @ np.linalg.matrix_power(step, int(steps)).T + centre[: len(step)]
    return np.clip(states, loop.domain.low, loop.domain.high)


def chart_for(loop: ClosedLoop, centre: Array, change: Array, speed: float, usual: Array) -> Chart:
    """`change` is the loop's linearisation, and `usual` holds states that it visits."""
    system, n, moving = loop.system, len(loop.system.states), len(change)
    memory, matrix = loop.state.slices.get("memory", slice(0)), np.eye(moving)
    matrix[memory, :n] = -np.nan_to_num(jacobian_at(loop.from_start, loop.starts.nominal))[memory, :n]
    scale = loop.scale[:moving].copy()
    reach = np.abs((usual - centre)[:, :moving] @ matrix.T).max(axis=0)
    scale[memory] = np.where(reach > 1e-6 * scale, np.minimum(scale, reach), scale)[memory]
    fast = [axis for axis in range(n, moving) if speed < BRIEF and abs(change[axis, axis]) > _FASTER * speed]
    chart = Chart(system, centre, matrix / scale[:, None], fast, np.zeros((moving, 0)))
    return Chart(system, centre, chart.matrix, fast, _drift(loop, chart), bool(fast) and _gain_varies(loop, usual))


def resting_states(loop: ClosedLoop, chart: Chart) -> Array:
    """Where the loop rests, for each of some sampled constants. Where that is not found, where it is said to."""
    constants, samples = variable(len(loop.system.constants)), constant_samples(loop.system)
    stated = np.hstack([Evaluator([chart.stated_rest(constants)])(samples)[0], samples])
    found = [loop.find_rest(one) for one in stated]
    return np.array([one if rest is None else rest for one, rest in zip(stated, found, strict=True)])


def _drift(loop: ClosedLoop, chart: Chart) -> Array:
    if (context := chart.context(loop.state.input)) is None:
        return chart.drift
    offsets, basis = Evaluator([chart.coordinates(loop.state.input), terms(context)])(resting_states(loop, chart))
    drift = np.linalg.lstsq(basis, offsets, rcond=1e-6)[0].T
    return np.where(np.abs(drift) > 1e-7, drift, 0.0)


def _gain_varies(loop: ClosedLoop, usual: Array) -> bool:
    """Whether ∂F/∂u changes over the domain, in a way that a V can hold: smoothly, and defined everywhere."""
    system, n, u = loop.system, len(loop.system.states), variable(len(loop.system.inputs))
    if not (system.waiting_names and system.deploy.clock) or steps_in(system.dynamics.output):
        return False
    x, _, _, constants = loop.parts(loop.state.input)
    slopes = jacobian(loop.plant.equations(x, u, loop.plant.joined(None, constants)), u)
    low, high = loop.domain.low, loop.domain.high
    corners = np.where(np.random.default_rng(0).random(usual.shape) < 0.5, low, high)
    (gains,) = Evaluator(substitute([slopes], {u: constant(system.input_at_rest)}))(np.vstack([usual, corners]))
    gains = gains.reshape(len(gains), n, -1) / loop.scale[:n, None]
    spread, usual_size = np.ptp(gains, axis=0).max(), np.median(np.abs(gains).max(axis=(1, 2)))
    return bool(is_exact(system.dynamics.output) and 0.02 * usual_size < spread < 20 * usual_size)
