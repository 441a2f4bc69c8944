"""When the controller acts, and so what one advance of the plant is."""

from dataclasses import dataclass

import numpy as np

from certify.systems.system import System


@dataclass(frozen=True)
class Timing:
    """Control at every instant. An advance is the derivative of the state."""

    stepped = False  # whether an advance is a change of the state, from one sample to the next
    sampled = False  # whether a command is held while the plant flows
    period: float = 1.0  # the time that a step takes

    def holds(self) -> list[tuple[int, float]]:
        """The parts of one period in a simulation: how many samples old the command is that acts, and for how long."""
        return [(0, self.period)]


@dataclass(frozen=True)
class Steps(Timing):
    """A [next] plant."""

    stepped = True


@dataclass(frozen=True)
class Clock(Timing):
    """Samples exactly a period apart. Commands that wait are part of the loop's state."""

    stepped = sampled = True


@dataclass(frozen=True)
class Jitter(Timing):
    """Samples at most a period apart, whose commands take effect at most a delay later."""

    sampled = True
    delay: float = 0.0

    @property
    def longest_age(self) -> float:
        """A command acts until the next takes effect, which is at most period + delay after its own sample."""
        return float(np.nextafter(self.period + self.delay, np.inf)) if self.delay else self.period

    def holds(self) -> list[tuple[int, float]]:
        """At the longest period and the longest delay."""
        whole, part = divmod(self.delay, self.period)
        return [(age, span) for age, span in ((int(whole) + 1, part), (int(whole), self.period - part)) if span]


def timing_of(system: System) -> Timing:
    """A plant with no inputs has nothing to sample."""
    deploy = system.deploy
    if system.discrete:
        return Steps()
    if system.inputs and deploy.clock is not None:
        return Clock(deploy.clock)
    return Jitter(deploy.period, deploy.delay) if system.inputs and deploy.period is not None else Timing()
