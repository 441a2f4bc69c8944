"""A graph as affine forms in the variables and in one further unknown for each element of a function or product.

Each such unknown is what a linearisation at the centre leaves over, scaled to [-1, 1]. Two quadratic facts tie it to
the unknowns before it. All of this holds at the points of one box that lie in some ellipsoids.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solvers.claim import Box
from solvers.graph import Affine, Apply, Array, Concat, Constant, Input, Node, Product, Select, Sum, is_step, walk
from solvers.matrix.forms import AffineForm, QuadraticForm, one, spectral_norm
from solvers.matrix.sectors import sector, values_on
from solvers.multipliers import Confinement
from solvers.native.rounding import TINY, ULP, UP

_NEGLIGIBLE = 1e-11  # of a value's size: a smaller remainder counts as an error, and its unknown goes unused
_SMALLEST_GROUP = 5  # unknowns, for a bound on their length to be worth having
_MOST_NUMBERS = 30_000_000  # in all the forms together


class UnboundedError(Exception):
    """A value may be undefined, or overflows."""


class TooManyUnknownsError(Exception):
    """The forms would not fit in memory."""


@dataclass(frozen=True, eq=False)
class Lifted:
    form: AffineForm
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class Remainders:
    """Those of one node: scale · ξ[columns] = tilt · left + k · left · right, for some k between the curvatures."""

    columns: slice
    scale: Array
    tilt: AffineForm | None
    left: AffineForm
    right: AffineForm
    curvatures: Array
    facts: tuple[QuadraticForm, QuadraticForm]  # no term of either is negative
    bounds: Array | None  # of a function, for the certificate
    signals: np.ndarray | None = None  # of a product: whether each factor is about zero at the centre


def _outward(low: Array, high: Array, rounding: Array | float = 0.0) -> tuple[Array, Array]:
    return low - (np.abs(low) * (2 * ULP) + rounding + TINY), high + (np.abs(high) * (2 * ULP) + rounding + TINY)


def _within(form: AffineForm, low: AffineForm, high: AffineForm, kept: np.ndarray | bool = True) -> QuadraticForm:
    """(form - low) (high - form), which is not negative between the two."""
    return QuadraticForm(np.ones(len(form.error)) * kept, form - low, high - form)


class Lifting:
    def __init__(self, source: Input, box: Box, centre: Array, ellipsoids: Sequence[Confinement]) -> None:
        self.remainders: list[Remainders] = []
        self.width = 1 + source.size
        self._groups: list[tuple[np.ndarray, float]] = []  # unknowns, with a bound on their length together
        self._numbers = 0
        self._made: dict[Lifted, list[Remainders]] = {}
        self._alike: dict[object, Lifted] = {}
        self.variables = self._variables(box, centre, ellipsoids)
        self.ellipsoids = [self.inside(ellipsoid, centre) for ellipsoid in ellipsoids]
        self._lifted: dict[Node, Lifted] = {source: self.variables}

    def _variables(self, box: Box, centre: Array, ellipsoids: Sequence[Confinement]) -> Lifted:
        """The ellipsoids share no variable. In each, ξ = metric (x - centre).

        For any matrix R, x - centre = R ξ + (I - R metric) (x - centre), and the box bounds the last factor.
        """
        reach = np.maximum(box.high - centre, centre - box.low) * UP
        axes, error = np.diag(reach), np.zeros(len(centre))
        for ellipsoid in ellipsoids:
            chosen, metric = ellipsoid.variables, ellipsoid.metric
            axes[np.ix_(chosen, chosen)] = inverse = np.linalg.inv(metric)
            miss = np.abs(np.eye(len(chosen)) - inverse @ metric)
            miss += np.abs(inverse) @ np.abs(metric) * ((len(chosen) + 2) * ULP)
            error[chosen] = miss @ reach[chosen] * UP + TINY
            self._groups.append((1 + chosen, 1.0))
        return self.tightened(Lifted(AffineForm(np.column_stack([centre, axes]), error), box.low, box.high))

    def inside(self, ellipsoid: Confinement, centre: Array) -> QuadraticForm:
        """1 - ‖metric (x - centre)‖²."""
        place = (self.variables.form - AffineForm.exactly(centre))[ellipsoid.variables].mapped(ellipsoid.metric)
        squares = QuadraticForm(-np.ones(len(place.error)), place, place)
        return QuadraticForm.total([QuadraticForm(np.ones(1), one(), one()), squares])

    def in_box(self, box: Box) -> QuadraticForm:
        """A term for each variable."""
        return _within(self.variables.form, AffineForm.exactly(box.low), AffineForm.exactly(box.high))

    def in_cube(self, unknowns: np.ndarray) -> QuadraticForm:
        """Σ (1 - ξⱼ²)."""
        rows = np.zeros((len(unknowns) + 1, self.width))
        rows[np.arange(len(rows)), [0, *unknowns]] = 1.0
        units = AffineForm(rows, np.zeros(len(rows)))
        return QuadraticForm(np.array([len(unknowns), *-np.ones(len(unknowns))]), units, units)

    def tightened(self, value: Lifted) -> Lifted:
        """With the range of its form, by Cauchy and Schwarz on each group of unknowns where that is tighter."""
        form = value.form
        loose, radius = np.arange(form.width) > 0, form.error.copy()
        for columns, length in self._groups:
            if columns.max() < form.width:
                part, loose[columns] = form.rows[:, columns], False
                radius += np.minimum(np.abs(part).sum(axis=1), np.sqrt(np.square(part).sum(axis=1) + TINY**2) * length)
        radius = (radius + np.abs(form.rows[:, loose]).sum(axis=1)) * UP
        low, high = _outward(form.centre - radius, form.centre + radius)
        return Lifted(form, np.maximum(value.low, low), np.minimum(value.high, high))

    def lift(self, node: Node) -> Lifted:
        for part in walk([node]) if node not in self._lifted else ():
            if part not in self._lifted:
                self._lifted[part] = self._shared(part, [self._lifted[arg] for arg in part.args])
        return self._lifted[node]

    def focus(self, outputs: Sequence[Node]) -> None:
        """Lifts these nodes, and keeps in `remainders` just theirs, in the order of the graph."""
        for node in outputs:
            self.lift(node)
        values = dict.fromkeys(self._lifted[node] for node in walk(outputs))
        self.remainders = [rest for value in values for rest in self._made.get(value, ())]

    def _shared(self, node: Node, args: list[Lifted]) -> Lifted:
        """The same operation on the same values gives the same value. Only a step is an unknown of its own."""
        numbers = tuple(array.tobytes() for array in vars(node).values() if isinstance(array, np.ndarray))
        key = node if is_step(node) else (type(node), getattr(node, "function", None), numbers, *args)
        if key not in self._alike:
            self._numbers += node.size * (max((arg.form.width for arg in args), default=0) + 1)
            if isinstance(node, Apply | Product) and max(arg.form.width for arg in args) > 1:
                self._numbers += 8 * node.size * (self.width + node.size)
            if self._numbers > _MOST_NUMBERS:
                raise TooManyUnknownsError
            self.remainders = []
            value = self._value(node, args)
            if not (value.form.size + np.abs(value.low) + np.abs(value.high) < 1e100).all():
                raise UnboundedError
            self._alike[key], self._made[value] = value, self.remainders
        return self._alike[key]

    def _value(self, node: Node, args: list[Lifted]) -> Lifted:
        match node:
            case Constant():
                return Lifted(AffineForm.exactly(node.values), node.values, node.values)
            case Select():
                return Lifted(args[0].form[node.indices], args[0].low[node.indices], args[0].high[node.indices])
            case Concat():
                low, high = np.hstack([(arg.low, arg.high) for arg in args])
                return Lifted(AffineForm.joined([arg.form for arg in args]), low, high)
            case Sum():
                return Lifted(
                    args[0].form + args[1].form, *_outward(args[0].low + args[1].low, args[0].high + args[1].high)
                )
            case Affine():
                bias = AffineForm.exactly(node.bias)
                hull = AffineForm.between(args[0].low, args[0].high).mapped(node.weight) + bias
                ends = _outward(hull.centre - hull.error, hull.centre + hull.error)
                return Lifted(args[0].form.mapped(node.weight) + bias, *ends)
            case Product():
                return self._product(*sorted(args, key=lambda arg: arg.form.width == 1))
            case Apply() if args[0].form.width == 1 and not is_step(node):
                low, high = values_on(node.function.name, args[0].low, args[0].high)
                return Lifted(AffineForm.between(low, high), low, high)
            case Apply():
                return self._function(node.function.name, self.tightened(args[0]))
        raise UnboundedError

    def _product(self, first: Lifted, second: Lifted) -> Lifted:
        """(a + p) (b + q) = a (b + q) + b p + p q. If p is between two numbers, p q is between those times q."""
        if second.form.width > 1:
            first, second = self.tightened(first), self.tightened(second)
        corners = [left * right for left in (first.low, first.high) for right in (second.low, second.high)]
        ends = _outward(np.min(corners, axis=0), np.max(corners, axis=0))
        if second.form.width == 1:
            return Lifted(first.form.times_constant(second.form), *ends)
        p, q = first.form.offset(), second.form.offset()
        spans = [np.array(_outward(one.low - one.form.centre, one.high - one.form.centre)) for one in (first, second)]
        radii = [np.abs(span).max(axis=0) for span in spans]
        line = second.form.times(first.form.centre) + p.times(second.form.centre)
        length = min(self._length(p, radii[0]), self._length(q, radii[1]))
        columns, scale, rest = self._unknowns(radii[0] * radii[1] * UP, line, length)
        one_way, other_way = (
            _within(rest, factor.times(span[0]), factor.times(span[1]), scale > 0)
            for factor, span in ((q, spans[0]), (p, spans[1]))
        )
        exact = np.ones((2, len(scale)))
        signals = np.abs([first.form.centre, second.form.centre]) < 1e-3 * np.array(radii)
        self.remainders.append(Remainders(columns, scale, None, p, q, exact, (one_way, other_way), None, signals))
        return Lifted(line + rest, *ends)

    def _function(self, name: str, argument: Lifted) -> Lifted:
        """With chords in [s - δ, s + δ], f(c + d) = f(c) + s d + w and |w| ≤ δ |d|. With none, f = its middle + w."""
        centre, d = argument.form.centre, argument.form.offset()
        low, high = np.minimum(argument.low, centre), np.maximum(argument.high, centre)
        radius = np.maximum(high - centre, centre - low) * UP + TINY
        room = 8 * d.error + (high - low) * 1e-7  # the second checker rounds in its own way
        bounds = sector(name, centre, low - room, high + room)
        sloped = np.isfinite(bounds.chords).all(axis=0)
        chords, values = AffineForm.between(*np.where(sloped, bounds.chords, 0.0)), AffineForm.between(*bounds.values)
        line = AffineForm.between(*np.where(sloped, bounds.value_at_centre, values.centre)) + d.times(chords.centre)
        length = self._length(d, radius) if sloped.all() else np.inf
        columns, scale, rest = self._unknowns(np.where(sloped, chords.error * radius * UP, values.error), line, length)
        form, edge = line + rest, d.times(chords.error)
        facts = (
            _within(rest, -edge, edge, sloped & (scale > 0)),
            _within(form, AffineForm.exactly(bounds.values[0]), AffineForm.exactly(bounds.values[1]), scale > 0),
        )
        curved = np.isfinite(bounds.curvatures).any(axis=0)
        tilt = AffineForm.between(*np.where(curved, bounds.slope_at_centre, 0.0)) - AffineForm.exactly(chords.centre)
        self.remainders.append(Remainders(columns, scale, tilt, d, d, bounds.curvatures, facts, bounds.table()))
        return Lifted(form, *bounds.values)

    def _unknowns(self, bound: Array, line: AffineForm, length: float) -> tuple[slice, Array, AffineForm]:
        """New unknowns for remainders of at most `bound`: their columns, their scale, and the remainders."""
        columns = slice(self.width, self.width + len(bound))
        self.width, scale = columns.stop, np.where(bound > _NEGLIGIBLE * line.size + 1e-90, bound, 0.0)
        if length < np.sqrt(len(bound)):
            self._groups.append((np.arange(columns.start, columns.stop), length))
        rows = np.hstack([np.zeros((len(bound), columns.start)), np.diag(scale)])
        return columns, scale, AffineForm(rows, bound - scale)

    def _length(self, offset: AffineForm, radius: Array) -> float:
        """A bound on ‖offset / radius‖₂. Each new unknown is at most its element of that vector."""
        if len(radius) < _SMALLEST_GROUP:
            return np.inf
        scaled = offset.times(UP / radius)
        loose, length = np.arange(scaled.width) > 0, 0.0
        for columns, bound in self._groups:
            if columns.max() < scaled.width and (part := scaled.rows[:, columns]).any():
                loose[columns] = False
                length += min(spectral_norm(part) * bound, float(np.linalg.norm(np.abs(part).sum(axis=1))))
        rest = np.abs(scaled.rows[:, loose]).sum(axis=1) + scaled.error
        return (length + float(np.linalg.norm(rest))) * UP + 1e-100

    def below(self, value: AffineForm) -> QuadraticForm:
        """A quadratic form that is at most this scalar. Each remainder is replaced by its own second-order terms."""
        parts, value = [], AffineForm(value.padded(self.width).copy(), value.error)
        for rest in reversed(self.remainders):
            if not (shares := value.rows[0, rest.columns].copy()).any():
                continue
            curvature = np.where(shares > 0, *rest.curvatures)
            used = np.flatnonzero((shares != 0) & np.isfinite(curvature))
            factors = shares[used] / rest.scale[used]
            value.rows[0, rest.columns.start + used] = 0.0
            value = value.widened(np.abs(shares).sum(keepdims=True) * ULP)  # for the rounding of the factors
            if rest.tilt is not None:
                value = value + rest.left[used].times_constant(rest.tilt[used]).mapped(factors[None])
            parts.append(QuadraticForm(factors * curvature[used], rest.left[used], rest.right[used]))
        return QuadraticForm.total([QuadraticForm(np.ones(1), value, one()), *parts])
