"""Rare forms of model, which the onnx package rewrites into the form that is read here."""

from collections.abc import Iterable

from adapters import limits
from adapters.proto import pb
from adapters.reader.files import stored_tensors
from adapters.reader.translation import opset_of
from solvers.errors import InputError

_OLDEST_OPSET = 7  # the first with numpy's broadcasting, and the first that onnxruntime runs


def upgraded(model: pb.ModelProto) -> pb.ModelProto:
    """The model with no local functions, in an opset that onnxruntime runs."""
    opset = opset_of(model)
    stored_tensors(model)  # refuses one that is too large
    if model.functions:
        model = _inlined(model)
    if opset >= _OLDEST_OPSET:
        return model
    from onnx import version_converter

    try:
        return version_converter.convert_version(_flattened_for_gemm(model), _OLDEST_OPSET)
    except Exception as error:  # its C++ errors share no narrower class
        raise InputError(
            f"its opset {opset} cannot be upgraded ({error}). Export it with opset 13 or later."
        ) from error


def _flattened_for_gemm(model: pb.ModelProto) -> pb.ModelProto:
    """Old exporters give Gemm an image [1, 1, 1, n] and leave it the flattening, which later opsets do not allow."""
    copy = pb.ModelProto()
    copy.CopyFrom(model)
    del copy.graph.node[:]
    for node in model.graph.node:
        inputs = list(node.input)
        if node.op_type == "Gemm" and inputs and node.output:
            inputs[0] = f"{node.output[0]} (flattened input)"
            copy.graph.node.add(op_type="Flatten", input=node.input[:1], output=inputs[:1])
        copy.graph.node.append(node)
        copy.graph.node[-1].input[:] = inputs
    for value in (*copy.graph.output, *copy.graph.value_info):
        value.type.tensor_type.ClearField("shape")  # stated for images too
    return copy


def _inlined(model: pb.ModelProto) -> pb.ModelProto:
    from onnx import inliner

    bodies = {(body.domain, body.name, body.overload): body for body in model.functions}
    sizes: dict[tuple[str, str, str], int] = {}

    def size(nodes: Iterable[pb.NodeProto]) -> int:
        count = 0
        for node in nodes:
            key = (node.domain, node.op_type, node.overload)
            if key in bodies and key not in sizes:
                sizes[key] = size(bodies[key].node)
            count += sizes.get(key, 1) + sum(size(attribute.g.node) for attribute in node.attribute)
        return count

    try:
        limits.at_most(size(model.graph.node), limits.OPERATORS, "operators")
        return inliner.inline_local_functions(model)
    except InputError:
        raise
    except Exception as error:  # a function that calls itself, or an error from C++
        raise InputError(f"its local functions cannot be expanded ({error}). Export it without them.") from error
