"""From a motor's equations to C: prove a PI speed loop for every setpoint and load, export it, and run it.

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
MOTOR = HERE / "motor.toml"
BALL = {"current": 2.0, "speed": 4.0}
STEPS = "setpoint=30,load=0.02"  # those that simulate.c takes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(), metavar="DIR", help="where to write (default: here)")
    parser.add_argument("--seconds", type=float, default=120, help="for growing the region (120)")
    args = parser.parse_args()
    value, source, program = (args.out / name for name in ("v.onnx", "control.c", "simulate"))
    eps = ",".join(f"{state}={length}" for state, length in BALL.items())

    grown = certify.grow(MOTOR, value, eps=eps, timeout=args.seconds)
    print(grown, end="\n\n")
    if not grown:
        sys.exit(1)

    levels = {"c1": grown.levels.c1, "c2": grown.levels.c2, "eps": eps, "boundary": "inward"}
    stepped = certify.check(value, MOTOR, step=STEPS, **levels)
    print(f"Steps of up to {STEPS}: {stepped.conditions['step'].status}.\n")

    certify.export(None, MOTOR, source)
    subprocess.run(["cc", "-std=c99", "-O2", "-I", args.out, HERE / "simulate.c", "-o", program, "-lm"], check=True)
    starts = starts_in_region(value, grown.levels.c2)
    typed = "\n".join(f"{current} {speed}" for current, speed in starts)
    printed = subprocess.run([program.resolve()], input=typed, capture_output=True, text=True, check=True).stdout
    seconds = np.loadtxt(printed.splitlines()).reshape(len(starts), -1, 3).swapaxes(0, 1)
    print(f"In C, from {len(starts)} starts in the region:")
    for rows in seconds:
        (setpoint, load), speeds = rows[0, :2], rows[:, 2]
        print(
            f"  for {setpoint:g} rad/s and a load of {load:g} N m, it settles at {speeds.min():g} to {speeds.max():g}."
        )
    if not stepped or np.abs(seconds[..., 2] - seconds[..., 0]).max() > BALL["speed"]:
        sys.exit(1)


def starts_in_region(value: Path, level: float) -> np.ndarray:
    """V also takes the integral, the waiting command, the setpoint and the load, as simulate.c begins with them."""
    motor = certify.load_system(MOTOR)
    starts = np.random.default_rng(0).uniform(motor.domain.low, motor.domain.high, (200, 2))
    states = np.hstack([starts, np.tile([0.0, *motor.input_at_rest, 190.0, 0.0], (len(starts), 1))])
    return starts[onnxruntime.InferenceSession(value).run(None, {"x": states})[0][:, 0] <= level]


if __name__ == "__main__":
    main()
