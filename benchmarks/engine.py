"""The engine's throughput: against this machine's float64 GEMM rate, the number of cores, and the number of neurons.

    python benchmarks/engine.py [--seconds S] [--jobs N]

Each row works for a fixed time on a true claim about a random network, which is far too hard to finish. The exit code
is 1 if a ratio misses its target.
"""

import argparse
import os
import sys
import time
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from solvers.branch.run import Run
from solvers.branch.tree import Tree
from solvers.claim import Box, Budget, Claim, Inequality
from solvers.differentiate import gradient
from solvers.graph import Node, affine, apply, total, variable
from solvers.taylor.bounder import TaylorBounder, one_blas_thread
from solvers.taylor.kernels.model import Space
from solvers.taylor.settings import default_settings

_ROUNDS = 7
_CORE_EFFICIENCY = 0.85  # two cores at least 1.7 times as fast as one


@dataclass(frozen=True)
class Network:
    states: int
    layers: tuple[int, ...]

    def __str__(self) -> str:
        return f"{self.states} states, {' × '.join(map(str, self.layers))} tanh"

    def claim(self) -> Claim:
        """Shaped like `decrease`: it needs V and ∇V. The rate cancels to zero, which only tiny boxes can show."""
        random, x = np.random.default_rng(0), variable(self.states)
        value: Node = x
        for inputs, outputs in pairwise((self.states, *self.layers)):
            value = apply("tanh", affine(random.normal(size=(outputs, inputs)) / inputs**0.5, value, 0.1))
        value = affine(random.normal(size=value.size), value)
        slopes = gradient(value, x)
        rate = total(slopes * x) - total(x * 2.0 * slopes) * 0.5
        alternatives = (Inequality(rate, "<", 1e-7), Inequality(value, ">", 1e6))
        return Claim("throughput", x, (Box(-np.ones(self.states), np.ones(self.states)),), alternatives)

    def matrix_flops(self) -> int:
        """For each box, in the products of weights with coefficients alone."""
        settings = default_settings(self.states)
        if len(self.layers) == 1:
            return 2 * self.layers[0] * Space(self.states, settings.ridge_order + 1).terms
        return 4 * sum(a * b for a, b in pairwise(self.layers)) * Space(self.states, settings.order).terms


def boxes_per_second(network: Network, jobs: int, seconds: float) -> tuple[float, float]:
    """On one core, and the speed-up on `jobs`. The two alternate and medians are taken, since machines drift."""
    claim = network.claim()
    run = Run(claim, TaylorBounder(claim, default_settings(network.states)), Tree.start(claim, None), Budget())
    run.chores.clear()

    def rate(threads: int) -> float:
        before, start = run.tree.boxes, time.perf_counter()
        run.advance(threads, seconds / _ROUNDS)
        if not run.active:
            raise RuntimeError(f"the claim on {network} was decided, so this is no steady rate")
        return (run.tree.boxes - before) / (time.perf_counter() - start)

    rate(jobs)  # fills the stack
    alone, together = np.array([(rate(1), rate(jobs)) for _ in range(_ROUNDS)]).T
    return float(np.median(alone)), float(np.median(together / alone))


def gemm_rate(size: int = 1500) -> float:
    matrix, times = np.random.default_rng(0).normal(size=(size, size)), []
    for _ in range(5):
        start = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - start)
    return 2 * size**3 / min(times)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seconds", type=float, default=7.0, help="for each measurement (7)")
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1, help="cores to compare with one (all)")
    args = parser.parse_args()
    narrow, wide = Network(6, (160,)), Network(6, (1600,))
    rates, missed = {}, False
    with one_blas_thread():
        peak = gemm_rate()
        print(f"GEMM on one core: {peak / 1e9:.0f} GFLOP/s\n")
        print(f"| network | boxes a second, one core | share of GEMM | speed-up on {args.jobs} cores |")
        print("| --- | --- | --- | --- |")
        for network in (narrow, wide, Network(4, (128, 128)), Network(9, (24, 24))):
            alone, gain = boxes_per_second(network, args.jobs, args.seconds)
            rates[network] = alone
            missed |= gain < _CORE_EFFICIENCY * args.jobs
            print(f"| {network} | {alone:,.0f} | {alone * network.matrix_flops() / peak:.0%} | {gain:.2f}× |")
    cost = rates[narrow] / rates[wide]
    print(f"\nTen times the neurons cost {cost:.1f} times as much for each box.")
    return int(missed or cost > 10)


if __name__ == "__main__":
    sys.exit(main())
