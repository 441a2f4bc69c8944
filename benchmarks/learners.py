"""The three learners against their targets and the paper's figures, as Markdown.

    python benchmarks/learners.py [ROW ...]

With no argument every row runs. A name selects each row that starts with it, such as `elm`, `seeds` or `control`.
The exit code is 1 if a row misses a target.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

import certify
from certify.loop.wiring import control_law
from certify.simulation.trajectories import sample_starts, simulate, simulate_lqr
from certify.systems.linear import lqr
from solvers.linearise import jacobian_at

Line = tuple[list[str], bool]  # the cells, and whether the targets are met


@dataclass(frozen=True)
class Accuracy:
    method: str
    system: str
    error: float
    seconds: float | None
    paper: tuple[str, str]  # error and seconds
    options: dict[str, Any] = field(default_factory=dict)

    def __call__(self) -> Iterator[Line]:
        model = certify.train(self.method, self.system, **self.options)
        x = np.random.default_rng(2024).uniform(-1, 1, (100_000, len(model.system.states)))
        exact = 2 * np.abs(x[:, 0]) if self.system == "bilinear" else (x**2 + x**4).sum(axis=1)
        error = np.abs(model.value(x) - exact).max()
        cells = [self.method, f"{self.system}, {model.settings['width']} neurons", f"{error:.1e}", f"{self.error:.0e}"]
        cells += [self.paper[0], f"{model.seconds:.3g}", str(self.seconds or ""), self.paper[1]]
        yield cells, error <= self.error and model.seconds <= (self.seconds or np.inf)


def galerkin() -> Iterator[Line]:
    model = certify.train("sga", "pendulum", order=8)
    verdict = certify.check(model, "pendulum").verdict
    cells = ["sga", "pendulum, order 8", verdict, "verified", "verified", f"{model.seconds:.3g}", "1", "212"]
    yield cells, verdict == "verified" and model.seconds <= 1


def seeds(method: str, system: str) -> Iterator[Line]:
    models = [certify.train(method, system, seed=seed) for seed in range(10)]
    results = [certify.check(model, system, timeout=600) for model in models]
    verified = sum(result.verdict == "verified" for result in results)
    medians = [f"{np.median([one.seconds for one in runs]):.3g}" for runs in (models, results)]
    gaps = [certify.check(model, system, gap="min", timeout=600).gap or np.inf for model in models]
    yield [method, system, str(verified), *medians, f"{100 * np.median(gaps):.2g}%"], verified >= 9


def control(system: str) -> Iterator[Line]:
    for gain_weight in (1.0, 0.0):
        model = certify.train("pinn", system, gain_weight=gain_weight)
        plant = model.system
        starts, law, best = sample_starts(plant), control_law(plant, model.to_graph(), None), lqr(plant).gain
        runs = simulate(plant, law, starts)
        ratio = runs.mean_cost / simulate_lqr(plant, starts).mean_cost
        mismatch = np.linalg.norm(jacobian_at(law, plant.state_at_rest) - best) / np.linalg.norm(best)
        cells = [system, "on" if gain_weight else "off", str(runs.at_rest.sum()), f"{ratio:.4f}", f"{mismatch:.1e}"]
        cells += [f"{model.residual:.1e}", f"{model.seconds:.3g}"]
        yield cells, not gain_weight or (runs.at_rest.all() and ratio <= 1.01 and model.seconds <= 600)


def proof(system: str) -> Iterator[Line]:
    result = certify.check(certify.train("pinn", system), system, timeout=600)
    yield [system, result.verdict, f"{result.seconds:.3g}"], result.verdict == "verified"


TABLES: dict[str, dict[str, Callable[[], Iterator[Line]]]] = {
    "learner | problem | error | target | paper | seconds | target | paper": {
        "elm-2": Accuracy("elm", "synthetic-2", 8e-7, 0.2, ("8.4e-7", "0.52"), {"width": 200}),
        "elm-3": Accuracy("elm", "synthetic-3", 2e-6, 15, ("2.2e-6", "285"), {"width": 800}),
        "elm-4": Accuracy("elm", "synthetic-4", 1e-3, 60, ("2.9e-3", "4,772"), {"width": 1600}),
        "elm-bilinear": Accuracy("elm", "bilinear", 1e-14, None, ("1e-15", "")),
        "pinn-2": Accuracy("pinn", "synthetic-2", 1e-3, 30, ("5.0e-3", "273 on a V100")),
        "pinn-6": Accuracy("pinn", "synthetic-6", 2e-2, 200, ("4.3e-2", "801 on a V100")),
        "pinn-12": Accuracy("pinn", "synthetic-12", 6e-2, 900, ("6.1e-2", "4,427 on a V100")),
        "sga": galerkin,
    },
    "learner | system | seeds verified, of 10 | median seconds to train | median seconds to check | median gap": {
        f"seeds-{method}-{system}": partial(seeds, method, system)
        for method, system in (("elm", "pendulum"), ("pinn", "pendulum"), ("sga", "pendulum"), ("elm", "lorenz"))
    },
    "PINN-PI on | gain matching | at rest, of 100 | cost / LQR's | gain error at x* | residual | seconds to train": {
        f"control-{system}": partial(control, system) for system in ("cartpole", "quadrotor-2d", "quadrotor-3d")
    },
    "PINN-PI on | verdict | seconds to check": {
        f"proof-{system}": partial(proof, system) for system in ("cartpole", "quadrotor-2d")
    },
}


def main() -> int:
    names = [name for rows in TABLES.values() for name in rows]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(names))
    wanted = tuple(parser.parse_args().rows or names)
    if unknown := [word for word in wanted if not any(name.startswith(word) for name in names)]:
        parser.error(f"no row starts with {unknown[0]}; the rows are {', '.join(names)}")

    certify.train("sga", "pendulum", order=2)  # so that no row pays for imports
    missed = False
    for titles, rows in TABLES.items():
        chosen = {name: row for name, row in rows.items() if name.startswith(wanted)}
        if chosen:
            print(f"\n| {titles} | targets met |\n{'| --- ' * (titles.count('|') + 2)}|")
        for name, row in chosen.items():
            began = time.process_time()
            for cells, met in row():
                print(f"| {' | '.join(cells)} | {'yes' if met else 'NO'} |", flush=True)
                missed |= not met
            print(f"{name}: {time.process_time() - began:.1f} s of CPU", file=sys.stderr)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
