"""Elementwise arithmetic and casts. Integers are computed; reals become graph nodes."""

import operator
from collections.abc import Callable
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np

from adapters import limits
from adapters.formulas import real_power, staircase
from adapters.reader.exact import exact_values
from adapters.reader.files import FLOATS, LAYOUTS
from adapters.reader.operators.call import Call, Unsupported, known, rule
from adapters.reader.tensor import Tensor, Value, element_type
from solvers import graph
from solvers.graph import Constant, Node

_ON_REALS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "Add": operator.add,
    "Sum": operator.add,
    "Sub": operator.sub,
    "Mul": operator.mul,
    "Div": operator.truediv,
    "Max": lambda left, right: extreme(left, right, largest=True),
    "Min": lambda left, right: extreme(left, right, largest=False),
}
_ON_INTEGERS: dict[str, Callable[[Any, Any], Any]] = {
    **_ON_REALS,
    "Div": lambda left, right: (left - np.fmod(left, _divisor(left, right))) // right,  # toward zero
    "Max": np.maximum,
    "Min": np.minimum,
}
_ROUNDINGS: dict[str, Callable[[np.ndarray], np.ndarray]] = {"Floor": np.floor, "Ceil": np.ceil, "Round": np.rint}
_SPARE_STEPS, _MOST_STEPS = 8, 3000


def computed(function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    limits.allowed_shape(np.broadcast_shapes(*(array.shape for array in arrays)))
    return np.asarray(function(*arrays))


def _divisor(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Refuses the integer divisions that trap in a processor, and so could end the process inside onnxruntime."""
    if not right.all() or ((right == -1).any() and (left == np.iinfo(left.dtype).min).any()):
        raise ValueError("an integer division by zero, or one that overflows")
    return right


def extreme(left: Tensor, right: Tensor, largest: bool) -> Tensor:
    """The larger or the smaller of each pair. A limit that is infinite limits nothing."""
    choose, unlimited = (graph.maximum, -np.inf) if largest else (graph.minimum, np.inf)

    def build(one: Node, two: Node) -> Node:
        if isinstance(one, Constant) and isinstance(two, Constant):
            return graph.constant((np.maximum if largest else np.minimum)(one.values, two.values))
        value, limit = (two, one) if isinstance(one, Constant) else (one, two)
        if not isinstance(limit, Constant) or not (free := limit.values == unlimited).any():
            return choose(value, limit)
        if free.all():
            return value
        limited = choose(value, np.where(free, 0.0, limit.values))
        return graph.select(graph.concat([limited, value]), np.arange(value.size) + free * value.size)

    return left.tape.map(build, left, right)


@rule(*_ON_REALS)
def _combine(call: Call) -> Value:
    if call.all_integers:
        return reduce(lambda left, right: computed(_ON_INTEGERS[call.operator], left, right), call.inputs)
    return reduce(_ON_REALS[call.operator], [call.real(index) for index in range(len(call.inputs))])


@rule("Mean")
def _mean(call: Call) -> Value:
    return reduce(operator.add, [call.real(index) for index in range(len(call.inputs))]) / len(call.inputs)


@rule("Neg")
def _negate(call: Call) -> Value:
    return np.asarray(-call.inputs[0]) if call.all_integers else -call.real()


@rule("Abs")
def _absolute(call: Call) -> Value:
    return np.asarray(abs(call.inputs[0])) if call.all_integers else call.real().apply("abs")


@rule("Clip")
def _clip(call: Call) -> Value:
    result = call.inputs[0]
    for index, name in ((1, "min"), (2, "max")):
        limit = call.inputs[index] if call.has(index) else call.attributes.get(name)
        if limit is not None and call.all_integers:
            result = computed(np.maximum if name == "min" else np.minimum, result, np.asarray(limit))
        elif limit is not None:
            result = extreme(result, call.tape.tensor(limit), largest=name == "min")
    return result


@rule("Pow")
def _power(call: Call) -> Value:
    if isinstance(call.inputs[0], np.ndarray):
        return computed(np.power, call.known(0), call.known(1)).astype(call.inputs[0].dtype)
    return call.tape.map(_raised, call.real(0), call.real(1))


def _raised(base: Node, exponent: Node) -> Node:
    if isinstance(exponent, Constant) and not np.isfinite(exponent.values).all():
        raise Unsupported("its exponent is infinite")
    exponents = exact_values(exponent)
    if exponents is None:
        return graph.apply("exp", graph.apply("log", base) * exponent)
    groups: dict[Fraction, list[int]] = {}
    for index, value in enumerate(exponents):
        groups.setdefault(value, []).append(index)
    limits.at_most(len(groups), 1024, "different exponents in one power")
    parts = [
        real_power(base[group], value) or graph.apply("exp", graph.apply("log", base[group]) * exponent[group])
        for value, group in groups.items()
    ]
    return graph.select(graph.concat(parts), np.argsort(np.concatenate(list(groups.values()))))


@rule("Mod")
def _remainder(call: Call) -> Value:
    truncated = call.attributes.get("fmod")
    if call.all_integers:
        left, right = call.inputs
        return computed(np.fmod if truncated else np.mod, left, _divisor(left, right))
    values = [value for value in map(known, call.inputs) if value is not None]
    if truncated and len(values) == 2:
        return call.tape.tensor(computed(np.fmod, *values))  # fmod never rounds
    return call.real(0) - _rounded(call.real(0) / call.real(1), np.trunc if truncated else np.floor) * call.real(1)


@rule(*_ROUNDINGS)
def _round(call: Call) -> Value:
    return _rounded(call.real(), _ROUNDINGS[call.operator])


def _rounded(tensor: Tensor, rounding: Callable[[np.ndarray], np.ndarray]) -> Tensor:
    """As steps, over the range that the sample points reach and as much again on each side; undefined beyond."""
    tape = tensor.tape
    if (values := tensor.known()) is not None:
        return tape.tensor(rounding(values))

    def build(z: Node) -> Node:
        seen = np.nan_to_num(tape.typical(z), nan=0.0, posinf=0.0, neginf=0.0)
        low, high = int(seen.min()), int(seen.max())
        margin = max(high - low, _SPARE_STEPS)
        if 3 * margin > _MOST_STEPS or max(-low, high) > 2**50:
            raise Unsupported("it rounds a value that takes too many steps, as a quantised model does")
        tape.spend(3 * margin * z.size**2)
        value, guard = staircase(z, rounding, low - margin, high + margin)
        tape.guards.append(guard)
        return value

    return tape.map(build, tensor)


@rule("DequantizeLinear")
def _dequantise(call: Call) -> Value:
    stored, axis, block = call.known(0), call.attributes.get("axis", 1), call.attributes.get("block_size")

    def spread(values: np.ndarray) -> np.ndarray:
        if block:
            return values.take(np.arange(stored.shape[axis]) // block, axis)
        return values.reshape((-1,) + (1,) * (stored.ndim - 1 - axis % stored.ndim) if values.size > 1 else ())

    levels = stored.astype(np.int64) - (spread(call.known(2)) if call.has(2) else 0)
    scale = spread(call.known(1))
    if np.abs(levels).max(initial=0) < 2**29 and (scale == scale.astype(np.float32)).all():
        return call.tape.tensor(levels * scale)  # exact: 29 bits times 24
    return call.tape.tensor(levels) * scale


@rule("Cast", "CastLike")
def _cast(call: Call) -> Value:
    target = call.attributes["to"] if call.operator == "Cast" else element_type(call.inputs[1])
    if target in FLOATS:
        return call.real()  # it only rounds, so over the reals it is the identity
    if target not in LAYOUTS:
        raise Unsupported("it casts to a type that is not a plain number")
    layout, source = np.dtype(LAYOUTS[target][0]), call.inputs[0]
    if (values := known(source)) is not None:
        result = values.astype(layout)
        if values.dtype.kind == "f" and layout.kind != "b" and (result != np.trunc(values)).any():
            raise Unsupported(f"it casts a number that does not fit in {layout.name}")
        return result
    if layout.kind != "b" and call.is_whole():
        return call.real()  # whether it fits is checked with the type of the result
    if layout.kind == "b" and (source.span == (0, 1) or is_condition(source)):
        return call.real()
    if layout.kind == "b" and call.is_whole():
        return (call.real().apply("abs") - 0.5).apply("step")
    raise Unsupported("it casts a computed value to an integer")


def is_condition(tensor: Tensor) -> bool:
    """Whether the tensor is the outcome of a comparison, and so already zero or one."""
    node = tensor.usable()
    while isinstance(node, graph.Select):
        node = node.args[0]
    return node is None or (isinstance(node, graph.Apply) and node.function.name == "step")
