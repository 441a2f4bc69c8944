"""A plant, with everything that the conditions and the learners need to know about it."""

from dataclasses import dataclass

from solvers.claim import Box
from solvers.graph import Array, Graph


@dataclass(frozen=True, eq=False)
class Cost:
    """The running cost q(x) + (u - u*)ᵀ r (u - u*)."""

    q: Graph
    r: Array


@dataclass(frozen=True, eq=False)
class Policy:
    """How a separate controller is wired in: u = scale * controller(observe(x)) + offset."""

    observe: Graph | None = None
    scale: Array | None = None
    offset: Array | None = None


@dataclass(frozen=True, eq=False)
class System:
    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    dynamics: Graph  # F, of the states followed by the inputs
    domain: Box
    state_at_rest: Array  # x*
    input_at_rest: Array  # u*
    cost: Cost | None
    limits: Box  # on the inputs; infinite where there is none
    policy: Policy
    text: str  # the system file, whole
    start: Graph | None = None  # a stabilising controller to train from, where LQR gives none
    warnings: tuple[str, ...] = ()
