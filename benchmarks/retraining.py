"""Repairs under-trained, refuted PINN-PI models, with and without counterexamples, and prints a Markdown table.

    python benchmarks/retraining.py [--systems NAME ...] [--network paper|own] [--seeds N] [--budget SECONDS]

Each model is PINN-PI stopped early: a few hundred Adam steps, halved until the check refutes it. `paper` is a plain
tanh network from a random start. `own` is that of `certify train pinn`, which starts from the linearisation's
quadratic, and so on the pendulum is never refuted. Two ways go on from the model's weights with the same time limit,
and each stops at its first model that verifies and keeps the volume and the cost:

- `retrain` is `certify.retrain`.
- `fresh points only` is the same with no counterexample in the loss, so it shows what those add.

The exit code is 1 if `retrain` misses a target. It needs the extra `torch`.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

import adapters
import certify
from certify.specification.problem import load_problem
from certify.synthesis.attempts import schedule_for
from certify.synthesis.learner import Schedule
from certify.training.problem import OptimalControl
from solvers.evaluate import evaluate

TARGETS = {"pendulum": 0.9, "lorenz": 0.9, "cartpole": 0.8}  # the share of the seeds that must end verified
_WIDTH = 32
_ADAM_STEPS = (200, 100, 50, 25, 12, 6, 3)


@dataclass(frozen=True)
class Run:
    verified: bool
    rounds: int
    steps: int
    volume: float  # over the least that is accepted
    cost: float  # over the cost before
    cpu: float = 0.0


def paper_network(system: str, seed: int, steps: int) -> torch.nn.Module:
    """Two iterations from LQR, each with this many Adam steps on the squared residual and V(x*)²."""
    torch.manual_seed(seed)
    problem = OptimalControl(certify.load_system(system))
    points = problem.uniform(500 * problem.states, np.random.default_rng(seed))
    samples, effort = problem.at(points), evaluate(problem.lqr.controller, points) - problem.system.input_at_rest
    layers = [torch.nn.Linear(problem.states, _WIDTH), torch.nn.Tanh(), torch.nn.Linear(_WIDTH, 1)]
    network = torch.nn.Sequential(*layers).double()
    optimiser, x = torch.optim.Adam(network.parameters(), lr=1e-2), torch.tensor(points, requires_grad=True)
    for _ in range(2):
        flow, cost = torch.tensor(samples.flow(effort)), torch.tensor(samples.cost(effort))
        for _ in range(steps):
            (slopes,) = torch.autograd.grad(network(x).sum(), x, create_graph=True)
            loss = ((slopes * flow).sum(dim=1) + cost).square().mean() + network(torch.tensor(problem.rest)).square()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        effort = samples.best_effort(slopes.detach().numpy())
    return network


def own_network(system: str, seed: int, steps: int) -> object:
    return certify.train("pinn", system, seed=seed, optimiser="adam", steps=steps, iterations=1, gain_weight=0.0)


NETWORKS: dict[str, Callable[[str, int, int], object]] = {"paper": paper_network, "own": own_network}


def under_trained(network: str, system: str, seed: int, path: Path) -> bool:
    """Writes the best-trained of the early-stopped models that is refuted."""
    for steps in _ADAM_STEPS:
        try:
            adapters.save(load_problem(NETWORKS[network](system, seed, steps), system).value.graph, path)
        except certify.InputError:
            continue  # so rough that training disowns it
        if certify.check(path, system, solver="taylor", timeout=2).verdict == "refuted":
            return True
    return False


def repair(path: Path, system: str, seconds: float, counterexamples: bool) -> Run:
    def schedule(*arguments: Any, **keywords: Any) -> Schedule:
        usual = schedule_for(*arguments, **keywords)
        return usual if counterexamples else replace(usual, counterexamples=0.0)

    with patch("certify.synthesis.repair.schedule_for", schedule):
        outcome = certify.retrain(path, system, path.with_name("fixed.onnx"), timeout=seconds, solver="taylor")
    steps = sum(one.steps for one in outcome.rounds)
    ratios = outcome.after.volume / outcome.required_volume, outcome.after.cost / outcome.before.cost
    return Run(bool(outcome), len(outcome.rounds) - 1, steps, *ratios)


WAYS: dict[str, Callable[[Path, str, float], Run]] = {
    "retrain": partial(repair, counterexamples=True),
    "fresh points only": partial(repair, counterexamples=False),
}


def compare(network: str, system: str, seeds: int, seconds: float) -> dict[str, list[Run]]:
    runs: dict[str, list[Run]] = {name: [] for name in WAYS}
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "model.onnx")
            if not under_trained(network, system, seed, path):
                print(f"{system}, seed {seed}: no early-stopped model is refuted", file=sys.stderr)
                continue
            for name, way in WAYS.items():
                began = time.process_time()
                runs[name].append(replace(way(path, system, seconds), cpu=time.process_time() - began))
                print(f"{system}, seed {seed}, {name}: {runs[name][-1]}", file=sys.stderr)
    return runs


def cells(runs: list[Run]) -> list[str]:
    good = [run for run in runs if run.verified]
    if not good:
        return [f"0 of {len(runs)}", *["-"] * 5]
    rounds, steps, cpu = ([getattr(run, key) for run in good] for key in ("rounds", "steps", "cpu"))
    spreads = [f"{np.median(values):.3g} / {max(values):.3g}" for values in (rounds, steps, cpu)]
    worst = [f"{min(run.volume for run in good):.2f}", f"{max(run.cost for run in good):.3f}"]
    return [f"{len(good)} of {len(runs)}", *spreads, *worst]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--systems", nargs="+", default=list(TARGETS), metavar="NAME")
    parser.add_argument("--network", choices=list(NETWORKS), default="paper")
    parser.add_argument("--seeds", type=int, default=10, metavar="N")
    parser.add_argument("--budget", type=float, default=600, metavar="SECONDS", help="for each seed and each way")
    args = parser.parse_args()
    print(f"Each run has {args.budget:g} s. Rounds, steps and CPU seconds are median / most, over the verified runs.\n")
    print("| system | way | verified | rounds | steps | CPU s | least volume / required | most cost / before |")
    print("| --- " * 8 + "|")
    met = True
    for system in args.systems:
        runs = compare(args.network, system, args.seeds, args.budget)
        for name, ones in runs.items():
            print(f"| {' | '.join([system, name, *cells(ones)])} |", flush=True)
        met &= sum(run.verified for run in runs["retrain"]) >= TARGETS.get(system, 0) * args.seeds
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
