"""Arrays of forms, as `kernels.forms` describes them: [forms, rows, parts], from the row ERROR on."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solvers.graph import Array
from solvers.native.rounding import ULP
from solvers.reach.kernels import forms
from solvers.reach.process import CENTRE, ERROR, FIRST_AXIS, HIGH, LOW

_MOST_CURVED = 8  # beyond this, the terms of second degree cost more than the halvings that they save


@dataclass(frozen=True)
class RecordLayout:
    axes: int = 0  # coordinates of the start
    least_unknowns: int = 0  # for errors; they also take the rows that are left in the last block

    @property
    def curved(self) -> int:
        return self.axes if self.axes <= _MOST_CURVED else 0

    @cached_property
    def first_unknown(self) -> int:
        return FIRST_AXIS + self.axes + self.curved * (self.curved + 1) // 2

    @cached_property
    def blocks(self) -> int:
        return -(-(self.first_unknown - CENTRE + self.least_unknowns) // forms.BLOCK)

    @cached_property
    def height(self) -> int:
        return CENTRE + self.blocks * forms.BLOCK

    @cached_property
    def table(self) -> np.ndarray:
        """What `Operations` reads: the sizes, then the two rows of each product of different coordinates."""
        pairs = [forms.CENTRE + 1 + axis for i in range(self.curved) for j in range(i) for axis in (i, j)]
        return np.array([self.blocks, self.axes, self.curved, len(pairs) // 2, *pairs], dtype=np.int64)

    def intervals(self, low: Array, high: Array) -> Array:
        """Forms for any values within these bounds [forms, parts]."""
        result = np.zeros((len(low), self.height, low.shape[1]))
        result[:, LOW], result[:, HIGH], result[:, CENTRE] = low, high, (centre := 0.5 * low + 0.5 * high)
        result[:, ERROR] = np.maximum(high - centre, centre - low) * (1 + 2 * ULP)  # a tiny difference is exact
        return result

    def boxes(self, low: Array, high: Array, axes: np.ndarray) -> Array:
        """The same, but the width of each of these forms is carried by one coordinate of the start."""
        result = self.intervals(low, high)
        result[axes, FIRST_AXIS + np.arange(len(axes))] = result[axes, ERROR]
        result[axes, ERROR] = 0.0
        return result
