"""The picture and the web page of `certify reach`: the sets and runs over time, and which starts succeed."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from certify.reporting.page import Contents, filled_page
from certify.reporting.picture import BAD, INK, OUTER, label_text, rendered
from certify.reporting.reach import explain_reach, percent_below, reach_subject
from certify.simulation.rollout import Rollout
from certify.simulation.trajectories import loop_starts
from certify.specification.assumed import in_words, loop_facts
from certify.systems.system import Requirement
from certify.verification.options import Options, command_line
from certify.verification.reaching import Reachability
from solvers.claim import Budget
from solvers.evaluate import evaluate
from solvers.graph import Array, Graph
from solvers.reach.follow import Snapshot
from solvers.reach.pace import effort_for
from solvers.reach.parts import Parts
from solvers.reach.workers import Follower, Order
from solvers.spread import evenly

_MOST_PARTS, _MOST_STATES, _MOST_FRAMES, _RUNS, _SECONDS = 96, 12, 400, 12, 10.0
_COLOURS = {"proved": "#9cc7ec", "open": "#f3cf8e", "failing": "#f6b3b7"}
_REQUIRED = "#7a3e9d"
Legend = dict[str, Artist]


def reach_picture(result: Reachability, kind: str) -> bytes:
    with np.errstate(all="ignore"):
        return rendered(_draw(result), kind)


def reach_page(result: Reachability, options: Options) -> bytes:
    mission, coverage = result.mission, result.coverage
    share = {"share": f"{float(result.wanted * 100):g}%"} if result.wanted < 1 else {}
    figures = [("of the starts proved", percent_below(coverage.share)), ("parts proved", f"{len(coverage.proved):,}")]
    figures += [("of the starts fail", percent_below(coverage.failing_share))] * bool(coverage.failing_share)
    rows = []
    for one in mission.requirements:
        breach = result.breaches.get(one.name)
        notes = [] if breach is None else [f"fails from {mission.system.describe(breach.state)}"]
        rows.append((one.name, result.statuses[one.name], one.statement, notes))
    return filled_page(
        Contents(
            verdict=result.verdict,
            heading=result.verdict.capitalize(),
            subject=reach_subject(result),
            explanation=list(explain_reach(result)),
            assumed=in_words(loop_facts(mission.loop)),
            warnings=mission.warnings,
            figures=figures,
            picture=reach_picture(result, "png"),
            caption="The sets that enclose the runs, with simulated runs and the requirements.",
            rows=rows,
            command=command_line("reach", options.claim() | share),
            system=mission.system.text,
            seconds=result.seconds,
        )
    )


def _draw(result: Reachability) -> Figure:
    system, coverage, process = result.mission.system, result.coverage, result.process
    shown, listed = min(len(system.states), _MOST_STATES), result.mission.requirements[:_MOST_STATES]
    sides = [axis for axis in process.axes.tolist() if axis in process.measured]
    count = shown + len(listed) + bool(sides)
    columns = 2 if count <= 4 else 3
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(10, (3.2 if columns == 2 else 2.4) * rows + 0.6), layout="constrained")
    panels, legend = [figure.add_subplot(rows, columns, index + 1) for index in range(count)], Legend()
    # The sets of open parts have mostly blown up. They are worth seeing only where they are why nothing is decided.
    kinds = ["open"] * (result.verdict == "unknown") + ["failing", "proved"]
    films = {name: _film(result, getattr(coverage, name)) for name in kinds}
    failures = [_failure(result, name) for name in result.breaches]
    end = max([process.horizon, *(film[-1][1] for film in (films["proved"], *failures) if film)]) or process.period
    end *= 1.25 if result.mission.endless else 1.0
    times, states, excesses = _runs(result, end)
    for index, axes in enumerate(panels[:shown]):
        for name, film in films.items():
            if film:
                legend[name] = _draw_sets(axes, film, index, _COLOURS[name], system.discrete)
        legend["simulated runs"] = axes.plot(times, states[:, :, index], color=OUTER, linewidth=0.6, alpha=0.8)[0]
        seen = [states[:, :, index].ravel(), *(one[:, index].ravel() for one in _ends(films["proved"]))]
        for film in filter(None, failures):
            middles = np.mean(_ends(film), axis=0)[:, index]
            seen.append(middles)
            (legend["failing run"],) = axes.plot([(one[0] + one[1]) / 2 for one in film], middles, color=BAD)
        _frame(axes, system.states[index], np.concatenate(seen), end, system.discrete)
        for one in listed:
            for bound in _bounds_on(one, index):
                window = [one.first, min(one.last, end)]
                style: dict[str, Any] = {
                    "linestyle": ":" if one.once else "-",
                    "marker": "_" if one.first == one.last else "",
                }
                (legend["required"],) = axes.plot(window, [bound] * 2, color=_REQUIRED, markersize=14, **style)
    for one, axes, excess in zip(listed, panels[shown:], excesses, strict=False):
        axes.plot(times, -excess, color=OUTER, linewidth=0.6, alpha=0.8)
        axes.plot(
            [one.first, min(one.last, end)], [0, 0], color=_REQUIRED, marker="|", linestyle=":" if one.once else "-"
        )
        if (breach := result.breaches.get(one.name)) is not None:
            axes.axvline(breach.failure.time, color=BAD, linewidth=1)
        _frame(axes, f"room in {one.name}", np.append(-excess, 0.0), end, system.discrete)
    if sides:
        _draw_starts(panels[-1], result, sides, legend)
    sampled = [name for name in kinds if len(getattr(coverage, name)) > _MOST_PARTS]
    labels = [f"{name} (sets of some parts)" if name in sampled else name for name in legend]
    figure.legend(list(legend.values()), labels, loc="outside lower center", ncols=len(legend), frameon=False)
    return figure


def _film(result: Reachability, parts: Parts) -> list[Snapshot]:
    film: list[Snapshot] = []
    if len(parts):
        low, high = (side.T[:, None] for side in parts.bounds(result.process.starts))
        starts = _run_starts(result)
        simulated = ((low <= starts) & (starts <= high)).all(axis=2).argmax(axis=0)  # so that sets hold the drawn runs
        parts = parts[np.union1d(np.linspace(0, len(parts) - 1, _MOST_PARTS).astype(int), simulated)]
        effort = replace(effort_for(parts, result.coverage.effort), thorough=True)
        Follower(result.process)(Order(*parts.bounds(result.process.starts), effort), Budget().at_most(_SECONDS), film)
    return film


def _failure(result: Reachability, name: str) -> list[Snapshot]:
    breach, film = result.breaches[name], list[Snapshot]()
    process, start = (
        breach.course.process([breach.requirement], None, result.process.period),
        breach.failure.start[:, None],
    )
    Follower(process)(Order(start, start, breach.failure.effort), Budget().at_most(_SECONDS), film)
    return film


def _ends(film: list[Snapshot]) -> list[Array]:
    """The least and the greatest value of each element over all parts, as [times, elements]."""
    if not film:
        return []
    return [np.array([one[3].min(axis=1) for one in film]), np.array([one[4].max(axis=1) for one in film])]


def _draw_sets(axes: Axes, film: list[Snapshot], index: int, colour: str, stepped: bool) -> Artist:
    """One rectangle for each part and each stretch of time. Short steps are joined, to keep the picture small."""
    boxes, size, pad = [], -(-len(film) // _MOST_FRAMES), 0.5 * stepped
    for group in (film[first : first + size] for first in range(0, len(film), size)):
        low, high = np.full((2, group[0][2].max() + 1), np.nan)
        for _, _, parts, bottom, top in group:
            low[parts], high[parts] = np.fmin(low[parts], bottom[index]), np.fmax(high[parts], top[index])
        left, right = group[0][0] - pad, group[-1][1] + pad
        boxes += [[(left, a), (right, a), (right, b), (left, b)] for a, b in zip(low, high, strict=True) if a <= b]
    return axes.add_collection(
        PolyCollection(boxes, facecolors=colour, edgecolors=colour, linewidths=0.2), autolim=False
    )


def _run_starts(result: Reachability) -> Array:
    """Many lie on faces of the box, where the worst mostly are."""
    box = result.process.starts
    return np.clip(box.low + (box.high - box.low) * (evenly(_RUNS, len(box.low)) * 2 - 0.5), box.low, box.high)


def _runs(result: Reachability, end: float) -> tuple[Array, Array, list[Array]]:
    """Times, the plant's states [times, runs, n], and for each requirement its largest excess [times, runs]."""
    loop, starts, n = result.mission.loop, _run_starts(result), len(result.mission.system.states)
    runs = Rollout(loop, 1e-5).run(loop_starts(loop, starts), end, Budget().at_most(_SECONDS), _MOST_FRAMES)
    held = [runs.inputs] if result.process.state.size > loop.size else []
    points = np.concatenate([runs.states, *held], axis=2).reshape(-1, result.process.state.size)
    excesses = [evaluate(Graph(result.process.state, goal.predicate.excess), points) for goal in result.process.goals]
    states = runs.states[:, :, :n].copy()
    for angle in loop.system.angles:  # no line is drawn across the seam
        states[1:, :, angle][np.abs(np.diff(states[:, :, angle], axis=0)) > np.pi] = np.nan
    return runs.times, states, [one.max(axis=1).reshape(len(runs.times), -1) for one in excesses]


def _bounds_on(requirement: Requirement, index: int) -> Iterator[float]:
    """Where an inequality that seems to be ±x - b or |x - a| - b, for this state x alone, is just met."""
    for constraint in requirement.constraints:
        size = constraint.excess.input.size
        others = np.random.default_rng(0).normal(size=(8, size)) * 100
        others[:, index] = 1.0
        far = np.outer([-1e6, 1e6], np.eye(size)[index])
        if np.ptp(evaluate(constraint.excess, others)) == 0:
            for x, value in zip(far[:, index], evaluate(constraint.excess, far)[:, 0], strict=True):
                for root in (x - value, x + value):
                    if abs(root) < 1e5 and abs(evaluate(constraint.excess, root * np.eye(size)[index]).item()) < 1e-8:
                        yield float(root)


def _frame(axes: Axes, name: str, values: Array, end: float, stepped: bool) -> None:
    values = values[np.abs(values) < 1e100]
    low, high = (values.min(), values.max()) if len(values) else (-1.0, 1.0)
    room = 0.15 * (high - low) or 0.1 * abs(high) or 1.0
    axes.set(xlim=(0, end * 1.02), ylim=(low - room, high + room), xlabel="step" if stepped else "time")
    axes.set_ylabel(label_text(name), parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_starts(axes: Axes, result: Reachability, sides: list[int], legend: Legend) -> None:
    """Over the two sides that were halved most. A failing or open part hides the proved ones behind it."""
    coverage, box, names = result.coverage, result.process.starts, result.mission.system.states
    halvings = Parts.join([coverage.proved, coverage.open, coverage.failing]).halvings.sum(axis=0)
    pair = max(map(list, combinations(sides, 2)), key=lambda two: halvings[two].sum(), default=sides)
    for name, colour in _COLOURS.items():
        low, high = (side[pair] for side in getattr(coverage, name).bounds(box))
        (left, bottom), (right, top) = (
            side if pair[1:] else (side[0], 0 * side[0] + up) for up, side in enumerate((low, high))
        )
        corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]]).transpose(2, 0, 1)
        if len(corners):
            edge = "white" if len(corners) < 500 else colour
            drawn = PolyCollection(list(corners), facecolors=colour, edgecolors=edge, linewidths=0.3)
            legend.setdefault(name, axes.add_collection(drawn))
    for breach in result.breaches.values():
        axes.plot(breach.state[pair[0]], breach.state[pair[1]] if pair[1:] else 0.5, "X", color=BAD, clip_on=False)
    axes.set(
        xlim=(box.low[pair[0]], box.high[pair[0]]), ylim=(box.low[pair[1]], box.high[pair[1]]) if pair[1:] else (0, 1)
    )
    axes.set_xlabel(label_text(f"{names[pair[0]]} at the start"), parse_math=False, color=INK)
    if pair[1:]:
        axes.set_ylabel(label_text(f"{names[pair[1]]} at the start"), parse_math=False)
    else:
        axes.set_yticks([])
