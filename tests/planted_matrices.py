"""Claims of many variables on which the matrix bound is tight, each with a violation that Arb confirms.

A ring of states is pushed outward through one function, whose sector is reached on the rim of the band. Or there is no
function, and the S-procedure is exact. Boxes that hide a wrong bound elsewhere play no part.
"""

import math
from dataclasses import dataclass

import numpy as np
from exact import exact

from solvers.claim import Box, Claim, Inequality
from solvers.differentiate import gradient
from solvers.graph import affine, apply, maximum, total, variable

# Each makes z · push(z) / z² largest at the greatest z, and is zero at zero.
PUSHES = {
    "none": lambda z: z * 0.5,
    "cube": lambda z: z * apply("square", z),
    "square": lambda z: apply("square", z),
    "sin": lambda z: z - apply("sin", z),
    "tanh": lambda z: z - apply("tanh", z),
    "exp": lambda z: apply("exp", z) - 1.0,
    "relu": lambda z: apply("relu", z - 0.5),
    "step": lambda z: apply("step", z - 0.5) * z,
}


@dataclass(frozen=True)
class Planted:
    about: str
    false: Claim
    eased: Claim
    point: np.ndarray  # at which the false one fails


def _above(value, random):
    """A float that Arb confirms to be above the value, by one ulp to a millionth."""
    bound = float(value + abs(value) * 10 ** random.uniform(-18, -6))
    while not bound > value:
        bound = math.nextafter(bound, math.inf)
    return bound


def pushed(seed, push, most_states=24):
    """decay ‖y‖² - z · push(z) > bound in the band ¼ ≤ ‖y‖² ≤ 1, where y is x in other coordinates and z = y₀."""
    random = np.random.default_rng([seed, list(PUSHES).index(push)])
    n = int(random.integers(6, most_states + 1))
    metric = np.linalg.qr(random.normal(size=(n, n))).Q * random.uniform(1, 10, n)
    x = variable(n)
    y = affine(metric, x)
    size, gain = total(apply("square", y)), y[0] * PUSHES[push](y[0])
    point = np.linalg.solve(metric, np.eye(n)[0])
    while not exact(size, point.tolist())[0] <= 1:
        point *= 1 - 2.0**-52
    decay = _above(exact(gain, point.tolist())[0], random) * 1.01
    margin = size * decay - gain
    if push == "none":  # the margin is then least on the inner rim
        point /= 2
        while not exact(size, point.tolist())[0] >= 0.25:
            point *= 1 + 2.0**-52

    def claim(term, bound):
        band = Inequality(size, ">", 1.0), Inequality(size, "<", 0.25)
        return Claim("pushed", x, (Box(-np.ones(n), np.ones(n)),), (Inequality(-term, "<", -bound), *band), np.zeros(n))

    bound = _above(exact(margin, point.tolist())[0], random)
    eased = claim(margin, 0.99 * bound) if push == "none" else claim(size * (1.5 * decay) - gain, 0.0)
    return Planted(f"{push}, seed {seed}, {n} states", claim(margin, bound), eased, point)


def largest_block(seed, blocks=5):
    """The largest of several bowls falls where it is in [¼, 1], by a margin that one pair of neighbours uses up."""
    random = np.random.default_rng(seed)
    x, weak = variable(2 * blocks), int(random.integers(blocks))
    bowls = [total(apply("square", x[2 * i : 2 * i + 2])) for i in range(blocks)]
    value = bowls[0]
    for bowl in bowls[1:]:
        value = maximum(value, bowl)
    pull = np.where(np.arange(2 * blocks) // 2 == weak, 0.75, 0.25)
    rate = total(gradient(value, x) * (x[np.roll(np.arange(2 * blocks), -2)] * pull - x))
    point = np.zeros(2 * blocks)
    point[2 * weak], point[(2 * weak + 2) % len(point)] = 0.5 + 1e-9, 0.5

    def claim(bound):
        alternatives = Inequality(rate, "<", -bound), Inequality(value, ">", 1.0), Inequality(value, "<", 0.25)
        return Claim("largest", x, (Box(-2 * np.ones(x.size), 2 * np.ones(x.size)),), alternatives, np.zeros(x.size))

    bound = float(-exact(rate, point.tolist())[0]) * 1.001  # the division rounds nothing, so this tests it as well
    return Planted(f"blocks, seed {seed}", claim(bound), claim(0.9 * bound), point)
