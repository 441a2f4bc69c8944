"""Rows from the sheet into the workspace, and back. The sheet starts with the boxes' centres and half-widths."""

from solvers.native.kernel import Kernel
from solvers.taylor.kernels.model import LaneModel, Space, monomials


def coordinates(k: Kernel, variables: int) -> None:
    """Coordinate i is exactly centre + half-width tᵢ."""
    sheet, results = k.sheet(), k.array()
    for i in range(variables):
        centre, half = sheet[i], sheet[variables + i]
        model = LaneModel({(): centre, (i,): half}, k.lane(0.0), centre - half, centre + half)
        model.store(k.at(results, i), Space(variables, 1), 0.0)


def intervals(k: Kernel) -> None:
    """The coordinates as plain intervals."""
    sheet, count, results = k.sheet(), k.integer(), k.array()
    with k.loop(count) as i:
        centre, half = sheet[i], sheet[count + i]
        LaneModel({(): centre}, half, centre - half, centre + half).store(k.at(results, i), Space(0, 0), half)


def load(k: Kernel, space: Space) -> None:
    """Models made elsewhere. Each has rows for its terms, its error, and each axis's share of the blame.

    Each error is LOCAL to its record, so the errors of two outputs never cancel, although they share neurons.
    """
    sheet, first, count, results, shares = k.sheet(), k.integer(), k.integer(), k.array(), k.array()
    with k.loop(count) as i:
        start = first + i * (space.terms + 1 + space.variables)
        polynomial = {m: sheet[start + row] for row, m in enumerate(monomials(space))}
        error, endless = sheet[start + space.terms], k.lane(float("inf"))
        LaneModel(polynomial, error, -endless, endless).store(k.at(results, i), space, error)
        k.at(shares, i).fill(0, [sheet[start + (space.terms + 1 + axis)] for axis in range(space.variables)])


def export(k: Kernel) -> None:
    sheet, first, count, rows = k.sheet(), k.integer(), k.integer(), k.array()
    with k.loop(count) as i:
        sheet[first + i] = k.at(rows, i)[0]
