"""Comparisons, and choices that depend on them.

A comparison of computed values is `step` of their difference, which covers both outcomes at a tie. A choice keeps that
step, and so is never taken for continuous, unless its two sides provably meet.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from adapters.formulas import sign
from adapters.reader.exact import exact_values
from adapters.reader.operators.arithmetic import computed
from adapters.reader.operators.call import Call, Unsupported, known, rule
from adapters.reader.tensor import Tape, Tensor, Value, rearranged
from solvers.evaluate import Evaluator
from solvers.graph import (
    Apply,
    Constant,
    Input,
    Node,
    Product,
    Sum,
    apply,
    constant,
    maximum,
    minimum,
    substitute,
    total,
    walk,
)

_LOGIC: dict[str, Callable[..., np.ndarray]] = {
    "Greater": np.greater,
    "GreaterOrEqual": np.greater_equal,
    "Less": np.less,
    "LessOrEqual": np.less_equal,
    "Equal": np.equal,
    "And": np.logical_and,
    "Or": np.logical_or,
    "Xor": np.logical_xor,
    "Not": np.logical_not,
    "IsNaN": np.isnan,
}


def _above(one: Tensor, two: Tensor) -> Tensor:
    return (one - two).apply("step")


_ON_REALS: dict[str, Callable[..., Tensor]] = {
    "Greater": _above,
    "GreaterOrEqual": _above,
    "Less": lambda one, two: _above(two, one),
    "LessOrEqual": lambda one, two: _above(two, one),
    "And": lambda one, two: one * two,
    "Or": lambda one, two: -((-one + 1.0) * (-two + 1.0)) + 1.0,
    "Not": lambda one: -one + 1.0,
}
_LONGEST_BRANCH = 64  # nodes


@rule(*_LOGIC)
def _logic(call: Call) -> Value:
    values = [value for value in map(known, call.inputs) if value is not None]
    if len(values) == len(call.inputs):
        return computed(_LOGIC[call.operator], *values)
    if call.operator not in _ON_REALS:
        raise Unsupported("it is applied to computed values")
    return _ON_REALS[call.operator](*(call.real(index) for index in range(len(call.inputs))))


@rule("Sign")
def _sign(call: Call) -> Value:
    values = known(call.inputs[0])
    if values is None:
        return call.tape.map(sign, call.real())
    return np.asarray(np.sign(values)) if call.all_integers else call.tape.tensor(np.sign(values))


@rule("Where")
def _where(call: Call) -> Value:
    mask = known(call.inputs[0])
    if mask is not None:
        return rearranged(partial(computed, np.where, mask), *call.inputs[1:])
    if not isinstance(call.inputs[1], Tensor):
        raise Unsupported("it chooses between integers by a computed condition")
    return call.tape.map(partial(_choice, call.tape), *call.inputs)


def _choice(tape: Tape, condition: Node, chosen: Node, other: Node) -> Node:
    if comparison := _threshold(condition):
        z, level, rising = comparison
        above, below = (chosen, other) if rising else (other, chosen)
        if (joined := _joined(z, level, above, below)) is not None:
            return joined
        if _holds_softplus(below, z) and _guarded(tape, z, level):
            return below
    return other + condition * (chosen - other)


def _threshold(condition: Node) -> tuple[Node, Constant, bool] | None:
    """(z, level, True) if the condition is z > level, and (z, level, False) if it is z < level."""
    if not (isinstance(condition, Apply) and condition.function.name == "step"):
        return None
    match condition.args[0]:
        case Sum(args=(z, Constant() as negated)):
            return z, constant(-negated.values), True
        case Sum(args=(Constant() as level, Product(args=(z, Constant() as factor)))) if (factor.values == -1).all():
            return z, level, False
    return None


def _joined(z: Node, level: Constant, above: Node, below: Node) -> Node | None:
    """f(max(z, c)) + g(min(z, c)) - f(c), if both sides are elementwise in z and f(c) = g(c) exactly."""
    if not (_is_elementwise(above, z) and _is_elementwise(below, z)):
        return None
    meeting, other = substitute([above, below], {z: level})
    value = exact_values(meeting)
    if value is None or value != exact_values(other):
        return None
    (upper,), (lower,) = substitute([above], {z: maximum(z, level)}), substitute([below], {z: minimum(z, level)})
    return upper + lower - meeting if any(value) else upper + lower


def _is_elementwise(branch: Node, z: Node) -> bool:
    waiting = [branch]
    for _ in range(_LONGEST_BRANCH):
        node = waiting.pop()
        if node is not z:
            if not isinstance(node, Constant | Sum | Product | Apply):
                return False
            waiting += node.args
        if not waiting:
            return True
    return False


def _holds_softplus(branch: Node, z: Node) -> bool:
    """Whether the branch is softplus(z), or a multiple of it."""
    factors = branch.args if isinstance(branch, Product) else (branch,)
    return any(isinstance(one, Apply) and one.function.name == "softplus" and one.args[0] is z for one in factors)


def _guarded(tape: Tape, z: Node, level: Constant) -> bool:
    """PyTorch's softplus jumps to z at a threshold that is rarely reached.

    If no sample point comes near it, the model is read as undefined from there on: log(1 - Σ relu(z - level + 1)) is
    defined only where every z < level.
    """
    source = next((node for node in walk([z]) if isinstance(node, Input)), None)
    excess = total(apply("relu", z - level + 1.0))
    if source is None or Evaluator([excess])(tape.samples(source.size))[0].any():
        return False
    tape.guards.append(apply("log", 1.0 - excess))
    return True
