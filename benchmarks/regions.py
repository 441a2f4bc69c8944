"""The region that `certify grow` proves against time, with and without counterexamples, as a Markdown table.

    python benchmarks/regions.py [--plants NAME ...] [--seeds N] [--steps N ...] [--jobs N]

Each cell is a whole run of that many training steps, so the shares do not depend on the machine. The time is the
median of the runs' CPU seconds. Without counterexamples, training sees fresh points only; the search still sets c2.
The exit code is 1 if a run fails or is worse than the quadratic.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from certify.api.growing import Grown, present
from certify.synthesis.files import Files
from certify.synthesis.growing import RegionSearch
from certify.synthesis.growth import Effort
from certify.systems import load_system
from certify.verification.options import Options

PLANTS = {path.stem: path for path in sorted((Path(__file__).parent / "plants").glob("*.toml"))}
_TIMEOUT = 600.0


def run(plant: Path, effort: Effort, jobs: int) -> tuple[Grown, float]:
    with tempfile.TemporaryDirectory() as folder:
        files = Files(Path(folder, "v.onnx"), Path(folder, "u.onnx") if load_system(plant).inputs else None)
        options, began = Options(system=plant, timeout=_TIMEOUT, jobs=jobs), time.process_time()
        search = RegionSearch(options, files, effort)
        return present(search, search.run(options.budget(), None)), time.process_time() - began


def percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.3g}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--plants", nargs="+", choices=list(PLANTS), default=list(PLANTS), metavar="NAME")
    parser.add_argument("--seeds", type=int, default=5, metavar="N")
    parser.add_argument("--steps", nargs="+", type=int, default=[1280, 6400, 25600], metavar="N")
    parser.add_argument("--jobs", type=int, default=1, metavar="N")
    args, passed = parser.parse_args(), True
    print(f"Percent of the domain: the median of {args.seeds} seeds, and the worst in brackets.\n")
    print("| plant | quadratic | basin | steps | CPU s | with counterexamples | without |")
    print("| --- " * 7 + "|")
    for name in args.plants:
        for steps in args.steps:
            usual, plain = (
                [run(PLANTS[name], Effort(seed, steps, searching), args.jobs) for seed in range(args.seeds)]
                for searching in (True, False)
            )
            shares = [[one.coverage or 0.0 for one, _ in runs] for runs in (usual, plain)]
            quadratic, basin = usual[0][0].quadratic, max(one.basin or 0.0 for one, _ in usual)
            cells = [name, percent(quadratic), percent(basin), f"{steps:,}", f"{median(cpu for _, cpu in usual):.2g}"]
            cells += [f"{percent(median(ones))} ({percent(min(ones))})" for ones in shares]
            print(f"| {' | '.join(cells)} |", flush=True)
            passed &= min(shares[0]) >= (quadratic or 1e-12)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
