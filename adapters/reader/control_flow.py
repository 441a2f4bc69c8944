"""Operators that hold graphs: a choice between two, and loops whose count is known when reading."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count
from typing import Any, TypeAlias

import numpy as np

from adapters.proto import pb
from adapters.reader.element_types import typed
from adapters.reader.operators import RULES, Call, Unsupported
from adapters.reader.operators.call import known

RunGraph: TypeAlias = Callable[[pb.GraphProto, Sequence[Any]], list[Any]]  # from a graph's inputs to its outputs


def _as(call: Call, operator: str, *inputs: Any, **attributes: Any) -> Any:
    inner = replace(call, operator=operator, inputs=[*inputs], attributes=attributes)
    return typed(inner, 0, RULES[operator](inner))


def _choose(call: Call, run: RunGraph) -> list[Any]:
    """A condition that depends on the state chooses as Where does, so both branches must be defined on both sides."""
    branches = call.attributes["then_branch"], call.attributes["else_branch"]
    if (condition := known(call.inputs[0])) is not None:
        return run(branches[0 if condition.item() else 1], [])
    pairs = list(zip(*(run(branch, []) for branch in branches), strict=True))
    if any(isinstance(one, list) or one.shape != two.shape for one, two in pairs):
        raise Unsupported("its branches give sequences, or tensors of different shapes")
    scalar = call.real().moved(lambda ids: ids.reshape(()))
    return [_as(call, "Where", scalar, *pair) for pair in pairs]


def _loop(call: Call, run: RunGraph) -> list[Any]:
    carried, collected = call.inputs[2:], []
    going = call.inputs[1] if call.has(1) else np.array(True)
    for turn in range(call.known(0).item()) if call.has(0) else count():
        if (decided := known(going)) is None:
            raise Unsupported("the number of its turns depends on the state")
        if not decided.item():
            if not call.has(1):  # the standard then ignores the body's condition, and onnxruntime obeys it
                raise Unsupported("it has no condition, and yet its body ends it")
            break
        going, *results = run(call.attributes["body"], [np.array(turn, np.int64), going, *carried])
        carried = results[: len(carried)]
        collected.append(results[len(carried) :])
    return [*carried, *(_stacked(call, parts, 0) for parts in zip(*collected, strict=True))]


def _scan(call: Call, run: RunGraph) -> list[Any]:
    if call.opset < 9:
        raise Unsupported("it has the batch axis of opset 8")

    def setting(name: str, index: int) -> int:
        return int(call.attributes[name][index]) if name in call.attributes else 0

    states = len(call.inputs) - call.attributes["num_scan_inputs"]
    carried, collected, sliced = call.inputs[:states], [], []
    for index, scanned in enumerate(call.inputs[states:]):
        slices = _as(call, "SplitToSequence", scanned, axis=setting("scan_input_axes", index), keepdims=0)
        sliced.append(slices[::-1] if setting("scan_input_directions", index) else slices)
    for slices in zip(*sliced, strict=True):
        results = run(call.attributes["body"], [*carried, *slices])
        carried = results[:states]
        collected.append(results[states:])
    stacks = [
        _stacked(call, parts[::-1] if setting("scan_output_directions", index) else parts, axis)
        for index, parts in enumerate(zip(*collected, strict=True))
        for axis in [setting("scan_output_axes", index)]
    ]
    return [*carried, *stacks]


def _stacked(call: Call, parts: Sequence[Any], axis: int) -> Any:
    return _as(call, "ConcatFromSequence", list(parts), axis=axis, new_axis=1)


CONTROL_FLOW: dict[str, Callable[[Call, RunGraph], list[Any]]] = {"If": _choose, "Loop": _loop, "Scan": _scan}
