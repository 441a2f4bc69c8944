"""Decides a claim at one point, in Arb's ball arithmetic."""

import operator
from collections.abc import Callable, Mapping

import numpy as np
from flint import arb, ctx

from certify.certificates.checker.functions import UnknownRuleError, exponent
from solvers.claim import Claim
from solvers.graph import Affine, Apply, Array, Concat, Constant, Node, Product, Select, Sum, walk

_BITS = 1024
_HOLDS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}  # true only if true of a whole ball
_FAILS = {"<": operator.ge, "<=": operator.gt, ">": operator.le, ">=": operator.lt}
Function = Callable[[arb], arb]


def _rising(f: Function) -> Function:
    """For a function that never falls, and is given for exact numbers only."""
    return lambda z: f(z) if z.is_exact() else f(z.lower()).union(f(z.upper()))


_FUNCTIONS: dict[str, Function] = {
    **{name: getattr(arb, name) for name in ("tanh", "sin", "cos", "exp", "log", "sqrt", "atan", "erf")},
    "tanh_slope": lambda z: 1 / (z.cosh() * z.cosh()),
    "sigmoid": lambda z: 1 / (1 + (-z).exp()),
    "sigmoid_slope": lambda z: 1 / (2 + 2 * z.cosh()),
    "softplus": lambda z: z.exp().log1p(),
    "reciprocal": lambda z: 1 / z,
    "square": lambda z: z * z,
    "erf_slope": lambda z: (-z * z).exp() * 2 / arb.pi().sqrt(),
    "abs": abs,
    "relu": _rising(lambda z: z if z > 0 else arb(0)),
    "elu": _rising(lambda z: z if z > 0 else z.expm1()),
    "step": lambda z: arb(1) if z > 0 else arb(0) if z < 0 else arb(0.5, 0.5),
}


def function(name: str) -> Function:
    if name in _FUNCTIONS:
        return _FUNCTIONS[name]
    top, bottom = exponent(name).as_integer_ratio()
    return _rising(lambda z: (z.log() * top / bottom).exp() if z > 0 else arb(0))


def evaluate(outputs: list[Node], source: Node, point: Array) -> dict[Node, np.ndarray]:
    """A ball for each element of each node. It is not finite where the element may be undefined."""
    values = {source: _balls(point)}
    for node in walk(outputs):
        if node is not source:
            values[node] = _value(node, [values[arg] for arg in node.args])
    return values


def _value(node: Node, args: list[np.ndarray]) -> np.ndarray:
    match node:
        case Constant():
            result = _balls(node.values)
        case Sum():
            result = args[0] + args[1]
        case Product():
            result = args[0] * args[1]
        case Affine():
            result = _balls(node.weight) @ args[0] + _balls(node.bias)
        case Apply():
            f = function(node.function.name)
            result = np.array([f(z) if z.is_finite() else z for z in args[0]])
        case Select():
            result = args[0][node.indices]
        case Concat():
            result = np.concatenate(args)
        case _:
            raise UnknownRuleError(f"the node {node}")
    return np.array([z if z.is_finite() else arb.nan() for z in result])  # NaN stays NaN even when multiplied by zero


def _balls(values: Array) -> np.ndarray:
    return np.asarray(np.frompyfunc(arb, 1, 1)(values.astype(object)))


def holds_at(claim: Claim, point: Array) -> bool:
    """Whether some alternative is defined at the point, and true."""
    return any(_comparisons(claim, point, _HOLDS))


def fails_at(claim: Claim, point: Array) -> bool:
    """Whether every alternative is defined at the point, and false."""
    return all(_comparisons(claim, point, _FAILS))


def _comparisons(claim: Claim, point: Array, tests: Mapping[str, Callable[..., bool]]) -> list[bool]:
    with ctx.workprec(_BITS):
        values = evaluate(claim.nodes(), claim.input, point)
        return [
            all(z.is_finite() for node in (one.term, *one.needs) for z in values[node])
            and tests[one.relation](values[one.term][0], arb(float(one.bound)))
            for one in claim.alternatives
        ]
