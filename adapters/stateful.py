"""A controller that has memory, or is told parameters, in the form that the exporters take."""

from dataclasses import dataclass

from solvers.claim import Box
from solvers.graph import Graph


@dataclass(frozen=True, eq=False)
class Stateful:
    """Its readings are so many states, values of its memory and known parameters, in that order."""

    states: int
    memory: int
    known: int
    command: Graph  # of the readings
    limits: Box
    update: Graph | None  # the next memory, from the readings and then the clipped command
    start: Graph | None  # the first memory, from the states and the known parameters
