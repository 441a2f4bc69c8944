"""A value function that is written with comparisons, but is continuous, as a graph with no step.

Take an elementwise expression E(w) whose steps switch at c₁ ≤ ... ≤ cₖ, and let gⱼ be E with its steps as they are
between cⱼ and cⱼ₊₁. Let aⱼ be w clipped to that interval, and m the piece that holds zero. Then gₘ(aₘ), plus the change
of each other gⱼ from its inner end to aⱼ, is continuous by its form. It equals E if the pieces meet, and otherwise
differs from E by the jumps, which are allowed only the size of float32 rounding. Later operations may magnify
those, so a zero is added that stands for their sum, and its effect on the output is bounded.
"""

from dataclasses import replace
from fractions import Fraction
from itertools import product

import numpy as np

from adapters.formulas import as_choice
from adapters.gaps import largest_effect
from adapters.idioms import tidy
from adapters.reader.exact import exact_values
from adapters.request import ReadRequest
from solvers.evaluate import Evaluator, evaluate
from solvers.graph import (
    Affine,
    Apply,
    Array,
    Constant,
    Graph,
    Node,
    Product,
    Sum,
    affine,
    apply,
    constant,
    is_step,
    substitute,
    walk,
)

_ROUNDING = 2.0**-22  # four roundings of float32, measured against the size of the terms
_OWN_ROUNDING = 2.0**-44  # of the float64 arithmetic that finds an edge and measures its gap
_VISIBLE = 1e-6  # of the spread of the values, for the change at a sample point
_TOLERATED = 1e-3  # of that spread, for the bound on the change anywhere, which grows with every layer
_LONGEST = 200  # nodes in one expression
_MOST_STEPS = 4


def without_steps(graph: Graph, request: ReadRequest, points: Array | None) -> tuple[Graph, list[str]]:
    """The graph with no step, and a warning if that is not exactly the same function. Or the graph as it was."""
    if not any(map(is_step, walk([graph.output]))):
        return graph, []
    order = walk([output := _with_shared_layers(graph.output)])
    joiner = _Joiner(graph.input)
    # A choice is joined whole. Otherwise a kink of its unused side would stay in the gradient twice, and not cancel.
    unfinished = {node.args[1] for node in order if as_choice(node)}
    for node in order:
        if not joiner.add(node, finished=node not in unfinished):
            return graph, []
    if joiner.copies[output] in joiner.stepped:
        return graph, []
    marked = Graph(graph.input, joiner.copies[output])
    joined = tidy(marked)  # which drops the zeros that mark the gaps
    points = request.samples(graph.input.size) if points is None else points
    before, after = evaluate(graph, points), evaluate(joined, points)
    both = np.isfinite(before) & np.isfinite(after)
    if not both.any() or np.abs(before - after)[both].max() > _VISIBLE * (spread := np.ptp(before[both])):
        return graph, []  # later layers magnify a jump
    if not joiner.gaps:
        return joined, []
    if (effect := largest_effect(marked, joiner.gaps, _VISIBLE * spread, request)) > _TOLERATED * spread:
        return graph, []  # they may do so between the points
    return joined, [
        "its branches do not quite meet, as rounded constants or the threshold of a softplus leave them. It is read "
        f"with those gaps closed, which changes its value by less than {1.1 * effect:.2g} anywhere in the domain, and "
        "the proof is about that continuous function."
    ]


def _with_shared_layers(output: Node) -> Node:
    """`tidy` makes W x + b a layer of its own. Where W x is used with several biases, it is one node again here."""
    copies: dict[Node, Node] = {}
    layers: dict[Node, list[Affine]] = {}
    products: dict[Node, Node] = {}
    for node in (order := walk([output])):
        if isinstance(node, Affine):
            layers.setdefault(node.args[0], []).append(node)
    for node in order:
        args = tuple(copies[arg] for arg in node.args)
        copies[node] = node if args == node.args else replace(node, args=args)
        if isinstance(node, Affine):
            first, *others = (one for one in layers[node.args[0]] if np.array_equal(one.weight, node.weight))
            if others:
                product = products.setdefault(first, affine(node.weight, args[0]))
                copies[node] = product + node.bias if node.bias.any() else product
    return copies[output]


def _value(node: Node) -> Array:
    return Evaluator([node])([0.0])[0][0]


class _Joiner:
    """Copies a graph node by node, and replaces the smallest expression around each step that is continuous."""

    def __init__(self, source: Node) -> None:
        self.copies: dict[Node, Node] = {source: source}
        self.stepped: set[Node] = set()
        self.gaps: dict[Node, Array] = {}  # constants that are zero, and how far from zero each may truly be
        self._depths = {source: 0}  # of the nodes that depend on the input
        self._measured = {source}

    def add(self, node: Node, finished: bool) -> bool:
        """False once a step is past removing."""
        if node in self.copies:
            return True
        args = tuple(self.copies[arg] for arg in node.args)
        copy = self.copies[node] = node if args == node.args else replace(node, args=args)
        self._measure(copy)
        if not is_step(copy) and self.stepped.isdisjoint(args):
            return True
        self.stepped.add(copy)
        found = self._expression(copy)
        if finished and found is not None and (joined := self._joined(copy, *found)) is not None:
            self.copies[node] = joined
            self._measure(joined)
        return found is not None

    def _measure(self, node: Node) -> None:
        """Finds the depth of a new node, and of the new nodes beneath it."""
        if node not in self._measured:
            self._measured.add(node)
            for arg in node.args:
                self._measure(arg)
            if depths := [self._depths[arg] for arg in node.args if arg in self._depths]:
                self._depths[node] = max(depths) + 1

    def _expression(self, top: Node) -> tuple[Node, list[Node]] | None:
        """The nearest w beneath all its steps of which `top` is an elementwise function, and the nodes in between."""
        frontier, inside = [top], list[Node]()
        while top in self._depths and len(inside) < _LONGEST:
            node = max(frontier, key=self._depths.__getitem__)
            if len(frontier) == 1 and node not in self.stepped:
                return node, inside
            if not isinstance(node, Sum | Product | Apply) or not any(arg in self._depths for arg in node.args):
                return None
            frontier.remove(node)
            inside.append(node)
            frontier += [arg for arg in dict.fromkeys(node.args) if arg in self._depths and arg not in frontier]
        return None

    def _zeros(self, node: Node, w: Node, target: Array, branches: int = 1) -> list[Array]:
        """The values of w at which the node may equal the target; NaN if they cannot be found."""
        if node is w:
            return [target]
        varying = [arg for arg in node.args if arg in self._depths]
        targets: list[Array] = []
        if isinstance(node, Sum | Product) and len(varying) == 1:
            other = _value(node.args[node.args[0] is varying[0]])
            targets = [target - other if isinstance(node, Sum) else target / other]
        elif isinstance(node, Apply) and node.function.name in ("abs", "square"):
            size = np.sqrt(target if node.function.name == "square" else target * target)
            targets = [-size, size]
        elif isinstance(node, Apply) and node.function.name == "sqrt":
            targets = [target * target]
        elif isinstance(node, Apply) and node.function.name == "relu":
            targets = [np.where(target == 0, np.nan, target)]  # it is zero on a whole side
        if len(targets) * branches > _MOST_STEPS:
            targets = []
        found = [zero for one in targets for zero in self._zeros(varying[0], w, one, len(targets) * branches)]
        return found or [target * np.nan]

    def _joined(self, top: Node, w: Node, inside: list[Node]) -> Node | None:
        steps = [node for node in inside if is_step(node)]
        outside = {arg for node in inside for arg in node.args} - set(inside)
        if len(steps) > _MOST_STEPS or outside & self.stepped:
            return None
        with np.errstate(all="ignore"):
            zeros = {step: np.array(self._zeros(step.args[0], w, np.zeros(w.size))) for step in steps}
        edges = np.unique(np.sort(np.concatenate(list(zeros.values())), axis=0), axis=0)
        if not np.isfinite(edges).all():
            return None
        expression = _Expression(top, w, inside, zeros)
        gaps = [expression.gap(edge) for edge in edges]
        if any(gap is None for gap in gaps):
            return None
        joined = expression.dropped_softplus(edges) or expression.joined(edges)
        inexact = [gap for gap, edge in zip(gaps, edges, strict=True) if gap is not None and expression.inexact(edge)]
        if not inexact:
            return joined
        self.gaps[mark := constant(np.zeros(top.size))] = np.sum(inexact, axis=0)
        return joined + mark


class _Expression:
    def __init__(self, top: Node, w: Node, inside: list[Node], zeros: dict[Node, Array]) -> None:
        self._top, self._w, self._inside, self._zeros = top, w, inside, zeros

    def _at(self, argument: Node, sides: dict[Node, Array]) -> Node:
        return self._copies([self._top], argument, sides)[0]

    def _copies(self, nodes: list[Node], argument: Node, sides: dict[Node, Array]) -> list[Node]:
        copies = {self._w: argument, **{step: constant(side) for step, side in sides.items()}}
        for node in reversed(self._inside):
            if node not in copies:
                copies[node] = replace(node, args=tuple(copies.get(arg, arg) for arg in node.args))
                if (choice := as_choice(node)) and isinstance(side := copies.get(choice[0]), Constant):
                    for taken, branch in ((1, choice[1]), (0, choice[2])):
                        if (side.values == taken).all():
                            copies[node] = copies.get(branch, branch)
        return [copies.get(node, node) for node in nodes]

    def _sides(self, point: Array) -> dict[Node, Array]:
        steps = list(self._zeros)
        return dict(zip(steps, map(_value, self._copies(steps, constant(point), {})), strict=True))

    def _outcomes(self, edge: Array) -> list[Node]:
        """E at an edge, with each step that switches there at 0, ½ (as a sign is) and 1."""
        sides = self._sides(edge)
        options = [
            [np.where((zeros == edge).any(axis=0), side, sides[step]) for side in (0.0, 0.5, 1.0)]
            for step, zeros in self._zeros.items()
        ]
        return [self._at(constant(edge), dict(zip(self._zeros, one, strict=True))) for one in product(*options)]

    def gap(self, edge: Array) -> Array | None:
        """A bound on each element's jump at an edge, or None if one is more than rounding."""
        outcomes = self._outcomes(edge)
        gaps = np.ptp([_value(outcome) for outcome in outcomes], axis=0)
        size = np.max([_size(outcome) for outcome in outcomes], axis=0)
        return gaps + _OWN_ROUNDING * size if np.isfinite(size).all() and (gaps <= _ROUNDING * size).all() else None

    def inexact(self, edge: Array) -> bool:
        first, *others = map(exact_values, self._outcomes(edge))
        for step, zeros in self._zeros.items():
            values = exact_values(self._copies([step], constant(edge), {})[0].args[0]) or [Fraction(1)] * len(edge)
            if any(value and tied for value, tied in zip(values, (zeros == edge).any(axis=0), strict=True)):
                return True
        return first is None or any(other != first for other in others)

    def dropped_softplus(self, edges: Array) -> Node | None:
        """The softplus, for PyTorch's choice between it and the line that it approaches.

        Let both sides be linear in w and softplus(z), and be equal when z stands for softplus(z). Then they differ by
        a multiple of softplus(z) - z. If the chosen side is where z rises, that is largest at the edge.
        """
        functions = {node.function.name: node for node in self._inside if isinstance(node, Apply)}
        choice, varying = as_choice(self._top), {self._w, *self._inside}
        curved = [node for node in self._inside if isinstance(node, Apply) or _is_product_of(node, varying)]
        if choice is None or len(edges) > 1 or functions.keys() != {"softplus", "step"}:
            return None
        (step, chosen, other), softplus = choice, functions["softplus"]
        if set(curved) != {step, softplus, self._top.args[1]} or step in walk([chosen, other]):
            return None
        lines = [*substitute([chosen - other], {softplus: softplus.args[0]}), step.args[0], softplus.args[0]]
        ends = [substitute(lines, {self._w: constant(np.full(self._w.size, end))}) for end in (0.0, 1.0)]
        differences = [exact_values(end[0]) for end in ends]
        margin, z = (_value(ends[1][index]) - _value(ends[0][index]) for index in (1, 2))
        return other if all(one and not any(one) for one in differences) and (margin * z > 0).all() else None

    def joined(self, edges: Array) -> Node:
        """Each relu is made once, so that the gradient at an edge lies between those of its two sides."""
        reach = 1 + np.abs(edges).max(axis=0)
        middles = [edges[0] - reach, *(edges[:-1] / 2 + edges[1:] / 2), edges[-1] + reach]
        anchor = int((edges[:, 0] < 0).sum())  # the piece that holds zero stays as it is
        past = [apply("relu", self._w - edge if j >= anchor else edge - self._w) for j, edge in enumerate(edges)]
        argument = self._w - past[anchor] if anchor < len(edges) else self._w
        result = self._at(argument + past[anchor - 1] if anchor else argument, self._sides(middles[anchor]))
        for j, edge in enumerate(edges):
            outward = 1 if j >= anchor else -1
            travel = past[j] - past[j + outward] if 0 <= j + outward < len(edges) else past[j]
            sides = self._sides(middles[j + (outward > 0)])
            result = result + (self._at(travel * float(outward) + edge, sides) - self._at(constant(edge), sides))
        return result


def _is_product_of(node: Node, factors: set[Node]) -> bool:
    return isinstance(node, Product) and factors.issuperset(node.args)


def _size(output: Node) -> Array:
    """The value of an expression of constants if none of its sums cancelled."""
    sizes: dict[Node, Array] = {}
    for node in walk([output]):
        if isinstance(node, Sum | Product):
            left, right = (sizes[arg] for arg in node.args)
            sizes[node] = left + right if isinstance(node, Sum) else left * right
        else:
            sizes[node] = np.abs(_value(node))
    return sizes[output]
