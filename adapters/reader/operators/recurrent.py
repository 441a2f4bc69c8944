"""RNN, GRU and LSTM layers, unrolled over their sequence. In a controller that is a single step."""

from collections.abc import Callable

import numpy as np

from adapters import limits
from adapters.reader.operators.call import Call, Unsupported, rule
from adapters.reader.operators.linear import matrix_product
from adapters.reader.tensor import Tensor, Value

_LONGEST = 256
_DEFAULTS = {"RNN": ("tanh",), "GRU": ("sigmoid", "tanh"), "LSTM": ("sigmoid", "tanh", "tanh")}


def _gates(tensor: Tensor, count: int) -> list[Tensor]:
    return [Tensor(tensor.tape, ids) for ids in np.split(tensor.ids, count, axis=-1)]


def _plain(call: Call, fed: Tensor, recalled: Tensor, state: list[Tensor], names: list[str]) -> list[Tensor]:
    return [(fed + recalled).apply(names[0])]


def _long_short(call: Call, fed: Tensor, recalled: Tensor, state: list[Tensor], names: list[str]) -> list[Tensor]:
    admit, show, keep, fresh = _gates(fed + recalled, 4)
    cell = keep.apply(names[0]) * state[1] + admit.apply(names[0]) * fresh.apply(names[1])
    return [show.apply(names[0]) * cell.apply(names[2]), cell]


def _gated(call: Call, fed: Tensor, recalled: Tensor, state: list[Tensor], names: list[str]) -> list[Tensor]:
    ours, theirs = _gates(fed, 3), _gates(recalled, 3)
    keep, reset = ((ours[gate] + theirs[gate]).apply(names[0]) for gate in (0, 1))
    if call.attributes.get("linear_before_reset"):
        memory = reset * theirs[2]
    else:
        memory = _gates(_through(call, 2, reset * state[0]), 3)[2]
    fresh = (ours[2] + memory).apply(names[1])
    return [fresh + keep * (state[0] - fresh)]


def _through(call: Call, index: int, rows: Tensor) -> Tensor:
    """The rows times the weights W or R, which are inputs 1 and 2, plus that half of the bias."""
    product = matrix_product(rows, call.real(index).moved(lambda ids: ids[0].T))
    return product + _gates(call.real(3), 2)[index - 1] if call.has(3) else product


_CELLS: dict[str, Callable[..., list[Tensor]]] = {"RNN": _plain, "GRU": _gated, "LSTM": _long_short}


@rule("RNN", "GRU", "LSTM")
def _recurrent(call: Call) -> tuple[Value, ...]:
    attributes, kind = call.attributes, call.operator
    if not call.has(5) or call.real(5).known() is not None:
        raise Unsupported("its hidden state is not an input of the model")
    names = [name.lower() for name in attributes.get("activations", _DEFAULTS[kind])][: len(_DEFAULTS[kind])]
    if attributes.get("direction", "forward") != "forward" or not set(names) <= {"tanh", "sigmoid", "relu"}:
        raise Unsupported("it runs backward in time, or has activations other than Tanh, Sigmoid and Relu")
    if "clip" in attributes or attributes.get("input_forget") or (call.has(7) and call.known(7).any()):
        raise Unsupported("it clips, couples its gates or has peepholes")
    swap = (lambda ids: ids.swapaxes(0, 1)) if attributes.get("layout") else (lambda ids: ids)
    sequence = call.real(0).moved(swap)
    limits.at_most(sequence.shape[0], _LONGEST, "steps in a sequence")
    if call.has(4) and (call.known(4) != sequence.shape[0]).any():
        raise Unsupported("its sequences have different lengths")
    state = [call.real(5).moved(lambda ids: swap(ids)[0])]
    if kind == "LSTM":
        state.append(call.real(6).moved(lambda ids: swap(ids)[0]) if call.has(6) else state[0] * 0.0)
    shown = []
    for ids in sequence.ids:
        state = _CELLS[kind](call, _through(call, 1, Tensor(call.tape, ids)), _through(call, 2, state[0]), state, names)
        shown.append(state[0].ids[None])
    every = np.stack(shown).transpose(2, 0, 1, 3) if attributes.get("layout") else np.stack(shown)
    return (Tensor(call.tape, every), *(one.moved(lambda ids: swap(ids[None])) for one in state))[: call.outputs]
