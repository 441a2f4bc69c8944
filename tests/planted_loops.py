"""Small random closed loops for planted faults, and their mathematics written out apart from the product's own.

Between them the shapes reach every shortcut of the engine. A new shape is one more function in a list below.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from exact import FUNCTIONS, exact, exact_gradient
from flint import arb

from solvers.evaluate import evaluate
from solvers.graph import Graph, affine, apply, total, variable

WRITTEN = ("sin", "cos", "tanh", "exp", "abs")


class Floats:
    """Numbers are columns with one entry for each point. They find a weak point, and prove nothing."""

    exactly = staticmethod(np.float64)

    @staticmethod
    def function(name):
        return (lambda z: np.maximum(z, 0)) if name == "relu" else getattr(np, name)

    @staticmethod
    def call(graph, x):
        return list(evaluate(graph, np.column_stack(x)).T)

    @staticmethod
    def gradient(graph, x):
        steps = 1e-5 * np.eye(len(x))[:, None]
        points = np.column_stack(x) + np.array([steps, -steps])
        ahead, behind = evaluate(graph, points.reshape(-1, len(x))).reshape(2, len(x), -1)
        return list((ahead - behind) / 2e-5)


class Balls:
    """Numbers are Arb balls at one point."""

    function = staticmethod(FUNCTIONS.get)

    @staticmethod
    def exactly(number):
        return arb(float(number))

    @staticmethod
    def call(graph, x):
        return exact(graph.output, x)

    @staticmethod
    def gradient(graph, x):
        return exact_gradient(graph.output, x)


@dataclass
class Loop:
    """A plant xᵢ' = driftᵢ + gain uᵢ on the cube [-1, 1]ⁿ. With no controller, the one derived from V acts."""

    value: Graph
    controller: Graph | None
    drift: list[str]
    limit: float | None
    scale: float  # V is about V(0) + scale |x|²
    shapes: str
    parameters: dict[str, float] = field(default_factory=lambda: {"gain": 0.5, "damping": 1.0})
    models: dict[str, Graph] = field(default_factory=dict)  # that the drift calls

    @property
    def states(self):
        return [f"x{i}" for i in range(len(self.drift))]

    @property
    def dynamics(self):
        return [f"{drift} + gain*u{i}" for i, drift in enumerate(self.drift)]

    @property
    def steps(self):
        return [f"x{i} + 0.25*({row})" for i, row in enumerate(self.dynamics)]

    def text(self, rows=None, table="dynamics", more=""):
        """The system file, with other rows or further tables if they are given."""
        inputs = [f"u{i}" for i in range(len(self.drift))]
        lines = ['name = "planted"', f"states = {self.states}", f"inputs = {inputs}", "[parameters]"]
        lines += [f"{name} = {value!r}" for name, value in self.parameters.items()]
        lines += [f"[{table}]", *(f'{x} = "{row}"' for x, row in zip(self.states, rows or self.dynamics, strict=True))]
        lines += ["[domain]", *(f"{x} = [-1, 1]" for x in self.states)]
        if self.controller is None:
            lines += ["[cost]", f'q = "{" + ".join(f"{x}^2" for x in self.states)}"']
            lines += [f"r = {(np.eye(len(inputs)) * self.scale).tolist()}"]
        if self.models:
            lines += ["[models]", *(f'{name} = "{name}.onnx"' for name in self.models)]
        if self.limit:
            lines += ["[limits]", *(f"{u} = [{-self.limit}, {self.limit}]" for u in inputs)]
        return "\n".join([*lines, more, ""])

    def level(self, numbers, x):
        return numbers.call(self.value, x)[0]

    def control(self, numbers, x):
        if self.controller is None:
            u = [slope * self.parameters["gain"] / self.scale / -2 for slope in numbers.gradient(self.value, x)]
        else:
            u = numbers.call(self.controller, x)
        relu = numbers.function("relu")
        return [one - relu(one - self.limit) + relu(-one - self.limit) for one in u] if self.limit else u

    def formulas(self, numbers, rows, x, u, **changed):
        """The rows are this module's own text, in which no operation has two constant operands."""
        names = {name: numbers.function(name) for name in WRITTEN} | self.parameters | changed
        names |= dict(zip(self.states, x, strict=True)) | {f"u{i}": one for i, one in enumerate(u)}
        names |= {name: lambda *z, g=graph: numbers.call(g, z) for name, graph in self.models.items()}
        return [eval(row, names) for row in rows]

    def flow(self, numbers, x, seen=None, **changed):
        return self.formulas(numbers, self.dynamics, x, self.control(numbers, seen or x), **changed)

    def along(self, numbers, x, direction):
        return sum(a * b for a, b in zip(numbers.gradient(self.value, x), direction, strict=True))


def network(random, x, name, widths, outputs=1):
    node = x
    for before, after in pairwise((x.size, *widths)):
        weight = random.normal(size=(after, before)) * 1.5 / before**0.5
        node = apply(name, affine(weight, node, random.normal(size=after) * 0.5))
    return affine(random.normal(size=(outputs, node.size)) / node.size, node)


def smooth(random):
    return random.choice(["tanh", "sigmoid", "softplus", "sin", "elu"])


def quadratic(random, x):
    return total(apply("square", affine(np.eye(x.size) + 0.1 * random.normal(size=(x.size, x.size)), x)))


def shallow(random, x):
    return quadratic(random, x) + network(random, x, smooth(random), [8]) * 0.2


def deep(random, x):
    return quadratic(random, x) + network(random, x, smooth(random), [7, 7]) * 0.3


def kinked(random, x):
    return quadratic(random, x) + network(random, x, random.choice(["relu", "abs"]), [4, 3]) * 0.1


def cancelling(random, x):
    """Pairs of nearly equal neurons with huge opposite weights, as in an extreme learning machine."""
    weight, bias, huge = random.normal(size=(4, x.size)), random.normal(size=4), random.normal(size=4) * 1e4
    hidden = apply("tanh", affine(np.vstack([weight, weight * (1 + 3e-6)]), x, np.tile(bias, 2)))
    return quadratic(random, x) + affine(np.concatenate([huge, -huge]), hidden)


def squashed(random, x):
    return apply(random.choice(["tanh", "sigmoid"]), shallow(random, x))


def fractional(random, x):
    name = random.choice(["power 3/2", "power 161/100", "power 7/3"])
    return quadratic(random, x) + total(apply(name, affine(random.normal(size=(3, x.size)), x))) * 0.3


def derived(random, x):
    return None


def policy(random, x):
    name = random.choice(["relu", "elu", "tanh"])
    return network(random, x, name, [7] * random.integers(1, 4), x.size) * 0.5 - x * 0.5


def switching(random, x):
    return 0.1 - apply("step", affine(np.eye(x.size) + 0.2, x)) * 0.2


def nearly_a_gradient(random, x):
    weight = random.normal(size=(8, x.size))
    mixing = random.normal(size=(x.size, x.size)) * 0.02 @ weight.T * (1 + 2e-14 * random.normal(size=(x.size, 8)))
    return affine(mixing, apply("tanh", affine(weight, x)))


VALUES = [quadratic, shallow, deep, kinked, cancelling, squashed, fractional]
CONTROLLERS = [derived, policy, switching, nearly_a_gradient]
SMOOTH, GIVEN, CONTINUOUS = [quadratic, shallow, deep, squashed], CONTROLLERS[1:], [derived, policy, nearly_a_gradient]
COUPLINGS = ["{k}*{other}", "{k}*sin({other})", "{k}*{own}*{other}", "{k}*{other}/(2 + cos({own}))", "{k}*abs({other})"]


def random_loop(random, most_states=3, values=VALUES, controllers=CONTROLLERS):
    n = int(random.integers(1, most_states + 1))
    x, value, controller = variable(n), random.choice(values), random.choice(controllers)
    scale = 1.0 if value is squashed else 2.0 ** int(random.integers(-12, 13))
    level, control = value(random, x), controller(random, x)
    couplings = [
        random.choice(COUPLINGS).format(k=round(random.uniform(-0.3, 0.3), 3), own=f"x{i}", other=f"x{(i + 1) % n}")
        for i in range(n)
    ]
    return Loop(
        Graph(x, level if scale == 1 else level * scale),
        control and Graph(x, control),
        [f"-damping*x{i} + {coupling}" for i, coupling in enumerate(couplings)],
        0.25 if random.random() < 0.5 else None,
        scale,
        f"{n} states, {value.__name__} V, {controller.__name__} controller",
    )
