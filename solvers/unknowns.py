"""Bounded errors as nodes of a graph. A claim must hold for every value that they can take."""

import numpy as np

from solvers.graph import Node, apply, constant


def any_share(size: int) -> Node:
    """Any numbers in [0, 1]: a step at its jump. Each element of each such node is an unknown of its own."""
    return apply("step", constant(np.zeros(size)))


def anything_within(radius: Node) -> Node:
    """An error of at most `radius`, of either sign."""
    return radius * (any_share(radius.size) * 2.0 - 1.0)
