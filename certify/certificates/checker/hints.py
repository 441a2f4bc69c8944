"""Proposes, in plain floats, how to show that a polynomial is positive. Arb checks whatever is proposed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.graph import Array

Polynomial = dict[tuple[int, ...], Any]
_BISECTIONS = 14
_GUESSES = 8


@dataclass(frozen=True, eq=False)
class Hint:
    multiplier: float
    squares: Array  # each row holds an affine form's slopes, then its constant


def propose(goal: Polynomial, other: Polynomial | None, n: int) -> Hint | None:
    """A multiplier for the other goal and squares to subtract, or None if none seem to be enough."""
    first, second = _quadratic(goal, n), _quadratic(other or {}, n)
    if not (np.abs(first) + np.abs(second) < 1e100).all() or max(first[n, n], second[n, n]) <= 0:
        return None
    corner = np.append(-np.sign(first[n, :n]), 1.0)
    if max(corner @ first @ corner, corner @ second @ corner) <= 0:
        return None
    scale = np.abs(first).sum() / (np.abs(second).sum() or np.inf)
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS if other else 1):  # the least value of a blend is concave in its weights
        share = (low + high) / 2
        multiplier = scale * share / (1 - share)
        least, point, convex = _minimum(first + multiplier * second)
        if least > 0:
            values, vectors = np.linalg.eigh(convex)
            roots = (vectors * np.sqrt(np.maximum(values, 0))).T
            return Hint(float(multiplier), np.column_stack([roots, -roots @ point[:n]]))
        if max(point @ first @ point, point @ second @ point) <= 0:
            break
        low, high = (share, high) if point @ (scale * second - first) @ point > 0 else (low, share)
    return None


def split_axis(goals: tuple[Polynomial, ...], widths: list[float]) -> int:
    """The axis that carries most of the goals' curvature, with a say for the sides' widths."""
    scores = np.array(widths) / (sum(widths) or 1.0)
    for goal in goals:
        weights = np.zeros(len(widths))
        for m, c in goal.items():
            for axis in m:
                weights[axis] += abs(float(c)) * 0.1 ** max(0, 3 - len(m))
        if 0 < weights.sum() < np.inf:
            scores += 2 * weights / weights.sum()
    return int(scores.argmax())


def _quadratic(goal: Polynomial, n: int) -> Array:
    """Q, with the goal at least (t, 1)ᵀ Q (t, 1) on the cube."""
    form = np.zeros((n + 1, n + 1))
    for m, c in goal.items():
        value = float(c)
        form[n, n] -= float(c.rad())
        if len(m) <= 2:
            form[(*m, n, n)[:2]] += value
        elif value < 0 or m[::2] != m[1::2]:
            form[n, n] -= abs(value)
    return (form + form.T) / 2


def _minimum(form: Array) -> tuple[float, Array, Array]:
    """A lower bound on the cube, a point near the minimum, and the convex part to take out as squares."""
    values, vectors = np.linalg.eigh(form[:-1, :-1])
    shift = np.abs((vectors * np.minimum(values, 0)) @ vectors.T).sum(axis=1)  # tᵢ² ≤ 1 pays for making it convex
    convex, slope = form[:-1, :-1] + np.diag(shift), form[-1, :-1]
    point = _lowest_point(convex + np.eye(len(slope)) * (1e-10 * np.abs(form).max() + 1e-200), slope)
    least = form[-1, -1] - shift.sum() - point @ convex @ point - 2 * np.abs(convex @ point + slope).sum()
    return float(least), np.append(point, 1.0), convex


def _lowest_point(convex: Array, slope: Array) -> Array:
    """Of tᵀ convex t + 2 slope·t on the cube, by guessing again and again which coordinates are at a face."""
    diagonal, identity = np.diag(convex), np.eye(len(slope))
    target = -slope / diagonal
    for _ in range(_GUESSES):
        faces = np.trunc(np.clip(target, -1, 1))
        held = faces != 0
        point = np.linalg.solve(np.where(held[:, None], identity, convex), np.where(held, faces, -slope))
        target = point - (convex @ point + slope) / diagonal
        if (np.trunc(np.clip(target, -1, 1)) == faces).all():
            break
    return np.asarray(np.clip(point, -1, 1))
