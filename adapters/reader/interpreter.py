"""Runs the operators of an ONNX graph on symbolic tensors."""

import math
from collections import ChainMap
from collections.abc import Iterable, MutableMapping
from typing import Any

import numpy as np

from adapters.proto import pb
from adapters.reader.files import FLOATS, decode, graphs_in
from adapters.reader.operators import RULES, Call, Unsupported
from adapters.reader.refusals import remedy
from adapters.reader.tensor import ReaderTape, Tensor, Value
from solvers.errors import InputError

STANDARD_DOMAINS = ("", "ai.onnx")
# These have no bounds on computed values, but the shape of their result is plain, and may be all that is needed.
_KEEP_SHAPE = {"RandomNormalLike", "RandomUniformLike", "Bernoulli", "Floor", "Ceil", "Round", "Cast", "Dropout"}
# A computed integer is read as the real number that it equals. On integers, these operators round their result.
_ROUND_INTEGERS = {"Div", "Mod", "Pow", "Gemm", "ReduceMean", "ReduceL2", "ReduceLogSum", "ReduceLogSumExp"}
_COMPARISONS = {"Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Equal", "And", "Or", "Xor", "Not"}
_TYPED_BY = {"Where": 1, "CastLike": 1, "OneHot": 2, "Gather": 0, "GatherND": 0, "certify.Assign": 0}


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
        self._tape, self._opset = tape, opset
        self.infinite: list[str] = []  # stored tensors that hold infinities, which only a limit may
        self._kinds: dict[str, str] = {}  # "b" or "i", for the computed tensors that hold booleans or integers

    def run(self, graph: pb.GraphProto, outputs: list[str], scope: MutableMapping[str, Any]) -> list[Any]:
        nodes, names = needed_nodes(graph, outputs)
        for tensor in graph.initializer:
            if tensor.name in names:
                scope[tensor.name] = self._stored(tensor, tensor.name)
        for node in nodes:
            results = self._results(node, scope)
            scope.update(zip(node.output, results, strict=False))
            self._tape.spend(sum(math.prod(one.shape) for one in results if hasattr(one, "shape")))
        return [_looked_up(scope, name) for name in outputs]

    def _stored(self, tensor: pb.TensorProto, name: str) -> Value:
        values = decode(tensor, name)
        self._tape.spend(values.size)
        if values.dtype.kind != "f":
            return values
        if np.isnan(values).any():
            raise InputError(f"the weights {name!r} hold NaN. Training probably diverged: train or export it again.")
        if np.isinf(values).any():
            self.infinite.append(name)
        return self._tape.tensor(values)

    def _results(self, node: pb.NodeProto, scope: MutableMapping[str, Any]) -> tuple[Any, ...]:
        operator = node.op_type if node.domain in STANDARD_DOMAINS else f"{node.domain}.{node.op_type}"
        label = f"the operator {operator} (at {node.name or node.output[0]!r})"
        inputs = [_looked_up(scope, name) if name else None for name in node.input]
        try:
            attributes = {attribute.name: self._attribute(attribute, node) for attribute in node.attribute}
            kinds = tuple(self._kinds.get(name, "") for name in node.input)
            call = Call(operator, inputs, attributes, self._opset, len(node.output), self._tape, kinds)
            if operator in _ROUND_INTEGERS and any(kinds):
                raise Unsupported("it is applied to integers that are computed from the state")
            with np.errstate(all="ignore"):
                result = self._branch(call, scope) if operator == "If" else RULES.get(operator, _no_rule)(call)
        except Unsupported as cause:
            reason = f"{label} has no bounds{f' when {cause}' if cause.args else ''}. {remedy(str(operator))}"
            if operator in _KEEP_SHAPE and inputs and isinstance(inputs[0], Tensor):
                return (self._tape.unbounded(inputs[0].shape, reason),)
            raise InputError(reason) from cause
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
            # numpy checks the shapes, axes and indices, and a damaged file can get any of them wrong.
            shapes = [list(value.shape) for value in inputs if isinstance(value, Tensor | np.ndarray)]
            raise InputError(f"{label} cannot take inputs of shapes {shapes}: {error}. Export it again.") from error
        results = result if isinstance(result, tuple) else (result,)
        for index, (name, value) in enumerate(zip(node.output, results, strict=False)):
            if isinstance(value, Tensor | list):
                self._kinds[name] = _kind(call, index)
        return results

    def _branch(self, call: Call, scope: MutableMapping[str, Any]) -> tuple[Any, ...]:
        branch = call.attributes["then_branch" if call.known(0).item() else "else_branch"]
        results = self.run(branch, [value.name for value in branch.output], ChainMap({}, scope))
        if any(self._kinds.get(value.name) for value in branch.output):
            raise Unsupported("it gives integers or booleans that are computed from the state")
        return tuple(results)

    def _attribute(self, attribute: pb.AttributeProto, node: pb.NodeProto) -> Any:
        kinds = pb.AttributeProto
        match attribute.type:
            case kinds.TENSOR:
                return self._stored(attribute.t, node.output[0])
            case kinds.STRING:
                return attribute.s.decode()
            case kinds.FLOAT:
                return attribute.f
            case kinds.INT:
                return attribute.i
            case kinds.GRAPH:
                return attribute.g
        return list(attribute.floats or attribute.ints)


def _kind(call: Call, output: int) -> str:
    """What a computed result holds: "b" for booleans, "i" for integers, "" for reals."""
    if call.operator in _COMPARISONS:
        return "b"
    if call.operator in ("ArgMax", "ArgMin") or (call.operator == "TopK" and output):
        return "i"
    if call.operator == "Cast":
        return "" if call.attributes["to"] in FLOATS else "b" if call.attributes["to"] == pb.TensorProto.BOOL else "i"
    if (index := _TYPED_BY.get(call.operator)) is None:
        return max(call.kinds, default="")
    like = call.inputs[index]
    return ("b" if like.dtype == bool else "i") if isinstance(like, np.ndarray) else call.kinds[index]


def _no_rule(call: Call) -> None:
    raise Unsupported


def _looked_up(scope: MutableMapping[str, Any], name: str) -> Any:
    if name not in scope:
        raise InputError(f"the tensor {name!r} is used, but no weights or supported operator give it. Export it again.")
    return scope[name]
