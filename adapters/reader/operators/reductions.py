"""Sums, means, norms and extremes along axes, and the normalisations built from them."""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from adapters.reader.operators.arithmetic import extreme
from adapters.reader.operators.call import Call, Unsupported, rule
from adapters.reader.tensor import Tensor, Value, rearranged
from solvers.graph import affine

_LARGEST_SUM_MATRIX = 1 << 14
_MODEST_LOGIT = 30.0


def _grouped(tensor: Tensor, axes: Sequence[int]) -> tuple[Tensor, list[int]]:
    """The tensor as [groups, members], and the shape of one value for each group with the axes kept."""
    axes = normalize_axis_tuple(tuple(axes), len(tensor.shape))
    shape = [1 if axis in axes else size for axis, size in enumerate(tensor.shape)]
    last = range(-len(axes), 0)
    return tensor.moved(lambda ids: np.moveaxis(ids, axes, last).reshape(math.prod(shape), -1)), shape


def _halved(table: Tensor, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    half = table.shape[1] // 2
    if not table.shape[1]:
        raise ValueError("there is nothing to reduce")
    pairs = combine(table.moved(lambda ids: ids[:, :half]), table.moved(lambda ids: ids[:, half : 2 * half]))
    return pairs.moved(lambda ids: np.concatenate([ids, table.ids[:, 2 * half :]], axis=1))


def pairwise(combine: Callable[[Tensor, Tensor], Tensor], tensor: Tensor, axes: Sequence[int]) -> Tensor:
    table, shape = _grouped(tensor, axes)
    while table.shape[1] != 1:
        table = _halved(table, combine)
    return table.moved(lambda ids: ids.reshape(shape))


def summed(tensor: Tensor, axes: Sequence[int]) -> Tensor:
    """One matrix of ones where that is small; many long sums are first shortened by adding halves."""
    table, shape = _grouped(tensor, axes)
    usable = table.ids.min(axis=1) >= 0
    count = int(usable.sum())
    while table.shape[1] > 1 and count > 1 and count * count * table.shape[1] > _LARGEST_SUM_MATRIX:
        table = _halved(table, operator.add)
    result = table.ids.min(axis=1)
    if count and table.shape[1] > 1:
        ones = np.repeat(np.eye(count), table.shape[1], axis=1)
        result[usable] = tensor.tape.record(affine(ones, tensor.tape.node(table.ids[usable])))
    return Tensor(tensor.tape, result.reshape(shape))


def _averaged(tensor: Tensor, axes: Sequence[int]) -> Tensor:
    return summed(tensor, axes) / math.prod(tensor.shape[axis] for axis in axes)


def _is_modest(logits: Tensor, axes: Sequence[int]) -> bool:
    """Whether the plain formula, the cheapest, stays far from overflow. The other is the same real function."""
    table = _grouped(logits, axes)[0]
    node = table.moved(lambda ids: ids[ids.min(axis=1) >= 0]).usable()
    largest = 0.0 if node is None else logits.tape.typical(node).reshape(-1, table.shape[1]).max(axis=1)
    return not (np.abs(largest) > _MODEST_LOGIT).any()


def _log_add_exp(one: Tensor, two: Tensor) -> Tensor:
    return two + (one - two).apply("softplus")


def _log_sum_exp(x: Tensor, axes: Sequence[int]) -> Tensor:
    return summed(x.apply("exp"), axes).apply("log") if _is_modest(x, axes) else pairwise(_log_add_exp, x, axes)


def _shares(table: Tensor, logarithm: bool) -> Tensor:
    """The softmax of each row with no exponential: a pair's share, times the sigmoid that splits it between the two."""
    half = table.shape[1] // 2
    if not half:
        return table * 0.0 + float(not logarithm)
    pairs = _shares(_halved(table, _log_add_exp), logarithm) if table.shape[1] > 2 else None
    lead = table.moved(lambda ids: ids[:, :half]) - table.moved(lambda ids: ids[:, half : 2 * half])
    parts = [-(-one).apply("softplus") if logarithm else one.apply("sigmoid") for one in (lead, -lead)]
    if pairs is not None:
        own = pairs.moved(lambda ids: ids[:, :half])
        parts = [*(part + own if logarithm else part * own for part in parts), pairs.moved(lambda ids: ids[:, half:])]
    return Tensor(table.tape, np.concatenate([part.ids for part in parts], axis=1))


_ON_REALS: dict[str, Callable[[Tensor, Sequence[int]], Tensor]] = {
    "ReduceSum": summed,
    "ReduceMean": _averaged,
    "ReduceSumSquare": lambda x, axes: summed(x * x, axes),
    "ReduceL1": lambda x, axes: summed(x.apply("abs"), axes),
    "ReduceL2": lambda x, axes: summed(x * x, axes).apply("sqrt"),
    "ReduceLogSum": lambda x, axes: summed(x, axes).apply("log"),
    "ReduceLogSumExp": _log_sum_exp,
    "ReduceProd": partial(pairwise, operator.mul),
    "ReduceMax": partial(pairwise, partial(extreme, largest=True)),
    "ReduceMin": partial(pairwise, partial(extreme, largest=False)),
}
_ON_INTEGERS: dict[str, Callable[..., np.ndarray]] = {
    "ReduceSum": np.sum,
    "ReduceProd": np.prod,
    "ReduceMax": np.max,
    "ReduceMin": np.min,
}


@rule(*_ON_REALS)
def _reduce(call: Call) -> Value:
    every = () if call.attributes.get("noop_with_empty_axes") else range(len(call.inputs[0].shape))
    axes = tuple(call.integers(1, "axes") or every)
    result: Value
    if not call.all_integers:
        result = _ON_REALS[call.operator](call.real(), axes)
    elif call.operator in _ON_INTEGERS:
        result = np.asarray(_ON_INTEGERS[call.operator](call.inputs[0], axis=axes, keepdims=True))
    else:
        raise Unsupported("it is applied to integers")
    return result if call.attributes.get("keepdims", 1) else rearranged(lambda data: data.squeeze(axes), result)


@rule("Softmax", "LogSoftmax")
def _softmax(call: Call) -> Value:
    x = call.real()
    axes = [call.attributes.get("axis", -1)] if call.opset >= 13 else _trailing(x, call.attributes.get("axis", 1))
    if not _is_modest(x, axes):
        last = range(-len(axes), 0)
        shape = np.moveaxis(x.ids, axes, last).shape
        shares = _shares(_grouped(x, axes)[0], logarithm=call.operator == "LogSoftmax")
        return shares.moved(lambda ids: np.moveaxis(ids.reshape(shape), last, axes))
    weights = x.apply("exp")
    return weights / summed(weights, axes) if call.operator == "Softmax" else x - summed(weights, axes).apply("log")


def _trailing(tensor: Tensor, first: int) -> range:
    return range(len(tensor.shape))[first:]


def _per_channel(call: Call, index: int) -> Tensor:
    spread = len(call.inputs[0].shape) - 1
    return call.real(index).moved(lambda ids: ids.reshape(ids.shape + (1,) * (spread - ids.ndim)))


def _inverse_deviation(call: Call, variance: Tensor) -> Tensor:
    return (variance + call.number("epsilon", 1e-5)).apply("sqrt").apply("reciprocal")


@rule("BatchNormalization")
def _batch_norm(call: Call) -> Value:
    if call.attributes.get("training_mode") or call.outputs > 1:
        raise Unsupported("it is in training mode")
    scale, shift, mean, variance = (_per_channel(call, index) for index in range(1, 5))
    return (call.real() - mean) * (scale * _inverse_deviation(call, variance)) + shift


def _standardised(call: Call, axes: Sequence[int]) -> Tensor:
    x = call.real()
    centred = x if call.operator == "RMSNormalization" else x - _averaged(x, axes)
    return centred * _inverse_deviation(call, _averaged(centred * centred, axes))


@rule("LayerNormalization", "RMSNormalization")
def _layer_norm(call: Call) -> Value:
    scaled = _standardised(call, _trailing(call.real(), call.attributes.get("axis", -1))) * call.real(1)
    return scaled + call.real(2) if call.has(2) else scaled


@rule("InstanceNormalization")
def _instance_norm(call: Call) -> Value:
    return _standardised(call, _trailing(call.real(), 2)) * _per_channel(call, 1) + _per_channel(call, 2)


@rule("LpNormalization")
def _unit_norm(call: Call) -> Value:
    norm = _ON_REALS["ReduceL1" if call.attributes.get("p", 2) == 1 else "ReduceL2"]
    return call.real() / norm(call.real(), [call.attributes.get("axis", -1)])
