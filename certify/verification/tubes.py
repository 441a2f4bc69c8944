"""Proposes the tube of a sampled loop from samples. Nothing here is rigorous: the condition `enclosure` proves it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from certify.simulation.coverage import region_samples
from certify.specification.base import Setting
from certify.specification.decrease import SampledDecrease
from certify.specification.jitter import Scenario, deployed_control, error_block, hold_variables, tube_motion
from certify.specification.loop import LyapunovLoop
from certify.specification.tube import Tube, curve, longest_age
from certify.systems.linear import linearise
from certify.systems.system import System
from solvers.differentiate import gradient, jacobian
from solvers.evaluate import Evaluator, evaluate
from solvers.graph import Array, variable
from solvers.search import explore
from solvers.witness import enclose

_SAMPLES = 2048
_SLACK = 1.5  # between the largest size that was seen and the one that is claimed
_REFITS = 4
_GROWTHS = (0.1, 0.4, 1.0, 2.0, 4.0, 8.0)  # per hold
_AFFORDABLE = 0.02  # the share of the margin of `decrease` that a tube may take, since a wider one is proved faster
_TOLERABLE = 0.3  # and the share that it may take before a costlier kind of tube is tried
_HOPELESS = 2.0
_WIDEST_DRIFT = 0.005  # of the speed


class TubeFitter:
    def __init__(self, loop: LyapunovLoop) -> None:
        self._loop, self._slack, self._missed = loop, _SLACK, np.zeros((0, loop.x.size))
        self._room = 1.0  # how much of what seems affordable is taken
        self._harm = math.inf  # of the last tube

    def narrow(self, setting: Setting) -> bool:
        """Notes that the last tube left another claim no room. False if no much narrower one is found."""
        before = self._harm
        self._room, self._slack = self._room / 6, (1 + self._slack) / 2
        return self._room > 1 / 100 and self.fit(replace(setting, tube=None)) is not None and self._harm < 0.9 * before

    def widen(self, _: int, point: Array) -> bool:
        """Notes a sample from which the last tube was not proved. False once it is no use to try again."""
        self._missed, self._slack = np.vstack([self._missed, point[: self._loop.x.size]]), self._slack * 1.3
        return len(self._missed) <= _REFITS

    def fit(self, setting: Setting) -> Tube | None:
        """None if no tube seems to hold the flow and leave `decrease` a chance."""
        with np.errstate(all="ignore"):
            states = region_samples(self._loop, setting.levels.c2, _SAMPLES)
            survey = _Survey(setting, np.vstack([states, np.repeat(self._missed, 64, axis=0)]), self._slack, self._room)
            fitted = []
            for power in (0, 1, 2):  # a tube that narrows towards the equilibrium takes more boxes to prove
                if (tube := survey.tube(power)) is not None:
                    fitted.append((survey.harm(tube), power, tube))
                    if fitted[-1][0] < _TOLERABLE * self._room:
                        break
        self._harm, _, tube = min(fitted, default=(math.inf, 0, None))
        return tube if self._harm < _HOPELESS else None


@dataclass(frozen=True, eq=False)
class _Holds:
    """Held commands, each at one age, with the curve's position and velocity there."""

    system: System
    centre: Array
    velocity: Array
    commands: Array
    parameters: Array
    ages: Array  # [count, 1]
    weights: Array  # [count, 1]

    def drift(self, tube: Tube, least: Array, slack: float, late: bool = False) -> Array | None:
        """The drift that holds the flow, or with `late` the lag, if the iteration for it settles."""
        random, field = np.random.default_rng(0), Evaluator([(self.system.uncertain or self.system).dynamics.output])
        growth, delay = tube.growth, self.system.deploy.delay
        # A weight varies over a box, so the proof sees a wider tube than there is.
        corners = random.choice([-1.0, 1.0], self.centre.shape) * (3.0 if tube.power else 1.2)
        so_far, now = self.weights * tube.spread * random.choice([-1.0, 1.0], (2, *self.commands.shape))
        centre, inputs = self.centre + 1.5 * delay * so_far @ tube.push.T, self.commands + late * now
        velocity, start = self.velocity + late * now @ tube.push.T, tube.lag * delay * (not late)
        stretch, drift = self.weights * np.exp(growth * self.ages), least
        for _ in range(12):
            states = centre + corners * stretch * (drift * self.ages + start)
            defect = np.abs(field(np.hstack([states, inputs, self.parameters]))[0] - velocity)
            needed = np.maximum(slack * defect / stretch - growth * start, 0) / (1 + growth * self.ages)
            before, drift = drift, np.maximum(least, needed.max(axis=0))
            drift = np.maximum(drift, needed.max(axis=0) * (((needed / drift) ** 4).sum(axis=1).max() ** 0.25))
            if (drift <= 1.03 * before).all():
                return drift if np.isfinite(drift).all() else None
        return None


class _Survey:
    """The loop at seeded holds from the region, and how much room `decrease` has at each."""

    def __init__(self, setting: Setting, states: Array, slack: float, room: float) -> None:
        loop, random = setting.loop, np.random.default_rng(0)
        self._loop, self._system, self._slack, self._room = loop, loop.system, slack, room
        variables = hold_variables(loop, later_noise=error_block(loop))
        # A proof sees much more harm in a bounded error than there is, but not in a variable.
        self._afford = room * (5 if "place" in variables.blocks else 1)
        motion, low, high = tube_motion(loop, variables, None), variables.ranges.low, variables.ranges.high
        points = low + (high - low) * random.uniform(-0.3, 1.3, (len(states), len(low))).clip(0, 1)
        points[:, : loop.x.size] = states
        # Random samples miss the narrow cone in which V falls most slowly.
        tightest = explore(SampledDecrease(setting).claims[0], 0, 2, None, range(25))[0][:64]
        points = np.vstack([points, np.pad(tightest, ((0, 0), (0, len(low) - tightest.shape[1])))])
        self._offsets = points[:, : loop.x.size] - loop.equilibrium
        self._ages = points[:, variables.slices["time"]]
        self._parameters = points[:, variables.slices.get("parameters", slice(0))]

        later = deployed_control(loop, motion.state, variables.get("later_noise"))
        assert motion.control is not None
        terms = (motion.rate, motion.value)
        nodes = [motion.control, later, motion.state, motion.flow, *terms, motion.sampled_value]
        nodes += [jacobian(later, motion.state), *(gradient(term, motion.state) for term in terms)]
        commands, next_commands, now, self._flow, rate, value, before, gains, *self._slopes = Evaluator(nodes)(points)
        self._rooms = (-rate, np.maximum(before, setting.levels.c1) - value)
        self._changes, self._later_offsets = np.abs(next_commands - commands), now - loop.equilibrium
        # A law such as sign(x) sqrt|x| has no slope at some points. Those nearby speak for them.
        self._gains = np.nan_to_num(gains, posinf=0.0, neginf=0.0).reshape(len(points), -1, loop.x.size)
        self._extent = np.abs(self._offsets).max(axis=0) + 1e-12
        inner = np.linalg.norm(self._offsets[(before < setting.levels.c1)[:, 0]] / self._extent, axis=1)
        self._scale = self._extent * np.clip(inner.max(initial=0.0), 0.03, 0.5)
        self._push = np.nan_to_num(linearise(loop.system).b)
        self._gain, self._reach = self._usual_commands(np.nan_to_num(commands - loop.system.input_at_rest))

    def _usual_commands(self, efforts: Array) -> tuple[Array, Array]:
        """The nearest linear law, unless the controller is far from linear, and how far commands are from that."""
        gain, widest = np.linalg.lstsq(self._offsets, efforts)[0].T, np.abs(efforts).max(axis=0) + 1e-12
        gain[np.abs(efforts - self._offsets @ gain.T).max(axis=0) > widest / 3] = 0
        reach = np.maximum(np.abs(efforts - self._offsets @ gain.T).max(axis=0), 0.03 * self._room * widest)
        return gain, reach * len(reach) ** 0.25 * self._slack * np.where(gain.any(axis=1), 1.5, 1.25 / _SLACK)

    def harm(self, tube: Tube) -> float:
        """The share of the margin of `decrease` that the tube takes, where that is the largest."""
        return self._harm(lambda slopes: self._effect(slopes[:, None], tube))

    def tube(self, power: int) -> Tube | None:
        span, weights = longest_age(self._system), self._weights(power, self._offsets)
        speed = np.abs(self._flow / weights).max(axis=0) + 1e-12 * self._extent / span

        def at_full_speed(slopes: Array) -> Array:
            return np.asarray(np.abs(slopes) @ speed[:, None] * weights * self._ages)

        least = speed * self._afford * min(_WIDEST_DRIFT, _AFFORDABLE / self._harm(at_full_speed))
        if not np.isfinite([*least, *self._reach, *self._gain.flat, *self._scale]).all():
            return None
        delay = self._system.deploy.delay
        early, late = self._holds(power, 0.0, delay), self._holds(power, delay, span)
        bare = Tube(least, 0 * least, 0.0, power, self._scale, self._gain, self._reach, 0 * self._reach, self._push)
        tubes = [self._settled(replace(bare, growth=growth / span), early, late) for growth in _GROWTHS]
        return min(filter(None, tubes), key=self.harm, default=None)

    def _settled(self, tube: Tube, early: _Holds, late: _Holds) -> Tube | None:
        """With a delay, a wider tube lets commands differ more, which in turn widens the tube."""
        least, delay = tube.drift, self._system.deploy.delay
        for _ in range(10):
            spread, lag = tube.spread, tube.lag
            if delay:
                unsure = self._effect(self._gains, tube)
                nearest = np.abs(self._later_offsets) - self._effect(np.eye(len(least))[None], tube)
                changes = (0.85 * self._slack * self._changes + 1.1 * unsure) / self._weights(
                    tube.power, nearest.clip(0)
                )
                spread = np.maximum(spread, changes.max(axis=0) + 1e-4 * self._reach)
                if not np.isfinite(spread).all():
                    return None
                if (fitted := early.drift(replace(tube, spread=spread), least, self._slack, late=True)) is None:
                    return None
                lag = fitted
            if (drift := late.drift(replace(tube, spread=spread, lag=lag), least, self._slack)) is None:
                return None
            before, tube = tube.spread, replace(tube, drift=drift, lag=lag, spread=spread)
            if (spread <= 1.03 * before).all():
                return tube
        return None

    def _holds(self, power: int, start: float, end: float) -> _Holds:
        """`enclosure` allows any command within reach at any sample, not only the controller's own."""
        system, n, random = self._system, self._loop.x.size, np.random.default_rng(1)
        shares = random.uniform(-1.5, 1.5, self._changes.shape).clip(-1, 1)
        commands = system.input_at_rest + self._offsets @ self._gain.T + self._reach * shares
        ages, source = start + (end - start) * self._ages / self._ages.max(), variable(n + len(self._reach) + 1)
        nodes = curve(system, source[:n], source[n:-1], source[-1], longest_age(system))
        centre, velocity = Evaluator(nodes)(np.hstack([self._offsets + system.state_at_rest, commands, ages]))
        return _Holds(system, centre, velocity, commands, self._parameters, ages, self._weights(power, self._offsets))

    def _weights(self, power: int, offsets: Array) -> Array:
        return np.asarray((1 + np.square(offsets / self._scale).sum(axis=1, keepdims=True)) ** (power / 2))

    def _effect(self, slopes: Array, tube: Tube) -> Array:
        """How far the tube can move functions of the state, given their slopes [holds, functions, states]."""
        weights, delay = self._weights(tube.power, self._offsets), self._system.deploy.delay
        radius = np.exp(tube.growth * self._ages) * (tube.drift * self._ages + tube.lag * delay)
        pushed = np.abs(slopes @ tube.push) @ tube.spread * delay
        return np.asarray(weights * ((np.abs(slopes) @ radius[:, :, None])[:, :, 0] + pushed))

    def _harm(self, effect: Callable[[Array], Array]) -> float:
        pairs = zip(self._slopes, self._rooms, strict=True)
        shares = [np.where(room > 0, effect(slopes) / room, np.inf) for slopes, room in pairs]
        least = np.fmin(*shares)
        return float(least[np.isfinite(least)].max(initial=0.0)) + 1e-12


def scenario_tube(loop: LyapunovLoop, point: Array) -> Tube | None:
    """A narrow tube around the one trajectory of a scenario."""
    scenario, system, age = Scenario.at(loop, point), loop.system, variable(1)
    pieces = [(np.tile(np.linspace(*piece[:2], 9), 16)[:, None], piece[2:]) for piece in scenario.pieces(loop, age)]
    rows = [(ages, *Evaluator([*nodes, scenario.control])(ages)) for ages, nodes in pieces]
    ages, centre, velocity, commands = map(np.vstack, zip(*rows, strict=True))
    parameters = np.tile(point[hold_variables(loop).slices.get("parameters", slice(0))], (len(ages), 1))
    holds = _Holds(system, centre, velocity, commands, parameters, ages, np.ones_like(ages))
    speed, widths, unused = np.abs(velocity).max(axis=0), loop.domain.high - loop.domain.low, 0 * system.input_at_rest
    with np.errstate(all="ignore"):
        least = 1e-5 * (speed + 0.1 * widths * (speed / widths).max()) + 1e-300
        if system.deploy.precision:  # the proof does not see that the curve and the flow share the command's error
            ((low, high),) = enclose([scenario.control], age, ages[0], ages[0])
            inputs = np.vstack([low[0] + np.diag(high[0] - low[0]), low])
            flows = evaluate(
                (system.uncertain or system).dynamics,
                np.hstack([np.tile(centre[0], (len(inputs), 1)), inputs, parameters[: len(inputs)]]),
            )
            moved = np.abs(flows[:-1] - flows[-1]).sum(axis=0)
            least = least + 40 * (moved + speed * np.nan_to_num(moved / speed, posinf=0).max().clip(max=0.01))
        for growth in np.array([1, 2, 3, 4.5, 6.5, 9]) / scenario.age:
            no_gain = np.outer(unused, widths)
            tube = Tube(0 * widths, 0 * widths, growth, 0, widths, no_gain, unused, unused, no_gain.T)
            if (drift := holds.drift(tube, least, _SLACK)) is not None:
                return replace(tube, drift=drift)
    return None
