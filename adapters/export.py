"""A graph as an ONNX model. In float64 it is exactly the same real function; float32 rounds its numbers."""

import os
from collections.abc import Mapping

import numpy as np

from adapters.idioms import REFINEMENTS, SPELLINGS
from adapters.proto import pb
from adapters.single import lowered, single_limits
from adapters.stateful import Stateful
from solvers.claim import Box
from solvers.differentiate import dependants
from solvers.files import write_whole
from solvers.functions import FUNCTIONS
from solvers.functions.powers import Power
from solvers.graph import Affine, Apply, Concat, Constant, Graph, Node, Product, Select, Sum, variable, walk

_OPSET, _IR_VERSION = 17, 8
_INPUT, _OUTPUT = "x", "y"


def to_onnx(
    graph: Graph, metadata: Mapping[str, str] | None = None, single: bool = False, limits: Box | None = None
) -> pb.ModelProto:
    """A model from `x` [batch, inputs] to `y` [batch, outputs], which `limits` clip."""
    model = _empty_model({_INPUT: graph.input.size}, {_OUTPUT: graph.output.size}, metadata, single)
    _OnnxWriter(model.graph, single).output(_OUTPUT, graph, [_INPUT], limits)
    return model


def to_onnx_with_memory(controller: Stateful, metadata: Mapping[str, str], single: bool) -> pb.ModelProto:
    """From `x`, `memory` and `known` to the command `y`, `next_memory`, and a new run's `first_memory`.

    A part that the controller lacks is left out.
    """
    sizes = {_INPUT: controller.states, "memory": controller.memory, "known": controller.known}
    inputs, outputs = {name: size for name, size in sizes.items() if size}, {_OUTPUT: controller.command.output.size}
    outputs |= dict.fromkeys(("next_memory", "first_memory") if controller.memory else (), controller.memory)
    model = _empty_model(inputs, outputs, metadata, single)
    writer = _OnnxWriter(model.graph, single)
    writer.output(_OUTPUT, controller.command, [*inputs], controller.limits)
    if controller.update is not None and controller.start is not None:
        writer.output("next_memory", controller.update, [*inputs, _OUTPUT])
        writer.output("first_memory", controller.start, [name for name in inputs if name != "memory"])
    return model


def _empty_model(
    inputs: Mapping[str, int], outputs: Mapping[str, int], metadata: Mapping[str, str] | None, single: bool
) -> pb.ModelProto:
    model = pb.ModelProto(ir_version=_IR_VERSION, producer_name="certify")
    model.opset_import.add(domain="", version=_OPSET)
    for key, value in (metadata or {}).items():
        model.metadata_props.add(key=key, value=value)
    model.graph.name = "model"
    for declared, sizes in ((model.graph.input, inputs), (model.graph.output, outputs)):
        for name, size in sizes.items():
            _declare(declared.add(name=name), size, single)
    return model


def save(graph: Graph, path: str | os.PathLike[str], metadata: Mapping[str, str] | None = None) -> None:
    write_whole(path, to_onnx(graph, metadata).SerializeToString())


def _declare(value: pb.ValueInfoProto, size: int, single: bool) -> None:
    value.type.tensor_type.elem_type = pb.TensorProto.FLOAT if single else pb.TensorProto.DOUBLE
    value.type.tensor_type.shape.dim.add(dim_param="batch")
    value.type.tensor_type.shape.dim.add(dim_value=size)


class _OnnxWriter:
    """Each node becomes a tensor [batch, size], or [1, size] if it does not depend on the input."""

    def __init__(self, target: pb.GraphProto, single: bool) -> None:
        self._target, self._single = target, single

    def output(self, name: str, graph: Graph, arguments: list[str], limits: Box | None = None) -> None:
        """The graph of these tensors, end to end, as the output of that name."""
        graph = lowered(graph) if self._single else graph
        result = self.write(graph, self._emit("Concat", *arguments, axis=1) if arguments[1:] else arguments[0])
        if graph.input not in walk([graph.output]):
            result = self.batched(result)
        if limits is not None:
            result = self.clipped(result, single_limits(limits) if self._single else limits)
        self._target.node.add(op_type="Identity", input=[result], output=[name])

    def write(self, graph: Graph, argument: str, rough: str = "") -> str:
        """The function that is named by `rough` is computed in float32."""
        order = walk([graph.output])
        varying = dependants(order, graph.input)
        names: dict[Node, str] = {graph.input: argument}
        for node in order:
            if node is graph.input:
                continue
            args = [names[arg] for arg in node.args]
            if isinstance(node, Concat) and node in varying:
                args = [names[arg] if arg in varying else self.batched(names[arg]) for arg in node.args]
            is_rough = isinstance(node, Apply) and node.function.name == rough
            names[node] = self._in_float32(rough, args[0]) if is_rough else self._node(node, args)
        return names[graph.output]

    def batched(self, row: str) -> str:
        shape = self._emit("Concat", self._emit("Shape", _INPUT, end=1), self._store(np.array([1])), axis=0)
        return self._emit("Expand", row, shape)

    def clipped(self, result: str, limits: Box) -> str:
        """An absent limit is written as the largest number, since a model with an infinite weight is refused."""
        largest = float(np.finfo(np.float32 if self._single else np.float64).max)
        for operator, side in (("Max", limits.low), ("Min", limits.high)):
            if np.isfinite(side).any():
                result = self._emit(operator, result, self._store(np.clip(side, -largest, largest)[None]))
        return result

    def _node(self, node: Node, args: list[str]) -> str:
        match node:
            case Constant():
                return self._store(node.values[None])
            case Affine():
                return self._emit("Gemm", args[0], self._store(node.weight), self._store(node.bias), transB=1)
            case Sum():
                return self._emit("Add", *args)
            case Product():
                return self._emit("Mul", *args)
            case Select():
                return self._emit("Gather", args[0], self._store(node.indices), axis=1)
            case Concat():
                return self._emit("Concat", *args, axis=1)
            case Apply():
                return self._function(node.function.name, args[0])
        raise ValueError(f"the graph depends on {node}, which is not its input")

    def _function(self, name: str, arg: str) -> str:
        if (spelling := SPELLINGS.get(name) or REFINEMENTS.get(name)) and not self._single:
            z = variable(1)  # its constants are then single values, which broadcast
            return self.write(Graph(z, spelling(z)), arg, rough=name)
        if isinstance(function := FUNCTIONS[name], Power):
            top, bottom = (self._store(np.array(float(part))) for part in function.exponent.as_integer_ratio())
            return self._emit("Pow", self._emit("Relu", arg), self._emit("Div", top, bottom))
        if name == "square":
            return self._emit("Mul", arg, arg)
        if name == "step":
            shifted = self._emit("Add", self._emit("Sign", arg), self._store(np.array(1.0)))
            return self._emit("Mul", shifted, self._store(np.array(0.5)))
        return self._emit(name.capitalize(), arg)

    def _in_float32(self, name: str, arg: str) -> str:
        result = self._emit(name.capitalize(), self._emit("Cast", arg, to=pb.TensorProto.FLOAT))
        return self._emit("Cast", result, to=pb.TensorProto.DOUBLE)

    def _emit(self, operator: str, *inputs: str, **attributes: int) -> str:
        name = f"{operator.lower()}_{len(self._target.node)}"
        node = self._target.node.add(op_type=operator, name=name, input=inputs, output=[name])
        for key, value in attributes.items():
            node.attribute.add(name=key, i=value, type=pb.AttributeProto.INT)
        return name

    def _store(self, values: np.ndarray) -> str:
        name = f"weight_{len(self._target.initializer)}"
        real = (pb.TensorProto.FLOAT, "<f4") if self._single else (pb.TensorProto.DOUBLE, "<f8")
        kind, layout = real if values.dtype.kind == "f" else (pb.TensorProto.INT64, "<i8")
        data = values.astype(layout).tobytes()
        self._target.initializer.add(name=name, dims=values.shape, data_type=kind, raw_data=data)
        return name
