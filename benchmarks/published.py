"""The cartpole of Li, Zhong, Hu and Zhang (NeurIPS 2025): four states, a V of 2 × 128 and a controller of 2 × 32.

    python benchmarks/published.py FOLDER [--runs N] [--jobs N]

FOLDER holds their seed-0 weights, exported as `value.onnx` and `controller.onnx`. The exit code is 1 if a run does not
verify, or if two runs differ by 10% or more in boxes.
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import certify

PLANT = """
states = ["position", "angle", "speed", "rate"]
inputs = ["force"]
parameters = { cart = 1.0, pole = 0.1, length = 1.0, gravity = 9.81 }
domain = { position = [-3.6, 3.6], angle = [-2.4, 2.4], speed = [-12, 12], rate = [-12, 12] }

[define]
inertia = "cart + pole*sin(angle)^2"
swing = "pole*length*rate^2*sin(angle)"

[dynamics]
position = "speed"
angle = "rate"
speed = "(force + swing - pole*gravity*sin(angle)*cos(angle)) / inertia"
rate = "((cart + pole)*gravity*sin(angle) - (force + swing)*cos(angle)) / (length*inertia)"
"""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=3, metavar="N")
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1, metavar="N")
    args, counts, verified = parser.parse_args(), [], True
    value, controller = args.folder / "value.onnx", args.folder / "controller.onnx"
    with tempfile.TemporaryDirectory() as scratch:
        plant = Path(scratch, "cartpole.toml")
        plant.write_text(PLANT, encoding="utf-8")
        for _ in range(args.runs):
            start = time.perf_counter()
            result = certify.check(
                value, plant, controller=controller, eps=1.1, c1=0.0068, c2=0.92, solver="taylor", jobs=args.jobs
            )
            counts.append(sum(condition["boxes"] for condition in result.to_json()["conditions"].values()))
            verified &= result.verdict == "verified"
            print(f"- {result.verdict} in {time.perf_counter() - start:.3g} s, {counts[-1]:,} boxes", flush=True)
    return int(not verified or max(counts) >= 1.1 * min(counts))


if __name__ == "__main__":
    sys.exit(main())
