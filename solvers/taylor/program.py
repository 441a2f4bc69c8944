"""A graph as kernel calls on records in a workspace."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from math import comb

import numpy as np

from solvers.functions.kinks import Hinge
from solvers.graph import Affine, Apply, Array, Concat, Constant, Node, Product, Select, Sum, is_step
from solvers.native.compiler import registers
from solvers.native.kernel import ROW_BYTES
from solvers.native.rounding import ULP
from solvers.native.routine import Routine, aligned_rows
from solvers.taylor.kernels import backward, forward, linear, single, transfer
from solvers.taylor.kernels.model import ADJOINT, BLAME, MIDDLE, RADIUS, SIZE, TERMS, Space
from solvers.taylor.rates import MULTIPLICATION, OPERATION, ROW, SERIES

_DENSE = 24  # inputs of a layer, for float32 to repay its conversions
_MOST_ROWS = 1 << 23  # half a gigabyte; it also keeps sums short enough for `UP`


class TooLarge(Exception):
    """The workspace would not fit."""


@dataclass(eq=False)
class Operation:
    """One operation, as far as a backward pass needs it."""

    before: frozenset[Operation]
    backward: Callable[[Routine, int], None]
    work: float


@dataclass(frozen=True, eq=False)
class Records:
    """Where a node's models lie, as byte offsets. Selecting and joining only shuffle these."""

    offsets: np.ndarray
    degree: int
    steps: frozenset[Operation] = field(default_factory=frozenset)

    def __len__(self) -> int:
        return len(self.offsets)


class Program:
    """`records(node)` plans what that node still needs. The sheet starts with the boxes' centres and half-widths."""

    def __init__(
        self, space: Space, coordinates: Node, tighten: bool = False, bend: bool = False, coarse: bool = False
    ) -> None:
        """`tighten` spends a backward pass on each output of a network, so that what uses it sees a smaller error.

        `bend` follows kinks with parabolas. That is tighter than lines, but fills in the terms of higher degree.
        `coarse` multiplies dense layers in float32, which is quicker, and errs by more where weights cancel.
        """
        self.space, self._tighten, self._bend = space, tighten, bend
        self.deep = False  # whether there is such an output
        self.dense = False  # whether `coarse` matters
        self._coarse, self._buffer = coarse, (0, 0)  # the place and the rows of one that all layers share
        self.kinked = False  # whether `bend` matters
        self.work = 0.0  # nominal seconds for each box
        self.routine = Routine()
        self.sheet_rows = 2 * coordinates.size
        self.affine_records: list[np.ndarray] = []
        self._rows = 1  # the first locates the sheet
        self._constants: list[tuple[np.ndarray, Array]] = []
        self._steps: list[Operation] = []
        self._planned: dict[Node, Records] = {}
        self._alike: dict[tuple[object, ...], Records] = {}
        self._nonnegative: set[Node] = set()
        offsets = self._new(coordinates.size)
        if space.variables:
            self.routine.add((transfer.coordinates, space.variables), offsets)
        else:
            self.routine.add((transfer.intervals,), len(offsets), offsets)
        shares = np.full(len(offsets), self.reserve(space.variables))
        self._planned[coordinates] = self._source(offsets, min(1, space.degree), shares)

    def reserve(self, rows: int) -> int:
        self._rows += rows
        if self._rows > _MOST_ROWS:
            raise TooLarge
        return (self._rows - rows) * ROW_BYTES

    def workspace(self) -> Array:
        memory = aligned_rows(self._rows)
        for offsets, values in self._constants:
            rows = offsets // ROW_BYTES
            memory[rows + TERMS] = memory[rows + MIDDLE] = values[:, None]
            memory[rows + SIZE] = np.abs(values)[:, None]
        return memory

    def export(self, offsets: Sequence[int] | np.ndarray) -> slice:
        """Copies rows of the workspace to the sheet, and says where they will be."""
        first, self.sheet_rows = self.sheet_rows, self.sheet_rows + len(offsets)
        self.routine.add((transfer.export,), first, len(offsets), np.asarray(offsets))
        return slice(first, self.sheet_rows)

    def supply(self, node: Node) -> slice:
        """Takes this node's models from the sheet, and says where the caller must put them."""
        space, first = self.space, self.sheet_rows
        self.sheet_rows += node.size * (space.terms + 1 + space.variables)
        offsets, shares = self._new(node.size), np.array([self.reserve(space.variables) for _ in range(node.size)])
        self.routine.add((transfer.load, space), first, node.size, offsets, shares)
        self._planned[node] = self._source(offsets, space.degree, shares)
        return slice(first, self.sheet_rows)

    def ledger(self, goal: Records) -> int:
        """Adds a backward pass from one scalar, and returns where its ledger lies."""
        ledger = self.reserve(self.space.variables + 1)
        self.routine.add((backward.seed, self.space.variables), ledger, int(goal.offsets[0]))
        wanted = set(goal.steps)
        for step in reversed(self._steps):
            if step in wanted:
                wanted |= step.before
                step.backward(self.routine, ledger)
                self.work += step.work
        return ledger

    def records(self, node: Node) -> Records:
        stack = [node]
        while stack:
            top = stack[-1]
            missing = [] if top in self._planned else [a for a in _operands(top) if a not in self._planned]
            if missing:
                stack += missing
                continue
            stack.pop()
            if top not in self._planned:
                self._planned[top] = self._plan(top, [self._planned[arg] for arg in _operands(top)])
                if _never_negative(top, self._nonnegative):
                    self._nonnegative.add(top)
        return self._planned[node]

    def _plan(self, node: Node, args: list[Records]) -> Records:
        match node:
            case Constant():
                self._constants.append((self._new(node.size), node.values))
                return Records(self._constants[-1][0], 0)
            case Select():  # an element that is selected twice is still one quantity, so it keeps one record
                return replace(args[0], offsets=args[0].offsets[node.indices])
            case Concat():
                steps = frozenset().union(*(arg.steps for arg in args))
                return Records(np.concatenate([arg.offsets for arg in args]), max(arg.degree for arg in args), steps)
            case Affine():
                return self._affine(node.weight * scaled(node.args[0])[1], node.bias, args[0])
            case Sum() | Product() if len(args) == 1:
                return self._rescale(node, args[0])
        if is_step(node):
            return self._combine(node, args)  # at its jump, each step node is an unknown of its own
        # Any other operation is a function, so on the same records it gives the same quantity, error and all.
        key = (type(node), getattr(node, "function", None), *(arg.offsets.tobytes() for arg in args))
        if key not in self._alike:
            self._alike[key] = self._combine(node, args)
        return self._alike[key]

    def _rescale(self, node: Node, arg: Records) -> Records:
        inner, values = _with_constant(node) or (node, np.zeros(0))
        factors, shifts = (scaled(inner, most=1)[1], values) if isinstance(node, Sum) else (values, np.zeros(node.size))
        offsets = self._new(node.size)
        kernel = (forward.rescale, self._reach(arg.degree))
        self.routine.add(kernel, node.size, offsets, arg.offsets, factors, shifts)
        return self._elementwise(offsets, arg.degree, [arg])

    def _combine(self, node: Node, args: list[Records]) -> Records:
        offsets, degrees = self._new(node.size), [arg.degree for arg in args]
        if isinstance(node, Apply):
            hinge = isinstance(node.function, Hinge)
            bent = hinge and self._bend and self.space.degree > 1
            degree = 0 if is_step(node) else degrees[0] if (hinge and not bent) or not degrees[0] else self.space.degree
            self.kinked |= hinge and degree > 0
            self.work += node.size * (
                SERIES * node.function.smooth + self._product_work(degree, *degrees * 2) * (degree - 1)
            )
            clamped = node.function.name == "sqrt" and node.args[0] in self._nonnegative
            self.routine.add(
                (forward.apply, self._reach(degree), min(degree, degrees[0]), node.function.name, clamped, bent),
                *(node.size, offsets, args[0].offsets),
            )
            return self._elementwise(offsets, degree, args)
        args = sorted(args, key=lambda arg: arg.degree)
        low, high = sorted(degrees)
        summed = isinstance(node, Sum)
        degree = high if summed or not low else self.space.degree
        kernel = (forward.add, self._reach(degree)) if summed else (forward.product, self._reach(degree), low, high)
        self.work += 0 if summed else node.size * self._product_work(degree, low, high)
        self.routine.add(kernel, node.size, offsets, args[0].offsets, args[1].offsets)
        return self._elementwise(offsets, degree, args, multiplied=not summed)

    def _affine(self, weight: Array, bias: Array, arg: Records) -> Records:
        offsets, space = self._new(len(weight)), self._reach(arg.degree)
        size = np.abs(weight)
        self.affine_records.append(offsets)
        dense = space.terms > 4 and _DENSE <= len(arg) <= single.MOST_INPUTS and len(weight) > 2
        self.dense |= dense
        pairs = (space.terms - 1) // 2 if dense and self._coarse else 0
        self.work += weight.size * (space.terms + 3 - pairs) * MULTIPLICATION
        for rows in (
            (range(MIDDLE, TERMS + 1), range(TERMS + 1 + 2 * pairs, TERMS + space.terms))
            if pairs
            else (range(MIDDLE, TERMS + space.terms),)
        ):
            _multiply(self.routine, weight, arg.offsets, offsets, rows)
        _multiply(self.routine, size, arg.offsets, offsets, range(RADIUS, MIDDLE))
        least = single.SMALLEST_SCALE if pairs else 1e-100
        row_scales = np.maximum(size.max(axis=1), least)
        column_scales = np.maximum((size / row_scales[:, None]).max(axis=0), least)
        coarse: tuple[float, ...] = (
            self._multiply_coarsely(weight, arg.offsets, offsets, pairs, column_scales) if pairs else ()
        )
        self.routine.add(
            (linear.finish_affine, space, bool(pairs)),
            *(len(offsets), offsets, row_scales, bias),
            *(len(arg), arg.offsets, column_scales, (len(arg) + 8) * ULP),
            *coarse,
        )

        def undo(routine: Routine, ledger: int) -> None:
            routine.add((backward.affine, self.space.variables, False), ledger, len(offsets), offsets)
            _multiply(routine, weight.T, offsets, arg.offsets, range(ADJOINT, ADJOINT + 1), accumulate=True)
            _multiply(routine, size.T, offsets, arg.offsets, range(BLAME, BLAME + 1), accumulate=True)
            routine.add((backward.clear,), len(offsets), offsets)

        result = self._result(offsets, arg.degree, [arg], undo, weight.size)
        if arg.steps and len(offsets) <= self.space.variables < len(arg) / 2:
            self.deep = True
            for offset in offsets.tolist() if self._tighten else []:
                ledger = self.ledger(replace(result, offsets=np.array([offset])))
                self.routine.add((backward.tighten, space), offset, ledger)
        return result

    def _multiply_coarsely(
        self, weight: Array, arguments: np.ndarray, results: np.ndarray, pairs: int, column_scales: Array
    ) -> tuple[int, float]:
        """Gives the buffer, and the γ of this product."""
        count = len(arguments)
        if (rows := pairs * count + 1) > self._buffer[1]:
            self._buffer = self.reserve(rows), rows
        buffer = self._buffer[0]
        self.routine.add((single.pack, pairs), buffer, count, arguments, column_scales)
        for (first, height, repeats), (width, tiles), block, packed in _tiled(weight, pairs):
            with np.errstate(over="ignore"):  # a routine copies whole words as they are
                words = np.append(packed, np.zeros(packed.size % 2)).astype(np.float32).view(np.int64)
            kernel = single.single_product, width, height
            self.routine.add(kernel, tiles, results[block], count, buffer, words, first, repeats)
        return buffer, (count + 4) * single.ROUNDOFF

    def _elementwise(self, offsets: np.ndarray, degree: int, args: list[Records], multiplied: bool = False) -> Records:
        def undo(routine: Routine, ledger: int) -> None:
            tables = (arg.offsets for arg in args)
            routine.add((backward.elementwise, len(args), multiplied), ledger, len(offsets), offsets, *tables)

        return self._result(offsets, degree, args, undo)

    def _source(self, offsets: np.ndarray, degree: int, shares: np.ndarray) -> Records:
        def undo(routine: Routine, ledger: int) -> None:
            routine.add((backward.affine, self.space.variables, True), ledger, len(offsets), offsets, shares)

        return self._result(offsets, degree, [], undo)

    def _result(
        self,
        offsets: np.ndarray,
        degree: int,
        args: list[Records],
        undo: Callable[[Routine, int], None],
        weights: int = 0,
    ) -> Records:
        self.work += len(offsets) * (TERMS + self._reach(degree).terms) * ROW
        backward_work = len(offsets) * TERMS * ROW + weights * 4 * MULTIPLICATION
        self._steps.append(Operation(frozenset().union(*(arg.steps for arg in args)), undo, backward_work))
        return Records(offsets, degree, frozenset(self._steps[-1:]))

    def _product_work(self, degree: int, left: int, right: int) -> float:
        n = self.space.variables
        pairs = (comb(n + i - 1, i) * Space(n, min(right, degree - i)).terms for i in range(min(left, degree) + 1))
        return sum(pairs) * 2 * OPERATION if n else 0.0

    def _reach(self, degree: int) -> Space:
        """Rows above a record's degree stay zero, so kernels for constants serve any number of variables."""
        return self.space.up_to(degree) if degree else Space(0, 0)

    def _new(self, count: int) -> np.ndarray:
        rows = (TERMS + self.space.terms) | 1  # an odd stride spreads over the cache's sets
        return self.reserve(rows * count) + np.arange(count) * rows * ROW_BYTES


def scaled(node: Node, most: int = 2) -> tuple[Node, Array]:
    """Peels constant factors off a node. Two are multiplied with one rounding, which an affine map's γ allows for."""
    factors = np.ones(node.size)
    for _ in range(most):
        parts = _with_constant(node) if isinstance(node, Product) else None
        if parts is None or (np.abs(parts[1][parts[1] != 0]) < 1e-100).any():  # their product must not underflow
            break
        node, factors = parts[0], factors * parts[1]
    return node, factors


def _with_constant(node: Node) -> tuple[Node, Array] | None:
    left, right = node.args
    if isinstance(right, Constant):
        return left, right.values
    return (right, left.values) if isinstance(left, Constant) else None


def _operands(node: Node) -> tuple[Node, ...]:
    """The arguments that need records: constants that a kernel can take as plain numbers do not."""
    if isinstance(node, Affine):
        return (scaled(node.args[0])[0],)
    if isinstance(node, Sum | Product) and (parts := _with_constant(node)):
        return (scaled(parts[0], most=1)[0] if isinstance(node, Sum) else parts[0],)
    return node.args


def _never_negative(node: Node, known: set[Node]) -> bool:
    """Lets the square root of a sum of squares be defined at zero, where a rounded bound dips below it."""
    if isinstance(node, Apply):
        return node.function.nonnegative
    if isinstance(node, Constant):
        return _is_nonnegative_constant(node)
    if isinstance(node, Affine) and ((node.weight < 0).any() or (node.bias < 0).any()):
        return False
    # Constants, and products with them, may have been merged into this node and so never been planned.
    return all(
        arg in known or ((factors >= 0).all() and (inner in known or _is_nonnegative_constant(inner)))
        for arg in node.args
        for inner, factors in [scaled(arg)]
    )


def _is_nonnegative_constant(node: Node) -> bool:
    return isinstance(node, Constant) and bool((node.values >= 0).all())


def _multiply(
    routine: Routine, weight: Array, arguments: np.ndarray, results: np.ndarray, rows: range, accumulate: bool = False
) -> None:
    for (first, height, repeats), (width, tiles), block, packed in _tiled(weight, len(rows)):
        routine.add(
            (linear.matrix_product, width, height, accumulate),
            *(tiles, results[block], len(arguments), arguments, packed, rows.start + first, repeats),
        )


def _tiled(weight: Array, rows: int) -> Iterator[tuple[tuple[int, int, int], tuple[int, int], slice, Array]]:
    """Cuts a product into tiles whose sums, rows and weight all fit the registers. One spill halves the speed.

    Each run of tiles has its rows as `_tiles` gives them, its width and count, its outputs, and their packed weights.
    """
    wide = registers() > 8
    for run in _tiles(rows, 4 if wide else 1):
        for start, width, tiles in _tiles(len(weight), min(12, (24 if wide else 6) // run[1])):
            block = slice(start, start + width * tiles)
            yield run, (width, tiles), block, weight[block].reshape(tiles, width, -1).transpose(0, 2, 1)


def _tiles(count: int, most: int) -> list[tuple[int, int, int]]:
    """(start, size, repeats). The sizes are few, since each is a kernel to compile."""
    tiles, start = [], 0
    for size in sorted({min(most, size) for size in (most, 4, 2, 1)}, reverse=True):
        if repeats := (count - start) // size:
            tiles.append((start, size, repeats))
            start += size * repeats
    return tiles
