"""Where the state can be while one command is held: within a tube around a cubic curve.

Nothing about the curve or the tube's sizes is taken on trust. The condition `enclosure` proves that the flow keeps to
them, and a poor choice only makes a proof fail.
"""

from dataclasses import dataclass

import numpy as np

from certify.loop.plant import Plant
from certify.loop.steppers import dense_step
from certify.loop.timing import Jitter
from certify.systems.system import System
from solvers.graph import Array, Node, affine, apply, constant, total


@dataclass(frozen=True, eq=False)
class Tube:
    """At age t, state i is within  w exp(growth t) (driftᵢ t + lagᵢ min(t, delay))  of  curve(t) + push η.

    Here η is the integral, since the sample, of the acting input less the command. Earlier commands act only during the
    delay, so |η| ≤ w spread delay.

    The weight w = (1 + ‖(sample - x*) / scale‖²) ^ (power / 2) lets the tube narrow near the equilibrium.
    """

    drift: Array  # by state
    lag: Array  # by state: the further drift while earlier commands still act
    growth: float
    power: int
    scale: Array  # by state
    gain: Array  # [inputs, states]
    reach: Array  # by input: every command is within this of u* + gain (sample - x*)
    spread: Array  # by input: an earlier command that still acts is within w times this of the new one
    push: Array  # [states, inputs]: about ∂F/∂u

    def __post_init__(self) -> None:
        sizes = np.concatenate([self.drift, self.lag, [self.growth], self.scale, self.reach, self.spread])
        if not (
            np.isfinite([*sizes, *self.gain.flat, *self.push.flat]).all()
            and (sizes >= 0).all()
            and self.power in (0, 1, 2)
        ):
            raise ValueError("the sizes of a tube are finite and not negative, and its power is 0, 1 or 2")

    def usual_command(self, system: System, sample: Node) -> Node:
        return affine(self.gain, sample - system.state_at_rest, system.input_at_rest)

    def weight(self, system: System, sample: Node) -> Node:
        if not self.power:
            return constant(1.0)
        offset = (sample - system.state_at_rest) / self.scale
        if system.angles:  # a whole turn must not change the weight
            offset = offset * ~np.isin(np.arange(offset.size), system.angles)
        squared = total(apply("square", offset)) + 1.0
        return squared if self.power == 2 else apply("sqrt", squared)

    def pushed(self, weight: Node, shares: Node, delay: float) -> Node:
        """push η, where `shares` says for each input how much of its bound η is."""
        return affine(self.push, weight * shares * self.spread) * delay

    def radius(self, weight: Node, age: Node, delay: Node | float) -> Node:
        """`delay` is min(age, the delay), or anything larger."""
        return weight * apply("exp", age * self.growth) * (age * self.drift + constant(self.lag) * delay)

    def widening(self, weight: Node, age: Node, delay: float | None) -> Node:
        """The derivative of the radius with age: after this delay, or with None, before the delay is over."""
        lag = constant(self.lag)
        straight = lag + self.drift if delay is None else constant(self.drift)
        so_far = age * self.drift + lag * (age if delay is None else delay)
        return weight * apply("exp", age * self.growth) * (so_far * self.growth + straight)


def curve(
    system: System, sample: Node, command: Node, age: Node, span: float, parameters: Node | None = None
) -> tuple[Node, Node]:
    """A cubic in the age that starts at the sample, and its derivative.

    Its coefficients are those of the classical Runge-Kutta step of length `span`, with dense output. Where the plant
    jumps they may have several values. Every claim holds for all of them, so any one choice serves for all claims.
    """
    return dense_step(lambda x: Plant(system).field(x, command, parameters), sample, age, span)


def longest_age(system: System) -> float:
    return Jitter(system.deploy.period or 0.0, system.deploy.delay).longest_age
