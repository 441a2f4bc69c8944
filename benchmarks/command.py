"""The whole pendulum command, from starting Python to the verdict, beside starting Python and importing NumPy.

    python benchmarks/command.py [--runs N]

The exit code is 1 if the command does not verify, or if its median takes a second or more.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

MODEL = Path(__file__).parents[1] / "examples" / "pendulum.onnx"
CHECK = ["-m", "certify", "check", str(MODEL), "--system", "pendulum"]
FLOOR = ["-c", "import numpy"]


def seconds(arguments: list[str]) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=9, metavar="N")
    runs = parser.parse_args().runs
    seconds(CHECK)  # compiles its kernels
    pairs = [(seconds(CHECK), seconds(FLOOR)) for _ in range(runs)]
    check, floor = (median(column) for column in zip(*pairs, strict=True))
    print(f"The check takes {check:.2f} s, which is {check / floor:.1f} times as long as importing NumPy.")
    return int(check >= 1)


if __name__ == "__main__":
    sys.exit(main())
