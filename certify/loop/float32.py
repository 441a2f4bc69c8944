"""How far the exported float32 controller can be from the real function, as a graph of the state.

With u = 2⁻²⁴, storing a number or doing a sum or a product errs by at most u |result| + 2⁻¹²⁶, which allows for
flushing to zero. Each rule bounds a node's error E from its arguments' errors and exact values.
"""

import numpy as np

from adapters.single import PRIMITIVES, lowered, single_limits
from solvers.claim import Box
from solvers.graph import (
    Affine,
    Apply,
    Array,
    Concat,
    Constant,
    Graph,
    Node,
    Product,
    Select,
    Sum,
    affine,
    apply,
    concat,
    constant,
    select,
    total,
    walk,
)
from solvers.unknowns import anything_within

UNIT = 2.0**-24 * (1 + 2.0**-20)
LIBRARY = (
    2.0**-20
)  # a library function errs by at most this times (1 + |result|), and / and sqrt by this times |result|
_UNDERFLOW = 2.0**-120
_LARGEST = 1e38
_EXACT = ("relu", "abs")
_GENTLE = {"tanh": 1.0, "sigmoid": 0.25, "sin": 1.0, "cos": 1.0, "atan": 1.0, "erf": 1.13}  # Lipschitz constants


def rounding_error(function: Graph, arguments: Node) -> Node:
    """By output: a bound on |exported function - real function| here. It is undefined if a number may overflow."""
    graph = lowered(function)
    bounds = _Bounds()
    for node in walk([graph.output]):
        bounds.errors[node] = _rounded(_size(node)) if node is graph.input else bounds.error(node)
    largest = total(concat([*bounds.sizes, _size(graph.input), *bounds.errors.values()]))
    error = bounds.errors[graph.output] + apply("sqrt", _LARGEST - largest) * 0.0
    return Graph(graph.input, error)(arguments)


def limit_error(limits: Box) -> Array:
    """By input: a bound on how far the exported limits lie inside the real ones."""
    inner, finite = single_limits(limits), np.isfinite([limits.low, limits.high])
    moved = np.abs(np.where(finite, [inner.low, inner.high], 0.0) - np.where(finite, [limits.low, limits.high], 0.0))
    return np.asarray(moved.max(axis=0) * 2)


def _size(node: Node) -> Node:
    return constant(np.abs(node.values)) if isinstance(node, Constant) else apply("abs", node)


def _rounded(size: Node) -> Node:
    return size * UNIT + _UNDERFLOW


def _storing(values: Array) -> Array:
    """The error of storing these numbers. The subtraction is exact."""
    error = np.abs(values - values.astype(np.float32).astype(np.float64))
    return np.where(np.abs(values) < _UNDERFLOW, 2 * np.abs(values), error)


class _Bounds:
    def __init__(self) -> None:
        self.errors: dict[Node, Node] = {}
        self.sizes: list[Node] = []  # of all that is computed, partial sums included

    def error(self, node: Node) -> Node:
        errors = [self.errors[arg] for arg in node.args]
        match node:
            case Constant():
                return constant(_storing(node.values))
            case Select():
                return select(errors[0], node.indices)
            case Concat():
                return concat(errors)
            case Sum():
                return self._then_rounded(node, errors[0] + errors[1])
            case Product():
                left, right = map(_size, node.args)
                return self._then_rounded(node, errors[0] * (right + errors[1]) + errors[1] * left)
            case Affine():
                return self._affine(node, errors[0])
            case Apply() if node.function.name in PRIMITIVES:
                return self._function(node, errors[0])
        raise ValueError(f"no float32 bound is known for {node}")

    def _then_rounded(self, node: Node, inherited: Node) -> Node:
        self.sizes.append(_size(node))
        return inherited + _rounded(self.sizes[-1] + inherited)

    def _affine(self, node: Affine, error: Node) -> Node:
        """A row of n stored weights and a bias errs by at most γ (|W| |x| + |b|) in any order of summation.

        Here γ = k u / (1 - k u) for k = n + 2 roundings: the weight's, the product's, and n sums.
        """
        weight, count = np.abs(node.weight), np.count_nonzero(node.weight, axis=1) + 2.0
        if count.max() * UNIT > 0.5:
            return constant(np.full(node.size, 2 * _LARGEST))
        gamma, computed = count * UNIT / (1 - count * UNIT), _size(node.args[0]) + error
        self.sizes.append(2.0 * (size := affine(weight, computed, np.abs(node.bias))))
        flushed = (total(computed) + (count + weight.sum(axis=1))) * _UNDERFLOW
        return affine(weight, error) + size * gamma + flushed

    def _function(self, node: Apply, error: Node) -> Node:
        name, z = node.function.name, node.args[0]
        if name in _EXACT:
            return error + _UNDERFLOW
        if name == "step":  # it can differ only if the argument's sign can, and then by at most one
            return apply("step", error + _UNDERFLOW - _size(z))
        if name == "square":
            return self._then_rounded(node, error * (_size(z) * 2.0 + error))
        if name in _GENTLE:
            inherited = error * _GENTLE[name]
        else:  # the mean value theorem; the function is also defined at every argument within the error
            near = z + anything_within(error)
            value = apply(name, near)
            inherited = _size(node.function.derivative(near, value)) * error + value * 0.0
        self.sizes.append(_size(node))
        floor = _UNDERFLOW / LIBRARY if name in ("reciprocal", "sqrt") else 1.0
        return inherited + (self.sizes[-1] + inherited + floor) * LIBRARY
