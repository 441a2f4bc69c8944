"""Plants violations of one ulp to a millionth in random problems, and counts the false proofs.

    python benchmarks/planted_faults.py [--count N] [--first SEED] [--kinds decrease,needle] [--solver NAME]

The generator is `tests/planted.py`. Some problems are also eased until they should verify, and some of those proofs are
replayed. The exit code is 1 if a violation is proved, or if a replay disagrees with its check.
"""

import argparse
import itertools
import sys
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from planted import eased_verdicts, planted_status, problems
from planted_kinds import KINDS, delay, period

_SIZES = 4  # of the violation, in each problem
_SLOW = (period, delay)  # these get every fourth seed
_COLUMNS = ("planted", "proved", "twins", "twins verified", "replayed", "replays that agree")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=10_000, help="violations to plant (10,000)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (0)")
    parser.add_argument("--kinds", default=",".join(kind.__name__ for kind in KINDS), help="which kinds (all)")
    parser.add_argument("--solver", default="taylor", help="the back end that gets the problems (taylor)")
    parser.add_argument("--twins", type=int, default=5, help="ease the problems of one seed in this many (5)")
    parser.add_argument("--replays", type=int, default=10, help="replay the twins of one seed in this many (10)")
    args = parser.parse_args()
    kinds = [kind for kind in KINDS if kind.__name__ in args.kinds.split(",")]
    counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
    cases = (
        (seed, kind) for seed in itertools.count(args.first) for kind in kinds if kind not in _SLOW or seed % 4 == 0
    )
    with tempfile.TemporaryDirectory() as name:
        for seed, kind in itertools.islice(cases, args.count // _SIZES):
            row = counts[kind.__name__]
            for index, problem in enumerate(problems(seed, kind, count=_SIZES)):
                proved = planted_status(problem, Path(name), args.solver, _SIZES * seed + index) == "verified"
                row.update({"planted": 1, "proved": proved})
                if proved:
                    print(f"FALSE PROOF: {problem.about}", flush=True)
            if seed % args.twins == 0:
                verdict, again = eased_verdicts(problem, Path(name), seed % args.replays == 0, seed, args.solver)
                row.update({"twins": 1, "twins verified": verdict == "verified"})
                row.update({"replayed": again is not None, "replays that agree": again == verdict})
                if verdict != "verified" or again not in (None, verdict):
                    print(f"The twin is {verdict}, and its replay {again or 'is skipped'}: {problem.about}", flush=True)
    total = counts["all"] = sum(counts.values(), Counter())
    print(f"\n| kind | {' | '.join(_COLUMNS)} |\n|{' --- |' * (len(_COLUMNS) + 1)}")
    for kind_name, row in counts.items():
        print(f"| {kind_name} | {' | '.join(f'{row[column]:,}' for column in _COLUMNS)} |")
    print(f"\n{time.process_time():.0f} processor seconds")
    return int(total["proved"] > 0 or total["replays that agree"] < total["replayed"])


if __name__ == "__main__":
    sys.exit(main())
