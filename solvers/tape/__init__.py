"""Fast values and gradients of a graph, for training and simulation. No proof rests on them."""

from solvers.tape.tape import FloatTape

__all__ = ["FloatTape"]
