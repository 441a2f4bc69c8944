"""Gives the error of each coordinate of a set an unknown of its own, and merges old unknowns to make room.

A generator is the column of one unknown's coefficients. For any number α and generators g and h, w g + w' h lies in
[-1, 1] (1 + |α|) h + [-1, 1] (g - α h). So g can go, if some others are stretched and the box of what is left of it
joins the errors. The shortest go, each into those most nearly parallel to it. That choice bears only on tightness.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from solvers.native.kernel import Integer, Kernel, Pointer
from solvers.native.lanes import Lane, Mask, where
from solvers.native.rounding import TINY, ULP, UP
from solvers.reach.kernels.forms import CENTRE, ERROR, rows_after

# Against the width that boxing adds. It is below one because a box is boxed again at later steps, and grows each time.
_PRICE_OF_STRETCHING = 0.5


class _Generators:
    """In the workspace: vectors of `size` rows, with one row more for a generator's length."""

    def __init__(self, k: Kernel) -> None:
        self.k, self.size, self.kept, self._start = k, k.integer(), k.integer(), k.place()
        self.errors, self.weights, self.weighted, self.chosen = (self._vector(i) for i in range(4))

    def _vector(self, index: Integer | int) -> Pointer:
        return rows_after(self._start, (self.size + 1) * index)

    def __getitem__(self, index: Integer) -> Pointer:
        return self._vector(index + 4)

    @contextmanager
    def each_kept(self) -> Iterator[tuple[Pointer, Lane]]:
        """Each generator that stays, with its index as a number."""
        index = self.k.variable(0.0)
        with self.k.loop(self.kept) as j:
            yield self[j], index[0]
            index[0] = index[0] + 1.0

    def measure(self, g: Pointer) -> None:
        squares = self.k.variable(0.0)
        with self.k.loop(self.size) as i:
            scaled = g[i] * self.weights[i]
            squares[0] = squares[0] + scaled * scaled
        g[self.size] = squares[0].sqrt()

    def swap_for_shortest(self, g: Pointer) -> None:
        """Leaves in g the shortest generator, of g and those that stay."""
        k, length = self.k, self.size
        least, which = k.variable(g[length]), k.variable(-1.0)
        with self.each_kept() as (h, index):
            less = h[length] < least[0]
            least[0], which[0] = where(less, h[length], least[0]), where(less, index, which[0])
        with self.each_kept() as (h, index):
            here = _same(index, which[0])
            with k.loop(self.size + 1) as i:
                one, two = g[i], h[i]
                g[i], h[i] = where(here, two, one), where(here, one, two)

    def merge(self, g: Pointer) -> None:
        """Stretches the generator that is most nearly parallel to g, and leaves the residual in g."""
        k, length = self.k, self.size
        with k.loop(self.size) as i:
            self.weighted[i], self.chosen[i] = g[i] * self.weights[i] * self.weights[i], 0.0
        best, which, alpha = k.variable(0.0), k.variable(-1.0), k.variable(0.0)
        with self.each_kept() as (h, index):
            dot = k.variable(0.0)
            with k.loop(self.size) as i:
                dot[0] = dot[0] + self.weighted[i] * h[i]
            inverse = 1.0 / (h[length] + 1e-30)
            more = abs(dot[0] * inverse) > best[0]
            best[0], which[0] = where(more, abs(dot[0] * inverse), best[0]), where(more, index, which[0])
            alpha[0] = where(more, dot[0] * inverse * inverse, alpha[0])
        with self.each_kept() as (h, index), k.loop(self.size) as i:
            self.chosen[i] = where(_same(index, which[0]), h[i], self.chosen[i])
        gain = k.variable(-best[0] * _PRICE_OF_STRETCHING)
        with k.loop(self.size) as i:
            gain[0] = gain[0] + (abs(g[i]) - abs(g[i] - alpha[0] * self.chosen[i])) * self.weights[i]
        factor = where(gain[0] > 0.0, alpha[0], 0.0)
        stretch = (abs(factor) + 1.0) * (1 + 2 * ULP)
        with k.loop(self.size) as i:
            rounding = (abs(g[i]) + abs(self.chosen[i]) * stretch) * (2 * ULP)
            self.errors[i], g[i] = self.errors[i] + rounding, g[i] - factor * self.chosen[i]
        with self.each_kept() as (h, index):
            by = where(_same(index, which[0]), stretch, 1.0)
            with k.loop(self.size + 1) as i:
                h[i] = h[i] * by


def _same(index: Lane, other: Lane) -> Mask:
    return abs(index - other) < 0.5


def absorb(k: Kernel) -> None:
    """The sheet holds a form of `height` rows for each coordinate. The last `size` generators become the new box."""
    generators, height, first, rounds, sheet = _Generators(k), k.integer(), k.integer(), k.integer(), k.sheet()
    size, kept = generators.size, generators.kept
    with k.loop(size) as i:
        top = i * height
        generators.errors[i], width = sheet[top], k.variable(sheet[top])
        with k.loop(kept + size) as j:
            generators[j][i] = value = sheet[top + first + j]
            width[0] = width[0] + abs(value)
        floor = (sheet[top + 2] - sheet[top + 1]) * 1e-3 + abs(sheet[top + (CENTRE - ERROR)]) * 1e-9 + 1e-30
        generators.weights[i] = 1.0 / (width[0] + floor)
    with k.loop(kept + size) as j:
        generators.measure(generators[j])
    with k.loop(size) as j:
        generators.swap_for_shortest(generators[kept + j])
        with k.loop(rounds):
            generators.merge(generators[kept + j])
        with k.loop(size) as i:
            generators.errors[i] = generators.errors[i] + abs(generators[kept + j][i])
    with k.loop(size) as i:
        top = i * height
        with k.loop(kept) as j:
            sheet[top + first + j] = generators[j][i]
        with k.loop(size) as j:
            sheet[top + first + kept + j] = 0.0
        sheet[top + first + kept + i], sheet[top] = generators.errors[i] * UP + TINY, 0.0
