"""How a proof grows with the number of states: by boxes up to twelve, and by one matrix up to a hundred.

    python benchmarks/states.py [--most N] [--most-by-boxes N] [--limit SECONDS] [--jobs N]

The loop is that of `pendula.py`, with a policy of 2 × 64 tanh neurons. Boxes prove each claim on one core and then on
all. For the matrix it also saturates the torques, without which V never rises. It then gives the highest level that is
proved, and the lowest at which a search finds V to rise, as multiples of the claim's c2.
The exit code is 1 if a proof fails, or if two counts differ by 10% or more.
"""

import argparse
import math
import os
import sys
import time
from collections.abc import Callable
from dataclasses import replace

from pendula import Pendula

from solvers.claim import Budget, Claim
from solvers.matrix import Matrix
from solvers.search import Lookout
from solvers.taylor import Taylor

_MATRIX_STATES = (4, 12, 24, 48, 100)
_HIGHEST = 64.0  # times c2


def by_boxes(most: int, jobs: int, limit: float) -> bool:
    print(f"| states | boxes, one core | seconds | boxes, {jobs} cores | seconds |\n{'| --- ' * 5}|")
    passed = True
    for states in range(2, most + 1, 2):
        cells, counts = [str(states)], []
        Taylor().decide(Pendula(states, "tanh", (64, 64)).claim(), Budget().at_most(1))  # compiles its kernels
        for cores in (1, jobs):
            claim, start = Pendula(states, "tanh", (64, 64)).claim(), time.perf_counter()
            answer = Taylor().decide(claim, Budget(jobs=cores).at_most(limit))
            passed &= answer.status == "verified"
            counts.append(answer.boxes)
            cells += [f"{answer.boxes:,}" + f" ({answer.status})" * (answer.status != "verified")]
            cells += [f"{time.perf_counter() - start:.3g}"]
        passed &= max(counts) < 1.1 * min(counts)
        print(f"| {' | '.join(cells)} |", flush=True)
    return passed


def by_matrix(most: int) -> bool:
    print(f"\n| states | matrix, processor seconds | level proved | V rises at |\n{'| --- ' * 4}|")
    passed = True
    for states in (count for count in _MATRIX_STATES if count <= most):
        claim, start = Pendula(states, "tanh", (64, 64)).claim(), time.process_time()
        passed &= _is_proved(claim)
        seconds = time.process_time() - start
        weak = Pendula(states, "tanh", (64, 64), torque=1.5).claim()
        proved, rises = _edge(weak, _is_proved)[0], _edge(weak, _seems_true)[1]
        cells = f"{states} | {seconds:.2g} | {proved:.2g} | {f'{rises:.2g}' if rises < _HIGHEST else 'none found'}"
        print(f"| {cells} |", flush=True)
    return passed


def _is_proved(claim: Claim) -> bool:
    return Matrix().decide(claim, Budget()).status == "verified"


def _seems_true(claim: Claim) -> bool:
    lookout = Lookout(claim)
    lookout.search(Budget(), effort=2)
    return lookout.witness is None


def _edge(claim: Claim, holds: Callable[[Claim], bool]) -> tuple[float, float]:
    """A multiple of c2 at which it holds, and one at which it does not, about 7% apart."""
    (falls, outside, arrived), good, bad = claim.alternatives, 1.0, _HIGHEST
    for _ in range(6):
        middle = math.sqrt(good * bad)
        wider = replace(claim, alternatives=(falls, replace(outside, bound=outside.bound * middle), arrived))
        good, bad = (middle, bad) if holds(wider) else (good, middle)
    return good, bad


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--most", type=int, default=100, help="states (100)")
    parser.add_argument("--most-by-boxes", type=int, default=12, help="states, for the boxes (12)")
    parser.add_argument("--limit", type=float, default=600.0, help="seconds for each proof by boxes (600)")
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1, help="cores for the second run (all)")
    args = parser.parse_args()
    passed = by_boxes(min(args.most, args.most_by_boxes), args.jobs, args.limit)
    return int(not (by_matrix(args.most) and passed))


if __name__ == "__main__":
    sys.exit(main())
