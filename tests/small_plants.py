"""Plants and value functions small enough to reason about by hand."""

import numpy as np

from certify.systems import parse_function, parse_system

LIMIT_CYCLE = {"x": "y + x*(0.0004 - x^2 - y^2)", "y": "-x + y*(0.0004 - x^2 - y^2)"}


def plant_text(name="plant", **dynamics):
    """A plant with no inputs, on [-1, 1] in each state."""
    lines = [f"name = {name!r}", f"states = {list(dynamics)}", "[dynamics]"]
    lines += [f'{state} = "{rate}"' for state, rate in dynamics.items()]
    return "\n".join([*lines, "[domain]", *(f"{state} = [-1, 1]" for state in dynamics), ""])


def plant(**dynamics):
    return parse_system(plant_text(**dynamics), "plant")


def function(expression, system):
    return parse_function([expression], system)


def bowl(system):
    return function(" + ".join(f"{state}^2" for state in system.states), system)


def random_box(random, n, width):
    centre = random.uniform(-1, 1, n)
    half = width * random.uniform(0.1, 1, n)
    return centre - half, centre + half


def points_in(random, low, high, count):
    """Corners and inner points."""
    return np.clip(low + (high - low) * random.uniform(-0.3, 1.3, (count, len(low))), low, high)
