"""Divides a claim whose level V is a sum of small blocks Vⱼ. Replay divides it too, with the same shares.

Write each alternative as gₖ > 0, and gₖ as a constant plus one piece for each block. The parts then say:

1. Each Vⱼ is above a floor. So V > c wherever a few blocks, with the floors of the rest, are above c.
2. Elsewhere, each block's pieces of Σ λₖ gₖ are above a bound, once it has traded multiples of Vⱼ with its neighbours.
3. Those bounds and the constants add up to more than zero.

The trades cancel in the sum, so Σ λₖ gₖ > 0, and one alternative holds. With several regions, only V > c is used.
"""

from dataclasses import dataclass, replace

import numpy as np

from solvers.blocks.division import ClaimBlock, definedness
from solvers.blocks.slicing import Slicer
from solvers.claim import Box, Claim, Inequality
from solvers.differentiate import dependants
from solvers.graph import Affine, Apply, Input, Node, Product, affine, concat, constant, total, walk
from solvers.multipliers import Shares

_FEWEST_BLOCKS, _MOST_VARIABLES = 3, 8  # of a block with its neighbours


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """A block, as functions of just the variables that it needs."""

    near: np.ndarray  # the blocks that it touches, itself included
    variables: np.ndarray
    input: Input
    pieces: Node  # of each gₖ
    levels: Node  # Vⱼ, for each that is near
    rest: Node  # the constant in V


class _Linear:
    """A scalar as an affine function of atoms: the variables, and the functions and products that vary."""

    def __init__(self, term: Node, source: Input) -> None:
        order = walk([term])
        self._term, self._varying, reached = term, dependants(order, source), {term}
        self.atoms: list[Node] = []
        for node in reversed(order):
            if node in reached and node in self._varying:
                if node is source or (isinstance(node, Apply | Product) and self._varying.issuperset(node.args)):
                    self.atoms.append(node)
                else:
                    reached.update(node.args)
        self._order = [node for node in order if node in reached]

    def piece(self, kept: dict[Node, np.ndarray] | None) -> Node:
        """What these elements of the atoms add to it. With None, its constant."""
        copies: dict[Node, Node] = {}
        for node in self._order:
            if node not in self._varying:
                copies[node] = node if kept is None else constant(np.zeros(node.size))
            elif node in self.atoms:
                copies[node] = node * (np.zeros(node.size) if kept is None else kept[node])
            else:
                args = (
                    arg if isinstance(node, Product) and arg not in self._varying else copies[arg] for arg in node.args
                )
                copies[node] = copy = replace(node, args=tuple(args))
                if isinstance(copy, Affine) and kept is not None:
                    copies[node] = replace(copy, bias=np.zeros(node.size))
        return copies[self._term]


class BlockSum:
    """`blocks` is empty if the claim has no such level, or if a block touches too many variables."""

    def __init__(self, claim: Claim) -> None:
        self.claim, self.blocks = claim, list[Neighbourhood]()
        if (level := next((one for one in claim.alternatives if one.relation == ">"), None)) is None:
            return
        self.level, value = level, _Linear(level.with_own_steps().term, claim.input)
        self.alternatives = [one.with_own_steps() for one in claim.alternatives] if len(claim.regions) == 1 else []
        self._members = _connected(value, claim.input)  # [blocks, variables]
        if len(self._members) < _FEWEST_BLOCKS or self._members.sum(axis=1).max() > _MOST_VARIABLES:
            return
        sums = [value, *(_Linear((one.term - one.bound) * one.sign, claim.input) for one in self.alternatives)]
        supports = Slicer([atom for one in sums for atom in one.atoms], claim.input, {})
        owners = {atom: self._owners(atom, supports) for one in sums for atom in one.atoms}
        masks = [{atom: owner == block for atom, owner in owners.items()} for block in range(len(self._members))]
        (levels, *pieces), (rest, *constants) = (
            [[one.piece(mask) for mask in masks] for one in sums],
            [one.piece(None) for one in sums],
        )
        self._levels, self.constants, blocks = levels, constants, []
        for block in range(len(masks)):
            own = concat([row[block] for row in pieces] or [0.0])
            touched = Slicer([own], claim.input, {}).variables(own) | self._members[block]
            near = np.flatnonzero((self._members & touched).any(axis=1))
            if len(variables := np.flatnonzero(touched | self._members[near].any(axis=0))) > _MOST_VARIABLES:
                return
            outputs = [own, concat(levels[index] for index in near), rest]
            source, sliced = Slicer(outputs, claim.input, {}).sliced(outputs, variables)
            blocks.append(Neighbourhood(near, variables, source, *sliced))
        self.blocks = blocks

    def _owners(self, atom: Node, supports: Slicer) -> np.ndarray:
        """The block that gets each element. Any choice is sound. In ∇V·F, it is that of the gradient's element."""
        parts = [atom, *atom.args[:1]] if isinstance(atom, Product) else [atom]
        shared = [supports.elements(part).astype(int) @ self._members.T for part in parts]
        return np.asarray(
            (shared[0] + 2 * shared[-1] * ((shared[-1] > 0).sum(axis=1, keepdims=True) == 1)).argmax(axis=1)
        )

    def fits(self, shares: Shares) -> bool:
        count = len(self.blocks)
        shapes = [array.shape for array in (shares.floors, shares.bounds, shares.trades, shares.multipliers)]
        wanted = [(count,), (count,), (count, count), (len(self.alternatives),)] if count else None
        return shapes == wanted and bool((shares.multipliers >= 0).all())

    def parts(self, shares: Shares) -> list[ClaimBlock]:
        """For shares that fit."""
        claim, floors = self.claim, [self.floor(index, shares.floors[index]) for index in range(len(self.blocks))]
        if not self.alternatives:
            return [*definedness(claim), *floors, *(self._on_region(region, shares) for region in claim.regions)]
        whole = affine(shares.multipliers, concat(self.constants)) + total(constant(shares.bounds))
        source, (term,) = Slicer([whole], claim.input, {}).sliced([whole], np.arange(1))
        last = Claim(claim.name, source, (Box(np.zeros(1), np.zeros(1)),), (Inequality(term, ">", 0.0),))
        bounded = [self.bounded(index, shares) for index in range(len(self.blocks))]
        return [*definedness(claim), ClaimBlock(last, np.arange(1), False), *bounded, *floors]

    def floor(self, index: int, floor: float) -> ClaimBlock:
        variables, level = np.flatnonzero(self._members[index]), self._levels[index]
        source, (term,) = Slicer([level], self.claim.input, {}).sliced([level], variables)
        lows, highs = zip(*((region.low, region.high) for region in self.claim.regions), strict=True)
        hull = Box(np.min(lows, axis=0), np.max(highs, axis=0))
        return self._block(source, variables, hull, Inequality(term, ">", float(floor)))

    def bounded(self, index: int, shares: Shares) -> ClaimBlock:
        """It gains trades[index, j] Vⱼ from each neighbour j, and pays its own V to each block that it is near."""
        block = self.blocks[index]
        paid = [shares.trades[other, index] for other, one in enumerate(self.blocks) if index in one.near]
        own = block.levels[int(np.searchsorted(block.near, index))]
        term = affine(shares.multipliers, block.pieces) + affine(shares.trades[index, block.near], block.levels)
        above = Inequality(term - own * total(constant(paid)), ">", float(shares.bounds[index]))
        return self._block(block.input, block.variables, self.claim.regions[0], above, self._outside(block, shares))

    def _on_region(self, region: Box, shares: Shares) -> ClaimBlock:
        block = self.blocks[int((self._members & (region.low == region.high)).any(axis=1).argmax())]
        return self._block(block.input, block.variables, region, self._outside(block, shares))

    def _outside(self, block: Neighbourhood, shares: Shares) -> Inequality:
        others = total(constant([0.0, *np.delete(shares.floors, block.near)]))
        return Inequality(total(block.levels) + (block.rest + others), ">", self.level.bound)

    def _block(self, source: Input, variables: np.ndarray, region: Box, *alternatives: Inequality) -> ClaimBlock:
        focus = None if self.claim.focus is None else self.claim.focus[variables]
        part = Claim(
            self.claim.name, source, (Box(region.low[variables], region.high[variables]),), alternatives, focus
        )
        return ClaimBlock(part, variables, False)


def _connected(value: _Linear, source: Input) -> np.ndarray:
    """Booleans [blocks, variables]. Two variables are in one block if a chain of atoms links them."""
    supports = Slicer(value.atoms, source, {})
    atoms = np.vstack([np.zeros((1, source.size)), *(supports.elements(atom) for atom in value.atoms)])
    linked = atoms.T @ atoms > 0
    while not np.array_equal(wider := linked.astype(float) @ linked > 0, linked):
        linked = wider
    return np.asarray(np.unique(linked[linked.any(axis=1)], axis=0)[::-1])
