"""A plant, with everything that the conditions and the learners need to know about it."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from adapters.model import LoadedModel
from solvers.claim import Box
from solvers.graph import Array, Graph

_MOST_LISTED = 12  # equal values, in the description of a state


@dataclass(frozen=True, eq=False)
class Cost:
    """The running cost q(x) + (u - u*)ᵀ r (u - u*)."""

    q: Graph
    r: Array


@dataclass(frozen=True, eq=False)
class Policy:
    """For the controller's readings r: u = scale * controller(observe(r))[outputs] + offset. Or u = law(r)."""

    observe: Graph | None = None
    scale: Array | None = None
    offset: Array | None = None
    law: Graph | None = None
    outputs: tuple[int, ...] | None = None  # one index for each input
    knows: tuple[str, ...] = ()  # the parameters that it is told. It takes every other at its nominal value.


@dataclass(frozen=True, eq=False)
class Memory:
    """The controller's own state, such as an integrator or a filter."""

    names: tuple[str, ...]
    ranges: Box
    next: Graph  # of the readings, then the clipped command
    start: Graph  # of the measured states, then the parameters that the controller knows


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Parameters with a range: those of [uncertain], which may change at any time, and then those of [constant]."""

    names: tuple[str, ...]
    ranges: Box
    nominal: Array
    dynamics: Graph  # of the states, the inputs, then these parameters
    limits: Graph | None = None  # from these parameters to the lower limits and then the upper, if they vary
    widest_limits: Box | None = None  # holds all of those
    equilibrium: Graph | None = None  # from the constants to x* and then u*, if they move


@dataclass(frozen=True, eq=False)
class Constraint:
    """An inequality of [safe]. It holds where excess ≤ 0, or excess < 0 if it is strict."""

    name: str
    text: str
    excess: Graph  # of the states, the inputs, then any uncertain parameters
    strict: bool


@dataclass(frozen=True, eq=False)
class Requirement:
    """An entry of [require]. All its constraints hold throughout its window, or if `once` at some instant of it."""

    name: str
    texts: tuple[str, ...]
    constraints: tuple[Constraint, ...]
    first: float
    last: float
    once: bool

    @property
    def statement(self) -> str:
        first, last = (f"{time:.15g}" for time in (self.first, self.last))
        when = f"by {last}" if self.once else f"at {last}" if first == last else f"during [{first}, {last}]"
        return f"{'; '.join(self.texts)} {when}"


@dataclass(frozen=True, eq=False)
class Deployment:
    """How the controller that runs differs from an ideal one."""

    period: float | None = None  # the longest time between samples
    delay: float = 0.0  # the longest time from a sample until its command takes effect
    precision: str | None = None  # "float32", or None for the reals
    noise: Array | None = None  # the largest error in each measured state
    # Checkpoints identify their loop by the repr of the fields above, so these must stay out of it.
    clock: float | None = field(default=None, repr=False)  # the exact time between samples
    delay_samples: int = field(default=0, repr=False)
    gain: tuple[float, float] | None = field(default=None, repr=False)  # a range of factors on u - u*, for margins
    commands: Box | None = field(default=None, repr=False)  # a box for commands with no limits, to be proved


@dataclass(frozen=True, eq=False)
class System:
    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    dynamics: Graph  # F, of the states followed by the inputs, with the nominal parameters
    domain: Box
    state_at_rest: Array  # x*
    input_at_rest: Array  # u*
    cost: Cost | None
    limits: Box  # on the inputs; infinite where there is none
    policy: Policy
    text: str  # the system file, whole
    start: Graph | None = None  # a stabilising controller to train from, where LQR gives none
    warnings: tuple[str, ...] = ()
    discrete: bool = False  # whether `dynamics` gives the next state, and not the derivative
    uncertain: Uncertainty | None = None
    safe: tuple[Constraint, ...] = ()
    deploy: Deployment = Deployment()
    models: tuple[LoadedModel, ...] = ()  # the networks of [models], in the file's order
    folder: Path | None = None  # what the paths in `text` are relative to
    parameters: dict[str, float] = field(default_factory=dict)  # the nominal values of [parameters]
    constants: tuple[str, ...] = ()  # the last of `uncertain.names`: each has one value for a whole run
    memory: Memory | None = None
    starts: Box | None = None  # [start]
    requirements: tuple[Requirement, ...] = ()
    angles: tuple[int, ...] = ()  # the states that lie on a circle. Their `domain` is one turn around x*.
    entered: bool = False  # whether its region is one that runs are shown to enter, and so need hold no start
    hidden: int = 0  # how many of the last values of `memory` are a recurrent model's
    # Only `reach` does without a [domain]. Then `domain` merely gives scales, and this says what the file lacks.
    stand_in_domain: str = ""

    @property
    def widest_limits(self) -> Box:
        """The limits, for any values of the parameters."""
        return (self.uncertain and self.uncertain.widest_limits) or self.limits

    @property
    def faced(self) -> list[int]:
        """The states whose ranges end in faces. An angle has none."""
        return [axis for axis in range(len(self.states)) if axis not in self.angles]

    @property
    def readings(self) -> tuple[str, ...]:
        """What the controller is given: the states, its memory, and the parameters that it knows."""
        return (*self.states, *(self.memory.names if self.memory else ()), *self.policy.knows)

    @property
    def waiting_names(self) -> tuple[str, ...]:
        """Of the commands that have yet to take effect, oldest first."""
        count = self.deploy.delay_samples
        return tuple(f"{name}_waiting{age + 1 if count > 1 else ''}" for age in range(count) for name in self.inputs)

    @property
    def loop_states(self) -> tuple[str, ...]:
        """What V takes: the states, the memory, the waiting commands and the constants."""
        return (*self.states, *(self.memory.names if self.memory else ()), *self.waiting_names, *self.constants)

    def turned_back(self, states: Array) -> Array:
        """The same states, along the last axis, with each angle brought within half a turn of its equilibrium."""
        states, angles = states.copy(), list(self.angles)
        states[..., angles] -= np.rint((states[..., angles] - self.state_at_rest[angles]) / (2 * np.pi)) * (2 * np.pi)
        return states

    def describe(self, state: Array, digits: int = 8) -> str:
        """A state in words, such as "theta = 0.1, omega = 0". It may be the plant's, or the whole loop's."""
        names = self.states if len(state) == len(self.states) else self.loop_states
        if len(state) > _MOST_LISTED and (state == state[0]).all():
            return f"each = {state[0]:.{digits}g}"
        return ", ".join(f"{name} = {value:.{digits}g}" for name, value in zip(names, state, strict=True))
