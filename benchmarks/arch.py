"""The neural control instances of ARCH-COMP, beside the best times in the competition's 2026 report.

    python benchmarks/arch.py FOLDER [NAME ...] [--jobs N] [--timeout SECONDS]

FOLDER holds NAME.toml for each instance, and its controller as NAME.onnx; those named vcas-* share vcas.onnx. A time is
the least of three runs of `certify.reach`, without starting Python and reading the files. The published times are from
other machines. The exit code is 1 if a verdict is not the published one.
"""

import argparse
import sys
from pathlib import Path

import certify

# By instance: its verdict, and the best time in seconds with its tool. No tool decided the last two.
PUBLISHED = {
    "acc": ("verified", 0.492, "JuliaReach"),
    "tora-remain": ("verified", 2.852, "CROWN-Reach"),
    "tora-tanh": ("verified", 0.115, "JuliaReach"),
    "tora-sigmoid": ("verified", 0.146, "JuliaReach"),
    "unicycle": ("verified", 7.093, "JuliaReach"),
    "single-pendulum": ("verified", 4.083, "CORA"),
    "double-pendulum-less": ("verified", 67.334, "CROWN-Reach"),
    "double-pendulum-more": ("refuted", 0.394, "JuliaReach"),
    "airplane": ("refuted", 1.923, "JuliaReach"),
    "attitude": ("verified", 5.226, "CORA"),
    "quad": ("verified", 33.415, "CORA"),
    "nav-standard": ("verified", 134.85, "CROWN-Reach"),
    "nav-robust": ("verified", 2.271, "CORA"),
    "vcas-middle-19.5": ("verified", 0.215, "CORA"),
    "vcas-middle-22.5": ("verified", 0.129, "CORA"),
    "vcas-middle-25.5": ("refuted", 0.03, "CROWN-Reach"),
    "vcas-middle-28.5": ("refuted", 0.034, "CROWN-Reach"),
    "vcas-worst-19.5": ("verified", 0.118, "CORA"),
    "vcas-worst-22.5": ("refuted", 0.061, "CORA"),
    "vcas-worst-25.5": ("refuted", 0.03, "CROWN-Reach"),
    "vcas-worst-28.5": ("refuted", 0.032, "CORA"),
    "docking": None,
    "cartpole": None,
}
_RUNS, _LONG_SECONDS = 3, 5.0  # a run that takes longer is not repeated


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help="which instances (all)")
    parser.add_argument("--jobs", type=int, metavar="N", help="cores to use (all)")
    parser.add_argument("--timeout", type=float, default=300.0, metavar="SECONDS", help="for each run (300)")
    args, ours, theirs, agree = parser.parse_args(), 0.0, 0.0, True
    print("| Instance | Verdict | Parts | Seconds | Best published | Tool |\n| --- | --- | ---: | ---: | ---: | --- |")
    for name in args.names or PUBLISHED:
        controller = args.folder / f"{'vcas' if name.startswith('vcas') else name}.onnx"
        runs: list[certify.Reached] = []
        while len(runs) < _RUNS and not any(run.seconds > _LONG_SECONDS for run in runs):
            system = args.folder / f"{name}.toml"
            runs.append(certify.reach(system, controller=controller, jobs=args.jobs, timeout=args.timeout))
        best, beside = min(runs, key=lambda run: run.seconds), "undecided | "
        if (published := PUBLISHED.get(name)) is not None:
            agree &= best.verdict == published[0]
            ours, theirs, beside = ours + best.seconds, theirs + published[1], f"{published[1]:g} | {published[2]}"
        parts = best.to_json()["parts"]["proved"]
        print(f"| {name} | {best.verdict} | {parts:,} | {best.seconds:.3g} | {beside} |", flush=True)
    print(f"| All that were decided | | | {ours:.3g} | {theirs:.4g} | |")
    return int(not agree)


if __name__ == "__main__":
    sys.exit(main())
