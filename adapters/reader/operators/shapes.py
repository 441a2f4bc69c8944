"""Constants, and operators that change only the shape."""

import math

import numpy as np

from adapters import limits
from adapters.reader.files import FLOATS
from adapters.reader.operators.call import Call, Unsupported, rule
from adapters.reader.tensor import Value, rearranged


@rule("Identity")
def _identity(call: Call) -> Value:
    return call.inputs[0]


def _stored(call: Call, values: np.ndarray) -> Value:
    return call.tape.tensor(values) if values.dtype.kind == "f" else values


@rule("Constant")
def _constant(call: Call) -> Value:
    ((kind, value),) = call.attributes.items()
    if kind == "value":
        return value
    if not kind.startswith(("value_int", "value_float")):
        raise Unsupported(f"it holds a {kind}")
    return _stored(call, np.array(value, np.int64 if "int" in kind else np.float64))


@rule("ConstantOfShape")
def _filled(call: Call) -> Value:
    shape = limits.allowed_shape(call.known(0))
    value = call.attributes["value"] if "value" in call.attributes else call.tape.tensor(0.0)
    return rearranged(lambda one: np.broadcast_to(one.reshape(()), shape), value)


@rule("EyeLike")
def _eye(call: Call) -> Value:
    rows, columns = call.inputs[0].shape
    ones = np.eye(rows, columns, k=call.attributes.get("k", 0), dtype=np.int64)
    real = call.attributes["dtype"] in FLOATS if "dtype" in call.attributes else not call.all_integers
    return call.tape.tensor(ones) if real else ones


@rule("Range")
def _range(call: Call) -> Value:
    start, stop, step = (call.known(index).item() for index in range(3))
    (count,) = limits.allowed_shape([max(0, math.ceil((stop - start) / step))])
    return start + np.arange(count) * step if call.all_integers else call.real(0) + call.real(2) * np.arange(count)


@rule("Shape")
def _shape(call: Call) -> Value:
    return np.array(call.inputs[0].shape[call.attributes.get("start") : call.attributes.get("end")], np.int64)


@rule("Size")
def _size(call: Call) -> Value:
    return np.array(math.prod(call.inputs[0].shape), np.int64)


@rule("Reshape")
def _reshape(call: Call) -> Value:
    shape = call.integers(1, "shape") or []
    if not call.attributes.get("allowzero"):
        shape = [size or call.inputs[0].shape[axis] for axis, size in enumerate(shape)]
    return rearranged(lambda data: data.reshape(shape), call.inputs[0])


@rule("Flatten")
def _flatten(call: Call) -> Value:
    shape, axis = call.inputs[0].shape, call.attributes.get("axis", 1)
    return rearranged(lambda data: data.reshape(math.prod(shape[:axis]), math.prod(shape[axis:])), call.inputs[0])


@rule("Squeeze")
def _squeeze(call: Call) -> Value:
    axes = call.integers(1, "axes")
    return rearranged(lambda data: np.squeeze(data, tuple(axes) if axes else None), call.inputs[0])


@rule("Unsqueeze")
def _unsqueeze(call: Call) -> Value:
    return rearranged(lambda data: np.expand_dims(data, tuple(call.integers(1, "axes") or ())), call.inputs[0])


@rule("Transpose")
def _transpose(call: Call) -> Value:
    return rearranged(lambda data: np.transpose(data, call.attributes.get("perm")), call.inputs[0])


@rule("Expand")
def _expand(call: Call) -> Value:
    shape = limits.allowed_shape(np.broadcast_shapes(call.inputs[0].shape, limits.allowed_shape(call.known(1))))
    return rearranged(lambda data: np.broadcast_to(data, shape), call.inputs[0])


@rule("Tile")
def _tile(call: Call) -> Value:
    repeats = call.known(1).tolist()
    limits.allowed_shape(size * count for size, count in zip(call.inputs[0].shape, repeats, strict=True))
    return rearranged(lambda data: np.tile(data, repeats), call.inputs[0])


@rule("Concat", "ConcatFromSequence")
def _concat(call: Call) -> Value:
    parts = call.inputs if call.operator == "Concat" else call.inputs[0]
    limits.allowed_shape([sum(math.prod(part.shape) for part in parts)])
    join = np.stack if call.attributes.get("new_axis") else np.concatenate
    return rearranged(lambda *arrays: join(arrays, call.attributes.get("axis", 1)), *parts)


def _pieces(data: Value, sizes: list[int], axis: int) -> list[Value]:
    if sum(sizes) != data.shape[axis] or min(sizes) < 0:
        raise ValueError(f"pieces of sizes {sizes} do not make up {data.shape[axis]}")
    limits.at_most(len(sizes), limits.OPERATORS, "pieces in one split")
    spans = [np.arange(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
    return [rearranged(lambda whole, span=span: np.take(whole, span, axis), data) for span in spans]


def _even_sizes(total: int, each: int) -> list[int]:
    return [min(each, total - start) for start in range(0, total, each)]


@rule("Split")
def _split(call: Call) -> tuple[Value, ...]:
    axis = call.attributes.get("axis", 0)
    total = call.inputs[0].shape[axis]
    sizes = call.integers(1, "split") or _even_sizes(total, math.ceil(total / call.outputs))
    return tuple(_pieces(call.inputs[0], sizes, axis))


@rule("SplitToSequence")
def _split_to_sequence(call: Call) -> list[Value]:
    axis = call.attributes.get("axis", 0)
    split = call.known(1) if call.has(1) else np.array(1)
    sizes = split.tolist() if split.ndim else _even_sizes(call.inputs[0].shape[axis], int(split))
    pieces = _pieces(call.inputs[0], sizes, axis)
    if call.has(1) or call.attributes.get("keepdims", 1):
        return pieces
    return [rearranged(lambda piece: piece.squeeze(axis), piece) for piece in pieces]


@rule("SequenceConstruct")
def _sequence(call: Call) -> list[Value]:
    return list(call.inputs)


@rule("SequenceAt")
def _sequence_at(call: Call) -> Value:
    return call.inputs[0][call.known(1).item()]
