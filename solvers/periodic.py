"""Graphs of angles: whether a whole turn changes them, and how to read one on [-π, π]."""

from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from solvers.graph import (
    Affine,
    Apply,
    Concat,
    Constant,
    Graph,
    Node,
    Product,
    Select,
    Sum,
    apply,
    concat,
    constant,
    variable,
    walk,
)

Winding = Fraction | None


def exact_pi() -> Node:
    return apply("atan", constant(1.0)) * 4.0


def with_sines(values: Node, angles: Sequence[int]) -> Node:
    """Each of these elements is replaced by its sine."""
    if not angles:
        return values
    return concat(apply("sin", values[axis]) if axis in angles else values[axis] for axis in range(values.size))


def windings(graph: Graph, axis: int) -> list[Winding]:
    """For each output v, the w with v(x + a turn of this axis) = v(x) + 2π w. None where the structure shows none."""
    found: dict[Node, list[Winding]] = {graph.input: [Fraction(index == axis) for index in range(graph.input.size)]}
    numbers: dict[Node, list[Winding]] = {}  # the exact values of constants
    for node in walk([graph.output]):
        if node not in found:
            found[node] = _winding(node, [found[arg] for arg in node.args], numbers)
    return found[graph.output]


def _winding(node: Node, args: list[list[Winding]], numbers: dict[Node, list[Winding]]) -> list[Winding]:
    if all(one == 0 for arg in args for one in arg):
        if isinstance(node, Constant) and np.isfinite(node.values).all():
            numbers[node] = [Fraction(value) for value in node.values.tolist()]
        elif isinstance(node, Apply) and node.function.name == "reciprocal" and node.args[0] in numbers:
            numbers[node] = [1 / value if value else None for value in numbers[node.args[0]]]
        return [Fraction(0)] * node.size
    match node:
        case Sum():
            return [None if a is None or b is None else a + b for a, b in zip(*args, strict=True)]
        case Product():
            left, right = (numbers.get(arg, [None] * node.size) for arg in node.args)
            return list(map(_of_product, *args, left, right))
        case Affine():
            used = [(column, one) for column, one in enumerate(args[0]) if one]
            if None in args[0]:
                return [None] * node.size
            return [sum((Fraction(row[column]) * one for column, one in used), Fraction(0)) for row in node.weight]
        case Apply():
            whole = node.function.name in ("sin", "cos")
            return [Fraction(0) if one == 0 or (whole and one and one.denominator == 1) else None for one in args[0]]
        case Select():
            return [args[0][index] for index in node.indices]
        case Concat():
            return [one for arg in args for one in arg]
    return [None] * node.size


def _of_product(a: Winding, b: Winding, a_value: Winding, b_value: Winding) -> Winding:
    if a == 0 == b:
        return Fraction(0)
    if a is not None and b_value is not None:
        return a * b_value
    return None if b is None or a_value is None else b * a_value


def is_periodic(graph: Graph, axis: int) -> bool:
    return all(one == 0 for one in windings(graph, axis))


def on_circle(function: Callable[[Node], Node], given: Node, angles: Sequence[int]) -> Node:
    """The function, with these elements of its argument first brought into [-π, π]. They must lie within ±3π.

    At the seam its value is any mix of those on the two sides.
    """
    if angles:
        x = variable(given.size)
        graph = Graph(x, function(x))
        angles = [axis for axis in angles if not is_periodic(graph, axis)]
    return _across_seams(function, given, angles)


def _across_seams(function: Callable[[Node], Node], given: Node, angles: Sequence[int]) -> Node:
    if not angles:
        return function(given)
    axis, pi = angles[0], exact_pi()
    size = apply("abs", given[axis])
    beyond = apply("step", size - pi) + apply("sqrt", pi * 3.0 - size) * 0.0
    # The side is unsure only at zero, where `beyond` gives the turned value no weight.
    turn = (apply("step", given[axis]) * 4.0 - 2.0) * pi
    turned = given - turn * np.eye(given.size)[axis]
    near, far = (_across_seams(function, one, angles[1:]) for one in (given, turned))
    return near * (1.0 - beyond) + far * beyond
