"""Proposes the tube of a sampled loop from samples. Nothing here is rigorous: the condition `enclosure` proves it."""

from dataclasses import dataclass

import numpy as np

from certify.simulation.coverage import region_samples
from certify.specification.base import Setting
from certify.specification.loop import ClosedLoop
from certify.specification.motion import Scenario, Variables, deployed_control, motion_over, noise_block
from certify.specification.plant import plant
from certify.specification.tube import Tube, curve, longest_age
from solvers.differentiate import gradient
from solvers.evaluate import Evaluator
from solvers.graph import Array, variable

_SAMPLES = 2048
_SLACK = 1.5  # between the largest size that was seen and the one that is claimed
_REFITS = 4
_GROWTHS = (0.25, 1.0, 2.0, 4.0, 8.0)  # per hold
_AFFORDABLE = 0.08  # the share of the margin of `decrease` that a tube may take, since a wider one is proved faster
_WIDEST_DRIFT = 0.02  # of the speed


class TubeFitter:
    def __init__(self, loop: ClosedLoop) -> None:
        self._loop, self._slack, self._missed = loop, _SLACK, np.zeros((0, loop.x.size))

    def widen(self, state: Array) -> bool:
        """Notes a sample from which the last tube was not proved. False once it is no use to try again."""
        self._missed, self._slack = np.vstack([self._missed, state]), self._slack * 1.4
        return len(self._missed) <= _REFITS

    def fit(self, setting: Setting) -> Tube | None:
        """None if no tube seems to hold the flow."""
        with np.errstate(all="ignore"):
            states = region_samples(self._loop, setting.levels.c2, _SAMPLES)
            survey = _Survey(setting, np.vstack([states, np.repeat(self._missed, 64, axis=0)]), self._slack)
            fitted = []
            for power in (0, 1, 2):  # a tube that narrows towards the equilibrium takes more boxes to prove
                if (tube := survey.tube(power)) is not None:
                    fitted.append((survey.harm(tube), power, tube))
                    if fitted[-1][0] < 3 * _AFFORDABLE:
                        break
        return min(fitted)[2] if fitted else None


@dataclass(frozen=True, eq=False)
class _Holds:
    """Held commands, each at one age, with a corner of the tube to look at."""

    loop: ClosedLoop
    centre: Array
    velocity: Array
    commands: Array
    parameters: Array
    ages: Array  # [count, 1]
    weights: Array  # [count, 1]

    def drift(
        self, least: Array, slack: float, start: Array | float = 0.0, shift: Array | float = 0.0
    ) -> dict[float, Array]:
        """For each growth, the drift that holds the flow, if the iteration for it settles.

        `start` is the tube's radius at age zero, and `shift` is how far the input may be from the command.
        """
        system, random = self.loop.system, np.random.default_rng(0)
        field = Evaluator([(system.uncertain or system).dynamics.output])
        corners, found = random.choice([-1.0, 1.0], self.centre.shape), {}
        inputs = self.commands + self.weights * shift * random.choice([-1.0, 1.0], self.commands.shape)
        for growth in np.array(_GROWTHS) / self.ages.max():
            stretch, drift = self.weights * np.exp(growth * self.ages), least
            for _ in range(12):
                states = self.centre + corners * stretch * (drift * self.ages + start)
                defect = np.abs(field(np.hstack([states, inputs, self.parameters]))[0] - self.velocity)
                needed = slack * self.centre.shape[1] ** 0.25 * defect / stretch - growth * start
                before, drift = drift, np.maximum(least, (needed / (1 + growth * self.ages)).max(axis=0))
                if (drift <= 1.03 * before).all():
                    found[float(growth)] = drift
                    break
        return found


def _narrowest(drifts: dict[float, Array], span: float) -> float | None:
    return min(drifts, key=lambda growth: np.log(drifts[growth]).mean() + growth * span, default=None)


class _Survey:
    """The loop at seeded holds from the region, and how much room `decrease` has at each."""

    def __init__(self, setting: Setting, states: Array, slack: float) -> None:
        loop, random = setting.loop, np.random.default_rng(0)
        self._loop, self._system, self._slack, self._states = loop, loop.system, slack, states
        variables = Variables.of(loop, later_noise=noise_block(loop))
        motion, ranges = motion_over(loop, variables, None), variables.ranges
        points = ranges.low + (ranges.high - ranges.low) * random.uniform(
            -0.3, 1.3, (len(states), len(ranges.low))
        ).clip(0, 1)
        points[:, : loop.x.size] = states
        later = deployed_control(loop, motion.state, variables.get("later_noise"))
        assert motion.control is not None and later is not None
        slopes = [gradient(term, motion.state) for term in (motion.rate, motion.value)]
        nodes = [motion.control, later, motion.state, motion.flow, motion.rate, motion.value, motion.sampled_value]
        self._commands, self._later, self._now, self._flow, rate, value, before, *self._slopes = Evaluator(
            nodes + slopes
        )(points)
        self._rooms = (-rate, np.maximum(before, setting.levels.c1) - value)
        self._ages = points[:, variables.slices["time"]]
        self._parameters = points[:, variables.slices.get("parameters", slice(0))]
        offsets = np.abs(np.hstack([states - loop.equilibrium, self._commands - loop.system.input_at_rest]))
        self._extent = np.nanmax(offsets, axis=0) + 1e-12
        inner = offsets[(before < setting.levels.c1)[:, 0]] / self._extent
        self._scale = self._extent * np.clip(np.linalg.norm(inner, axis=1).max(initial=0.0), 0.03, 0.5)

    def harm(self, tube: Tube) -> float:
        """The share of the margin of `decrease` that the tube takes, where that is about the largest."""
        radius = self._weights(tube.power, self._states, self._commands) * np.exp(tube.growth * self._ages)
        return self._harm(radius * (tube.drift * self._ages + tube.lag * self._system.deploy.delay))

    def tube(self, power: int) -> Tube | None:
        system, n, span, delay = self._system, self._loop.x.size, longest_age(self._system), self._system.deploy.delay
        slack, weights = self._slack * len(system.inputs) ** 0.25, self._weights(power, self._states, self._commands)
        reach = self._extent[n:] * (slack / _SLACK * 1.25)
        speed = np.abs(self._flow / weights).max(axis=0) + 1e-12 * self._extent[:n] / span
        least = speed * min(_WIDEST_DRIFT, _AFFORDABLE / self._harm(weights * speed * self._ages))
        spread = lag = np.zeros(n)
        if delay:
            change = np.abs(self._later - self._commands) / self._weights(power, self._now, self._later)
            spread = 1.3 * slack * change.max(axis=0) + 1e-6 * reach
            early = self._holds(power, reach, 0.0, delay)
            for _ in range(2):  # the second pass takes the room that the first leaves
                lags = early.drift(least, self._slack, shift=spread)
                if not lags:
                    return None
                lag, fitted = lags[min(lags)], spread
                spread = spread * np.clip(_AFFORDABLE / self._harm(weights * lag * delay), 1, 8)
            spread = fitted
        drifts = self._holds(power, reach, delay, span).drift(least, self._slack, start=lag * delay)
        if (growth := _narrowest(drifts, span)) is None:
            return None
        sizes = (drifts[growth], lag, growth, power, self._scale, reach, spread if delay else 0 * reach)
        return Tube(*sizes) if all(np.isfinite(size).all() for size in sizes) else None

    def _holds(self, power: int, reach: Array, start: float, end: float) -> _Holds:
        """`enclosure` allows any command within reach at any sample, not only the controller's own."""
        system, random, n = self._system, np.random.default_rng(1), self._loop.x.size
        shares = random.uniform(-1.5, 1.5, self._commands.shape).clip(-1, 1) * random.choice(
            [1, 1, 0.1], self._ages.shape
        )
        commands = np.clip(system.input_at_rest + reach * shares, system.limits.low, system.limits.high)
        ages = start + (end - start) * self._ages / self._ages.max()
        source = variable(n + len(reach) + 1)
        nodes = curve(system, source[:n], source[n:-1], source[-1], longest_age(system))
        centre, velocity = Evaluator(nodes)(np.hstack([self._states, commands, ages]))
        weights = self._weights(power, self._states, commands)
        return _Holds(self._loop, centre, velocity, commands, self._parameters, ages, weights)

    def _weights(self, power: int, states: Array, commands: Array) -> Array:
        offsets = np.hstack([states - self._loop.equilibrium, commands - self._system.input_at_rest]) / self._scale
        return np.asarray((1 + np.square(offsets).sum(axis=1, keepdims=True)) ** (power / 2))

    def _harm(self, radius: Array) -> float:
        shares = [
            np.where(room > 0, (np.abs(slope) * radius).sum(axis=1, keepdims=True) / room, np.inf)
            for slope, room in zip(self._slopes, self._rooms, strict=True)
        ]
        least = np.fmin(*shares)
        return float(np.quantile(least[np.isfinite(least)], 0.998)) + 1e-12 if np.isfinite(least).any() else 1.0


def scenario_tube(loop: ClosedLoop, point: Array) -> Tube | None:
    """A narrow tube around the one trajectory of a scenario."""
    scenario, age, system = Scenario.at(loop, point), variable(1), loop.system
    ages = np.tile(np.linspace(0, scenario.age, 33), 16)[:, None]
    fixed = [scenario.control, plant(system, scenario.sample, scenario.control, scenario.parameters)]
    centre, velocity, commands, _ = Evaluator([*scenario.curve(loop, age), *fixed])(ages)
    parameters = np.tile(point[Variables.of(loop).slices.get("parameters", slice(0))], (len(ages), 1))
    speed = np.abs(velocity).max(axis=0)
    widths = loop.domain.high - loop.domain.low
    with np.errstate(all="ignore"):
        least = 2e-4 * (speed + 0.1 * widths * (speed / widths).max()) + 1e-300
        drifts = _Holds(loop, centre, velocity, commands, parameters, ages, 1 + 0 * ages).drift(least, _SLACK)
    if (growth := _narrowest(drifts, scenario.age)) is None or not np.isfinite(drifts[growth]).all():
        return None
    unused = np.zeros(len(system.inputs))
    return Tube(drifts[growth], 0 * speed, growth, 0, np.ones(len(speed) + len(unused)), unused, unused)
