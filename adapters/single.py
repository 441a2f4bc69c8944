"""A graph as the operations that a float32 program does, which its exporters and its error bound both follow."""

import numpy as np

from adapters.idioms import SPELLINGS
from solvers.claim import Box
from solvers.errors import InputError
from solvers.graph import Apply, Graph, Node, substitute, walk

PRIMITIVES = (
    *("relu", "abs", "step", "square", "reciprocal", "sqrt"),
    *("exp", "log", "tanh", "sigmoid", "sin", "cos", "atan", "erf"),
)


def lowered(graph: Graph, single: bool = True) -> Graph:
    """The same real function, with each function that C or ONNX lacks spelled out."""
    output = graph.output
    while spelled := next((node for node in _applications(output) if _is_spelled(node)), None):
        (output,) = substitute([output], {spelled: SPELLINGS[spelled.function.name](spelled.args[0])})
    for name in (node.function.name for node in _applications(output) if single):
        if name not in PRIMITIVES:
            raise InputError(
                f"the controller uses `{name}`, whose float32 error has no bound here. Leave out --precision."
            )
    numbers = [
        values for node in walk([output]) for key, values in vars(node).items() if key in ("values", "weight", "bias")
    ]
    if single and any(np.abs(values).max(initial=0) > np.finfo(np.float32).max for values in numbers):
        raise InputError("the controller holds a number that is too large for float32. Rescale it.")
    return Graph(graph.input, output)


def _applications(output: Node) -> list[Apply]:
    return [node for node in walk([output]) if isinstance(node, Apply)]


def _is_spelled(node: Apply) -> bool:
    return node.function.name in SPELLINGS and node.function.name not in PRIMITIVES


def single_limits(limits: Box) -> Box:
    """The widest float32 limits within the real ones."""
    with np.errstate(over="ignore"):
        low, high = limits.low.astype(np.float32), limits.high.astype(np.float32)
    low = np.where(low < limits.low, np.nextafter(low, np.float32(np.inf)), low)
    high = np.where(high > limits.high, np.nextafter(high, np.float32(-np.inf)), high)
    if (low > high).any():
        raise InputError("no float32 number lies within the [limits] of one input. Widen them.")
    return Box(low.astype(np.float64), high.astype(np.float64))
