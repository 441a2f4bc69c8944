"""A plant, with everything that the conditions and the learners need to know about it."""

from dataclasses import dataclass, field
from pathlib import Path

from adapters.model import LoadedModel
from solvers.claim import Box
from solvers.graph import Array, Graph


@dataclass(frozen=True, eq=False)
class Cost:
    """The running cost q(x) + (u - u*)ᵀ r (u - u*)."""

    q: Graph
    r: Array


@dataclass(frozen=True, eq=False)
class Policy:
    """How a separate controller is wired in: u = scale * controller(observe(x))[outputs] + offset. Or u = law(x)."""

    observe: Graph | None = None
    scale: Array | None = None
    offset: Array | None = None
    law: Graph | None = None  # of the states, with the nominal parameters
    outputs: tuple[int, ...] | None = None  # one index for each input


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Parameters of the plant that take any values in their ranges, and may change at any time."""

    names: tuple[str, ...]
    ranges: Box
    nominal: Array
    dynamics: Graph  # of the states, the inputs, then these parameters


@dataclass(frozen=True, eq=False)
class Constraint:
    """An inequality of [safe]. It holds where excess ≤ 0, or excess < 0 if it is strict."""

    name: str
    text: str
    excess: Graph  # of the states, the inputs, then any uncertain parameters
    strict: bool


@dataclass(frozen=True, eq=False)
class Deployment:
    """How the controller that runs differs from an ideal one."""

    period: float | None = None  # the longest time between samples
    delay: float = 0.0  # the longest time from a sample until its command takes effect
    precision: str | None = None  # "float32", or None for the reals
    noise: Array | None = None  # the largest error in each measured state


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

    def describe(self, state: Array, digits: int = 8) -> str:
        """A state in words, such as "theta = 0.1, omega = 0"."""
        return ", ".join(f"{name} = {value:.{digits}g}" for name, value in zip(self.states, state, strict=True))
