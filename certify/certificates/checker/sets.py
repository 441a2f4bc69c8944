"""The second checker's arithmetic of sets that step through time, in NumPy.

A scalar is v = Σ terms[m] φₘ + e, with |e| ≤ error and low ≤ v ≤ high. The φ are 1, the coordinates t of the start,
their products of second degree (2 t² - 1 for a square), and further unknowns. All lie in [-1, 1]. Below, v - terms[0]
is split into L, its part that is linear in t, and the rest ρ. An error that is NaN says that v may be undefined.

Each rule also writes e as slopes times its arguments' errors, plus a `local` part. Going back through those lets errors
cancel that reach an output by several ways.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from certify.certificates.checker.functions import UnknownRuleError, approximation, extent, hinge, is_nonnegative
from certify.certificates.checker.polynomials import HUGE, TINY, UP, U, above, basis, below
from solvers.graph import Affine, Apply, Array, Concat, Constant, Graph, Node, Product, Select, Sum, is_step, walk
from solvers.reach.process import CENTRE, ERROR, HIGH, LOW, Mapper

_MOST_CURVED = 12  # with more axes than this, no terms of second degree are kept
_MERGES, _ORDER = 5, 5


class SetArithmetic:
    def __init__(self, size: int, axes: int, unknowns: int) -> None:
        self.axes, self.curved = axes, axes * (axes <= _MOST_CURVED)
        self.pairs = np.triu_indices(self.curved)
        self.first_unknown = 1 + axes + len(self.pairs[0])
        self.columns = self.first_unknown + max(unknowns, 2 * size)

    def intervals(self, low: Array, high: Array) -> Array:
        sets = np.zeros((len(low), CENTRE + self.columns, low.shape[1]))
        sets[:, LOW], sets[:, HIGH], sets[:, CENTRE] = low, high, 0.5 * low + 0.5 * high
        sets[:, ERROR] = np.maximum(high - sets[:, CENTRE], sets[:, CENTRE] - low) * UP
        return sets

    def boxes(self, low: Array, high: Array, axes: np.ndarray) -> Array:
        sets = self.intervals(low, high)
        for column, element in enumerate(axes, CENTRE + 1):
            sets[element, column], sets[element, ERROR] = sets[element, ERROR], 0.0
        return sets

    def mapper(self, graph: Graph) -> Mapper:
        schedule = _Schedule(graph)
        return lambda *inputs: _Evaluation(self, schedule, np.concatenate(inputs)).outputs()

    def absorb(self, sets: Array) -> Array:
        """The errors become a box of new unknowns, in place of the shortest columns g of the old ones.

        For any numbers α, w g = w (g - Σ α h) + Σ w α h. So each other column h is stretched by 1 + |α|, and what is
        left of g joins the box. The choice of α needs no trust.
        """
        size, first, parts = len(sets), CENTRE + self.first_unknown, np.arange(sets.shape[2])[:, None]
        columns, errors = sets[:, first:].transpose(2, 1, 0), sets[:, ERROR].T
        floor = (sets[:, HIGH] - sets[:, LOW]) * 1e-3 + np.abs(sets[:, CENTRE]) * 1e-9 + 1e-30
        weights = 1 / (np.abs(columns).sum(axis=1) + errors + floor.T)[:, None]
        columns = columns[parts, np.argsort(np.square(columns * weights).sum(axis=2), axis=1)]
        going, kept = columns[:, :size], columns[:, size:]
        alpha = _merges(going * weights, kept * weights)
        rounding = (np.abs(going) + np.abs(alpha) @ np.abs(kept)) * ((_MERGES + 2) * U)
        box = (errors + (np.abs(going - alpha @ kept) + rounding).sum(axis=1)) * UP
        stretched = kept * ((1 + np.abs(alpha).sum(axis=1)) * (1 + (size + 4) * U))[..., None]
        box += np.abs(stretched).sum(axis=1) * (2 * U) + TINY
        result = sets.copy()
        result[:, first:] = np.concatenate([stretched, box[:, None] * np.eye(size)], axis=1).transpose(2, 1, 0)
        result[:, ERROR] = 0.0
        return result


def _merges(going: Array, kept: Array) -> Array:
    """A few columns of `kept` that nearly make up each of `going`, by matching pursuit."""
    lengths, alpha = np.linalg.norm(kept, axis=2) + 1e-30, np.zeros((*going.shape[:2], kept.shape[1]))
    units, (parts, rows) = kept / lengths[..., None], np.indices(going.shape[:2])
    for _ in range(_MERGES):
        best = np.abs(dots := going @ units.transpose(0, 2, 1)).argmax(axis=2)
        along = dots[parts, rows, best]
        rest = going - along[..., None] * units[parts, best]
        worth = np.abs(going).sum(axis=2) - np.abs(rest).sum(axis=2) > 0.5 * np.abs(along)
        alpha[parts, rows, best] += np.where(worth, along / lengths[parts, best], 0.0)
        going = np.where(worth[..., None], rest, going)
    return alpha


@dataclass(frozen=True, eq=False)
class _Stage:
    """Operations of one kind, whose arguments all come from earlier stages. Each scalar has a row of its own."""

    node: Node  # one of them
    results: np.ndarray
    args: list[np.ndarray]


class _Schedule:
    def __init__(self, graph: Graph) -> None:
        rows: dict[Node, np.ndarray] = {graph.input: np.arange(graph.input.size)}
        depths = [0] * graph.input.size
        known: dict[object, np.ndarray] = {}
        stages: dict[tuple[int, object], list[_Stage]] = defaultdict(list)
        self.numbers: dict[int, float] = {}
        for node in walk([graph.output]):
            args = [rows[arg] for arg in node.args]
            if isinstance(node, Select | Concat):
                rows[node] = args[0][node.indices] if isinstance(node, Select) else np.concatenate(args)
            elif node is not graph.input:
                kind = _kind(node)
                key = node if is_step(node) else (kind, *(arg.tobytes() for arg in args))  # no two steps are equal
                if key not in known:
                    known[key] = np.arange(len(depths), len(depths) + node.size)
                    depth = 1 + max((depths[row] for arg in args for row in arg.tolist()), default=-1)
                    depths += [depth] * node.size
                    if isinstance(node, Constant):
                        self.numbers.update(zip(known[key].tolist(), node.values.tolist(), strict=True))
                    else:
                        stages[depth, key if isinstance(node, Affine) else kind].append(_Stage(node, known[key], args))
                rows[node] = known[key]
        self.size, self.outputs, self.stages = len(depths), rows[graph.output], list[_Stage]()
        for _, alike in sorted(stages.items(), key=lambda item: item[0][0]):
            args = [np.concatenate(each) for each in zip(*(one.args for one in alike), strict=True)]
            self.stages.append(_Stage(alike[0].node, np.concatenate([one.results for one in alike]), args))


def _kind(node: Node) -> object:
    match node:
        case Constant():
            return node.values.tobytes()
        case Affine():
            return node.weight.tobytes(), node.bias.tobytes()
        case Apply():
            return node.function.name
        case Sum() | Product():
            return type(node)
    raise UnknownRuleError(f"the node {node}")


class _Evaluation:
    """Arrays are [rows, parts], and the terms [rows, columns, parts]."""

    def __init__(self, space: SetArithmetic, schedule: _Schedule, inputs: Array) -> None:
        self._space, self._schedule, parts = space, schedule, inputs.shape[2]
        self._terms = np.empty((schedule.size, space.columns, parts))
        self._error, self._local, self._low, self._high, self._line, self._rest = np.empty((6, schedule.size, parts))
        self._slopes: list[list[Array]] = []
        self._store(np.arange(len(inputs)), inputs[:, CENTRE:], inputs[:, ERROR], 0.0, inputs[:, LOW], inputs[:, HIGH])
        values = np.array(list(schedule.numbers.values()))[:, None].repeat(parts, axis=1)
        self._store(
            np.array(list(schedule.numbers), int),
            space.intervals(values, values)[:, CENTRE:],
            0 * values,
            0.0,
            values,
            values,
        )
        rules: dict[type, Callable[..., list[Array]]] = {
            Sum: self._sum,
            Product: self._product,
            Affine: self._affine,
            Apply: self._apply,
        }
        for stage in schedule.stages:
            self._slopes.append(rules[type(stage.node)](stage, *stage.args))

    def outputs(self) -> tuple[Array, Array]:
        """An output's error is Σ adjoint · local over all rows. The rounding of adjoints is paid for in `_store`."""
        rows, axes = self._schedule.outputs, self._space.axes
        adjoints = np.zeros((self._schedule.size, len(rows), self._error.shape[1]))
        adjoints[rows, np.arange(len(rows))] = 1.0
        for stage, slopes in zip(self._schedule.stages[::-1], self._slopes[::-1], strict=True):
            own = adjoints[stage.results]
            for arg, slope in zip(stage.args, slopes, strict=True):
                passed = np.tensordot(slope, own, (0, 0)) if isinstance(stage.node, Affine) else own * slope[:, None]
                np.add.at(adjoints, arg, passed)
        total = np.einsum("rop,rp->op", np.abs(adjoints), self._local) * UP + TINY
        error, terms = np.where(total < self._error[rows], total, self._error[rows]), self._terms[rows]
        radius = (self._line[rows] + self._rest[rows] + error) * UP
        low, high = (
            np.maximum(self._low[rows], below(terms[:, 0] - radius)),
            np.minimum(self._high[rows], above(terms[:, 0] + radius)),
        )
        sets = np.concatenate([np.stack([error, low, high], axis=1), terms], axis=1)
        shares = np.abs(terms[:, 1 : 1 + axes]) * (error / (radius + TINY) ** 2)[:, None]  # only a hint for halving
        return sets, np.nansum(shares, axis=0)

    def _store(
        self, rows: np.ndarray, terms: Array, local: Array, carried: Array | float, low: Array, high: Array
    ) -> None:
        """`carried` bounds what the arguments' errors add."""
        sizes, curved = np.abs(terms), 1 + self._space.curved
        line, rest = sizes[:, 1:curved].sum(axis=1) * UP, sizes[:, curved:].sum(axis=1) * UP
        local = (local + carried * (UP - 1)) * UP + TINY
        error = (local + carried) * UP
        radius = (line + rest + error) * UP
        low, high = np.maximum(low, below(terms[:, 0] - radius)), np.minimum(high, above(terms[:, 0] + radius))
        error[~((sizes[:, 0] + radius < HUGE) & (low <= high))] = np.nan
        self._terms[rows], self._line[rows], self._rest[rows] = terms, line, rest
        self._error[rows], self._local[rows], self._low[rows], self._high[rows] = error, local, low, high

    def _size(self, rows: np.ndarray) -> Array:
        return np.asarray(np.abs(self._terms[rows, 0]) + self._line[rows] + self._rest[rows] + self._error[rows])

    def _floor(self, low: Array, a: np.ndarray, b: np.ndarray) -> Array:
        """A sum or a product of numbers that are not negative is not negative, however its bound was rounded."""
        return np.where((self._low[a] >= 0) & (self._low[b] >= 0), np.maximum(below(low), 0.0), below(low))

    def _sum(self, stage: _Stage, a: np.ndarray, b: np.ndarray) -> list[Array]:
        low, high = self._floor(self._low[a] + self._low[b], a, b), above(self._high[a] + self._high[b])
        rounding, carried = (self._size(a) + self._size(b)) * U, self._error[a] + self._error[b]
        self._store(stage.results, self._terms[a] + self._terms[b], rounding, carried, low, high)
        return [np.ones((len(a), 1))] * 2

    def _product(self, stage: _Stage, a: np.ndarray, b: np.ndarray) -> list[Array]:
        """(a₀ + L + ρ)(b₀ + M + σ) = b₀ a + a₀ b - a₀ b₀ + L M, plus L σ + M ρ + ρ σ, which joins the error."""
        one, two = self._terms[a], self._terms[b]
        terms = one * two[:, :1] + two * one[:, :1]
        terms[:, 0] = one[:, 0] * two[:, 0]
        self._add_lines(terms, one, two)
        rho, sigma = self._rest[a] + self._error[a], self._rest[b] + self._error[b]
        rounding = self._size(a) * self._size(b) * ((self._space.curved + 8) * U)
        local = self._line[a] * sigma + self._line[b] * rho + rho * sigma + rounding
        carried = self._error[a] * np.abs(two[:, 0]) + self._error[b] * np.abs(one[:, 0])
        corners = np.array([x[a] * y[b] for x in (self._low, self._high) for y in (self._low, self._high)])
        self._store(
            stage.results, terms, local, carried, self._floor(corners.min(axis=0), a, b), above(corners.max(axis=0))
        )
        return [two[:, 0], one[:, 0]]

    def _add_lines(self, terms: Array, one: Array, two: Array) -> None:
        """Adds the product of the linear parts, with t² = ½ + ½ (2 t² - 1)."""
        space, (i, j) = self._space, self._space.pairs
        products = one[:, 1 + i] * two[:, 1 + j] + one[:, 1 + j] * two[:, 1 + i]
        products[:, i == j] /= 4
        terms[:, 1 + space.axes : space.first_unknown] += products
        terms[:, 0] += products[:, i == j].sum(axis=1)

    def _affine(self, stage: _Stage, a: np.ndarray) -> list[Array]:
        node = stage.node
        assert isinstance(node, Affine)
        weight, bias, sizes = node.weight, node.bias[:, None], np.abs(node.weight)
        terms = np.tensordot(weight, self._terms[a], 1)
        terms[:, 0] += bias
        low, high = self._low[a], self._high[a]
        rounding = (sizes @ (self._size(a) + np.abs(low) + np.abs(high)) + np.abs(bias)) * ((len(a) + 4) * U)
        rounding += 0 * self._error[a].sum(axis=0)  # a BLAS may skip a NaN whose weight is zero
        rising, falling = np.maximum(weight, 0.0), np.minimum(weight, 0.0)
        bottom, top = (
            below(rising @ low + falling @ high + bias - rounding),
            above(rising @ high + falling @ low + bias + rounding),
        )
        nonnegative = (bias >= 0) & ~(falling.any(axis=1, keepdims=True) | (rising > 0) @ ~(low >= 0))
        self._store(
            stage.results,
            terms,
            rounding,
            sizes @ self._error[a],
            np.where(nonnegative, np.maximum(bottom, 0.0), bottom),
            top,
        )
        return [weight]

    def _apply(self, stage: _Stage, a: np.ndarray) -> list[Array]:
        """f(v) as a parabola in s = (v - centre) / radius, or as an interval where that has the smaller error.

        With s = l + r for its linear part and the rest, s² - l² = r (2 l + r). If |l| ≤ λ and |r| ≤ κ, that lies
        between -m (2 λ - m), for m = min(λ, κ), and κ (2 λ + κ).
        """
        assert isinstance(stage.node, Apply)
        name, given = stage.node.function.name, self._terms[a]
        bottom, top = extent(name, self._low[a], self._high[a])
        bottom = np.maximum(bottom, 0.0) if is_nonnegative(name) else bottom
        centre, middle = given[:, 0], 0.5 * bottom + 0.5 * top
        local = (top - bottom) / 2 + (np.abs(bottom) + np.abs(top)) * U + 0 * self._error[a]
        low, high = np.minimum(self._low[a], centre), np.maximum(self._high[a], centre)
        radius = np.maximum(high - centre, centre - low) * UP + TINY
        line, rest = self._line[a] / radius * UP, (self._rest[a] + self._error[a]) / radius * UP
        least = np.minimum(line, rest)
        over, under = rest * (2 * line + rest), least * (2 * line - least)
        chosen = np.array([middle, 0 * middle, 0 * middle])
        for series, error in _parabolas(name, centre, radius, low, high):
            sizes = np.abs(series)
            rounding = (sizes[0] + (sizes[1] + sizes[2] * (line + rest)) * (line + rest)) * (
                (self._space.curved + 16) * U
            )
            error = error + sizes[2] * (over + under) / 2 + rounding
            better = error < local
            chosen, local = np.where(better, series, chosen), np.where(better, error, local)
        scaled = given / radius[:, None]
        scaled[:, 0] = 0.0
        terms = scaled * chosen[1][:, None]
        terms[:, 0] = chosen[0] + chosen[2] * (over - under) / 2
        self._add_lines(terms, scaled * chosen[2][:, None], scaled)
        slope = chosen[1] / radius
        self._store(stage.results, terms, local, np.abs(slope) * self._error[a], bottom, top)
        return [slope]


def _parabolas(name: str, centre: Array, radius: Array, low: Array, high: Array) -> list[tuple[Array, Array]]:
    """Three terms and an error each, as `approximation` gives them."""
    if name == "step":
        return []
    if name in ("relu", "abs"):
        found = [hinge(name, centre, radius, low, high, np.full(centre.shape, bend)) for bend in (False, True)]
        return [
            (np.concatenate([series, np.zeros((3 - len(series), *centre.shape))]), error) for series, error in found
        ]
    series, error = approximation(name, centre, radius, _ORDER)
    if len(series) > 3:
        series, distance = basis(1, _ORDER).lowered(series, 2)
        error = error + distance
    return [(series, error)]
