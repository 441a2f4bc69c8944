"""Runs the operators of an ONNX graph on symbolic tensors."""

import math
from collections import ChainMap
from collections.abc import Iterable, MutableMapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from adapters import limits
from adapters.proto import pb
from adapters.reader.control_flow import CONTROL_FLOW
from adapters.reader.element_types import typed
from adapters.reader.files import FLOATS, STANDARD_DOMAINS, decode, graphs_in
from adapters.reader.old_opsets import OLDEST_RUNNABLE, require_present_meaning
from adapters.reader.operators import RULES, Call, Unsupported
from adapters.reader.refusals import remedy
from adapters.reader.tensor import ReaderTape, Tensor, Value
from solvers.errors import InputError

# These have no bounds on computed values, but the shape of their result is plain, and may be all that is needed.
_KEEP_SHAPE = {"RandomNormalLike", "RandomUniformLike", "Bernoulli", "Floor", "Ceil", "Round", "Cast", "Dropout"}


def needed_nodes(
    graph: pb.GraphProto, outputs: Iterable[str], shapes: bool = True
) -> tuple[list[pb.NodeProto], set[str]]:
    """The nodes that the outputs depend on, each after those it uses, and every name on the way.

    With `shapes` false, what matters only for its shape is left out.
    """
    nodes = list(graph.node)
    makers = {name: index for index, node in enumerate(nodes) for name in node.output if name}
    if len(makers) != sum(bool(name) for node in nodes for name in node.output):
        raise InputError("two of its operators write the same tensor, so it is damaged. Export it again.")
    order: dict[int, None] = {}
    names: set[str] = set()
    stack = [(name, False) for name in outputs]
    while stack:
        name, expanded = stack.pop()
        if expanded:
            order[makers[name]] = None
        elif name not in names:
            names.add(name)
            if name in makers:
                stack.append((name, True))
                stack.extend((used, False) for used in _uses(nodes[makers[name]], shapes))
    return [nodes[index] for index in order], names


def _uses(node: pb.NodeProto, shapes: bool) -> list[str]:
    if not shapes and node.op_type in ("Shape", "Size"):
        return []
    nested = [graph for attribute in node.attribute if attribute.HasField("g") for graph in graphs_in(attribute.g)]
    captured = [name for graph in nested for inner in graph.node for name in inner.input]
    return [*node.input, *captured, *(value.name for graph in nested for value in graph.output)]


class Interpreter:
    def __init__(self, tape: ReaderTape, opset: int) -> None:
        self._tape, self._opset, self._turns = tape, opset, 0
        self.infinite: list[str] = []  # stored tensors that hold infinities, which only a limit may
        self.computed_types: set[int] = set()  # of the tensors that are not just stored or copied numbers

    def run(self, graph: pb.GraphProto, outputs: list[str], scope: MutableMapping[str, Any]) -> list[Any]:
        nodes, names = needed_nodes(graph, outputs)
        for tensor in graph.initializer:
            if tensor.name in names:
                scope[tensor.name] = self._stored(tensor, tensor.name)
        for node in nodes:
            results = self._results(node, scope)
            scope.update(zip(node.output, results, strict=False))
            self._tape.spend(sum(math.prod(one.shape) for one in results if hasattr(one, "shape")))
            for one in results:
                if isinstance(one, Tensor) and one.element_type not in self.computed_types and one.known() is None:
                    self.computed_types.add(one.element_type)
        return [_looked_up(scope, name) for name in outputs]

    def _run_nested(self, scope: MutableMapping[str, Any], graph: pb.GraphProto, inputs: Sequence[Any]) -> list[Any]:
        self._turns += max(len(graph.node), 1)
        limits.at_most(self._turns, limits.OPERATORS, "operators once its loops are unrolled")
        given = dict(zip((value.name for value in graph.input), inputs, strict=True))
        if given.keys() & {tensor.name for tensor in graph.initializer}:
            raise Unsupported("its body has weights for one of its inputs")
        return self.run(graph, [value.name for value in graph.output], ChainMap(given, scope))

    def _stored(self, tensor: pb.TensorProto, name: str) -> Value:
        values = decode(tensor, name)
        self._tape.spend(values.size)
        if values.dtype.kind != "f":
            return values
        if np.isnan(values).any():
            raise InputError(f"the weights {name!r} hold NaN. Training probably diverged: train or export it again.")
        if np.isinf(values).any():
            self.infinite.append(name)
        return replace(self._tape.tensor(values), element_type=tensor.data_type)

    def _results(self, node: pb.NodeProto, scope: MutableMapping[str, Any]) -> list[Any]:
        operator = node.op_type if node.domain in STANDARD_DOMAINS else f"{node.domain}.{node.op_type}"
        label = f"the operator {operator} (at {node.name or node.output[0]!r})"
        inputs = [_looked_up(scope, name) if name else None for name in node.input]
        attributes: dict[str, Any] = {}
        try:
            attributes = {attribute.name: self._attribute(attribute, node) for attribute in node.attribute}
            call = Call(operator, inputs, attributes, self._opset, len(node.output), self._tape)
            if self._opset < OLDEST_RUNNABLE:
                require_present_meaning(call)
            if operator in CONTROL_FLOW:
                return CONTROL_FLOW[operator](call, partial(self._run_nested, scope))
            with np.errstate(all="ignore"):
                result = RULES.get(operator, _no_rule)(call)
                results = result if isinstance(result, tuple) else (result,)
                return [typed(call, index, value) for index, value in enumerate(results)]
        except Unsupported as cause:
            reason = f"{label} has no bounds{f' when {cause}' if cause.args else ''}. {remedy(str(operator))}"
            if operator in _KEEP_SHAPE and inputs and isinstance(inputs[0], Tensor):
                kind = attributes.get("to", inputs[0].element_type)
                unbounded = self._tape.unbounded(inputs[0].shape, reason)
                return [replace(unbounded, element_type=kind, span=None if kind in FLOATS else (0, 1))]
            raise InputError(reason) from cause
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
            # numpy checks the shapes, axes and indices, and a damaged file can get any of them wrong.
            shapes = [list(value.shape) for value in inputs if isinstance(value, Tensor | np.ndarray)]
            raise InputError(f"{label} cannot take inputs of shapes {shapes}: {error}. Export it again.") from error

    def _attribute(self, attribute: pb.AttributeProto, node: pb.NodeProto) -> Any:
        kinds = pb.AttributeProto
        match attribute.type:
            case kinds.TENSOR:
                return self._stored(attribute.t, node.output[0])
            case kinds.STRING:
                return attribute.s.decode()
            case kinds.STRINGS:
                return [text.decode() for text in attribute.strings]
            case kinds.FLOAT:
                return attribute.f
            case kinds.INT:
                return attribute.i
            case kinds.GRAPH:
                return attribute.g
        return list(attribute.floats or attribute.ints)


def _no_rule(call: Call) -> None:
    raise Unsupported


def _looked_up(scope: MutableMapping[str, Any], name: str) -> Any:
    if name not in scope:
        raise InputError(f"the tensor {name!r} is used, but no weights or supported operator give it. Export it again.")
    return scope[name]
