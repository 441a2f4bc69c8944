"""Plans a graph as calls of the kernels on forms, and runs it on many parts."""

import threading
from collections import defaultdict

import numpy as np

from solvers.graph import Affine, Array, Graph
from solvers.native.compiler import registers
from solvers.native.kernel import ROW_BYTES
from solvers.native.lanes import WIDTH
from solvers.native.rounding import ULP
from solvers.native.routine import Argument, Routine, Writer, aligned_rows
from solvers.reach.kernels import absorb, backward, forms
from solvers.reach.layout import RecordLayout
from solvers.reach.listing import Listing
from solvers.taylor.kernels.linear import matrix_product

_SPARE = ROW_BYTES  # the record that takes what the padding of a matrix writes; the first row locates the sheet
_MOST_MERGES = 5  # of one unknown into others
# For each kind of operation but the functions: its kernel, how many arguments it has, and whether it is nonlinear.
_KINDS = {
    "enter": (forms.enter, 0, False),
    "number": (forms.number, 0, False),
    "combine": (forms.combine, 2, False),
    "multiply": (forms.multiply, 2, True),
    "dense": (forms.finish_dense, 0, False),
}


class _Workspaces:
    """One workspace for each thread that runs a routine."""

    def __init__(self, rows: int) -> None:
        self._rows, self._local = rows, threading.local()

    def mine(self) -> Array:
        if not hasattr(self._local, "rows"):
            self._local.rows = aligned_rows(self._rows)
        return np.asarray(self._local.rows)


class FormProgram:
    """Maps forms of a graph's input to forms of its output. Any number of threads may run it."""

    def __init__(self, graph: Graph, layout: RecordLayout) -> None:
        self.layout, self._inputs, self._outputs = layout, graph.input.size, graph.output.size
        self._listing, self._routine = Listing(graph), Routine()
        self._record_rows = (forms.CENTRE + layout.blocks * forms.BLOCK + self._outputs) | 1  # odd spreads in the cache
        self._rows = 1 + self._record_rows
        self._sums = self._allocate(2 * self._outputs + layout.axes)
        self._places: dict[int, int] = {}
        self._back: list[tuple[Writer, tuple[Argument, ...]]] = []
        self._plan()
        self._workspaces = _Workspaces(self._rows)

    def __call__(self, *inputs: Array) -> tuple[Array, Array]:
        """The outputs, and how much of their error each coordinate of the start is to blame for, as [axes, parts]."""
        height, parts, count = self.layout.height, inputs[0].shape[2], self._inputs + self._outputs
        sheet = np.empty((count * height + self.layout.axes, _padded(parts)))
        every = sheet[: count * height].reshape(count, height, -1)
        np.concatenate(inputs, out=every[: self._inputs, :, :parts])
        every[: self._inputs, :, parts:] = every[: self._inputs, :, :1]
        self._routine.run(self._workspaces.mine(), sheet)
        return every[self._inputs :, :, :parts], sheet[count * height :, :parts]

    def _allocate(self, rows: int) -> int:
        self._rows += rows
        return (self._rows - rows) * ROW_BYTES

    def _plan(self) -> None:
        """Operations of one depth and kind make one call. A record is used again once nothing more reads it."""
        listing, free = self._listing, list[int]()
        groups, last_read = self._groups()
        for key in sorted(groups):
            for index in groups[key]:
                self._places[index] = free.pop() if free else self._allocate(self._record_rows)
            self._call(key[1], groups[key])
            free += [self._places[index] for index in last_read[key]]
        table = np.zeros((self._outputs, forms.COLUMNS), dtype=np.int64)
        table[:, forms.RESULT] = [self._places[index] for index in listing.outputs]
        rows = (self._inputs + np.arange(self._outputs + 1)) * self.layout.height
        ends = self.layout.table, self._outputs, table, rows, self._outputs, self._sums
        self._routine.add((backward.seed,), *ends)
        for writer, arguments in reversed(self._back):
            self._routine.add(writer, *arguments)
        self._routine.add((backward.leave,), *ends, rows[-1])

    def _groups(self) -> tuple[dict[tuple[int, str, int], list[int]], dict[tuple[int, str, int], list[int]]]:
        """The operations that the outputs need, by call; and those whose results each call is the last to read."""
        listing, groups = self._listing, defaultdict[tuple[int, str, int], list[int]](list)
        never = (len(listing.operations) + 1, "", 0)
        readers = dict.fromkeys(listing.outputs, never)
        for index in reversed(range(len(listing.operations))):
            if index in readers:
                kind, args, _, layer = listing.operations[index]
                key = listing.depths[index], kind, layer
                if kind == "dense" and key not in groups:
                    args = listing.layers[layer][1]
                groups[key].append(index)
                for arg in args:
                    readers[arg] = max(key, readers.get(arg, key))
        last_read = defaultdict[tuple[int, str, int], list[int]](list)
        for index, key in readers.items():
            last_read[key].append(index)
        return groups, last_read

    def _call(self, kind: str, indices: list[int]) -> None:
        operations, places = [self._listing.operations[index] for index in indices], self._places
        kernel, arguments, nonlinear = _KINDS.get(kind, (forms.apply, 1, True))
        rows = forms.SHARES + self.layout.axes * nonlinear
        first = self._allocate(rows * len(indices))
        table = np.array(
            [
                (places[index], places[args[0]], places[args[-1]], 0) if args else (places[index], 0, 0, 0)
                for index, (_, args, _, _) in zip(indices, operations, strict=True)
            ]
        )
        table[:, forms.TRACE] = first + np.arange(len(indices)) * (rows * ROW_BYTES)
        numbers = np.array([one.numbers for one in operations], np.int64 if kind in ("enter", "dense") else np.float64)
        common = self.layout.table, len(indices), table
        self._back.append(((backward.pull, arguments, nonlinear), (*common, 0, self._outputs, self._sums)))
        if kind == "dense":
            node, args, _ = self._listing.layers[operations[0].layer]
            self._dense(node, numbers[:, 0], np.array([places[arg] for arg in args]), table[:, forms.RESULT])
            self._routine.add((kernel,), *common, node.bias[numbers[:, 0].astype(int)], (len(args) + 2) * ULP)
        else:
            writer = (kernel,) if kind in _KINDS else (kernel, kind)
            self._routine.add(writer, *common, numbers * self.layout.height if kind == "enter" else numbers)

    def _dense(self, node: Affine, rows: np.ndarray, args: np.ndarray, results: np.ndarray) -> None:
        weight, adjoints = node.weight[rows], self.layout.height + forms.ERROR
        tile, height = 6 if len(rows) > 4 else 4, forms.BLOCK if registers() > 8 else 1

        def product(matrix: Array, sources: np.ndarray, targets: np.ndarray) -> tuple[Argument, ...]:
            tiles = -(-len(targets) // tile)
            padded, offsets = np.zeros((tiles * tile, len(sources))), np.full(tiles * tile, _SPARE)
            padded[: len(targets)], offsets[: len(targets)] = matrix, targets
            return tiles, offsets, len(sources), sources, padded.reshape(tiles, tile, -1).transpose(0, 2, 1)

        whole, count = (matrix_product, tile, height, False), self.layout.blocks * forms.BLOCK // height
        self._routine.add(whole, *product(weight, args, results), forms.CENTRE, count)
        self._routine.add((matrix_product, tile, 1, False), *product(np.abs(weight), args, results), forms.SIZE, 2)
        back = *product(weight.T, results, args), adjoints, self._outputs
        self._back.append(((matrix_product, tile, 1, True), back))


class CompiledArithmetic:
    """The engine's `Arithmetic`, for a state of this size and a start with this many axes."""

    def __init__(self, size: int, axes: int, unknowns: int) -> None:
        layout = self._layout = RecordLayout(axes, max(unknowns, size))
        self.intervals, self.boxes = layout.intervals, layout.boxes
        unknowns = layout.height - layout.first_unknown
        self._size, self._routine, self._workspaces = size, Routine(), _Workspaces(1 + (unknowns + 4) * (size + 1))
        rows = layout.height, layout.first_unknown
        self._routine.add((absorb.absorb,), size, unknowns - size, ROW_BYTES, *rows, min(size, _MOST_MERGES))

    def mapper(self, graph: Graph) -> FormProgram:
        return FormProgram(graph, self._layout)

    def absorb(self, sets: Array) -> Array:
        parts = sets.shape[2]
        sheet = np.empty((self._size, self._layout.height, _padded(parts)))
        sheet[..., :parts], sheet[..., parts:] = sets, sets[..., :1]
        self._routine.run(self._workspaces.mine(), sheet.reshape(-1, sheet.shape[2]))
        return sheet[..., :parts]


def _padded(parts: int) -> int:
    return -(-parts // WIDTH) * WIDTH
