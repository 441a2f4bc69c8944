"""Shows in exact rationals that a term is never negative, though it may reach zero, as a cost does at rest.

The term is written as a polynomial of degree two in atoms. An atom is an element of the input, or of any node that is
no such polynomial. If its matrix is positive semidefinite, the term is a sum of squares, whatever the atoms are.
"""

from collections import defaultdict
from collections.abc import Iterable
from fractions import Fraction

import numpy as np

from solvers.claim import Box
from solvers.exact_range import upper_bound
from solvers.graph import Affine, Apply, Concat, Constant, Node, Product, Select, Sum, walk

Quadratic = dict[tuple[int, int], Fraction]  # by the numbers of two atoms, the lower first. Atom 0 is the number one.
_MOST_ATOMS, _MOST_WEIGHTS = 100, 10_000


def is_nonnegative(term: Node, box: Box) -> bool:
    """True only if the scalar term is at least zero wherever it is defined in the box."""
    if upper_bound(-term, box) <= 0:
        return True
    expansion = _Expansion(term)
    form = {pair: value for pair, value in expansion.elements[term][0].items() if value}
    squared = {atom for pair in form if pair[0] for atom in pair}
    for (_, atom), value in [(pair, value) for pair, value in form.items() if pair[1] and pair[1] not in squared]:
        # An atom that enters only linearly, as the cosine in 1 - cos(x) does, counts at its worst value.
        node, index = expansion.atoms[atom - 1]
        if not isinstance(worst := upper_bound(node[index] * (-1.0 if value > 0 else 1.0), box), Fraction):
            return False
        form[0, 0] = form.get((0, 0), Fraction(0)) - abs(form.pop((0, atom))) * worst
    atoms = sorted({0, *squared})
    if len(atoms) > _MOST_ATOMS:
        return False
    return _is_semidefinite(
        [[form.get((min(a, b), max(a, b)), Fraction(0)) / (1 if a == b else 2) for b in atoms] for a in atoms]
    )


def _is_semidefinite(matrix: list[list[Fraction]]) -> bool:
    """By completing one square after another. A zero on the diagonal needs zeros beside it."""
    while matrix:
        (pivot, *first), *rows = matrix
        if pivot < 0 or (pivot == 0 and any(first)):
            return False
        matrix = [[a - lead * b / (pivot or 1) for a, b in zip(row, first, strict=True)] for lead, *row in rows]
    return True


class _Expansion:
    def __init__(self, term: Node) -> None:
        self.atoms: list[tuple[Node, int]] = []
        self.elements: dict[Node, list[Quadratic]] = {}
        self._numbers: dict[tuple[Node, int], int] = {}
        for node in walk([term]):
            self.elements[node] = self._expanded(node) or [self._atom(node, index) for index in range(node.size)]

    def _expanded(self, node: Node) -> list[Quadratic] | None:
        args = [self.elements[arg] for arg in node.args]
        match node:
            case Constant() if np.isfinite(node.values).all():
                return [{(0, 0): Fraction(value)} for value in node.values.tolist()]
            case Select():
                return [args[0][index] for index in node.indices]
            case Concat():
                return [element for arg in args for element in arg]
            case Sum():
                return [_combination((1, one) for one in pair) for pair in zip(*args, strict=True)]
            case Affine() if node.weight.size <= _MOST_WEIGHTS and np.isfinite([*node.weight.flat, *node.bias]).all():
                rows, factors = np.column_stack([node.weight, node.bias]).tolist(), [*args[0], {(0, 0): Fraction(1)}]
                return [_combination(zip(row, factors, strict=True)) for row in rows]
            case Product():
                return [self._product(node.args[0], node.args[1], index) for index in range(node.size)]
            case Apply() if node.function.name == "square":
                return [self._product(node.args[0], node.args[0], index) for index in range(node.size)]
            case Apply() if node.function.name == "reciprocal":
                if all(_degree(one) == 0 and one.get((0, 0)) for one in args[0]):
                    return [{(0, 0): 1 / one[0, 0]} for one in args[0]]
        return None

    def _product(self, left: Node, right: Node, index: int) -> Quadratic:
        one, two = self.elements[left][index], self.elements[right][index]
        if _degree(one) + _degree(two) > 2:
            one, two = (
                self._atom(node, index) if _degree(part) == 2 else part for node, part in ((left, one), (right, two))
            )
        product: Quadratic = defaultdict(Fraction)
        for first, a in one.items():
            for second, b in two.items():
                *_, low, high = sorted(first + second)
                product[low, high] += a * b
        return dict(product)

    def _atom(self, node: Node, index: int) -> Quadratic:
        if (node, index) not in self._numbers:
            self.atoms.append((node, index))
            self._numbers[node, index] = len(self.atoms)
        return {(0, self._numbers[node, index]): Fraction(1)}


def _degree(form: Quadratic) -> int:
    return max((bool(low) + bool(high) for low, high in form), default=0)


def _combination(parts: Iterable[tuple[float, Quadratic]]) -> Quadratic:
    result: Quadratic = defaultdict(Fraction)
    for weight, form in parts:
        for pair, value in form.items() if weight else ():
            result[pair] += Fraction(weight) * value
    return dict(result)
