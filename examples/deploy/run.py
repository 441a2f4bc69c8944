"""From a plant's equations to C: grow a controller for 100 Hz in float32, find its margins, export it and run it.

It needs a C compiler on PATH as `cc`.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime

import certify

HERE = Path(__file__).parent
PLANT = HERE.parent / "weak-motor.toml"
PERIOD = 0.01
DEPLOYED = {"period": PERIOD, "precision": "float32"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="where to write (default: here)")
    parser.add_argument("--seconds", type=float, default=30, help="for growing, and again for the margins (30)")
    args = parser.parse_args()
    value, controller, source, program = (args.out / name for name in ("v.onnx", "u.onnx", "control.c", "simulate"))

    grown = certify.grow(PLANT, value, controller_out=controller, timeout=args.seconds, **DEPLOYED)
    print(grown, end="\n\n")
    if not grown:
        sys.exit(1)

    # At its rim the largest region has no margin to spare, so the margins are those of a somewhat smaller one.
    levels = {"c2": 0.7 * grown.levels.c2, "eps": "10%", "boundary": "inward"}
    varied = {"vary": ["period", "mass"], "timeout": args.seconds}
    print(certify.margins(value, PLANT, controller=controller, **varied, **levels, **DEPLOYED), end="\n\n")

    certify.export(None, PLANT, source, controller=controller, precision="float32")
    flags = ["-std=c99", "-O2", f"-DPERIOD={PERIOD}"]
    subprocess.run(["cc", *flags, HERE / "simulate.c", source, "-o", program, "-lm"], check=True)
    starts = starts_in_region(value, grown.levels.c2)
    typed = "\n".join(f"{angle} {rate}" for angle, rate in starts)
    printed = subprocess.run([program.resolve()], input=typed, capture_output=True, text=True, check=True).stdout
    ends = np.loadtxt(printed.splitlines())
    arrived = np.linalg.norm(ends / grown.levels.half_axes, axis=1) < 1
    print(f"In C, sampled every {PERIOD} s, {arrived.sum()} of {len(starts)} starts in the region end in the ball.")
    if not arrived.all():
        sys.exit(1)


def starts_in_region(value: Path, level: float) -> np.ndarray:
    domain = certify.load_system(PLANT).domain
    states = np.random.default_rng(0).uniform(domain.low, domain.high, (1000, 2))
    return states[onnxruntime.InferenceSession(value).run(None, {"x": states})[0][:, 0] <= level]


if __name__ == "__main__":
    main()
