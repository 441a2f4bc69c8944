"""The largest of several computed values, what its index picks, and sorting."""

from dataclasses import replace

import numpy as np

from adapters import limits
from adapters.reader.operators.call import Call, Unsupported, known, rule
from adapters.reader.tensor import Tensor, Value

_MOST_RANKED = 256


def _along_last(call: Call, default: int) -> tuple[Tensor, int]:
    axis = range(len(call.inputs[0].shape))[call.attributes.get("axis", default)]
    limits.at_most(call.inputs[0].shape[axis], _MOST_RANKED, "values to put in order")
    return call.real().moved(lambda ids: np.moveaxis(ids, axis, -1)), axis


def _at(tensor: Tensor, index: int | slice) -> Tensor:
    return tensor.moved(lambda ids: ids[..., index])


def _contest(scores: Tensor) -> Tensor:
    """For each score after the first, whether it beats all before it. A tie may go either way."""
    best, wins = _at(scores, 0), np.zeros((*scores.shape[:-1], scores.shape[-1] - 1), np.int64)
    for index in range(1, scores.shape[-1]):
        lead = _at(scores, index) - best
        wins[..., index - 1], best = lead.apply("step").ids, best + lead.apply("relu")
    return Tensor(scores.tape, wins)


def _winner(wins: Tensor, table: Tensor) -> Tensor:
    """The row of the table that belongs to the last score to win, as [*scores' other axes, *row]."""
    chosen = table.moved(lambda ids: np.broadcast_to(ids[0], wins.shape[:-1] + ids.shape[1:]))
    for index in range(wins.shape[-1]):
        won = Tensor(wins.tape, wins.ids[..., index].reshape(wins.shape[:-1] + (1,) * (len(table.shape) - 1)))
        chosen = chosen + won * (Tensor(table.tape, np.asarray(table.ids[index + 1])) - chosen)
    return chosen


def _index_of_largest(scores: Tensor) -> Tensor:
    wins = _contest(scores)
    index = _winner(wins, scores.tape.tensor(np.arange(scores.shape[-1])))
    scores.tape.contests.update(zip(index.ids.ravel().tolist(), wins.ids.reshape(index.ids.size, -1), strict=True))
    return index


def looked_up(table: Tensor, index: Tensor) -> Tensor:
    """table[index], where the index is that of a largest value."""
    contests, ids = table.tape.contests, index.ids.ravel().tolist()
    if not any(one >= 0 for one in ids) or not all(one < 0 or one in contests for one in ids):
        raise Unsupported("its index is computed from the state, other than directly by ArgMax or ArgMin")
    count = len(contests[max(ids)])
    wins = np.stack([contests[one] if one >= 0 else np.full(count, one) for one in ids])
    return _winner(Tensor(table.tape, wins.reshape(*index.shape, count)), table)


@rule("ArgMax", "ArgMin")
def _argument(call: Call) -> Value:
    scores, axis = _along_last(call, 0)
    scores = scores if call.operator == "ArgMax" else -scores
    kept = (axis,) if call.attributes.get("keepdims", 1) else ()
    if (values := scores.known()) is None:
        return _index_of_largest(scores).moved(lambda ids: np.expand_dims(ids, kept))
    last = call.attributes.get("select_last_index")
    return np.expand_dims(values.shape[-1] - 1 - values[..., ::-1].argmax(-1) if last else values.argmax(-1), kept)


@rule("Hardmax")
def _hardmax(call: Call) -> Value:
    if call.opset < 13:  # it then takes all the axes from `axis` on as one
        shape = call.inputs[0].shape
        rows = call.real().moved(lambda ids: ids.reshape(*shape[: call.attributes.get("axis", 1)], -1))
        ones = call.tape.tensor(_hardmax(replace(call, inputs=[rows], attributes={}, opset=13)))
        return ones.moved(lambda ids: ids.reshape(shape))
    scores, axis = _along_last(call, -1)
    ones = _winner(_contest(scores), call.tape.tensor(np.eye(scores.shape[-1])))
    if scores.shape[-1] == 1:
        ones = ones + scores * 0.0  # a score that is undefined does not win, even alone
    return ones.moved(lambda ids: np.moveaxis(ids, -1, axis))


@rule("OneHot")
def _one_hot(call: Call) -> Value:
    depth, _ = limits.allowed_shape([call.known(1).item()] * 2)
    table = call.real(2).moved(lambda ids: ids[np.eye(depth, dtype=np.intp)])
    index = known(call.inputs[0])
    rows = looked_up(table, call.real()) if index is None else table.moved(lambda ids: ids[index.astype(np.intp)])
    return rows.moved(lambda ids: np.moveaxis(ids, -1, call.attributes.get("axis", -1)))


@rule("TopK")
def _top(call: Call) -> tuple[Value, Value]:
    """Odd-even transposition sorts n values in n rounds. Each swap is continuous: it moves relu(b - a) across."""
    if not call.attributes.get("sorted", 1):
        raise Unsupported("it leaves the order of its results open")
    values, axis = _along_last(call, -1)
    (count,), size, largest = call.integers(1, "k") or [], values.shape[-1], call.attributes.get("largest", 1)
    if count == 1 and call.outputs > 1:
        indices = _index_of_largest(values if largest else -values).moved(lambda ids: ids[..., None])
    else:
        reason = "it uses the indices of a sort (TopK), which have no bounds. Export it with the sorted values only."
        indices = call.tape.unbounded((*values.shape[:-1], count), reason)
    for start in [turn % 2 for turn in range(size) if turn % 2 < size - 1]:
        firsts, seconds = slice(start, size - 1, 2), slice(start + 1, size, 2)
        first, second, ids = _at(values, firsts), _at(values, seconds), values.ids.copy()
        moved = (second - first).apply("relu") if largest else -(first - second).apply("relu")
        ids[..., firsts], ids[..., seconds] = (first + moved).ids, (second - moved).ids
        values = Tensor(call.tape, ids)
    top, places = (one.moved(lambda ids: np.moveaxis(ids[..., :count], -1, axis)) for one in (values, indices))
    return top, places
