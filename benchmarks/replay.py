"""Replay against the check that wrote the certificate, on one core and on all.

    python benchmarks/replay.py [--jobs N]

The exit code is 1 if a replay does not verify. Loading the models is timed, and starting Python is not.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
# A built-in system, and the width of the ELM that is trained for it. Smaller proofs take less time than loading.
ROWS = [("synthetic-3", 400), ("lorenz", 800), ("synthetic-4", 800)]


def certify(*words: object) -> dict:
    command = [sys.executable, "-m", "certify", *map(str, words), "--json", "-"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    run = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, check=False)
    if not run.stdout:
        raise SystemExit(run.stderr)
    return dict(json.loads(run.stdout))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--rows", type=int, default=len(ROWS), metavar="N", help="run only the first N")
    args, missed = parser.parse_args(), False
    print(f"| System | Neurons | Check, 1 core | Replay, 1 core | Replay, {args.jobs} |")
    print("| --- " * 5 + "|")
    for system, width in ROWS[: args.rows]:
        with tempfile.TemporaryDirectory() as folder:
            model, proof = Path(folder) / "v.onnx", Path(folder) / "proof.json"
            certify("train", "elm", "--system", system, "--width", width, "--out", model)
            check = ("check", model, "--system", system, "--certificate", proof, "--jobs", 1)
            runs = [certify(*check), *(certify("replay", proof, "--jobs", n) for n in (1, args.jobs))]
            missed |= any(run["verdict"] != "verified" for run in runs)
            cells = [f"{run['seconds']:.2f} s" if run["verdict"] == "verified" else run["verdict"] for run in runs]
        print(f"| `{system}` | {width} | {' | '.join(cells)} |", flush=True)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
