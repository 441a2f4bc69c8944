"""Operators that pick or replace elements at indices known when reading."""

import operator

import numpy as np

from adapters import limits
from adapters.proto import pb
from adapters.reader.operators.call import Call, Unsupported, known, rule
from adapters.reader.operators.ordering import looked_up
from adapters.reader.tensor import Value, element_type, rearranged

_SCATTER_REDUCTIONS = {"add": operator.add, "mul": operator.mul}


@rule("Gather")
def _gather(call: Call) -> Value:
    data, indices = call.inputs[0], known(call.inputs[1])
    axis = range(len(data.shape))[call.attributes.get("axis", 0)]
    if indices is None:
        rows = looked_up(call.real().moved(lambda ids: np.moveaxis(ids, axis, 0)), call.real(1))
        rank = len(call.inputs[1].shape)
        return rows.moved(lambda ids: np.moveaxis(ids, range(rank), range(axis, axis + rank)))
    limits.allowed_shape([*data.shape[:axis], *indices.shape, *data.shape[axis + 1 :]])
    return rearranged(lambda array: np.take(array, indices, axis), data)


def _element_index(call: Call) -> tuple[np.ndarray, ...]:
    indices = call.known(1)
    index: list[np.ndarray] = list(np.indices(indices.shape, sparse=True))
    index[call.attributes.get("axis", 0)] = indices
    return tuple(index)


def _slab_index(call: Call) -> tuple[np.ndarray, ...]:
    indices, shared = call.known(1), call.attributes.get("batch_dims", 0)
    limits.allowed_shape([*indices.shape[:-1], *call.inputs[0].shape[shared + indices.shape[-1] :]])
    return (*np.indices(indices.shape[:-1], sparse=True)[:shared], *np.moveaxis(indices, -1, 0))


@rule("GatherElements", "GatherND")
def _gather_at(call: Call) -> Value:
    by_row = call.operator == "GatherND" and call.inputs[1].shape[-1] == 1 and not call.attributes.get("batch_dims")
    if by_row and known(call.inputs[1]) is None:
        return looked_up(call.real(), call.real(1).moved(lambda ids: ids[..., 0]))
    index = _slab_index(call) if call.operator == "GatherND" else _element_index(call)
    return rearranged(lambda data: data[index], call.inputs[0])


@rule("Scatter", "ScatterElements", "ScatterND")
def _scatter(call: Call) -> Value:
    result, updates = call.inputs[0], call.inputs[2]
    index = _slab_index(call) if call.operator == "ScatterND" else _element_index(call)
    targets = np.arange(np.prod(result.shape)).reshape(result.shape)[index].ravel()
    reduction = call.attributes.get("reduction", "none")
    if reduction == "none":
        if len(np.unique(targets)) < len(targets):
            raise Unsupported("it writes twice to one place, which leaves the result open")
        return _written(result, targets, updates)
    if reduction not in _SCATTER_REDUCTIONS:
        raise Unsupported(f"its reduction is {reduction!r}")
    if element_type(result) == pb.TensorProto.BOOL:
        raise Unsupported("it adds or multiplies booleans")
    waiting = np.arange(len(targets))
    while waiting.size:  # each round makes one update to every place that still has one coming
        call.tape.spend(int(np.prod(result.shape)) + waiting.size)
        places, first = np.unique(targets[waiting], return_index=True)
        merged = _SCATTER_REDUCTIONS[reduction](_flat_at(result, places), _flat_at(updates, waiting[first]))
        result, waiting = _written(result, places, merged), np.delete(waiting, first)
    return result


def _flat_at(value: Value, places: np.ndarray) -> Value:
    return rearranged(lambda data: data.ravel()[places], value)


def _written(value: Value, places: np.ndarray, updates: Value) -> Value:
    def write(data: np.ndarray, new: np.ndarray) -> np.ndarray:
        copy = data.flatten()
        copy[places] = new.ravel()
        return copy.reshape(data.shape)

    return rearranged(write, value, updates)


@rule("Slice")
def _slice(call: Call) -> Value:
    data = call.inputs[0]
    starts, ends = call.integers(1, "starts") or [], call.integers(2, "ends") or []
    axes = call.integers(3, "axes") or range(len(starts))
    index = [slice(None)] * len(data.shape)
    for start, end, axis, step in zip(starts, ends, axes, call.integers(4) or [1] * len(starts), strict=True):
        index[axis] = slice(max(start, -data.shape[axis]), end, step)  # ONNX clamps a start to the first element
    return rearranged(lambda array: array[tuple(index)], data)


@rule("Pad")
def _pad(call: Call) -> Value:
    data, mode = call.inputs[0], call.attributes.get("mode", "constant")
    widths = np.zeros((len(data.shape), 2), np.int64)
    widths[call.integers(3) or slice(None)] = np.reshape(call.integers(1, "pads") or [], (2, -1)).T
    limits.allowed_shape(data.shape + np.maximum(widths, 0).sum(axis=1))
    kept = tuple(slice(max(-before, 0), min(after, 0) or None) for before, after in widths)
    if mode != "constant":
        return rearranged(lambda array: np.pad(array[kept], np.maximum(widths, 0), mode), data)
    fill = call.inputs[2] if call.has(2) else np.asarray(call.attributes.get("value", 0))
    return rearranged(
        lambda array, value: np.pad(array[kept], np.maximum(widths, 0), constant_values=value.item()), data, fill
    )


@rule("Trilu")
def _triangle(call: Call) -> Value:
    data, diagonal = call.inputs[0], (call.integers(1) or [0])[0]
    rows, columns = np.indices(data.shape[-2:], sparse=True)
    kept = columns - rows >= diagonal if call.attributes.get("upper", 1) else columns - rows <= diagonal
    return rearranged(lambda array, zero: np.where(kept, array, zero), data, np.zeros((), bool))


@rule("NonZero")
def _nonzero(call: Call) -> Value:
    return np.array(np.nonzero(call.known(0)), np.int64)


@rule("Compress")
def _compress(call: Call) -> Value:
    return rearranged(lambda data: np.compress(call.known(1), data, call.attributes.get("axis")), call.inputs[0])
