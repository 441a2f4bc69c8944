"""Matrix products, in all their spellings."""

import math
from collections import Counter
from string import ascii_letters

import numpy as np

from adapters import limits
from adapters.reader.operators.call import Call, Unsupported, rule
from adapters.reader.operators.reductions import summed
from adapters.reader.tensor import Ids, Tensor, Value, rearranged
from solvers.graph import Array, affine


def _rows_through(weight: Array, rows: Tensor) -> Ids:
    """weight @ row, for each row."""
    tape = rows.tape
    result = np.repeat(rows.ids.min(axis=1, keepdims=True), len(weight), axis=1)
    for index in np.flatnonzero(result[:, 0] >= 0):
        tape.spend(weight.size if index else 0)  # each further row makes a copy of the weights
        result[index] = tape.record(affine(weight, tape.node(rows.ids[index])))
    return result


def _matrices(left: Tensor, right: Tensor) -> Ids:
    one, two = left.known(), right.known()
    if two is not None and (one is None or left.shape[0] <= right.shape[1]):
        return _rows_through(two.T, left)
    if one is not None:
        return _rows_through(one, right.moved(np.transpose)).T
    terms = left.moved(lambda ids: ids[:, None, :]) * right.moved(lambda ids: ids.T[None])
    left.tape.spend(terms.ids.size)
    return summed(terms, [2]).ids[..., 0]


def matrix_product(left: Tensor, right: Tensor) -> Tensor:
    """As `numpy.matmul`."""
    one = left.ids[None] if left.ids.ndim == 1 else left.ids
    two = right.ids[:, None] if right.ids.ndim == 1 else right.ids
    if one.shape[-1] != two.shape[-2]:
        raise ValueError(f"shapes {list(left.shape)} and {list(right.shape)} cannot be multiplied")
    stack = np.broadcast_shapes(one.shape[:-2], two.shape[:-2])
    limits.at_most(math.prod(stack), limits.OPERATORS, "matrices in one product")
    result = np.empty(limits.allowed_shape([*stack, one.shape[-2], two.shape[-1]]), np.int64)
    one, two = (np.broadcast_to(ids, stack + ids.shape[-2:]) for ids in (one, two))
    for index in np.ndindex(stack):
        left.tape.spend(one[index].size + two[index].size if any(index) else 0)
        result[index] = _matrices(Tensor(left.tape, one[index]), Tensor(left.tape, two[index]))
    added = tuple(axis for axis, side in ((-2, left), (-1, right)) if side.ids.ndim == 1)
    return Tensor(left.tape, result.squeeze(added))


@rule("MatMul")
def _matmul(call: Call) -> Value:
    if call.all_integers:
        raise Unsupported("it is applied to integers")
    return matrix_product(call.real(0), call.real(1))


@rule("Gemm")
def _gemm(call: Call) -> Value:
    def side(index: int, flag: str) -> Tensor:
        # Old exporters leave the flattening of the first operand to Gemm.
        matrix = call.real(index).moved(lambda ids: ids.reshape(len(ids), -1))
        return matrix.moved(np.transpose) if call.attributes.get(flag) else matrix

    def scaled(tensor: Tensor, factor: str) -> Tensor:
        return tensor if call.number(factor, 1.0) == 1 else tensor * call.number(factor, 1.0)

    product = scaled(matrix_product(side(0, "transA"), side(1, "transB")), "alpha")
    return product + scaled(call.real(2), "beta") if call.has(2) else product


@rule("CumSum")
def _running_sum(call: Call) -> Value:
    axis = call.known(1).item()
    shape = limits.allowed_shape([call.inputs[0].shape[axis]] * 2)
    ones = np.triu(np.ones(shape, np.int64), call.attributes.get("exclusive", 0))
    ones = ones.T if call.attributes.get("reverse") else ones
    data = rearranged(lambda array: np.moveaxis(array, axis, -1), call.inputs[0])
    sums = matrix_product(data, call.tape.tensor(ones)) if isinstance(data, Tensor) else data @ ones
    return rearranged(lambda array: np.moveaxis(array, -1, axis), sums)


@rule("Conv")
def _convolution(call: Call) -> Value:
    """Each window of the input goes through the filters as through a dense layer."""
    filters, groups = call.real(1), call.attributes.get("group", 1)
    windows = _windows(call, filters.shape[2:])
    batch, *places = windows.shape[: len(filters.shape) - 1]
    rows = windows.moved(lambda ids: ids.reshape(batch * math.prod(places), groups, -1).swapaxes(0, 1))
    columns = filters.moved(lambda ids: ids.reshape(groups, len(ids) // groups, -1).swapaxes(1, 2))
    result = matrix_product(rows, columns).moved(lambda ids: ids.swapaxes(0, 1).reshape(batch, *places, -1))
    return (result + call.real(2) if call.has(2) else result).moved(lambda ids: np.moveaxis(ids, -1, 1))


def window_layout(call: Call, kernel: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The strides, the dilations, the length that a window spans, and the padding as [before and after, axes]."""
    shape, rank = call.inputs[0].shape, len(kernel)
    strides, dilations = (np.array(call.attributes.get(name, [1] * rank)) for name in ("strides", "dilations"))
    spans = (np.array(kernel) - 1) * dilations + 1
    pads = np.reshape(call.attributes.get("pads", [0] * 2 * rank), (2, rank))
    if (mode := call.attributes.get("auto_pad", "")).startswith("SAME"):
        sizes = np.array(shape[2:])
        needed = (-(-sizes // strides) - 1) * strides + spans - sizes
        if needed.min() < 0 and "Pool" in call.operator:
            raise Unsupported("its automatic padding is negative, and runtimes then place its windows differently")
        needed = np.maximum(needed, 0)
        pads = np.array([needed // 2, needed - needed // 2])[:: 1 if mode == "SAME_UPPER" else -1]
    limits.allowed_shape([*shape[:2], *(shape[2:] + pads.sum(axis=0))])
    return strides, dilations, spans, pads


def _windows(call: Call, kernel: tuple[int, ...]) -> Tensor:
    """The input as [batch, *places, channels, *kernel]."""
    data, rank = call.real(), len(kernel)
    strides, dilations, spans, pads = window_layout(call, kernel)
    padded = np.pad(data.ids, [(0, 0), (0, 0), *pads.T], constant_values=call.tape.tensor(0.0).ids.item())
    view = np.lib.stride_tricks.sliding_window_view(padded, tuple(spans), tuple(range(2, 2 + rank)))
    view = view[tuple(slice(None, None, step) for step in (1, 1, *strides, *dilations))]
    limits.allowed_shape(view.shape)
    return Tensor(call.tape, np.moveaxis(view, 1, 1 + rank))


@rule("Einsum")
def _einsum(call: Call) -> Value:
    """Contracts the operands from left to right, each step being one stack of matrix products."""
    terms, wanted = _subscripts(call.attributes["equation"], [len(value.shape) for value in call.inputs])
    result, labels = call.real(0), terms[0]
    for index in range(1, len(terms)):
        later = wanted + "".join(terms[index + 1 :])
        left = _reduced(result, labels, later + terms[index])
        result, labels = _contracted(left, _reduced(call.real(index), terms[index], later + labels), later)
    result, labels = _reduced(result, labels, wanted)
    return result.moved(lambda ids: np.einsum(f"{labels}->{wanted}", ids))


def _subscripts(equation: str, ranks: list[int]) -> tuple[list[str], str]:
    """The labels of each operand and of the result, with letters in place of the ellipses."""
    given, arrow, wanted = equation.replace(" ", "").partition("->")
    terms = given.split(",")
    hidden = [rank - len(term) + 3 if "..." in term else 0 for term, rank in zip(terms, ranks, strict=True)]
    spare = "".join(letter for letter in ascii_letters if letter not in equation)[: max(hidden)]
    if not arrow:
        wanted = "..." + "".join(sorted(key for key, n in Counter(given).items() if n == 1 and key.isalpha()))
    terms = [term.replace("...", spare[len(spare) - count :]) for term, count in zip(terms, hidden, strict=True)]
    return terms, wanted.replace("...", spare)


def _reduced(tensor: Tensor, labels: str, needed: str) -> tuple[Tensor, str]:
    """Takes the diagonal of repeated labels, and sums over those that nothing else needs."""
    distinct = "".join(dict.fromkeys(labels))
    diagonal = tensor.moved(lambda ids: np.einsum(f"{labels}->{distinct}", ids))
    axes = tuple(axis for axis, label in enumerate(distinct) if label not in needed)
    kept = "".join(label for label in distinct if label in needed)
    return summed(diagonal, axes).moved(lambda ids: ids.squeeze(axes)), kept


def _contracted(left: tuple[Tensor, str], right: tuple[Tensor, str], needed: str) -> tuple[Tensor, str]:
    sizes: dict[str, int] = {}
    for tensor, labels in (left, right):
        sizes |= {key: max(size, sizes.get(key, 1)) for key, size in zip(labels, tensor.shape, strict=True)}
    stack = "".join(key for key in left[1] if key in right[1] and key in needed)
    inner = "".join(key for key in left[1] if key in right[1] and key not in needed)
    rows = "".join(key for key in left[1] if key not in right[1])
    columns = "".join(key for key in right[1] if key not in left[1])

    def as_matrices(tensor: Tensor, labels: str, *groups: str) -> Tensor:
        order = "".join(groups)
        shape = limits.allowed_shape(sizes[key] for key in order)
        ids = np.broadcast_to(np.einsum(f"{labels}->{order}", tensor.ids), shape)
        return Tensor(tensor.tape, ids.reshape([math.prod(sizes[key] for key in group) for group in groups]))

    product = matrix_product(as_matrices(*left, stack, rows, inner), as_matrices(*right, stack, inner, columns))
    labels = stack + rows + columns
    return product.moved(lambda ids: ids.reshape([sizes[key] for key in labels])), labels
