"""The built-in systems: the TOML files beside this module, and synthetic-N, which is generated."""

import json
import re
from pathlib import Path

from certify.systems.document import MAX_VARIABLES
from solvers.errors import InputError

BUILT_IN = ("pendulum", "synthetic-N", "bilinear", "lorenz", "cartpole", "quadrotor-2d", "quadrotor-3d")


def builtin_text(name: str) -> str | None:
    """The system file of that name, whose first line is a comment that describes it."""
    if size := re.fullmatch(r"synthetic-(N|[0-9]{1,9})", name):
        if size[1] == "N" or not 1 <= int(size[1]) <= MAX_VARIABLES:
            raise InputError(f"{name}: give the number of states, from 1 to {MAX_VARIABLES}, as in synthetic-2.")
        return _synthetic(int(size[1]))
    return Path(__file__).with_name(f"{name}.toml").read_text(encoding="utf-8") if name in BUILT_IN else None


def _synthetic(size: int) -> str:
    states, inputs = ([f"{letter}{index + 1}" for index in range(size)] for letter in "xu")
    cost = " + ".join(f"{x}^2 + 2*{x}^4" for x in states)
    lines = [
        "# Uncoupled cubic plants, whose optimal value function is the sum of x^2 + x^4.",
        f'name = "synthetic-{size}"',
        f"states = {json.dumps(states)}",
        f"inputs = {json.dumps(inputs)}",
        "\n[dynamics]",
        *(f'{x} = "{x}^3 + {u}"' for x, u in zip(states, inputs, strict=True)),
        "\n[domain]",
        *(f"{x} = [-1, 1]" for x in states),
        "\n[cost]",
        f"q = {json.dumps(cost)}",
        "r = [",
        *(f"    {[int(row == column) for column in states]}," for row in states),
        "]",
        "\n[training]",
        f"start = {json.dumps([f'-2*{x}' for x in states])}",
    ]
    return "\n".join(lines) + "\n"
