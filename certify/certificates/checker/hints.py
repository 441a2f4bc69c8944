"""Choices that bear on speed and tightness only. Whatever is proposed here is checked, or is sound for any answer."""

from __future__ import annotations

from math import comb
from typing import Any

import numpy as np

from certify.certificates.checker.functions import extent
from solvers.graph import Affine, Apply, Array, Constant, Node, Product

_FLOATS, _ALL_FLOATS = 16_000_000, 160_000_000  # that the models may hold: of one batch, and of all threads
_TERMS = 220  # of a shallow layer's models
_WIDE = 8  # neurons
_TURNS = 8  # of the search for a multiplier
_LAG = 5  # halvings by which one axis may fall behind another


class Degrees:
    """The degrees of the models, where their errors are tightened, and how many boxes make a batch."""

    def __init__(self, nodes: list[Node], variables: int, jobs: int = 1) -> None:
        self.degree = 3 if variables <= 3 else 2
        self._highest = max(p for p in range(self.degree, 9) if p == self.degree or comb(variables + p, p) <= _TERMS)
        self.outputs = {
            node for node in nodes if isinstance(node, Affine) and node.args[0].size >= max(_WIDE, 2 * node.size)
        }
        self.outputs = {node for node in self.outputs if node.size <= max(variables, 4)}
        self._summed = {_unscaled(node.args[0]) for node in self.outputs}
        degrees: dict[Node, int] = {}
        for node in nodes:
            below = max((degrees.get(arg, 1) for arg in node.args), default=0)
            if isinstance(node, Apply) and below:
                below = self.degree_of(node, min(below, self.degree))
            elif isinstance(node, Product) and all(degrees.get(arg, 1) for arg in node.args):
                below = self.degree
            degrees[node] = below
        floats = sum(node.size * (comb(variables + degree, degree) + 8) for node, degree in degrees.items())
        self.batch = int(np.clip(min(_FLOATS, _ALL_FLOATS // jobs) // (floats + 1), 4, 4096))

    def degree_of(self, node: Apply, argument: int) -> int:
        """A shallow layer's weights can be large and cancel, which only a high degree sees. It is cheap there."""
        shallow = argument == 1 and node in self._summed and node.function.name not in ("relu", "abs")
        return self._highest if shallow else self.degree

    def order(self, degree: int) -> int:
        """Of a function's interpolation. One that is then lowered to the degree follows the function more closely."""
        return max(degree, self.degree + 2)

    def bends(self, norms: Array, noise: Array) -> Array:
        """Where a parabola follows a kink better than a line does: where its argument is nearly a line itself."""
        return np.asarray(norms[2:].sum(axis=0) + noise < 0.15)


def _unscaled(node: Node) -> Node:
    while isinstance(node, Product) and any(isinstance(arg, Constant) for arg in node.args):
        node = node.args[isinstance(node.args[0], Constant)]
    return node


def how_many(halvings: np.ndarray, most: int, stored: int) -> int:
    """Boxes that are still open far below a stored one suggest a false claim. A few at a time show that soonest."""
    usual = 4 if stored > 2 * halvings.shape[1] else 12  # a long proof of many variables stores only its roots
    return min(most, 32) if halvings[0].sum() > usual * halvings.shape[1] else most


def workers(boxes: int, batch: int, jobs: int) -> int:
    """Threads gain only on arrays that are large enough for NumPy to spend its time outside the interpreter."""
    return int(np.clip(4 * boxes // batch, 1, min(jobs, boxes)))


def preimages(name: str, value: float) -> Array:
    """Points close to where an increasing function takes this value, on both sides."""
    low, high = -700.0, 700.0
    for _ in range(8):
        grid = np.linspace(low, high, 257)
        index = int(np.clip(np.searchsorted(extent(name, grid, grid)[1], value), 1, 256))
        low, high = grid[index - 1], grid[index]
    return np.asarray(low + (1 + abs(low)) * np.outer([-1, 1], np.logspace(-15, -3, 25)).ravel())


def blame(parts: dict[Any, Array], form: Array) -> Array:
    """By axis: each model's part in a goal's error goes to the axes along which its arguments vary."""
    n = form.shape[1] - 1
    total = 0.05 * np.abs(form[:, :n, :n]).sum(axis=2)
    whole = sum((part[0].sum(axis=1) for part in parts.values()), np.zeros(len(form)))
    for model, part in parts.items():
        if (part[0].sum(axis=1) > 1e-3 * whole).any():
            for arg, _ in model.links:
                if arg.degree and arg.error.shape == model.error.shape:
                    slopes = np.abs(arg.terms[1 : n + 1])
                    total += np.einsum("ibe,be->bi", slopes, part[0] / (arg.norms[1] + 1e-300))
    return np.nan_to_num(total, nan=0.0, posinf=0.0)


def weighed(blames: list[Array], forms: list[Array]) -> Array:
    """The goals' blames together. A goal counts for more the nearer it is to holding."""
    total = 0 * blames[0]
    for one, form in zip(blames, forms, strict=True):
        middle = np.abs(form[:, -1, -1])
        spread = np.abs(form).sum(axis=(1, 2)) + one.sum(axis=1) - middle
        slopes = np.abs(form[:, -1, :-1])
        total += np.nan_to_num((one + 0.02 * slopes) / (spread + middle)[:, None], nan=0.0, posinf=0.0)
    return total


def split_axes(blames: Array, sides: Array, halvings: np.ndarray) -> np.ndarray:
    """The axis that is most to blame, unless another has been passed over for too long."""
    wide = sides[:, 0] < sides[:, 1]
    lead = halvings - np.where(wide, halvings, np.iinfo(halvings.dtype).max).min(axis=1, keepdims=True)
    scores = (blames + 1e-9 * blames.sum(axis=1, keepdims=True) + 1e-200) * 0.9**lead
    return np.asarray(np.where(wide & (lead < _LAG), scores, -1.0).argmax(axis=1))


def promising(first: Array, second: Array | None) -> np.ndarray:
    """Whether one of the forms is positive at the centre, and one at the corner where the first seems least."""
    corner = -np.sign(first[:, -1])
    corner[:, -1] = 1.0
    forms = np.array([first] if second is None else [first, second])
    values = np.array([forms[:, :, -1, -1], np.einsum("fbij,bi,bj->fb", forms, corner, corner)])
    return np.asarray((values.max(axis=1) > 0).all(axis=0))


def squares(first: Array, second: Array | None) -> tuple[Array, Array]:
    """For each box, a multiplier for the second form, and the rows (slopes, constant) of lines to square."""
    one = np.ascontiguousarray(first.transpose(1, 2, 0))
    two = 0 * one if second is None else np.ascontiguousarray(second.transpose(1, 2, 0))
    spreads = [np.abs(form[:-1]).sum(axis=(0, 1)) + 1e-3 * np.abs(form[-1, -1]) + 1e-300 for form in (one, two)]
    multiplier, step = spreads[0] / spreads[1] if second is not None else 0 * spreads[0], 32.0
    point = np.zeros(one.shape[1:])
    point[-1] = 1.0
    best, chosen, kept = np.full(len(first), -np.inf), multiplier, 0 * one[:-1]
    for _ in range(2 if second is None else _TURNS):
        least, rows = _complete_squares(one + multiplier * two, point)
        better = least > best
        best, chosen, kept = np.fmax(least, best), np.where(better, multiplier, chosen), np.where(better, rows, kept)
        if (best > 0).all():
            break
        helps = np.einsum("ijb,ib,jb->b", two, point, point) > 0  # the least value is concave in the multiplier
        multiplier, step = multiplier * np.where(helps, step, 1 / step), step**0.55
    return chosen, np.ascontiguousarray(kept.transpose(2, 0, 1))


def _complete_squares(form: Array, point: Array) -> tuple[Array, Array]:
    """Cholesky's method on [n + 1, n + 1, boxes], with each pivot raised until its square is least within the cube.

    Returns the lower bound that this gives, and the rows. It moves `point` towards the minimum.
    """
    n, floor = len(form) - 1, 1e-14 * np.abs(form).max(axis=(0, 1)) + 1e-300
    diagonal = np.einsum("iib->ib", form)  # a view, which follows the elimination
    for i in range(n):
        pull = (form[i] * point).sum(axis=0) - diagonal[i] * point[i]
        point[i] = np.clip(-pull / np.maximum(diagonal[i], floor), -1, 1)
    pulls = np.abs((form * point).sum(axis=1) - diagonal * point)
    stiffness = np.maximum(np.maximum(pulls, diagonal), floor)
    rows, paid = np.zeros((n, *point.shape)), 0 * floor
    for i in range(n):
        line = form[i, i + 1 :]
        coupling = np.abs(line[:-1]) * np.minimum(np.abs(line[:-1]) / stiffness[i + 1 : n], 1.0)
        pivot = np.maximum(np.abs((line * point[i + 1 :]).sum(axis=0)), np.maximum(diagonal[i], floor))
        pivot = np.maximum(pivot, coupling.max(axis=0, initial=0.0))
        paid += pivot - diagonal[i]
        rows[i, i] = np.sqrt(pivot)
        rows[i, i + 1 :] = line / rows[i, i]
        form[i + 1 :, i + 1 :] -= rows[i, i + 1 :, None] * rows[i, None, i + 1 :]
    for i in reversed(range(n)):
        point[i] = np.clip(-(rows[i, i + 1 :] * point[i + 1 :]).sum(axis=0) / rows[i, i], -1, 1)
    return form[n, n] - paid, rows
