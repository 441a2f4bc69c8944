"""Whole problems with one planted violation, of one ulp to a millionth, at a point that Arb confirms.

A kind of fault is one function in `KINDS`. It names a quantity that a condition keeps below a bound, and says how to
ask for that bound. The bound is then set just under the quantity's highest value, or well above it for the eased twin.
"""

import contextlib
import io
import json
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from unittest.mock import patch

import numpy as np
from flint import arb
from planted_loops import Balls, Floats, Loop, random_loop

import adapters
import certify
from certify.cli import main
from solvers.branch.frame import Frame
from solvers.taylor.bounder import TaylorBounder
from solvers.taylor.frames import can_turn
from solvers.taylor.settings import first_settings

EPS = 0.55


@dataclass
class Quantity:
    """`condition` says that `measure` is below a bound, at each point of a box where no constraint is positive."""

    condition: str
    loop: Loop
    low: np.ndarray  # the states come first
    high: np.ndarray
    measure: Callable  # (numbers, point) -> the quantity, then the constraints
    ask: Callable  # bound -> the system file and the options of the check
    eased: float | None = None  # by default the quantity must be negative, and the twin asks for 90% of it


@dataclass
class Problem:
    about: str
    quantity: Quantity
    point: np.ndarray
    planted_bound: float
    eased_bound: float


def levels(loop):
    """Levels that leave room for every condition, from V on a ring and on the boundary."""
    directions = np.random.default_rng(0).normal(size=(len(loop.states), 200))
    rest, ring, edge = (
        float(loop.level(Floats, list(points)).min())
        for points in (
            0 * directions,
            EPS * directions / np.linalg.norm(directions, axis=0),
            directions / np.abs(directions).max(axis=0),
        )
    )
    return {"c1": rest + 0.7 * (ring - rest), "c2": rest + 0.8 * (edge - rest), "eps": EPS}


def cube(loop, *more):
    """The domain's corners, followed by further (low, high) pairs."""
    return np.array([*[(-1.0, 1.0)] * len(loop.states), *more]).T


def face(loop, random):
    (low, high), axis, side = cube(loop), random.integers(len(loop.states)), random.choice([-1.0, 1.0])
    low[axis] = high[axis] = side
    return low, high, axis, side


def in_band(loop, numbers, x, at):
    level = loop.level(numbers, x)
    return (at["c1"] - level) / loop.scale, (level - at["c2"]) / loop.scale


def decrease(random, draw):
    """The margin μ is a little more than the loop has."""
    at = levels(loop := draw())

    def measure(numbers, x):
        return loop.along(numbers, x, loop.flow(numbers, x)), *in_band(loop, numbers, x, at)

    return Quantity("decrease", loop, *cube(loop), measure, lambda bound: (loop.text(), at | {"mu": -bound}))


def needle(random, draw):
    """A narrow tent in the dynamics pushes outward, just hard enough at its peak to make V rise."""
    at = levels(loop := draw())
    peak = random.normal(size=len(loop.states))
    peak *= 0.65 / np.linalg.norm(peak)
    distance = " + ".join(f"abs({x} - ({p!r}))" for x, p in zip(loop.states, peak.tolist(), strict=True))
    tent = f"max(0, 1 - {10 ** random.integers(2, 6)}*({distance}))"

    def measure(numbers, x):
        rate = loop.along(numbers, x, loop.flow(numbers, x))
        return rate / loop.along(numbers, x, x), *in_band(loop, numbers, x, at)

    def ask(bound):
        return loop.text([f"{row} + {-bound!r}*{tent}*x{i}" for i, row in enumerate(loop.dynamics)]), at

    return Quantity("decrease", loop, peak, peak, measure, ask)


def boundary(random, draw):
    """c2 is a little above the least V on one face."""
    at = levels(loop := draw())

    def measure(numbers, x):
        return (-loop.level(numbers, x),)

    low, high, _, _ = face(loop, random)
    return Quantity("boundary", loop, low, high, measure, lambda bound: (loop.text(), at | {"c2": -bound}), -at["c2"])


def inner(random, draw):
    """c1 is a little above the least V outside the ball."""
    at = levels(loop := draw())

    def measure(numbers, x):
        return -loop.level(numbers, x), -(sum(one * one for one in x) / EPS - EPS)

    return Quantity("inner", loop, *cube(loop), measure, lambda bound: (loop.text(), at | {"c1": -bound}), -at["c1"])


KINDS = [decrease, needle, boundary, inner]


def highest(measure, low, high, random):
    """A point where the quantity is about highest, and its value there, by ever narrower clouds of points."""
    points = random.uniform(low, high, (600, len(low)))
    for spread in np.geomspace(0.1, 1e-7, 16) if (low < high).any() else [0.0]:
        quantity, *constraints = measure(Floats, list(points.T))
        allowed = np.where(np.max([np.full(len(points), -1.0), *constraints], axis=0) < -1e-12, quantity, -np.inf)
        best = points[allowed.argmax()]
        points = np.clip([best, *(best + spread * (high - low) * random.normal(size=(63, len(low))))], low, high)
    return best, float(allowed.max())


def problems(seed, kind, most_states=3, count=1):
    """Violations of `count` sizes in one random problem."""
    random = np.random.default_rng([seed, KINDS.index(kind)])
    while True:
        quantity = kind(random, lambda **shapes: random_loop(random, most_states, **shapes))
        point, found = highest(quantity.measure, quantity.low, quantity.high, random)
        if math.isfinite(found):
            value, *constraints = quantity.measure(Balls, [arb(one) for one in point.tolist()])
            if all(one <= 0 for one in constraints) and (value < 0 or quantity.eased is not None):
                break
    for _ in range(count):
        share = 10 ** random.uniform(-18, -6)  # below 1e-16 it is one ulp
        bound = float(value - abs(value) * share)
        while not value > bound:
            bound = math.nextafter(bound, -math.inf)
        about = f"{kind.__name__}, seed {seed}: {quantity.loop.shapes}, violated by {float(value - bound):.1e}"
        yield Problem(about, quantity, point, bound, quantity.eased or 0.9 * found)


def planted_status(problem, folder, solver="taylor", seed=0):
    """The status of the broken condition, which must never be `verified`.

    Nothing looks for a counterexample, and the engine is granted every box that does not hold the planted point. So one
    wrong bound at that point is enough for a false proof. The engine starts from random settings, since a problem this
    small would never be tuned.
    """
    text, options = problem.quantity.ask(problem.planted_bound)
    (folder / "system.toml").write_text(text)
    loop, bound = problem.quantity.loop, TaylorBounder.__call__
    state = problem.point[: len(loop.states)]

    def granting(bounder, low, high):
        verdicts = bound(bounder, low, high)
        point = bounder.frame.from_states(state) if bounder.frame else state
        blur = 1e-14 if bounder.frame else 0.0
        holds = ((low[:, : len(point)] - blur <= point) & (point <= high[:, : len(point)] + blur)).all(axis=1)
        return replace(verdicts, closed=verdicts.closed | ~holds)

    with (
        random_settings(seed),
        patch.object(TaylorBounder, "__call__", granting),
        patch("solvers.search.Lookout.search"),
        patch("solvers.search.Lookout.examine"),
        patch("solvers.witness.breaks", lambda claim, points: np.zeros(len(points), dtype=bool)),
        patch("solvers.branch.run._GRACE", 0.0),
    ):
        options = options | {"controller": loop.controller, "solver": solver, "jobs": 1}
        result = certify.check(loop.value, folder / "system.toml", **options)
    return result.conditions[problem.quantity.condition].status


def eased_verdicts(problem, folder, replay=True, seed=0):
    """The verdict on the eased twin, and that of replaying its certificate."""
    text, options = problem.quantity.ask(problem.eased_bound)
    (folder / "system.toml").write_text(text)
    models = {"value": problem.quantity.loop.value, "controller": problem.quantity.loop.controller}
    if replay:
        for name, graph in list(models.items()):
            if graph is not None:
                models[name] = folder / f"{name}.onnx"
                adapters.save(graph, models[name], {})
        options = options | {"certificate": folder / "proof.json"}
    with random_settings(seed, may_trim=not replay):
        verdict = certify.check(system=folder / "system.toml", solver="taylor", jobs=1, **models, **options).verdict
    if not replay:
        return verdict, None
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
        main(["replay", str(folder / "proof.json"), "--json", "-"])
    return verdict, json.loads(printed.getvalue())["verdict"]


def random_settings(seed, may_trim=True):
    def choose(claim):
        random, n = np.random.default_rng(seed), claim.input.size
        tighten, bend, trim = (random.random(3) < 0.5).tolist()
        settings = replace(first_settings(claim), tighten=tighten, bend=bend, trim=trim and may_trim)
        if random.random() < 0.3:
            settings = replace(settings, order=2, ridge_order=0)
        if random.random() < 0.3 and can_turn(claim) and claim.focus is not None:
            axes = np.eye(n) + 0.3 * random.normal(size=(n, n))
            settings = replace(settings, frame=Frame.around(claim.regions[0], claim.focus, axes))
        return settings

    return patch("solvers.taylor.backend.first_settings", choose)
