"""Runs a program on a batch of boxes, and encloses the values of nodes."""

import threading
from collections.abc import Mapping, Sequence

import numpy as np

from solvers.graph import Array, Input, Node
from solvers.native.kernel import ROW_BYTES
from solvers.native.lanes import WIDTH
from solvers.native.rounding import SMALLEST_RADIUS, ULP
from solvers.taylor.kernels.model import ERROR, MIDDLE, RADIUS, Space
from solvers.taylor.program import Program
from solvers.taylor.ridge import Ridge


class Runner:
    """A program with the ridges that feed it. Once it is planned, any number of threads may run it."""

    def __init__(
        self,
        space: Space,
        y: Input,
        ridges: Mapping[Node, Ridge],
        tighten: bool = False,
        bend: bool = False,
        coarse: bool = False,
    ) -> None:
        self.program = Program(space, y, tighten, bend, coarse)
        self.ridges = [(ridge, self.program.supply(leaf)) for leaf, ridge in ridges.items()]
        self._local = threading.local()

    def __call__(self, low: Array, high: Array) -> Array:
        """The finished sheet [rows, boxes] for boxes [count, n]."""
        count, n = low.shape
        sheet = np.empty((self.program.sheet_rows, -(-count // WIDTH) * WIDTH))
        with np.errstate(all="ignore"):
            centre = np.where(low == high, low, 0.5 * low + 0.5 * high)
            half = np.maximum(high - centre, centre - low) * (1 + 2 * ULP)  # up, past the subtraction's rounding
            sheet[:n, :count] = centre.T
            sheet[n : 2 * n, :count] = np.where(low == high, 0.0, np.maximum(half, SMALLEST_RADIUS)).T
            sheet[: 2 * n, count:] = sheet[: 2 * n, :1]
            for ridge, rows in self.ridges:
                ridge.fill(sheet[: 2 * n], sheet[rows])
        self.program.routine.run(self.workspace, sheet)
        return sheet[:, :count]

    @property
    def workspace(self) -> Array:
        """This thread's own. After a call it holds the records of the last packet."""
        if not hasattr(self._local, "workspace"):
            self._local.workspace = self.program.workspace()
        return np.asarray(self._local.workspace)


class Encloser:
    """Maps boxes [count, n] to a (low, high) [count, size] for each node. NaN means that it may be undefined."""

    def __init__(self, nodes: Sequence[Node], runner: Runner) -> None:
        self._runner, program = runner, runner.program
        self._rows = [
            program.export(np.add.outer(np.array([MIDDLE, RADIUS, ERROR]) * ROW_BYTES, records.offsets).ravel())
            for records in map(program.records, nodes)
        ]

    def __call__(self, low: Array, high: Array) -> list[tuple[Array, Array]]:
        sheet = self._runner(low, high)
        bounds = []
        for rows in self._rows:
            middle, radius, error = np.split(sheet[rows].T, 3, axis=1)
            radius = np.where(np.isfinite(error), radius, np.nan)
            bounds.append((middle - radius, middle + radius))  # the radius allows for this rounding
        return bounds


def intervals(nodes: Sequence[Node], source: Input) -> Encloser:
    """Plain interval arithmetic: tight at points, and loose on boxes."""
    return Encloser(nodes, Runner(Space(0, 0), source, {}))
