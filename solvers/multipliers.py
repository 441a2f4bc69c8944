"""The numbers of a proof by matrices or by a sum of blocks. None is trusted: docs/many-states.md says why."""

from dataclasses import dataclass

import numpy as np

from solvers.graph import Array


@dataclass(frozen=True, eq=False)
class Confinement:
    """The ellipsoid ‖metric (x - centre)[variables]‖ ≤ 1, for the centre of the proof that it belongs to."""

    variables: np.ndarray
    metric: Array


@dataclass(frozen=True, eq=False)
class MatrixStep:
    """One matrix inequality. It shows that any counterexample lies in `ellipsoid`, or else that `region` has none.

    `bounds` has a row for each element of a function: the least and greatest value, slope of a chord, and curvature.
    `multipliers` has one for each of `alternatives`, for each ellipsoid so far, for all the unknowns together, for each
    variable's range, and two for each element of a function or product. It is empty if ranges alone are enough.
    """

    alternatives: tuple[int, ...]
    bounds: Array
    multipliers: Array
    ellipsoid: Confinement | None = None
    region: int | None = None


@dataclass(frozen=True, eq=False)
class MatrixProof:
    """A region with no step of its own lies outside the ellipsoids."""

    centre: Array
    steps: tuple[MatrixStep, ...]


@dataclass(frozen=True, eq=False)
class Shares:
    """How a claim about a sum of blocks is shared among them. `solvers.blocks.sums` says what each number is for."""

    floors: Array  # [blocks]
    bounds: Array  # [blocks]
    trades: Array  # [blocks, blocks]
    multipliers: Array  # [alternatives]
