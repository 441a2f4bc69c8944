"""CROWN bounds from auto_LiRPA. This runs in a child process: it sets torch's default type for the whole process.

auto_LiRPA gets the graph that is already differentiated, because its own Jacobian of tanh can be wrong, and squares as
products, because its bound of z ** 2 can be. Functions that it lacks, or that can be undefined, are cut out: their
arguments are bounded first, and their values become inputs of what lies above.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from auto_LiRPA import BoundedModule, BoundedTensor, PerturbationLpNorm

from solvers.claim import Claim
from solvers.differentiate import dependants
from solvers.evaluate import Evaluator
from solvers.functions.powers import Power
from solvers.graph import Affine, Apply, Array, Concat, Node, Product, Select, Sum, concat, walk

Interval = tuple[Array, Array]

_CUT = {"step", "reciprocal", "log", "sqrt", "erf", "softplus"}  # each is monotone where it is defined
_MATRIX_ENTRIES = 1 << 23  # of one backward pass
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(torch, name) for name in ("tanh", "sigmoid", "sin", "cos", "exp", "atan", "relu")},
    "abs": lambda z: torch.relu(z) * 2.0 - z,
    "square": lambda z: z * z,
    "elu": lambda z: torch.relu(z) + torch.exp(-torch.relu(-z)) - 1.0,
    "erf_slope": lambda z: torch.exp(-(z * z)) * (2 / np.sqrt(np.pi)),
}
_SLOPES: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "tanh_slope": ("tanh", lambda t: 1.0 - t * t),
    "sigmoid_slope": ("sigmoid", lambda t: t - t * t),
}


class _Network(torch.nn.Module):
    """One node as a module whose input is the sources, end to end."""

    def __init__(self, output: Node, sources: Sequence[Node]) -> None:
        super().__init__()
        ends = np.cumsum([source.size for source in sources])
        self._order = _above(output, sources)
        self._fixed = _fixed_values(self._order, sources)
        self._whole = sources[0] if len(sources) == 1 else None
        maps: dict[Node, tuple[Array, Array]] = {}  # weight and bias
        maps |= {node: (node.weight, node.bias) for node in self._order if isinstance(node, Affine)}
        maps |= {n: (np.eye(n.args[0].size)[n.indices], np.zeros(n.size)) for n in self._order if isinstance(n, Select)}
        maps |= {node: (np.zeros((node.size, ends[-1])), values) for node, values in self._fixed.items()}
        for node, end in zip(sources, ends, strict=True):
            maps[node] = (np.eye(node.size, ends[-1], end - node.size), np.zeros(node.size))
        self._sources = set(sources)
        self._layer_of = {node: index for index, node in enumerate(maps)}
        self.layers = torch.nn.ModuleList(_linear(*parts) for parts in maps.values())

    def forward(self, inputs: Any) -> Any:
        values: dict[Node, Any] = {}
        applied: dict[tuple[str, Node], Any] = {}

        def call(name: str, arg: Node) -> Any:
            if (name, arg) not in applied:
                base, slope = _SLOPES.get(name, (None, None))
                applied[name, arg] = slope(call(base, arg)) if base and slope else _FUNCTIONS[name](values[arg])
            return applied[name, arg]

        def operand(arg: Node) -> Any:
            return torch.tensor(self._fixed[arg]) if arg in self._fixed else values[arg]

        for node in self._order:
            if node is self._whole:
                values[node] = inputs
            elif node in self._sources or node in self._fixed:
                values[node] = self.layers[self._layer_of[node]](inputs)
            elif isinstance(node, Affine | Select):
                values[node] = self.layers[self._layer_of[node]](values[node.args[0]])
            elif isinstance(node, Sum):
                values[node] = operand(node.args[0]) + operand(node.args[1])
            elif isinstance(node, Product):
                values[node] = operand(node.args[0]) * operand(node.args[1])
            elif isinstance(node, Concat):
                values[node] = torch.cat([values[arg] for arg in node.args], dim=1)
            elif isinstance(node, Apply):
                values[node] = call(node.function.name, node.args[0])
        return values[self._order[-1]]


def _linear(weight: Array, bias: Array) -> Any:
    layer = torch.nn.Linear(weight.shape[1], weight.shape[0])
    layer.load_state_dict({"weight": torch.tensor(weight), "bias": torch.tensor(bias)})
    return layer


def _above(output: Node, sources: Sequence[Node]) -> list[Node]:
    """The walk of the output, which stops at the sources."""
    order, used = walk([output]), {output}
    for node in reversed(order):
        if node in used and node not in sources:
            used.update(node.args)
    return [node for node in order if node in used]


def _fixed_values(order: list[Node], sources: Sequence[Node]) -> dict[Node, Array]:
    varying = set().union(*(dependants(order, source) for source in sources))
    fixed = [node for node in order if node not in varying]
    return {node: Evaluator([node])(np.zeros((1, 1)))[0][0] for node in fixed}


class _CrownStage:
    def __init__(self, outputs: Sequence[Node], sources: Sequence[Node]) -> None:
        self.outputs, self._sources = outputs, list(sources)
        output = concat(outputs)
        example = torch.zeros(2, sum(source.size for source in sources))
        self._module = BoundedModule(_Network(output, sources).eval(), example, device="cpu")
        self._chunk = max(1, _MATRIX_ENTRIES // max(node.size for node in walk([output])) ** 2)

    def bound(self, known: dict[Node, Interval]) -> list[Interval]:
        low, high = (torch.tensor(np.hstack([known[node][side] for node in self._sources])) for side in (0, 1))
        parts = [self._crown(*chunk) for chunk in zip(low.split(self._chunk), high.split(self._chunk), strict=True)]
        ends = np.cumsum([node.size for node in self.outputs])[:-1]
        lows, highs = (np.split(torch.cat(side).numpy(), ends, axis=1) for side in zip(*parts, strict=True))
        return list(zip(lows, highs, strict=True))

    def _crown(self, low: Any, high: Any) -> Any:
        with torch.no_grad():
            boxes = BoundedTensor(low / 2 + high / 2, PerturbationLpNorm(x_L=low, x_U=high))
            return self._module.compute_bounds(x=(boxes,), method="CROWN")


class Crown:
    def __init__(self, claim: Claim) -> None:
        torch.set_default_dtype(torch.float64)
        self._claim = claim
        cuts = [node for node in walk(claim.nodes()) if isinstance(node, Apply) and _is_cut(node)]
        sources: list[Node] = [claim.input]
        self._stages: list[tuple[list[Apply], _CrownStage]] = []
        while cuts:
            ready = [cut for cut in cuts if set(cuts).isdisjoint(walk(cut.args))]
            self._stages.append((ready, _CrownStage([cut.args[0] for cut in ready], sources)))
            sources, cuts = [*sources, *ready], [cut for cut in cuts if cut not in ready]
        self._terms = _CrownStage([one.term for one in claim.alternatives], sources)
        self._beneath = [set(walk([one.term, *one.needs])) for one in claim.alternatives]

    def bound(self, low: Array, high: Array) -> Interval:
        """Bounds [boxes, alternatives] of each alternative's term; NaN where it or a need may be undefined."""
        known: dict[Node, Interval] = {self._claim.input: (low, high)}
        defined = np.ones((len(low), len(self._beneath)), dtype=bool)
        for cuts, stage in self._stages:
            for cut, argument in zip(cuts, stage.bound(known), strict=True):
                bottom, top = _image(cut, *argument)
                finite = np.isfinite(bottom) & np.isfinite(top)
                known[cut] = np.where(finite, bottom, 0.0), np.where(finite, top, 0.0)
                unused = np.array([cut not in nodes for nodes in self._beneath])
                defined &= np.all(finite, axis=1, keepdims=True) | unused
        bottom, top = (np.hstack(side) for side in zip(*self._terms.bound(known), strict=True))
        return np.where(defined, bottom, np.nan), np.where(defined, top, np.nan)


_latest: dict[str, Crown] = {}


def bound(key: str, claim: Claim, boxes: Interval, jobs: int) -> Interval:
    """`key` names the claim, so that it is traced once for all its batches."""
    if key not in _latest:
        _latest.clear()
        _latest[key] = Crown(claim)
    torch.set_num_threads(jobs)
    return _latest[key].bound(*boxes)


def _is_cut(node: Apply) -> bool:
    return node.function.name in _CUT or isinstance(node.function, Power)


def _image(cut: Apply, low: Array, high: Array) -> Interval:
    with np.errstate(all="ignore"):
        if cut.function.name == "step":
            return np.heaviside(low, 0.0), np.heaviside(high, 1.0)
        if cut.function.name == "reciprocal":
            return np.where((low > 0) | (high < 0), 1 / high, np.nan), 1 / low
        return cut.function.value(low), cut.function.value(high)
