"""A graph that depends on weights, compiled: its values at many points, and the gradient of its first output."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from solvers.graph import Affine, Apply, Array, Concat, Constant, Graph, Node, Select, Sum, apply, constant, walk
from solvers.native.kernel import ROW_BYTES
from solvers.native.lanes import WIDTH
from solvers.native.routine import Argument, Routine, Writer, aligned_rows
from solvers.tape import kernels
from solvers.tape.kernels import POINTS, ROWS, kernel

Slots: TypeAlias = NDArray[np.int64]
Call: TypeAlias = tuple[Writer, *tuple[Argument, ...]]
_ADJOINT = ROWS * ROW_BYTES  # a slot's adjoint lies right after it
_LANES = np.ones(WIDTH)
_STRIDE = 2 * ROWS + 1  # rows; an odd number spreads over the cache's sets


@dataclass(frozen=True)
class _TapeStep:
    """One operation, as the backward pass needs it."""

    node: Node
    name: str  # of an elementwise operation; empty for a matrix product
    result: Slots
    args: list[Slots]
    matrix: Array
    varies: bool  # with the point. What does not is computed once for all points.


class FloatTape:
    """`build` makes the graph from a vector of `size` weights. Points and values are arrays [size, count].

    No operation on graphs folds constants, so each weight stands unchanged wherever the graph or its derivatives use
    it. The graph is built once from distinct random numbers, and those are then looked up among its constants.
    """

    def __init__(
        self, build: Callable[[Array], Graph], size: int, wrt: Literal["weights", "points"] | None = None
    ) -> None:
        self._tags = np.sort(np.random.default_rng(size).uniform(1.25, 1.75, size))
        graph = build(self._tags)
        self._rows, self._wrt = 1, wrt  # the first row locates the sheet
        self._calls: dict[bool, list[Call]] = {False: [], True: []}  # by whether they vary with the point
        self._steps: list[_TapeStep] = []
        self._constants: list[tuple[Slots, Array]] = []
        # Kernels read the matrices that hold weights from one array, and add up their gradients in another.
        room = sum(_numbers_in(node) for node in walk([graph.output]))
        self._numbers, self._sums = np.zeros(2 * room), aligned_rows(room if wrt == "weights" else 0)
        self._read, self._summed = np.zeros(0), np.zeros(0)  # the numbers of the graph that those stand for
        self._alike: dict[tuple[object, ...], Slots] = {}
        self._inputs, self._outputs = graph.input.size, graph.output.size
        inputs = self._new(self._inputs)
        self._planned: dict[Node, Slots] = {graph.input: inputs}
        self._varying = set(inputs.tolist())
        self._active = set(inputs.tolist() if wrt == "points" else ())  # slots whose adjoints are wanted
        self._written: set[int] = set()  # slots whose adjoints hold something so far
        self._one = self._slots(constant(1.0))
        outputs = self._slots(graph.output)
        backward = self._backward(outputs[:1])
        leaving = np.concatenate([outputs, inputs + _ADJOINT]) if wrt == "points" else outputs
        shared = np.array(sorted(self._written - self._varying), dtype=np.int64) + _ADJOINT
        self._before = _routine([*self._calls[False], _elementwise("zero", shared)])
        enter: Call = (kernel(kernels.transfer, True), 0, self._inputs, inputs)
        leave: Call = (kernel(kernels.transfer, False), self._inputs, len(leaving), leaving)
        self._each = _routine([enter, *self._calls[True], *backward[True], leave])
        self._after, self._height = _routine(backward[False]), self._inputs + len(leaving)
        self._numbers[: len(self._read)], (index, sign) = self._read, self._lookup(self._read)
        self._filling = np.flatnonzero(sign), index[sign != 0], sign[sign != 0]
        self._sums, self._gathering = self._sums[: len(self._summed)], self._lookup(self._summed)
        self._workspace = aligned_rows(self._rows)
        for slots, values in self._constants:
            self._workspace[slots[:, None] // ROW_BYTES + np.arange(ROWS)] = values[:, None, None]

    def __call__(self, weights: Array, points: Array) -> Array:
        """The outputs. With `wrt="points"` the gradient of the first one follows them."""
        count = points.shape[1]
        sheet = np.empty((self._height, count + -count % POINTS))
        sheet[: self._inputs, :count], sheet[: self._inputs, count:] = points, 0.0
        places, index, sign = self._filling
        self._numbers[places] = weights[index] * sign
        self._before.run(self._workspace, sheet, 1)
        self._each.run(self._workspace, sheet, sheet.shape[1] // POINTS)
        if self._wrt == "weights":
            self._after.run(self._workspace, sheet, 1)
        return sheet[self._inputs :, :count]

    def gradient(self, weights: Array, points: Array) -> tuple[Array, Array]:
        """The outputs, and the gradient of the first one's sum. The points must fill whole slots."""
        self._sums.fill(0.0)
        values, (index, sign) = self(weights, points), self._gathering
        return values, np.asarray(np.bincount(index, (self._sums @ _LANES) * sign, len(weights)), np.float64)

    def _new(self, count: int) -> Slots:
        self._rows += count * _STRIDE
        return (self._rows - _STRIDE * np.arange(count, 0, -1)) * ROW_BYTES

    def _lookup(self, numbers: Array) -> tuple[NDArray[np.intp], Array]:
        """Which weight each number stands for, and with which sign. The sign is zero where it stands for none."""
        index = np.minimum(np.searchsorted(self._tags, np.abs(numbers)), len(self._tags) - 1)
        return index, np.sign(numbers) * (self._tags[index] == np.abs(numbers))

    def _slots(self, output: Node) -> Slots:
        for node in () if output in self._planned else walk([output]):
            if node not in self._planned:
                self._planned[node] = self._plan(node, [self._planned[arg] for arg in node.args])
        return self._planned[output]

    def _plan(self, node: Node, args: list[Slots]) -> Slots:
        match node:
            case Constant() if self._lookup(node.values)[1].any():
                return self._record(node, "", [self._one], node.values[:, None])
            case Constant():
                self._constants.append((self._new(node.size), node.values))
                return self._constants[-1][0]
            case Select():
                return args[0][node.indices]
            case Concat():
                return np.concatenate(args)
            case Affine() if node.bias.any():
                return self._record(
                    node, "", [np.append(args[0], self._one)], np.column_stack([node.weight, node.bias])
                )
            case Affine():
                return self._record(node, "", args, node.weight)
            case Apply() if node.function.name == "tanh_slope":
                return self._record(node, "one_minus_square", [self._slots(apply("tanh", node.args[0]))])
            case Apply():
                return self._record(node, node.function.name, args)
        return self._record(node, "sum" if isinstance(node, Sum) else "product", args)

    def _record(self, node: Node, name: str, args: list[Slots], matrix: Array | None = None) -> Slots:
        matrix = np.zeros(0) if matrix is None else matrix
        key = (name, matrix.tobytes(), *(arg.tobytes() for arg in args))
        if key in self._alike:
            return self._alike[key]
        result = self._alike[key] = self._new(node.size)
        used = np.concatenate(args).tolist()
        varies = not self._varying.isdisjoint(used)
        self._varying.update(result.tolist() if varies else ())
        trained = self._wrt == "weights" and self._lookup(matrix)[1].any()
        if name != "step" and (trained or not self._active.isdisjoint(used)):
            self._active.update(result.tolist())
            self._steps.append(_TapeStep(node, name, result, args, matrix, varies))
        self._calls[varies] += [_elementwise(name, result, *args)] if name else self._multiply(matrix, result, args[0])
        return result

    def _multiply(self, matrix: Array, results: Slots, args: Slots, accumulate: bool = False) -> list[Call]:
        numbers = np.array(matrix, order="C")
        if self._lookup(numbers)[1].any():
            start, self._read = len(self._read), np.append(self._read, numbers)
            numbers = self._numbers[start : len(self._read)].reshape(numbers.shape)
        return [
            (kernel(kernels.multiply, height, accumulate), tiles, results[first:], len(args), args, numbers[first:])
            for first, height, tiles in _tiles(len(results))
        ]

    def _backward(self, objective: Slots) -> dict[bool, list[Call]]:
        calls: dict[bool, list[Call]] = {True: [_elementwise("copy", objective + _ADJOINT, self._one)], False: []}
        self._written.update(objective.tolist())
        for step in sorted(self._steps, key=lambda step: step.varies)[::-1]:
            live = _among(step.result, self._written)
            if live.any():
                calls[step.varies] += self._through_function(step, live) if step.name else self._through_matrix(step)
        return calls

    def _through_function(self, step: _TapeStep, live: NDArray[np.bool_]) -> Iterator[Call]:
        for position, arg in enumerate(step.args):
            wanted = live & _among(arg, self._active)
            if wanted.any():
                factors = [step.result + _ADJOINT, *self._slope(step, position)]
                accumulate = yield from self._claim(arg[wanted])
                name, operands = "product" if factors[1:] else "copy", (factor[wanted] for factor in factors)
                yield _elementwise(name, arg[wanted] + _ADJOINT, *operands, accumulate=accumulate)

    def _slope(self, step: _TapeStep, position: int) -> list[Slots]:
        node = step.node
        if not isinstance(node, Apply):
            return [] if step.name == "sum" else [step.args[1 - position]]
        if step.name == "one_minus_square":
            return [self._slots(apply("tanh", node.args[0]) * -2.0)]
        return [self._slots(node.function.derivative(node.args[0], node))]

    def _through_matrix(self, step: _TapeStep) -> Iterator[Call]:
        adjoints, (args,) = step.result + _ADJOINT, step.args
        if self._wrt == "weights" and self._lookup(step.matrix)[1].any():
            sums, self._summed = self._sums[len(self._summed) :], np.append(self._summed, step.matrix)
            for first, height, tiles in _tiles(len(adjoints)):
                yield (
                    kernel(kernels.correlate, height),
                    tiles,
                    adjoints[first:],
                    len(args),
                    args,
                    sums[first * len(args) :],
                )
        if (wanted := _among(args, self._active)).any():
            accumulate = yield from self._claim(args[wanted])
            yield from self._multiply(step.matrix.T[wanted], args[wanted] + _ADJOINT, adjoints, accumulate)

    def _claim(self, slots: Slots) -> Generator[Call, None, bool]:
        """Prepares to add to these adjoints, and says whether to add. A first writer overwrites, to save clearing."""
        fresh = set(slots.tolist()) & self._varying - self._written
        self._written.update(slots.tolist())
        if fresh and len(fresh) < len(slots):
            yield _elementwise("zero", np.array(sorted(fresh)) + _ADJOINT)
        return len(fresh) < len(slots)


def _numbers_in(node: Node) -> int:
    return node.weight.size + node.size if isinstance(node, Affine) else node.size * isinstance(node, Constant)


def _among(slots: Slots, chosen: set[int]) -> NDArray[np.bool_]:
    return np.array([slot in chosen for slot in slots.tolist()])


def _elementwise(name: str, results: Slots, *args: Slots, accumulate: bool = False) -> Call:
    arguments: tuple[Argument, ...] = (len(results), results, *args)
    return (kernel(kernels.elementwise, name, len(args), accumulate), *arguments)


def _tiles(count: int) -> list[tuple[int, int, int]]:
    """(first, height, tiles) for tiles of four results, and then of one."""
    return [tile for tile in ((0, 4, count // 4), (count - count % 4, 1, count % 4)) if tile[2]]


def _routine(calls: list[Call]) -> Routine:
    routine = Routine()
    for call in calls:
        routine.add(*call)
    return routine
