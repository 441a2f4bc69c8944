"""Plants tiny violations in each kind of requirement, and counts the false proofs.

    python benchmarks/planted_requirements.py [--seeds N] [--first SEED]

The generator is `tests/planted_runs.py`. Each problem is also eased until it should verify. The exit code is 1 if a
violation is proved.
"""

import argparse
import itertools
import sys
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from planted_runs import KINDS, TIMINGS, planted_run

import certify

_COLUMNS = ("planted", "proved", "refuted", "twins verified")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5, help="for each kind of requirement and of loop (5)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (0)")
    args, counts = parser.parse_args(), {kind: Counter[str]() for kind in KINDS}
    for seed, kind, timing in itertools.product(range(args.first, args.first + args.seeds), KINDS, TIMINGS):
        run = planted_run(seed, kind, timing)
        faulty = certify.reach(run.faulty, share=run.share, timeout=5, jobs=1)
        eased = certify.reach(run.eased, share=run.share, timeout=60, jobs=1)
        counts[kind].update(
            dict(zip(_COLUMNS, (1, bool(faulty), faulty.verdict == "refuted", bool(eased)), strict=True))
        )
        if faulty or not eased:
            print(f"{'FALSE PROOF' if faulty else f'The twin is {eased.verdict}'}: {run.about}", flush=True)
    print(f"\n| kind | {' | '.join(_COLUMNS)} |\n|{' --- |' * (len(_COLUMNS) + 1)}")
    for kind, row in counts.items():
        print(f"| {kind} | {' | '.join(f'{row[column]:d}' for column in _COLUMNS)} |")
    return int(any(row["proved"] for row in counts.values()))


if __name__ == "__main__":
    sys.exit(main())
