"""Small models and plants for the tests of growing and retraining."""

import numpy as np

import adapters
from certify.systems import load_system
from solvers.graph import Graph, affine, apply, variable

GOOD_GAIN, SOFT_GAIN = [-1.35, -0.66], [-0.4, -0.2]  # the pendulum falls under the second

RUNAWAY = """
name = "runaway"
states = ["a", "b"]
inputs = ["u"]
dynamics = { a = "a", b = "u" }
domain = { a = [-1, 1], b = [-1, 1] }
cost = { q = "a^2 + b^2", r = [[1]] }
"""


VAN_DER_POL = """
states = ["a", "b"]
dynamics = { a = "-b", b = "a + (a^2 - 1)*b" }
domain = { a = [-2.5, 2.5], b = [-3.5, 3.5] }
"""

STEPPED = """
states = ["theta", "omega"]
inputs = ["u"]
next = { theta = "theta + omega/100", omega = "omega + (19.6*sin(theta) - 4*omega + 40*u)/100" }
domain = { theta = [-1, 1], omega = [-1, 1] }
"""


def saved_system(folder, text):
    path = folder / "plant.toml"
    path.write_text(text)
    return path


def saved(graph, path):
    adapters.save(graph, path)
    return path


def policy(gain, offset=0.0):
    """Nearly linear, with this gain."""
    x = variable(2)
    return Graph(x, affine(np.divide(gain, 0.2), apply("tanh", affine(0.2 * np.eye(2), x)), offset))


def untrained(seed=0, width=12):
    random, x = np.random.default_rng(seed), variable(2)
    hidden = apply("tanh", affine(random.normal(size=(width, 2)), x, random.normal(size=width)))
    return Graph(x, affine(0.3 * random.normal(size=width), hidden))


def weak_pendulum(folder, torque):
    path = folder / "weak.toml"
    path.write_text(load_system("pendulum").text + f"\n[limits]\nu = [{-torque}, {torque}]\n")
    return path
