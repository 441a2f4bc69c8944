"""The closed loop near its resting point, as a linear system from a disturbance and from sensor noise."""

from dataclasses import dataclass, replace

import numpy as np

from certify.loop.closed import ClosedLoop
from certify.loop.timing import Clock, Jitter
from certify.systems.linear import Linearisation, decay_rate, linearise
from solvers.graph import Array, Graph, concat, variable
from solvers.linearise import jacobian_at

_STEP = 2e-5  # of each range, for the secants
_MOST_STATES, _OLDEST_COMMAND = 64, 16  # beyond these the estimates take seconds


@dataclass(frozen=True, eq=False)
class LinearLoop:
    """With a disturbance d of the plant's input and errors e of the measured states:

        s' (or s⁺) = a s + disturbance d + noise e,   and the command that acts is   c s + direct e.

    The plant's states come first in s.
    """

    a: Array
    disturbance: Array
    noise: Array
    c: Array
    direct: Array
    period: float | None  # None in continuous time

    @property
    def is_stable(self) -> bool:
        return decay_rate(self.a, self.period is not None) > 0

    @property
    def poles(self) -> Array:
        """Slowest first. A pole z of a sampled loop is given as log(z) / period, and one at zero is left out."""
        poles = np.linalg.eigvals(self.a).astype(complex)
        poles = poles if self.period is None else np.log(poles[np.abs(poles) > 1e-9]) / self.period
        return np.asarray(poles[np.lexsort((poles.imag, -poles.real))])

    def response(self, inputs: Array, frequencies: Array) -> Array:
        """c (zI - a)⁻¹ inputs at these angular frequencies: [frequency, command, input]."""
        points = 1j * frequencies if self.period is None else np.exp(1j * frequencies * self.period)
        return np.asarray(self.c @ np.linalg.solve(points[:, None, None] * np.eye(len(self.a)) - self.a, inputs[None]))


def linear_loop(loop: ClosedLoop) -> LinearLoop | None:
    """None if there is no controller, or it has no slope at rest, or the loop is too large."""
    if loop.controller is None or loop.size > _MOST_STATES:
        return None
    system, size, moving = loop.system, loop.size, loop.size - len(loop.plant.constants)
    n, m = len(system.states), len(system.inputs)
    given = variable(size + m + n)
    state, disturbance, errors = given[:size], given[size : size + m], given[size + m :]
    sample = loop.sample(state + concat([errors, np.zeros(size - n)]) if size > n else state + errors)
    assert sample.acting is not None
    flow = loop.advance(state, replace(sample, acting=sample.acting + disturbance)).flow
    rest = loop.find_rest(loop.equilibrium)
    rest = rest if rest is not None and loop.domain.contains(rest) else loop.equilibrium
    commands = loop.commands
    steps = _STEP * np.concatenate([loop.scale, (commands.high - commands.low) / 2, loop.scale[:n]])
    graph, point = Graph(given, concat([flow, sample.acting])), np.pad(rest, (0, m + n))
    slopes, finer = (jacobian_at(graph, point, steps * share) for share in (1.0, 0.25))
    effect = np.abs(slopes * steps).max(axis=1, keepdims=True)
    if not slopes[size:].any() or (np.abs(finer - slopes) * steps > 0.1 * effect + 1e-300).any():
        return None
    (a, b, noise), (c, _, direct) = (
        np.split(rows, [size, size + m], axis=1) for rows in (slopes[:moving], slopes[size:])
    )
    a, c = a[:, :moving], c[:, :moving]
    if isinstance(loop.timing, Jitter):
        return _under_gain(loop, Linearisation(a - b @ c, b, np.eye(n), np.eye(m)), c)
    stepped = loop.timing.stepped
    return LinearLoop(a + stepped * np.eye(moving), b, noise, c, direct, loop.timing.period if stepped else None)


def lqr_loop(loop: ClosedLoop) -> LinearLoop | None:
    """The plant under the LQR of its [cost], with the same timing. That LQR takes no account of a delay."""
    if loop.system.cost is None:
        return None
    plant = linearise(loop.system)
    solution = (plant.held(loop.timing.period) if isinstance(loop.timing, Clock) else plant).optimal(roughly=True)
    return None if solution is None else _under_gain(loop, plant, solution[1])


def _under_gain(loop: ClosedLoop, plant: Linearisation, gain: Array) -> LinearLoop | None:
    """A period and a delay are at their longest. The state is the plant's, and then past commands, newest first."""
    timing, (m, n) = loop.timing, gain.shape
    if not (timing.sampled or timing.stepped):
        return LinearLoop(plant.closed(gain), plant.b, plant.b @ gain, gain, gain, None)
    holds = [(age + loop.system.deploy.delay_samples, span) for age, span in timing.holds()]
    if (oldest := max(age for age, _ in holds)) > _OLDEST_COMMAND:
        return None
    size = n + m * oldest
    x = np.eye(n, size + m)  # of the state, and then of the new command
    for age, span in holds:
        step, start = plant if plant.discrete else plant.held(span), n + m * (age - 1) if age else size
        x = step.a @ x + step.b @ np.eye(m, size + m, start)
    queue = np.vstack([np.eye(m, size + m, size), np.eye(size - n, size + m, n)])[: size - n]
    (a, b), c = np.hsplit(np.vstack([x, queue]), [size]), np.pad(gain, ((0, 0), (0, size - n)))
    return LinearLoop(a + b @ c, b, b @ gain, c, gain, timing.period)
