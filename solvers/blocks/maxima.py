"""Finds where a term is the largest of several values, as `graph.maximum` writes that."""

from dataclasses import dataclass

import numpy as np

from solvers.graph import Apply, Concat, Constant, Node, Product, Select, Sum, is_step, walk

_MOST_CANDIDATES = 256


@dataclass(frozen=True, eq=False)
class Candidate:
    """One of the values. It is the largest if each element of a difference in `path` has the side given there."""

    value: Node
    path: tuple[tuple[Node, int, float], ...]  # a node, an element, and 1 if that is ≥ 0, or 0 if it is ≤ 0


def candidates(node: Node) -> list[Candidate]:
    """The values whose maximum this scalar is. It is its own only one if it is no maximum, or if one may jump."""
    found = list[Candidate]()
    waiting: list[tuple[Node, int, tuple[tuple[Node, int, float], ...]]] = [(node, 0, ())]
    while waiting and len(found) <= _MOST_CANDIDATES:
        part, index, path = waiting.pop()
        match part:
            case Select():
                waiting.append((part.args[0], int(part.indices[index]), path))
            case Concat():
                starts = np.cumsum([0, *(arg.size for arg in part.args)])
                which = int(np.searchsorted(starts, index, side="right")) - 1
                waiting.append((part.args[which], index - int(starts[which]), path))
            case _ if pair := _as_maximum(part):
                first, second, lead = pair
                waiting += [(second, index, (*path, (lead, index, 0.0))), (first, index, (*path, (lead, index, 1.0)))]
            case _:
                found.append(Candidate(part[index], path))
    if waiting or len(found) == 1 or any(map(is_step, walk([node]))):
        return [Candidate(node, ())]
    return found


def _as_maximum(node: Node) -> tuple[Node, Node, Node] | None:
    """(a, b, a - b), if the node is b + relu(a - b)."""
    match node:
        case Sum(args=(b, Apply(args=(Sum(args=(a, Product(args=(same, Constant() as minus)))) as lead,)) as hinge)):
            if hinge.function.name == "relu" and same is b and (minus.values == -1).all():
                return a, b, lead
    return None


def signed_parts(term: Node, sign: float) -> list[tuple[Node, float]]:
    """Scalars, each with a sign, such that sign · term is a sum of positive multiples of the signed scalars."""
    parts, waiting = list[tuple[Node, float]](), [(term, sign)]
    while waiting and len(parts) + len(waiting) < 8:
        node, sign = waiting.pop()
        match node:
            case Sum() if not _as_maximum(node):
                waiting += [(arg, sign) for arg in node.args]
            case Product(args=(inner, Constant() as factor)) if factor.values[0]:
                waiting.append((inner, sign * float(np.sign(factor.values[0]))))
            case _:
                parts.append((node, sign))
    return parts + waiting
