"""Every installed back end on the same `decrease` claims, as Markdown.

    python benchmarks/backends.py [ROW ...] [--limit SECONDS] [--jobs N]

Each model is made here. A ratio is a back end's time over taylor's, and a timeout counts as the limit.
Starting a solver is not timed. The exit code is 1 if back ends disagree, or if a ratio misses its target.
"""

import argparse
import os
import statistics
import sys
import time
from dataclasses import dataclass, replace

import numpy as np
from pendula import Pendula

from certify.specification.base import Setting
from certify.specification.decrease import Decrease
from certify.specification.levels import Levels
from certify.specification.problem import load_problem
from certify.training.training import train
from solvers import outside
from solvers.claim import Answer, Backend, Box, Budget, Claim, Inequality
from solvers.graph import variable
from solvers.taylor import Taylor

_MU = 1e-4
_REPEATS = 5
_REPEAT_SECONDS = 3.0  # a run is repeated only while all its runs together took less


@dataclass(frozen=True)
class Case:
    method: str
    system: str
    options: dict[str, int]
    c1: float
    c2: float

    @property
    def size(self) -> str:
        return " ".join(f"{key} {value}" for key, value in self.options.items())

    def claim(self) -> Claim:
        model = train(self.method, self.system, seed=0, **self.options)
        return Decrease(Setting(load_problem(model, self.system).loop, Levels(self.c1, self.c2, 1.0, _MU))).claims[0]


CASES: dict[str, Case | Pendula] = {
    "synthetic-1": Case("elm", "synthetic-1", {"width": 50}, 0.01, 1.99),
    "synthetic-2": Case("elm", "synthetic-2", {"width": 200}, 0.01, 1.99),
    "synthetic-3": Case("elm", "synthetic-3", {"width": 400}, 0.01, 1.99),
    "synthetic-4": Case("elm", "synthetic-4", {"width": 800}, 0.01, 1.9),
    "synthetic-5": Case("elm", "synthetic-5", {"width": 1200}, 0.03, 1.9),
    "synthetic-6": Case("elm", "synthetic-6", {"width": 1600}, 0.05, 1.9),
    "pendulum": Case("elm", "pendulum", {"width": 100}, 0.01, 0.029),
    "galerkin": Case("sga", "synthetic-2", {"order": 4}, 0.01, 1.99),  # a polynomial claim, which z3 takes
    "relu-policy": Pendula(4, "relu", (128, 128, 128)),
    "discrete-pair": Pendula(4, "relu", (32, 32), discrete=True),
}
TARGETS = {("synthetic-2", "dreal"): 1000, ("synthetic-2", "lirpa"): 100}


@dataclass(frozen=True)
class Timing:
    answer: Answer
    seconds: float
    timed_out: bool

    @property
    def counts(self) -> bool:
        return self.timed_out or self.answer.status != "unknown"

    def cell(self, reference: "Timing | None" = None) -> str:
        if not self.counts:
            return "no answer"
        over = "> " if self.timed_out else ""
        parts = [f"{over}{self.seconds:.3g} s"]
        parts += ["refuted"] * (self.answer.status == "refuted")
        parts += [f"{self.answer.boxes:,} boxes"] * (self.answer.boxes > 0 and not self.timed_out)
        if reference is not None and reference.answer.status != "unknown":
            ratio = self.seconds / reference.seconds
            parts.append(f"**{over}{ratio:,.{0 if ratio >= 10 else 1}f}×**")
        return ", ".join(parts)


def measure(backend: Backend, claim: Claim, limit: float, jobs: int) -> Timing:
    """The median of up to five runs. Each gets a copy of the claim, so that nothing prepared for it is reused."""
    runs: list[Timing] = []
    while len(runs) < _REPEATS and sum(run.seconds for run in runs) < _REPEAT_SECONDS:
        start, budget = time.perf_counter(), Budget(jobs=jobs).at_most(limit)
        answer = backend.decide(replace(claim), budget)
        timed_out = answer.status == "unknown" and budget.spent
        runs.append(Timing(answer, limit if timed_out else time.perf_counter() - start, timed_out))
        if answer.status == "unknown":
            return runs[-1]
    return replace(runs[0], seconds=statistics.median(run.seconds for run in runs))


def installed() -> dict[str, outside.Outside]:
    found = {}
    for name in outside.NAMES:
        backend = outside.create(name)
        try:
            print(f"- {name} {backend.version().partition(' (')[0]}")
            found[name] = backend
        except outside.UnavailableError:
            print(f"- {name} is not installed")
    return found


def compare(row: str, peers: dict[str, outside.Outside], limit: float, jobs: int) -> list[str]:
    """Prints one row, and gives the notes on it. Those that start with FAILED set the exit code."""
    case, notes = CASES[row], []
    claim = case.claim()
    Taylor().decide(claim, Budget(jobs=jobs).at_most(min(limit, 2.0)))  # compiles its kernels
    ours = measure(Taylor(), claim, limit, jobs)
    cells = [row, str(claim.input.size), case.size, ours.cell()]
    for name, backend in peers.items():
        warm_up(backend)
        theirs = measure(backend, claim, limit, jobs)
        cells.append(theirs.cell(ours))
        if not theirs.counts:
            notes.append(f"{name} on {row}: {theirs.answer.reason}")
        if {ours.answer.status, theirs.answer.status} == {"verified", "refuted"}:
            notes.append(f"FAILED: taylor and {name} disagree on {row}")
        if target := TARGETS.get((row, name)):
            met = ours.answer.status == "verified" and theirs.counts and theirs.seconds >= target * ours.seconds
            notes.append(f"{'Met' if met else 'FAILED'}: taylor at least {target:,} times faster than {name} on {row}")
    print(f"| {' | '.join(cells)} |", flush=True)
    return notes


def warm_up(backend: Backend) -> None:
    """A timeout ends a solver's process, so it is started again before the clock runs."""
    x = variable(1)
    backend.decide(Claim("warm", x, (Box(np.zeros(1), np.ones(1)),), (Inequality(x * x, "<", 2.0),)), Budget())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=", ".join(CASES))
    parser.add_argument("--limit", type=float, default=60.0, help="seconds for each back end on each claim (60)")
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1, help="cores for each back end (all)")
    args = parser.parse_args()
    if unknown := set(args.rows) - set(CASES):
        parser.error(f"there is no row {unknown.pop()}; the rows are {', '.join(CASES)}")
    print(f"- limit {args.limit:g} s, jobs {args.jobs}")
    peers = installed()
    titles = ["model", "states", "size", "taylor", *peers]
    print(f"\n| {' | '.join(titles)} |\n{'| --- ' * len(titles)}|")
    notes = [note for row in args.rows or CASES for note in compare(row, peers, args.limit, args.jobs)]
    print("", *(f"- {note}" for note in notes), sep="\n")
    return int(any(note.startswith("FAILED") for note in notes))


if __name__ == "__main__":
    sys.exit(main())
