"""Chooses the planes to draw, and samples V and the flow on them. Nothing here draws."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from certify.simulation.trajectories import loop_starts
from certify.systems.constants import equilibria
from certify.verification.outcome import Verification
from solvers.claim import Box
from solvers.evaluate import Evaluator
from solvers.graph import Array

_MOST_PLANES, _MOST_CONSTANTS = 6, 3
_ROOM = 1.25  # around what a zoomed view must show


@dataclass(frozen=True, eq=False)
class Slice:
    """Two states (or the only one) vary on a grid. The others keep their values at `through`.

    With no witness or open box to pass through, any memory and waiting commands are those that the loop starts with.
    """

    axes: tuple[int, ...]
    through: Array
    ticks: tuple[Array, ...]
    value: Array  # [rows, columns], where a row has one value of the second state
    rate: Array
    flow: Array  # [rows, columns, len(axes)]
    excesses: tuple[tuple[str, Array], ...]  # each inequality of [safe] fails where this is positive
    states: Array  # [rows, columns, the loop's state]
    rest: Array  # x* for the constants of this slice
    title: str


def witnesses(result: Verification) -> dict[str, Array]:
    return {name: state for name, one in result.findings.items() if (state := one.state) is not None}


def open_boxes(result: Verification) -> list[Box]:
    return [box for one in result.findings.values() if one.status == "unknown" for box in one.stuck]


def anchor(result: Verification) -> tuple[Array, str]:
    """The point that the slices pass through, and its name."""
    if found := witnesses(result):
        return next(iter(found.values())), "the witness"
    if boxes := open_boxes(result):
        return boxes[0].low / 2 + boxes[0].high / 2, "an open box"
    return result.problem.loop.equilibrium, "the equilibrium"


def slices(result: Verification) -> list[Slice]:
    loop, (through, name) = result.problem.loop, anchor(result)
    n, domain = len(loop.system.states), loop.domain
    if n <= 2:
        whole = _sample(result, tuple(range(n)), domain, 601 if n == 1 else 221, through, "the domain")
        if n == 1:
            return [whole]
        return [whole, _sample(result, (0, 1), _close_up(result), 141, through, f"near {name}"), *_ends(result, whole)]
    # The states that are furthest from rest come first. Each is paired with its neighbour in that order.
    order = np.argsort(-(np.abs(through - loop.equilibrium) / (domain.high - domain.low))[:n], kind="stable").tolist()
    pairs = [(0, 1), (0, 2), (1, 2)] if n == 3 else [(order[i], order[(i + 1) % n]) for i in range(0, n, 2)]
    coarse = [_sample(result, tuple(sorted(pair)), domain, 61, through, "") for pair in pairs[:_MOST_PLANES]]
    planes = [
        _sample(result, one.axes, _around_region(result, one), 221, through, f"slice through {name}") for one in coarse
    ]
    return [*planes, *_ends(result, planes[0])]


def _ends(result: Verification, first: Slice) -> Iterator[Slice]:
    """The first plane again, through the equilibrium at each end of each constant's range."""
    loop, system = result.problem.loop, result.problem.system
    if witnesses(result) or open_boxes(result):
        return
    for index, name in enumerate(system.constants[:_MOST_CONSTANTS]):
        axis = loop.x.size - len(system.constants) + index
        for end in (loop.domain.low[axis], loop.domain.high[axis]):
            through = first.through.copy()
            through[axis] = end
            through[: len(system.states)] = _rest(result, through)
            yield _sample(result, first.axes, loop.domain, 141, through, f"{name} = {end:.4g}")


def _rest(result: Verification, state: Array) -> Array:
    loop = result.problem.loop.closed
    return np.asarray(equilibria(loop.system, loop.state.part("constants", state[None])).reshape(-1))


def _close_up(result: Verification) -> Box:
    """Around the witness or the open box, or else around the ball."""
    domain, (through, name) = result.problem.loop.domain, anchor(result)
    width, radii = domain.high - domain.low, np.resize(result.levels.radii(2), len(through))
    half = np.minimum(width / 4, _ROOM * radii) if name == "the equilibrium" else width / 16
    return Box(np.maximum(through - half, domain.low), np.minimum(through + half, domain.high))


def _around_region(result: Verification, coarse: Slice) -> Box:
    """In many states, a slice of the region is often a speck in the domain."""
    domain, inside = result.problem.loop.domain, coarse.value <= result.levels.c2
    low, high = domain.low.copy(), domain.high.copy()
    for axis, ticks, used in zip(coarse.axes, coarse.ticks, (inside.any(axis=0), inside.any(axis=1)), strict=True):
        if used.any():
            shown = np.append(ticks[used], [coarse.through[axis], result.problem.loop.equilibrium[axis]])
            room = np.ptp(shown) * (_ROOM - 1) + 2 * (ticks[1] - ticks[0])
            low[axis], high[axis] = max(low[axis], shown.min() - room), min(high[axis], shown.max() + room)
    return Box(low, high)


def _sample(result: Verification, axes: tuple[int, ...], view: Box, count: int, through: Array, title: str) -> Slice:
    loop = result.problem.loop
    ticks = tuple(np.linspace(view.low[axis], view.high[axis], count) for axis in axes)
    grid = np.stack(np.meshgrid(*ticks), axis=-1)
    points = np.tile(through, (count ** len(axes), 1))
    points[:, axes] = grid.reshape(-1, len(axes))
    if not (loop.closed.plain or witnesses(result) or open_boxes(result)):
        points = loop_starts(
            loop.closed, np.hstack([loop.closed.state.part(one, points) for one in ("state", "constants")])
        )
    system, plant, (x, _, _, constants) = loop.system, loop.closed.plant, loop.closed.parts(loop.x)
    limits = plant.excesses(x, loop.control, plant.joined(None, constants))
    outputs = Evaluator([loop.value, loop.rate, loop.flow, *limits])(points)
    value, rate, flow, *excesses = (
        np.where(np.abs(one) < 1e100, one, np.nan).reshape(*grid.shape[:-1], -1) for one in outputs
    )
    named = tuple((one.name, excess[..., 0]) for one, excess in zip(system.safe, excesses, strict=True))
    return Slice(
        axes,
        through,
        ticks,
        value[..., 0],
        rate[..., 0],
        flow[..., axes],
        named,
        points.reshape(*grid.shape[:-1], -1),
        _rest(result, through),
        title,
    )
