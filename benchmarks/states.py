"""How the boxes of a proof grow with the number of states, and whether two runs take the same boxes.

    python benchmarks/states.py [--most N] [--limit SECONDS] [--jobs N]

The loop is that of `pendula.py`, with a policy of 2 × 64 tanh neurons. Each claim is proved on one core and then on
all. The exit code is 1 if a proof does not finish, or if its two counts differ by 10% or more.
"""

import argparse
import os
import sys
import time

from pendula import Pendula

from solvers.claim import Budget
from solvers.taylor import Taylor


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--most", type=int, default=12, help="states (12)")
    parser.add_argument("--limit", type=float, default=600.0, help="seconds for each proof (600)")
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1, help="cores for the second run (all)")
    args = parser.parse_args()
    print(f"| states | boxes, one core | seconds | boxes, {args.jobs} cores | seconds |\n{'| --- ' * 5}|")
    missed = False
    for states in range(2, args.most + 1, 2):
        cells, counts = [str(states)], []
        Taylor().decide(Pendula(states, "tanh", (64, 64)).claim(), Budget().at_most(1))  # compiles its kernels
        for jobs in (1, args.jobs):
            claim, start = Pendula(states, "tanh", (64, 64)).claim(), time.perf_counter()
            answer = Taylor().decide(claim, Budget(jobs=jobs).at_most(args.limit))
            missed |= answer.status != "verified"
            counts.append(answer.boxes)
            cells += [f"{answer.boxes:,}" + f" ({answer.status})" * (answer.status != "verified")]
            cells += [f"{time.perf_counter() - start:.3g}"]
        missed |= max(counts) >= 1.1 * min(counts)
        print(f"| {' | '.join(cells)} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
