"""Confirms the bounds that a matrix proof states for an elementwise function f, around a centre c.

Write z = c + d. The stated chords must hold (f(z) - f(c)) / d, and the curvatures (f(z) - f(c) - f'(c) d) / d².
"""

from functools import cache

import numpy as np

from certify.certificates.checker.functions import UnknownRuleError, extent
from certify.certificates.checker.polynomials import UP, U, above, below
from solvers.differentiate import gradient
from solvers.graph import Apply, Array, Constant, Node, Product, Sum, apply, variable, walk

_PIECES = 256
_KINKED = ("relu", "abs", "step")  # their slopes jump, so no curvature may be stated


@cache
def _derivative(name: str, order: int) -> tuple[Node, Node]:
    z = variable(1)
    result = apply(name, z)
    for _ in range(order):
        result = gradient(result, z)
    return z, result


def derivative_on(name: str, order: int, low: Array, high: Array) -> Array:
    """A lower and an upper bound, by interval arithmetic. They are NaN where the derivative may be undefined."""
    z, result = _derivative(name, order)
    ranges = {z: np.array([low, high])}
    for node in walk([result]):
        args = [ranges[arg] for arg in node.args]
        match node:
            case Constant():
                ends = np.full_like(ranges[z], node.values.item())
            case Sum():
                ends = np.array([below(args[0][0] + args[1][0]), above(args[0][1] + args[1][1])])
            case Product():
                corners = args[0][:, None] * args[1]
                ends = np.array([below(corners.min(axis=(0, 1))), above(corners.max(axis=(0, 1)))])
            case Apply():
                ends = np.array(extent(node.function.name, *args[0]))
            case _ if node is z:
                continue
            case _:
                raise UnknownRuleError(f"the node {node}")
        ranges[node] = np.where(np.isfinite([ends, *args]).all(axis=(0, 1)), ends, np.nan)
    return ranges[result]


def confirmed(name: str, centre: Array, low: Array, high: Array, stated: Array) -> bool:
    """Whether the rows of `stated` bound the value, the chord and the curvature, for low ≤ centre ≤ high."""
    values, chords, curvatures = stated.T.reshape(3, 2, -1)
    true = []
    for end in (low, high):
        grid = centre + np.multiply.outer(np.arange(_PIECES + 1) / _PIECES, (end - centre) * UP)
        slip = (np.abs(centre) + np.abs(end)) * (8 * U)
        pieces = np.minimum(grid[:-1], grid[1:]) - slip, np.maximum(grid[:-1], grid[1:]) + slip
        true.append((_extremes(derivative_on(name, 0, *np.clip(pieces, low, high))), values))
        if name == "step":
            rise = np.where((low > 0) | (high < 0), 0.0, above(1 / np.abs(centre)))
            true.append((np.array([0 * centre, rise]), chords))
        else:
            true.append((_extremes(_means(derivative_on(name, 1, *pieces), 1)), chords))
        if name in _KINKED:
            true.append((np.full_like(curvatures, np.nan), curvatures))
        elif np.isfinite(curvatures).any():
            # The remainder is the integral of t m(t) over t up to d, where m(t) is the mean of f'' up to t.
            true.append((_extremes(_means(_means(derivative_on(name, 2, *pieces), 1), 2)) / 2, curvatures))
    return bool(np.isfinite(values).all()) and all(
        (((claim[0] <= own[0]) | (claim[0] == -np.inf)) & ((own[1] <= claim[1]) | (claim[1] == np.inf))).all()
        for own, claim in true
    )


def _means(bounds: Array, power: int) -> Array:
    """From bounds on g in each piece, bounds in each piece on the mean of g up to there, with the weight tᵖ⁻¹.

    With g replaced by its bound, that mean moves steadily across a piece, so it is between its values at the ends.
    """
    mass = np.arange(_PIECES + 1.0)[:, None] ** power
    means = np.cumsum(bounds * np.diff(mass, axis=0), axis=1) / mass[1:]
    rounding, before = np.abs(bounds).max(axis=1) * ((_PIECES + 8) * U), np.maximum(np.arange(_PIECES) - 1, 0)
    lower, upper = means[0] - rounding[0], means[1] + rounding[1]
    return np.array([below(np.minimum(lower, lower[before])), above(np.maximum(upper, upper[before]))])


def _extremes(bounds: Array) -> Array:
    return np.array([bounds[0].min(axis=0), bounds[1].max(axis=0)])
