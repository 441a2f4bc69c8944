"""The four conditions, each as the claim that a back end decides."""

from dataclasses import dataclass

from solvers.claim import Box, Claim, Inequality
from solvers.graph import Array, Input, Node, apply, constant, total


@dataclass(frozen=True, eq=False)
class ClosedLoop:
    """A plant under its controller, and the function V, as nodes over one state x."""

    x: Input
    value: Node  # V(x)
    control: Node | None  # κ(x), within its limits; None for a plant with no inputs
    flow: Node  # F(x, κ(x))
    rate: Node  # ∇V(x) · F(x, κ(x))
    domain: Box
    equilibrium: Array


def decrease(loop: ClosedLoop, c1: float, c2: float, mu: float | None) -> Claim:
    """∇V·F ≤ -μ (or < 0) wherever c1 ≤ V ≤ c2; V is defined on Ω, and F and κ wherever V ≤ c2."""
    motion = (loop.flow,) if loop.control is None else (loop.flow, loop.control)
    falls = Inequality(loop.rate, "<=" if mu else "<", -mu if mu else 0.0, needs=(loop.value, *motion))
    outside = Inequality(loop.value, ">", c2)
    arrived = Inequality(loop.value, "<", c1, needs=motion)
    return Claim("decrease", loop.x, (loop.domain,), (falls, outside, arrived), loop.equilibrium)


def boundary(loop: ClosedLoop, c2: float) -> Claim:
    """V > c2 on every face of Ω."""
    return Claim("boundary", loop.x, loop.domain.faces(), (Inequality(loop.value, ">", c2),))


def inner(loop: ClosedLoop, c1: float, eps: float) -> Claim:
    """V > c1 wherever ‖x - x*‖ ≥ ε."""
    excess = total(apply("square", loop.x - loop.equilibrium)) - apply("square", constant(eps))
    alternatives = (Inequality(loop.value, ">", c1), Inequality(excess, "<", 0.0))
    return Claim("inner", loop.x, (loop.domain,), alternatives, loop.equilibrium)


def nonempty(loop: ClosedLoop, c1: float) -> Claim:
    """V(x*) ≤ c1. That c1 < c2 is a comparison of two floats, which the caller makes."""
    point = Box(loop.equilibrium, loop.equilibrium)
    return Claim("nonempty", loop.x, (point,), (Inequality(loop.value, "<=", c1),))
