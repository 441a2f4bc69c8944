"""A chain of inverted pendula on springs, each with its own torque, as a closed loop of any even number of states.

The policy is the LQR law plus a seeded random network, so nothing needs training. V is the Riccati quadratic, and in
discrete time it has a ReLU network of its own.
"""

import tempfile
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
from scipy.linalg import solve_continuous_are, solve_discrete_are

from certify.specification.base import Setting
from certify.specification.conditions import specify
from certify.specification.levels import Levels
from certify.specification.problem import load_problem
from solvers.claim import Claim
from solvers.evaluate import evaluate
from solvers.graph import Array, Graph, Input, Node, affine, apply, total, variable

_STEP = 0.05  # seconds, in discrete time
_SPRING = 0.25


@dataclass(frozen=True)
class Pendula:
    states: int
    activation: str
    layers: tuple[int, ...]
    discrete: bool = False
    torque: float | None = None  # the policy saturates smoothly at this, and the domain is then 20 times as wide

    @property
    def size(self) -> str:
        return f"{len(self.layers)} × {self.layers[0]} {self.activation}"

    def claim(self) -> Claim:
        """`decrease`, from c2 / 30 up to a c2 of 40% of the highest level of the quadratic that fits in the domain."""
        random, x = np.random.default_rng(0), variable(self.states)
        riccati, gain = self._lqr()
        policy = affine(-gain, x) + _network(random, x, self.activation, self.layers, len(gain), 0.2)
        if self.torque:
            policy = apply("tanh", policy / self.torque) * self.torque
        value = total(x * affine(riccati, x))
        if self.discrete:
            value = value + apply("square", _network(random, x, "relu", (32, 32), 1, 0.3))
        c2 = 0.4 / np.diag(np.linalg.inv(riccati)).max()
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "pendula.toml").write_text(self._system_file(), encoding="utf-8")
            loop = load_problem(Graph(x, value), path, Graph(x, policy)).loop
        (decrease,) = (one for one in specify(Setting(loop, Levels(c2 / 30, c2, 1.0, None))) if one.name == "decrease")
        return decrease.claims[0]

    def _system_file(self) -> str:
        count = self.states // 2
        rates = {f"a{i}": f"w{i}" for i in range(count)}
        for i in range(count):
            springs = "".join(f" + {_SPRING}*(a{j} - a{i})" for j in (i - 1, i + 1) if 0 <= j < count)
            rates[f"w{i}"] = f"sin(a{i}){springs} + u{i}"
        rows = {name: f"{name} + {_STEP}*({rate})" for name, rate in rates.items()} if self.discrete else rates
        lines = ['name = "pendula"', f"states = {list(rows)}", f"inputs = {[f'u{i}' for i in range(count)]}"]
        lines += ["[next]" if self.discrete else "[dynamics]", *(f'{name} = "{row}"' for name, row in rows.items())]
        side = 20 if self.torque else 1
        return "\n".join([*lines, "[domain]", *(f"{name} = [-{side}, {side}]" for name in rows)])

    def _lqr(self) -> tuple[Array, Array]:
        count, identity = self.states // 2, np.eye(self.states)
        one, links = np.eye(count), np.eye(count, k=1) + np.eye(count, k=-1)
        stiffness = one + _SPRING * (links - np.diag(links.sum(axis=1)))
        a, b = np.block([[0 * one, one], [stiffness, 0 * one]]), identity[:, count:]
        if not self.discrete:
            riccati = solve_continuous_are(a, b, identity, one)
            return riccati, b.T @ riccati
        a, b = identity + _STEP * a, _STEP * b
        riccati = solve_discrete_are(a, b, _STEP * identity, _STEP * one)
        return riccati, np.linalg.solve(_STEP * one + b.T @ riccati @ b, b.T @ riccati @ a)


def _network(
    random: np.random.Generator, x: Input, name: str, layers: tuple[int, ...], outputs: int, gain: float
) -> Node:
    """Zero at the origin, and about `gain` times as large as x."""
    hidden: Node = x
    for before, after in pairwise((x.size, *layers)):
        weight = random.normal(size=(after, before)) / before**0.5
        hidden = apply(name, affine(weight, hidden, random.normal(size=after) * 0.2))
    last = random.normal(size=(outputs, hidden.size))
    points = random.normal(size=(256, x.size)) * 0.2
    at_rest, *elsewhere = evaluate(Graph(x, affine(last, hidden)), np.vstack([np.zeros(x.size), points]))
    scale = gain * np.linalg.norm(points) / np.linalg.norm(elsewhere - at_rest)
    return affine(last * scale, hidden, -at_rest * scale)
