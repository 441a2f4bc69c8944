"""Comparisons, and choices that depend on them.

A comparison of computed values is `step` of their difference, which covers both outcomes at a tie. A choice keeps that
step, and so is never taken for continuous, unless its two sides provably meet.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from adapters.formulas import as_choice, elevation, is_finite, sign
from adapters.proto import pb
from adapters.reader.exact import exact_values
from adapters.reader.operators.arithmetic import computed
from adapters.reader.operators.call import Call, Unsupported, known, rule
from adapters.reader.refusals import MIXED_ROWS
from adapters.reader.tensor import ReaderTape, Tensor, Value, element_type, rearranged
from solvers.graph import (
    Apply,
    Constant,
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
}


def _above(one: Tensor, two: Tensor) -> Tensor:
    return (one - two).apply("step")


_ON_REALS: dict[str, Callable[..., Tensor]] = {
    "Greater": _above,
    "GreaterOrEqual": _above,
    "Less": lambda one, two: _above(two, one),
    "LessOrEqual": lambda one, two: _above(two, one),
    "Equal": lambda one, two: (-(one - two).apply("abs")).apply("step"),
    "And": lambda one, two: one * two,
    "Or": lambda one, two: -((-one + 1.0) * (-two + 1.0)) + 1.0,
    "Xor": lambda one, two: one + two - one * two * 2.0,
    "Not": lambda one: -one + 1.0,
}
# Integers that differ do so by at least one, so none of these meets a tie.
_ON_INTEGERS: dict[str, Callable[[Tensor], Tensor]] = {
    "Greater": lambda lead: lead - 0.5,
    "GreaterOrEqual": lambda lead: lead + 0.5,
    "Less": lambda lead: -lead - 0.5,
    "LessOrEqual": lambda lead: -lead + 0.5,
    "Equal": lambda lead: -lead.apply("abs") + 0.5,
}
_PARTIAL = ("log", "sqrt", "reciprocal")
_LONGEST_BRANCH = 64  # nodes


@rule(*_LOGIC)
def _logic(call: Call) -> Value:
    values = [value for value in map(known, call.inputs) if value is not None]
    if len(values) == len(call.inputs):
        return computed(_LOGIC[call.operator], *values)
    if values and call.operator in _ON_INTEGERS and np.isinf(values[0]).all():  # any real number compares as zero does
        zeros = [_never_nan(call, index) if known(one) is None else values[0] for index, one in enumerate(call.inputs)]
        return computed(_LOGIC[call.operator], *zeros)
    if call.operator in _ON_INTEGERS and call.is_whole(0) and call.is_whole(1):
        return _ON_INTEGERS[call.operator](call.real(0) - call.real(1)).apply("step")
    if values and call.operator in ("And", "Or") and (values[0] == (call.operator == "Or")).all():
        return np.broadcast_to(values[0], np.broadcast_shapes(*(value.shape for value in call.inputs))).astype(bool)
    if call.operator == "Equal" and np.array_equal(call.real(0).ids, call.real(1).ids):
        return ~_never_nan(call)  # the test for NaN that JAX writes
    return _ON_REALS[call.operator](*(call.real(index) for index in range(len(call.inputs))))


@rule("IsNaN", "IsInf")
def _not_finite(call: Call) -> Value:
    if (values := known(call.inputs[0])) is not None:
        signs = [(np.inf, "detect_positive"), (-np.inf, "detect_negative")]
        infinities = [value for value, flag in signs if call.attributes.get(flag, 1)]
        return np.asarray(np.isnan(values) if call.operator == "IsNaN" else np.isin(values, infinities))
    return _never_nan(call)


def _never_nan(call: Call, index: int = 0) -> np.ndarray:
    """False, since a real number is finite. Where the argument is undefined, the model is read as undefined too."""
    tested = call.real(index)
    reasons = {call.tape.reason(mark) for mark in np.unique(tested.ids[tested.ids < 0])}
    if (node := tested.usable()) is None or reasons - {MIXED_ROWS}:
        raise Unsupported("it tests a value that has none")
    if not is_finite(node):
        raise Unsupported("it tests a value that is computed from an infinity")
    if any(isinstance(part, Apply) and part.function.name in _PARTIAL for part in walk([node])):
        call.tape.guards.append(total(node))
    return np.zeros(tested.shape, bool)


@rule("certify.Single")
def _single(call: Call) -> Value:
    if np.prod(call.inputs[0].shape) != 1:
        raise Unsupported("a mask is assigned a list of values")
    return rearranged(lambda data: data.reshape(()), call.inputs[0])


@rule("certify.Assign")
def _assign(call: Call) -> Value:
    """data[mask] = values, as `masks` rewrites it."""
    data, mask, values = call.inputs
    if element_type(mask) != pb.TensorProto.BOOL or mask.shape != data.shape or values.shape not in ((), data.shape):
        raise Unsupported("its mask is not one boolean for each element")
    return call.tape.map(partial(_choice, call.tape), mask, values, data)


@rule("ThresholdedRelu")
def _thresholded(call: Call) -> Value:
    return call.tape.map(
        partial(_choice, call.tape), (call.real() - call.number("alpha", 1.0)).apply("step"), call.real(), 0.0
    )


@rule("Sign")
def _sign(call: Call) -> Value:
    values = known(call.inputs[0])
    if values is None:
        return replace(call.tape.map(sign, call.real()), span=(-1, 1))
    return np.asarray(np.sign(values)) if call.all_integers else call.tape.tensor(np.sign(values))


@rule("Where")
def _where(call: Call) -> Value:
    mask = known(call.inputs[0])
    if mask is not None:
        return rearranged(partial(computed, np.where, mask), *call.inputs[1:])
    return call.tape.map(partial(_choice, call.tape), *call.inputs)


def _choice(tape: ReaderTape, condition: Node, chosen: Node, other: Node) -> Node:
    if comparison := _threshold(condition):
        z, level, rising = comparison
        above, below = (chosen, other) if rising else (other, chosen)
        if (joined := _joined(z, level, above, below)) is not None:
            return joined
        if _holds_softplus(below, z) and _guarded(tape, z, level):
            return below
        if not rising and not level.values.any() and (y := _slope_over(other, z)) is not None:
            # PyTorch's atan2 starts from atan(y / x), which has a pole at x = 0. On each side it is ± the elevation.
            other, chosen = (angle := elevation(y, z)), substitute([chosen], {other: -angle})[0]
        elif rising and not level.values.any() and (y := _slope_over(chosen, z)) and _only_below_zero(chosen, other, z):
            # JAX's chooses x > 0 first, then x < 0, and has constants for x = 0.
            chosen, other = (angle := elevation(y, z)), substitute([other], {chosen: -angle})[0]
    match condition:
        case Apply(args=(Sum(args=(larger, Product(args=(smaller, Constant() as factor)))),)):
            if (
                condition.function.name == "step"
                and (factor.values == -1).all()
                and {larger, smaller} == {chosen, other}
            ):
                return maximum(chosen, other) if chosen is larger else minimum(chosen, other)
    return other + condition * (chosen - other)


def _only_below_zero(part: Node, whole: Node, z: Node) -> bool:
    """Whether `whole` is a choice on z < 0 whose other side does not use the part."""
    choice = as_choice(whole)
    comparison = choice and _threshold(choice[0])
    if not choice or not comparison:
        return False
    tested, level, rising = comparison
    return tested is z and not rising and not level.values.any() and part not in walk([choice[2]])


def _slope_over(node: Node, x: Node) -> Node | None:
    """y, if the node is atan(y / x)."""
    match node:
        case Apply(args=(Product(args=(y, Apply() as inverse)),)) if node.function.name == "atan":
            return y if inverse.function.name == "reciprocal" and inverse.args[0] is x else None
    return None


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
    past = apply("relu", z - level)  # made once, so that the gradient at the kink lies between those of the sides
    (upper,), (lower,) = substitute([above], {z: past + level}), substitute([below], {z: z - past})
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


def _guarded(tape: ReaderTape, z: Node, level: Constant) -> bool:
    """PyTorch's softplus jumps to z at a threshold that is rarely reached.

    If no sample point comes near it, the model is read as undefined from there on: log(1 - Σ relu(z - level + 1)) is
    defined only where every z < level.
    """
    excess = total(apply("relu", z - level + 1.0))
    if tape.typical(excess).any():
        return False
    tape.guards.append(apply("log", 1.0 - excess))
    return True
