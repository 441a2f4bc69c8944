"""Whole problems with one planted violation, of one ulp to a millionth, at a point that Arb confirms.

Each kind of fault names a quantity that a condition keeps below a bound. Here the bound is set just under the
quantity's highest value, or well above it for the eased twin.
"""

import contextlib
import io
import json
import math
from dataclasses import dataclass, replace
from functools import partial
from unittest.mock import patch

import numpy as np
from flint import arb
from planted_kinds import KINDS, Quantity
from planted_loops import Balls, Floats, random_loop

import adapters
import certify
from certify.cli import main
from certify.specification.cost_factors import CostFactors
from certify.verification import prover
from solvers.branch import boxes
from solvers.branch.frame import Frame
from solvers.taylor.bounder import TaylorBounder
from solvers.taylor.frames import can_turn
from solvers.taylor.settings import first_settings

_REPLAY_SECONDS = 60


@dataclass
class Problem:
    about: str
    quantity: Quantity
    point: np.ndarray
    planted_bound: float
    eased_bound: float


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
        quantity = kind(random, partial(random_loop, random, most_states=most_states))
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


def write_system(quantity, bound, folder):
    """Returns the options that go with it."""
    text, options = quantity.ask(bound)
    (folder / "system.toml").write_text(text)
    for name, graph in quantity.loop.models.items():
        adapters.save(graph, folder / f"{name}.onnx", {})
    return options


@contextlib.contextmanager
def given_factors(options):
    """Takes any factors of `gap` out of the options. The engine is then asked about those, and none are sought."""
    factors = CostFactors(*options.pop("factors", ()))
    with patch("certify.verification.subject.CostFactors", lambda **_: factors), patch.dict(prover._SEARCHES):
        del prover._SEARCHES["gap"]
        yield


def planted_status(problem, folder, solver="taylor", seed=0):
    """The status of the broken condition, which must never be `verified`.

    Nothing looks for a counterexample, and the engine is granted every box that does not hold the planted point. So one
    wrong bound at that point is enough for a false proof. The engine starts from random settings, since a problem this
    small would never be tuned.
    """
    options = write_system(problem.quantity, problem.planted_bound, folder)
    loop, bound = problem.quantity.loop, TaylorBounder.__call__
    state = problem.point[: len(loop.states)]

    def granting(bounder, low, high):
        verdicts = bound(bounder, low, high)
        # A claim's variables are the planted point's, unless it has more of its own after the states.
        point, frame = problem.point if low.shape[1] == len(problem.point) else state, bounder.frame
        if frame and low.shape[1] == len(point):
            point, low, high = frame.from_states(point), low - 1e-14, high + 1e-14
        elif frame:
            low, high = frame.hull(low, high)
        holds = ((low[:, : len(point)] <= point) & (point <= high[:, : len(point)])).all(axis=1)
        return replace(verdicts, closed=verdicts.closed | ~holds)

    with (
        random_settings(seed),
        given_factors(options),
        patch.object(TaylorBounder, "__call__", granting),
        patch("solvers.search.Lookout.search"),
        patch("solvers.search.Lookout.examine"),
        patch("solvers.witness.breaks", lambda claim, points: np.zeros(len(points), dtype=bool)),
        patch("certify.verification.decision.search_scenarios", return_value=None),
        patch("certify.verification.tubes.TubeFitter.narrow", return_value=False),
        patch("certify.verification.holds.HoldChooser.narrow", return_value=False),
        patch("solvers.branch.run._GRACE", 0.0),
        # The tube of a sampled loop is far wider than this, so smaller boxes would show nothing new.
        patch(
            "solvers.branch.boxes._NARROWEST", 2.0**-10 if options.keys() & {"period", "clock"} else boxes._NARROWEST
        ),
    ):
        options = options | {"controller": loop.controller, "solver": solver, "jobs": 1}
        result = certify.check(loop.value, folder / "system.toml", **options)
    return result.conditions[problem.quantity.condition].status


def eased_verdicts(problem, folder, replay=True, seed=0, solver="taylor"):
    """The verdict on the eased twin, and that of replaying its certificate."""
    options = write_system(problem.quantity, problem.eased_bound, folder)
    models = {"value": problem.quantity.loop.value, "controller": problem.quantity.loop.controller}
    if replay:
        for name, graph in list(models.items()):
            if graph is not None:
                models[name] = folder / f"{name}.onnx"
                adapters.save(graph, models[name], {})
        options = options | {"certificate": folder / "proof.json"}
    with (
        random_settings(seed, may_trim=not replay),
        given_factors(options),
        patch("certify.verification.convergence.proof._BRIEFLY", 0.0),
    ):
        verdict = certify.check(system=folder / "system.toml", solver=solver, jobs=1, **models, **options).verdict
    if not replay:
        return verdict, None
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.redirect_stderr(io.StringIO()):
        main(["replay", str(folder / "proof.json"), "--timeout", str(_REPLAY_SECONDS), "--json", "-"])
    return verdict, json.loads(printed.getvalue())["verdict"]


@contextlib.contextmanager
def random_settings(seed, may_trim=True):
    def choose(claim):
        random, n = np.random.default_rng(seed), claim.input.size
        tighten, bend, trim = (random.random(3) < 0.5).tolist()
        settings = replace(first_settings(claim), tighten=tighten, bend=bend, trim=trim and may_trim)
        settings = replace(settings, coarse=seed % 2 == 1)
        if random.random() < 0.3:
            settings = replace(settings, order=2, ridge_order=0)
        if random.random() < 0.3 and can_turn(claim) and claim.focus is not None:
            axes = np.eye(n) + 0.3 * random.normal(size=(n, n))
            settings = replace(settings, frame=Frame.around(claim.regions[0], claim.focus, axes))
        return settings

    with patch("solvers.taylor.backend.first_settings", choose), patch("solvers.taylor.program._DENSE", 4):
        yield
