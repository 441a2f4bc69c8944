"""A graph as lines in unknowns t, with t₀ = 1 and every |tⱼ| ≤ 1, for the check of a matrix proof.

The unknowns are the variables, and what is left over from linearising each element of a function or product.
A line is a row of coefficients. Its last entry is not one: it bounds how far the true number is from the line.
"""

from dataclasses import dataclass

import numpy as np

from certify.certificates.checker.boxes import twins
from certify.certificates.checker.chords import confirmed, derivative_on
from certify.certificates.checker.functions import UnknownRuleError
from certify.certificates.checker.polynomials import TINY, UP, U, above, below
from solvers.claim import Box
from solvers.graph import Affine, Apply, Array, Concat, Constant, Node, Product, Select, Sum, is_step
from solvers.multipliers import Confinement

_LARGEST = 1e100


class UnconfirmedError(Exception):
    """A value may be undefined, or a stated bound may not hold."""


def magnitude(lines: Array) -> Array:
    return np.asarray(np.abs(lines).sum(axis=1) * UP)


def added(one: Array, two: Array, sign: float = 1.0) -> Array:
    lines = one + sign * two
    lines[:, -1] = (one[:, -1] + two[:, -1] + np.abs(lines[:, :-1]).sum(axis=1) * U) * UP + TINY
    return lines


def scaled(lines: Array, factors: Array, doubt: Array | float = 0.0) -> Array:
    """Times numbers that are within `doubt` of the factors."""
    result = lines * factors[:, None]
    result[:, -1] = (np.abs(result[:, -1]) + magnitude(lines) * (np.abs(factors) * U + doubt)) * UP + TINY
    return result


def mixed(weight: Array, lines: Array) -> Array:
    result = weight @ lines
    result[:, -1] = np.abs(weight) @ (lines[:, -1] + magnitude(lines) * ((len(lines) + 1) * U)) * UP + TINY
    return result


def _middle(ends: Array) -> tuple[Array, Array]:
    """Of intervals, with their radii."""
    middle = ends[0] / 2 + ends[1] / 2
    return middle, np.abs(ends - middle).max(axis=0) * UP


def _rounded_out(ends: Array) -> Array:
    return np.array([below(ends[0]), above(ends[1])])


def _centred(lines: Array) -> Array:
    return np.hstack([np.zeros((len(lines), 1)), lines[:, 1:]])


@dataclass(frozen=True, eq=False)
class Leftover:
    """scale · t[columns] = (slope at the centre - slope used) · left + k · left · right, with k in `curvatures`."""

    columns: np.ndarray
    scale: Array
    left: Array
    right: Array
    curvatures: Array
    tilt: Array  # bounds on that difference of slopes


class Linearised:
    """It holds at the points of the box that lie in the ellipsoids. `nodes` come each after its arguments."""

    def __init__(
        self, nodes: list[Node], source: Node, box: Box, centre: Array, ellipsoids: list[Confinement], stated: Array
    ) -> None:
        same, varying, count = twins(nodes), {source}, source.size + 1
        for node in nodes:
            moving = [arg in varying for arg in node.args]
            varying |= {node} if any(moving) or is_step(node) else set()
            count += node.size * (same[node] is node and _leaves_over(node, varying))
        self.width, self._next, self._stated, self._varying = count + 1, source.size + 1, stated, varying
        self.facts: list[tuple[Array, Array]] = []  # pairs of lines whose products are not negative
        self.leftovers: list[Leftover] = []
        self._bundles: list[tuple[np.ndarray, float]] = []  # unknowns, and a bound on their Euclidean length
        self.lines = {source: self._coordinates(box, centre, ellipsoids)}
        self.ranges = {source: np.array([box.low, box.high], dtype=float)}
        self.ranges[source] = self.range_of(source)
        for node in nodes:
            twin = same[node]
            self.lines[node], self.ranges[node] = (
                self._rule(node) if twin is node else (self.lines[twin], self.ranges[twin])
            )
            if not (magnitude(self.lines[node]) + np.abs(self.ranges[node]).sum(axis=0) < 2 * _LARGEST).all():
                raise UnconfirmedError
        if len(self._stated):
            raise UnconfirmedError

    def number(self, values: Array, doubt: Array | float = 0.0) -> Array:
        lines = np.zeros((len(values), self.width))
        lines[:, 0], lines[:, -1] = values, doubt
        return lines

    def _coordinates(self, box: Box, centre: Array, ellipsoids: list[Confinement]) -> Array:
        """In an ellipsoid, t = metric (x - centre). Then x - centre - R t = (I - R metric) (x - centre) for any R."""
        lines, far = self.number(centre), np.abs([box.low - centre, box.high - centre]).max(axis=0) * UP
        lines[:, 1 : len(centre) + 1] = np.diag(far)
        for one in ellipsoids:
            inverse, identity = np.linalg.pinv(one.metric, rcond=0), np.eye(len(one.metric))
            rounding = np.abs(inverse) @ np.abs(one.metric) * ((len(identity) + 2) * U)
            lines[np.ix_(one.variables, one.variables + 1)] = inverse
            lines[one.variables, -1] = above(
                (np.abs(identity - inverse @ one.metric) + rounding) @ far[one.variables] * UP
            )
            self._bundles.append((one.variables + 1, 1.0))
        return lines

    def range_of(self, node: Node) -> Array:
        lines = self.lines[node]
        alone, spread = np.abs(lines[:, 1:]), np.zeros(node.size)
        for columns, length in self._bundles:
            part, alone[:, columns - 1] = alone[:, columns - 1], 0.0
            spread += np.minimum(part.sum(axis=1), (np.sqrt((part * part).sum(axis=1)) + TINY) * length)
        spread = (spread + alone.sum(axis=1)) * UP
        low, high = self.ranges[node]
        return np.array([np.maximum(low, below(lines[:, 0] - spread)), np.minimum(high, above(lines[:, 0] + spread))])

    def _rule(self, node: Node) -> tuple[Array, Array]:
        lines, ranges = ([table[arg] for arg in node.args] for table in (self.lines, self.ranges))
        match node:
            case Constant():
                return self.number(node.values), np.array([node.values, node.values])
            case Select():
                return lines[0][node.indices], ranges[0][:, node.indices]
            case Concat():
                return np.vstack(lines), np.hstack(ranges)
            case Sum():
                return added(lines[0], lines[1]), _rounded_out(ranges[0] + ranges[1])
            case Affine():
                plain = mixed(node.weight, np.column_stack(_middle(ranges[0])))
                middle, radius = added(plain, np.column_stack([node.bias, 0 * node.bias])).T
                ends = _rounded_out(np.array([middle - radius, middle + radius]))
                return added(mixed(node.weight, lines[0]), self.number(node.bias)), ends
            case Product() | Apply() if _leaves_over(node, self._varying):
                return self._function(node) if isinstance(node, Apply) else self._product(*node.args)
            case Product():
                moving, fixed = lines if node.args[1] not in self._varying else lines[::-1]
                return scaled(moving, fixed[:, 0], fixed[:, -1]), _products(*ranges)
            case Apply():
                ends = derivative_on(node.function.name, 0, *ranges[0])
                return self.number(*_middle(ends)), ends
        raise UnknownRuleError(f"the node {node}")

    def _product(self, first: Node, second: Node) -> tuple[Array, Array]:
        """With p and q the factors less their centres, the leftover is p q."""
        (a, b), ranges = (self.lines[first], self.lines[second]), (self.range_of(first), self.range_of(second))
        p, q = _centred(a), _centred(b)
        p_ends, q_ends = _rounded_out(ranges[0] - a[:, 0]), _rounded_out(ranges[1] - b[:, 0])
        p_most, q_most = np.abs(p_ends).max(axis=0), np.abs(q_ends).max(axis=0)
        line = added(scaled(b, a[:, 0]), scaled(p, b[:, 0]))
        length = min(self._length(p, p_most), self._length(q, q_most))
        columns, scale, left_over = self._new(p_most * q_most * UP, line, length)
        for factor, (least, most) in ((q, p_ends), (p, q_ends)):
            self.facts.append((added(left_over, scaled(factor, least), -1), added(scaled(factor, most), left_over, -1)))
        self.leftovers.append(Leftover(columns, scale, p, q, np.ones((2, len(p))), np.zeros((2, len(p)))))
        return added(line, left_over), _products(*ranges)

    def _function(self, node: Apply) -> tuple[Array, Array]:
        """The leftover is measured from the middle chord, or from the middle value where no chord is stated."""
        name, (argument,) = node.function.name, node.args
        centre, d, ends = self.lines[argument][:, 0], _centred(self.lines[argument]), self.range_of(argument)
        low, high = np.minimum(ends[0], centre), np.maximum(ends[1], centre)
        stated, self._stated = self._stated[: node.size], self._stated[node.size :]
        if len(stated) < node.size or not confirmed(name, centre, low, high, stated):
            raise UnconfirmedError
        values, chords, curvatures = stated.T.reshape(3, 2, -1)
        has_chords, most = np.isfinite(chords[0] + chords[1]), above(np.maximum(high - centre, centre - low))
        (slope, spread), (middle, radius) = _middle(np.where(has_chords, chords, 0.0)), _middle(values)
        start = _middle(np.where(has_chords, derivative_on(name, 0, centre, centre), middle))
        line = added(self.number(*start), scaled(d, slope))
        length = self._length(d, most) if has_chords.all() else np.inf
        columns, scale, left_over = self._new(np.where(has_chords, spread * most * UP, radius), line, length)
        result, edge = added(line, left_over), scaled(d, spread)
        self.facts.append((added(left_over, edge) * has_chords[:, None], added(edge, left_over, -1)))
        self.facts.append((added(result, self.number(values[0]), -1), added(self.number(values[1]), result, -1)))
        tilt = _rounded_out(derivative_on(name, 1, centre, centre) - slope)
        self.leftovers.append(Leftover(columns, scale, d, d, np.where(has_chords, curvatures, np.nan), tilt))
        return result, values

    def _new(self, bound: Array, line: Array, length: float) -> tuple[np.ndarray, Array, Array]:
        """Unknowns for leftovers of at most `bound`. A negligible one is left to the doubt of its line."""
        columns, self._next = self._next + np.arange(len(bound)), self._next + len(bound)
        scale = bound * (bound > 1e-11 * magnitude(line) + 1e-90)
        lines = self.number(np.zeros(len(bound)), bound - scale)
        lines[np.arange(len(bound)), columns] = scale
        if length**2 < len(bound):
            self._bundles.append((columns, length))
        return columns, scale, lines

    def _length(self, lines: Array, most: Array) -> float:
        """Of the vector lines / most, by the triangle inequality. No new unknown exceeds its element of that."""
        if len(lines) < 5:
            return np.inf
        lines, total = scaled(lines, UP / most), 0.0
        for columns, length in self._bundles:
            part, lines[:, columns] = lines[:, columns], 0.0
            total += min(_operator_norm(part) * length, _norm(np.abs(part).sum(axis=1))) if part.any() else 0.0
        return (total + _norm(np.abs(lines).sum(axis=1))) * UP

    def lower_bound(self, line: Array) -> list[tuple[Array, Array, Array]]:
        """Terms (weights, left, right) whose products add up to at most this one number."""
        line, terms = line.copy(), []
        for one in reversed(self.leftovers):
            shares = line[0, one.columns]
            curvatures = np.where(shares > 0, *one.curvatures)
            if len(rows := np.flatnonzero((shares != 0) & np.isfinite(curvatures))):
                factors, line[0, one.columns[rows]] = shares[rows] / one.scale[rows], 0.0
                line[0, -1] = above(line[0, -1] + np.abs(shares).sum() * (2 * U))
                line = added(line, mixed(factors[None], scaled(one.left[rows], *_middle(one.tilt[:, rows]))))
                terms.append((factors * curvatures[rows], one.left[rows], one.right[rows]))
        return [(np.ones(1), line, self.number(np.ones(1))), *terms]


def _leaves_over(node: Node, varying: set[Node]) -> bool:
    return is_step(node) or (isinstance(node, Apply | Product) and varying.issuperset(node.args))


def _products(one: Array, two: Array) -> Array:
    corners = one[:, None] * two
    return _rounded_out(np.array([corners.min(axis=(0, 1)), corners.max(axis=(0, 1))]))


def _norm(values: Array) -> float:
    return float(np.sqrt((values * values).sum())) * UP + TINY


def _operator_norm(matrix: Array) -> float:
    """‖M‖₂ is the root of ‖MᵀM‖₂. After four such steps, Frobenius's norm is near enough."""
    slips: list[float] = []
    while len(slips) < 4 and _norm(matrix) < 1e50:
        slips.append(_norm(matrix) ** 2 * ((len(matrix) + 1) * U) + TINY)
        matrix = matrix.T @ matrix
    bound = _norm(matrix)
    for slip in reversed(slips):
        bound = float(np.sqrt(bound + slip)) * UP
    return bound
