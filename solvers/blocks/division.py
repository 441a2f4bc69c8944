"""Divides a claim into parts that together imply it. A certificate stores a proof of each, so replay divides it too.

Four rules are used. The first lets the others take every value to be defined.

1. One part says that everything in the claim is defined, unless an alternative holds anyway.
2. An alternative that a larger maximum only helps is replaced by one alternative for each value in that maximum.
3. For another maximum there is a case for each value, in which that value is the largest. A gradient holds the steps of
   the maximum. A term that is affine in each step is worst where each is 0 or 1, and they then pick one largest value.
4. Any alternative may be dropped, and so may a variable that the rest do not depend on.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from solvers.blocks.maxima import Candidate, candidates, signed_parts
from solvers.blocks.slicing import Slicer
from solvers.claim import Box, Claim, Inequality
from solvers.graph import Apply, Array, Constant, Node, Product, constant, is_step, substitute, walk

_PARTIAL = ("log", "sqrt", "reciprocal")  # every other function is defined on all the reals


@dataclass(frozen=True, eq=False)
class ClaimBlock:
    claim: Claim
    variables: np.ndarray  # of the whole claim, which are this one's in order
    keeps_margin: bool  # whether its first alternative is the whole claim's


@dataclass(frozen=True, eq=False)
class _Choice:
    """An alternative of a part. One with a `value` from a maximum is kept only if that value is nearby."""

    inequality: Inequality
    value: Node | None = None


def divided(claim: Claim) -> list[ClaimBlock]:
    """Empty if the rules gain nothing."""
    choices = [_by_value(one) for one in claim.alternatives]
    cases = _cases(claim, choices)
    if len(cases) == 1 and max(map(len, choices)) == 1 and _uses_all_variables(claim):
        return []
    return [*definedness(claim), *(block for case in cases for block in _blocks(claim, *case))]


def definedness(claim: Claim) -> list[ClaimBlock]:
    """Rule 1. There is no such part if every function in the claim is defined on all the reals."""
    if not any(map(_may_be_undefined, walk(claim.nodes()))):
        return []
    alternatives = [Inequality(constant(0.0), "<", 1.0, tuple(claim.nodes()))]
    for one in claim.alternatives:
        if one.relation == ">":
            alternatives += [replace(choice.inequality, needs=(one.term, *one.needs)) for choice in _by_value(one)]
    return [ClaimBlock(replace(claim, alternatives=tuple(alternatives)), np.arange(claim.input.size), False)]


def _uses_all_variables(claim: Claim) -> bool:
    """A level comes first, since its graph is small and usually settles this."""
    used = np.zeros(claim.input.size, dtype=bool)
    for one in sorted(claim.alternatives, key=lambda one: one.relation != ">"):
        if (used := used | Slicer([one.term], claim.input, {}).variables(one.term)).all():
            return True
    return False


def _may_be_undefined(node: Node) -> bool:
    if not (isinstance(node, Apply) and node.function.name in _PARTIAL):
        return False
    return not (isinstance(argument := node.args[0], Constant) and (argument.values > 0).all())


def _by_value(one: Inequality) -> list[_Choice]:
    """Rule 2. The maximum must appear in the term once, and with the right sign."""
    parts = signed_parts(one.term, one.sign)
    for place, (node, sign) in enumerate(parts):
        others = [other for other, _ in parts[:place] + parts[place + 1 :]]
        if sign > 0 and len(values := candidates(node)) > 1 and node not in walk(others):
            terms = [substitute([one.term], {node: value.value})[0] for value in values]
            return [
                _Choice(Inequality(term, one.relation, one.bound), value.value)
                for term, value in zip(terms, values, strict=True)
            ]
    return [_Choice(replace(one, needs=()))]


def _cases(
    claim: Claim, choices: list[list[_Choice]]
) -> list[tuple[list[list[_Choice]], list[Inequality], dict[Node, Array]]]:
    """Rule 3. Each case has the alternatives, further ones which say that it is not the case, and the steps' values."""
    hindering = (node for one in claim.alternatives for node, sign in signed_parts(one.term, one.sign) if sign < 0)
    maximum, values = next(((node, found) for node in hindering if len(found := candidates(node)) > 1), (None, []))
    if maximum is None:
        return [(choices, [], {})]
    cases = []
    for value in values:
        terms = substitute([one.inequality.term for group in choices for one in group], {maximum: value.value})
        if (steps := _steps(claim, terms, values)) is None:
            return [(choices, [], {})]
        given, remaining = {step: np.full(step.size, np.nan) for step in steps.values()}, iter(terms)
        for lead, index, side in value.path:
            if lead in steps:
                given[steps[lead]][index] = side
        groups = [
            [replace(one, inequality=replace(one.inequality, term=next(remaining))) for one in group]
            for group in choices
        ]
        rivals = [Inequality(other.value - value.value, ">", 0.0) for other in values if other is not value]
        cases.append((groups, rivals, given))
    return cases


def _steps(claim: Claim, terms: list[Node], values: list[Candidate]) -> dict[Node, Node] | None:
    """The step of each difference in the maximum. None unless just one alternative has them, and is affine in each."""
    leads, steps = {lead for value in values for lead, _, _ in value.path}, dict[Node, Node]()
    inside: dict[Node, frozenset[Node]] = {}
    for node in walk([*terms, *(one.term for one in claim.alternatives)]):
        sets = [inside[arg] for arg in node.args]
        if (isinstance(node, Apply) and sets[0]) or (isinstance(node, Product) and sets[0] & sets[1]):
            return None
        inside[node] = frozenset[Node]().union(*sets)
        if is_step(node) and node.args[0] in leads:
            if steps.setdefault(node.args[0], node) is not node:
                return None
            inside[node] = frozenset([node])
    return steps if sum(bool(inside[one.term]) for one in claim.alternatives) <= 1 else None


def _blocks(
    claim: Claim, choices: list[list[_Choice]], rivals: list[Inequality], given: dict[Node, Array]
) -> Iterator[ClaimBlock]:
    """Rule 4. Regions that call for the same alternatives stay together."""
    flat = [one for group in choices for one in group]
    nodes = [*(one.inequality.term for one in flat), *(one.value for one in flat if one.value)]
    slicer = Slicer([*nodes, *(one.term for one in rivals)], claim.input, given)
    core = slicer.variables(*(one.inequality.term for one in flat if not one.value))
    regions: dict[tuple[Inequality, ...], list[Box]] = {}
    for region in claim.regions:
        near = core | (region.low == region.high)
        kept = [one.inequality for group in choices for one in _nearby(group, near, slicer)]
        regions.setdefault(tuple(kept), []).append(region)
    for alternatives, boxes in regions.items():
        used = slicer.variables(*(one.term for one in alternatives))
        alternatives += tuple(one for one in rivals if not (slicer.variables(one.term) & ~used).any())
        variables = np.flatnonzero(used) if used.any() else np.arange(1)
        source, terms = slicer.sliced([one.term for one in alternatives], variables)
        sides = {(box.low[variables].tobytes(), box.high[variables].tobytes()): box for box in boxes}
        part = Claim(
            claim.name,
            source,
            tuple(Box(box.low[variables], box.high[variables]) for box in sides.values()),
            tuple(replace(one, term=term) for one, term in zip(alternatives, terms, strict=True)),
            None if claim.focus is None else claim.focus[variables],
        )
        yield ClaimBlock(part, variables, len(choices[0]) == 1)


def _nearby(group: list[_Choice], near: np.ndarray, slicer: Slicer) -> list[_Choice]:
    """Those that share a variable with `near`, with the most first. If none does, all of them."""
    shared = {one: int((slicer.variables(one.value) & near).sum()) if one.value else 1 for one in group}
    return sorted((one for one in group if shared[one]), key=lambda one: -shared[one]) or group
