"""The linear controller that training starts from: LQR, or the best gain on what the controller observes."""

from dataclasses import dataclass, replace

import numpy as np

from certify.loop.closed import ClosedLoop
from certify.systems.constants import at_constants, constant_samples
from certify.systems.linear import Linearisation, decay_rate, linearise, lyapunov
from certify.systems.system import System
from solvers.claim import Box
from solvers.evaluate import evaluate
from solvers.graph import Array, Graph, constant, variable
from solvers.linearise import jacobian_at, newton

_COMMAND_ROOM = 1.25  # of the bounds: the waiting commands that are trained for, where there are no limits
_ROUNDS, _STEPS = 40, 30  # of the search for a gain on fewer readings than states


@dataclass(frozen=True, eq=False)
class Design:
    """u = u* + gain (y - seen), where y is what the controller observes."""

    gain: Array
    seen: Array  # y at rest
    bounds: Box  # on the inputs: the limits, or else just above the most that LQR asks for in the domain
    rest: Array  # the loop's state at rest
    form: Array | None  # the cost to go, where the gain is LQR on the plant's states
    stabilises: bool
    blind: bool = False  # whether no gain on y was found, though one on all of the states stabilises
    optimal: bool = False  # whether the gain is for the system's own [cost]
    kept: bool = False  # whether training must keep this gain near rest, and about its cost


def weighted(system: System, by_ranges: bool) -> Linearisation:
    """Bryson's rule weighs each state and input by its range. An input with no limits gets that which matches A."""
    linear, scale = linearise(system), (system.domain.high - system.domain.low) / 2
    if not by_ranges:
        return linear
    drift = np.nan_to_num((linear.a - system.discrete * np.eye(len(scale))) * scale / scale[:, None])
    authority = np.linalg.norm(np.nan_to_num(linear.b) / scale[:, None], axis=0)
    matched = (np.linalg.norm(drift, 2) or 1.0) / np.where(authority > 0, authority, 1.0)
    room = np.minimum(system.limits.high - system.input_at_rest, system.input_at_rest - system.limits.low)
    ranges = np.where(room > 0, np.minimum(room, 10 * matched), matched)
    return replace(linear, q=np.diag(scale**-2), r=np.diag(np.where(np.isfinite(room), ranges, matched) ** -2))


def with_commands(system: System, bounds: Box) -> System:
    """The system with a box of commands that does not depend on the controller's weights."""
    rest = system.input_at_rest
    commands = Box(rest + _COMMAND_ROOM * (bounds.low - rest), rest + _COMMAND_ROOM * (bounds.high - rest))
    return replace(system, deploy=replace(system.deploy, commands=commands))


def design_for(system: System, by_ranges: bool) -> Design:
    """For the system's cost, or for one that is made from the ranges."""
    linear, deploy = weighted(system, by_ranges or system.cost is None), system.deploy
    hold = deploy.clock or (deploy.period or 0.0) + deploy.delay
    plant = linear.held(hold) if hold else linear
    if (solution := plant.optimal()) is None and system.cost is not None and not by_ranges:
        return design_for(system, by_ranges=True)
    form, gain = solution or (None, np.zeros(linear.b.T.shape))
    bounds = _bounds(system, gain)
    loop = ClosedLoop(
        with_commands(system, bounds), Graph(variable(len(system.readings)), constant(system.input_at_rest))
    )
    rest, observed = _memory_at_rest(loop), observation(loop)
    moving = loop.size - len(system.constants)
    seen, slopes = evaluate(observed, rest)[0], jacobian_at(observed, rest)
    scale, sight = loop.scale[:moving], slopes[:, :moving]
    sizes = np.linalg.norm(sight * scale, axis=1, keepdims=True) + 1e-300
    if moving == len(plant.a) and (form is None or np.linalg.matrix_rank(sight * scale / sizes, 1e-9) == moving):
        gain, stabilises = gain @ np.linalg.pinv(sight), form is not None
    else:
        model = _whole_loop(loop, rest, plant) if moving > len(plant.a) else plant
        first = np.pad(gain, ((0, 0), (0, moving - len(plant.a)))) * scale @ np.linalg.pinv(sight * scale / sizes)
        found = _output_feedback(_scaled(model, scale), sight * scale / sizes, first, _start_spread(loop, rest))
        if found is None and system.cost is not None and not by_ranges:
            return design_for(system, by_ranges=True)
        if (
            found is not None
            and not (by_ranges or system.memory)
            and _nearly_as_good(model, sight, sizes, first, found)
        ):
            found = first
        gain, stabilises, form = (first if found is None else found) / sizes.T, found is not None, None
    gain = gain + _feedforward(loop, observed, rest, gain, sight * scale)
    optimal = stabilises and system.cost is not None and not by_ranges
    return Design(gain, seen, bounds, rest, form, stabilises, solution is not None and not stabilises, optimal)


def _nearly_as_good(model: Linearisation, sight: Array, sizes: Array, first: Array, found: Array) -> bool:
    """Whether the textbook gain, which knows of no delay, costs little more than the one that was found."""
    own, best = (model.cost_of((one / sizes.T) @ sight) for one in (first, found))
    return own is not None and best is not None and bool(np.all(own.diagonal() <= 1.2 * best.diagonal() + 1e-300))


def observation(loop: ClosedLoop) -> Graph:
    """What the controller's model is fed, as a function of the loop's state."""
    observe = loop.system.policy.observe
    return Graph(loop.state.input, loop.readings if observe is None else observe(loop.readings))


def _bounds(system: System, gain: Array) -> Box:
    asked, rest = np.abs(gain) @ (system.domain.high - system.domain.low) / 2, system.input_at_rest
    if system.constants:
        asked = asked + np.max(
            [np.abs(at_constants(system, one).input_at_rest - rest) for one in constant_samples(system)], axis=0
        )
    asked, low, high = (
        np.array([float(f"{one:.2g}") or 1.0 for one in 1.05 * asked]),
        system.limits.low,
        system.limits.high,
    )
    return Box(np.where(np.isfinite(low), low, rest - asked), np.where(np.isfinite(high), high, rest + asked))


def _memory_at_rest(loop: ClosedLoop) -> Array:
    """The start at x*, once any filter has settled."""
    free = np.zeros(loop.size)
    loop.state.part("memory", free)[:] = loop.state.part("memory", loop.scale)
    found = newton(Graph(loop.state.input, loop.ideal.flow), loop.equilibrium, free) if free.any() else None
    return loop.equilibrium if found is None else found


def _whole_loop(loop: ClosedLoop, rest: Array, plant: Linearisation) -> Linearisation:
    """From sample to sample, with the memory and the waiting commands as states, and the new command as the input.

    An integrator is weighed against its range as the states are against theirs. A filter settles by itself.
    """
    n, moving, both = len(plant.a), loop.size - len(loop.system.constants), variable(loop.size + plant.b.shape[1])
    state, scale = both[: loop.size], loop.scale[:moving]
    change = loop.advance(state, loop.sample(state, command=both[loop.size :])).flow
    slopes = np.nan_to_num(jacobian_at(Graph(both, change), np.append(rest, loop.system.input_at_rest))[:moving])
    integrates = np.abs(slopes.diagonal()) < 1e-4
    weights = np.diag(np.where(integrates, 1.0, 1e-6) * np.mean(plant.q.diagonal() * scale[:n] ** 2) / scale**2)
    weights[:n, :n] = plant.q
    return Linearisation(slopes[:, :moving] + np.eye(moving), slopes[:, loop.size :], weights, plant.r, True)


def _scaled(model: Linearisation, scale: Array) -> Linearisation:
    """In units of the ranges."""
    a, b = model.a * scale / scale[:, None], model.b / scale[:, None]
    return replace(model, a=a, b=b, q=model.q * scale * scale[:, None])


def _start_spread(loop: ClosedLoop, rest: Array) -> Array:
    """The covariance of the starts, in units of the ranges."""
    n, moving = len(loop.system.states), loop.size - len(loop.system.constants)
    slopes = jacobian_at(loop.from_start, loop.starts.nominal)[:moving, :n] * loop.scale[:n] / loop.scale[:moving, None]
    return np.asarray(slopes @ slopes.T + 1e-6 * np.eye(moving))


def _output_feedback(model: Linearisation, sight: Array, gain: Array, spread: Array) -> Array | None:
    """The gain on y = sight x with about the least cost from starts of this spread. None if none stabilises.

    It is Anderson and Moore's iteration. An unstable loop is given extra damping, which is then taken away bit by bit.
    """
    size, previous = float(np.abs(np.linalg.eigvals(model.a - model.discrete * np.eye(len(model.a)))).max()), np.inf
    for _ in range(_ROUNDS):
        poles = np.linalg.eigvals(model.closed(gain @ sight))
        growth = float(np.abs(poles).max() - 1 if model.discrete else poles.real.max())
        if decay_rate(model.closed(gain @ sight), model.discrete) > 0:
            return _improved(model, sight, gain, spread)
        damping = 1.05 * growth + 1e-4 * (size or 1.0)
        if abs(damping - previous) < 1e-4 * damping:
            break
        damped = replace(model, a=model.a - damping * np.eye(len(model.a)))
        damped = replace(model, a=model.a / (1 + damping), b=model.b / (1 + damping)) if model.discrete else damped
        gain, previous = _improved(damped, sight, gain, spread), damping
    return None


def _improved(model: Linearisation, sight: Array, gain: Array, spread: Array) -> Array:
    def cost(one: Array) -> float:
        form = model.cost_of(one @ sight)
        return np.inf if form is None else float(np.trace(form @ spread))

    for _ in range(_STEPS):
        form, visits = model.cost_of(gain @ sight), lyapunov(model.closed(gain @ sight).T, spread, model.discrete)
        if form is None or visits is None:
            break
        aim = model.best_gain(form) @ visits @ sight.T @ np.linalg.pinv(sight @ visits @ sight.T)
        tried = (gain + (aim - gain) * 0.5**halvings for halvings in range(12))
        if (better := next((one for one in tried if cost(one) < 0.9999 * np.trace(form @ spread)), None)) is None:
            break
        gain = better
    return gain


def _feedforward(loop: ClosedLoop, observed: Graph, rest: Array, gain: Array, sight: Array) -> Array:
    """A gain on the observations that no state moves, so that the input is about u* at each constant's equilibrium."""
    system = loop.system
    if not set(system.constants) & set(system.policy.knows):
        return 0 * gain
    samples, n = constant_samples(system), len(system.states)
    frozen, states = [at_constants(system, one) for one in samples], np.tile(rest, (len(samples), 1))
    states[:, :n], states[:, -len(system.constants) :] = [one.state_at_rest for one in frozen], samples
    moves = evaluate(observed, states) - evaluate(observed, rest)
    missing = np.array([one.input_at_rest for one in frozen]) - system.input_at_rest - moves @ gain.T
    unmoved = np.eye(len(sight)) - sight @ np.linalg.pinv(sight)
    free = moves @ unmoved
    free[np.abs(free) < 1e-9 * np.abs(moves).max()] = 0.0
    return np.asarray((unmoved @ np.linalg.lstsq(free, missing, rcond=1e-9)[0]).T)
