"""Draws small ONNX models, reads each, and compares the reading with a runtime's run of the original.

    python benchmarks/reader.py [--count N] [--first SEED] [--show]

A refusal passes. A model that is accepted and differs, or that raises anything else, makes the exit code 1.
"""

import argparse
import sys
import time
from collections import Counter
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
_WHOLE = 11  # one model in this many also goes through all of `load`


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=50_000, help="how many models (50,000)")
    parser.add_argument("--first", type=int, default=0, help="the first seed (0)")
    parser.add_argument("--show", action="store_true", help="prints each model as text")
    args = parser.parse_args()
    sys.path[:0] = [str(ROOT), str(ROOT / "tests")]
    draw, trial = import_module("onnx_graphs").draw, import_module("onnx_trial").trial
    outcomes, agreeing = Counter[str](), Counter[str]()
    for seed in range(args.first, args.first + args.count):
        drawn = draw(seed)
        if args.show:
            print(import_module("onnx.printer").to_text(drawn.model))
        try:
            outcome, cause = trial(drawn, whole=seed % _WHOLE == 0), ""
        except Exception as error:
            outcome, cause = "CRASHED", repr(error)
        outcomes[outcome] += 1
        agreeing.update(drawn.operators if outcome == "same" else [])
        if outcome not in ("same", "refused"):
            print(f"seed {seed}: {outcome}: {' '.join(drawn.operators)} {cause}", flush=True)
    print(
        "\n| outcome | models |\n| --- | ---: |", *(f"| {key} | {n:,} |" for key, n in outcomes.most_common()), sep="\n"
    )
    print(f"\n{len(agreeing)} operators agree, the rarest in {min(agreeing.values(), default=0)} models.")
    print(f"{time.process_time():.0f} processor seconds")
    return int(outcomes["DIFFERENT"] + outcomes["CRASHED"] > 0)


if __name__ == "__main__":
    sys.exit(main())
