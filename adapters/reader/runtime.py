"""Running a model in onnxruntime, for a second opinion on what it computes."""

import os
import re
from typing import Any

import numpy as np

from adapters.comparison import FloatType, Reference
from adapters.proto import pb
from adapters.reader.files import FLOATS, LAYOUTS, decode, graphs_in, stored_tensors
from adapters.reader.interpreter import STANDARD_DOMAINS, needed_nodes
from adapters.reader.translation import Translation
from adapters.request import ReadRequest
from solvers.errors import InputError
from solvers.graph import Array

_IR_VERSION = 10  # later versions add only element types that are not read here, and older runtimes refuse them
_FLOAT = pb.TensorProto.FLOAT


def run_onnxruntime(model: pb.ModelProto, translation: Translation, points: Array, request: ReadRequest) -> Reference:
    runnable = _pruned(model, translation)
    try:
        try:
            return _run(runnable, translation, points, request, own_type=True)
        except Exception as error:
            if type(error).__name__ != "NotImplemented":
                raise
            # It lacks many float64 kernels.
            return _run(_in_float32(runnable), translation, points, request, own_type=False)
    except (InputError, TimeoutError):
        raise
    except Exception as error:  # onnxruntime's errors share no narrower class
        cause = " ".join(str(error).split())[:400]
        raise InputError(
            f"onnxruntime cannot run it, so the reading cannot be checked ({cause}). "
            "Export it again in float32, or upgrade onnxruntime."
        ) from error


def _session(model: pb.ModelProto) -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # read once, when onnxruntime starts
    import onnxruntime

    onnxruntime.disable_telemetry_events()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    providers = ["CPUExecutionProvider"]
    return onnxruntime.InferenceSession(model.SerializeToString(), options, providers=providers, enable_fallback=0)


def _newest_session(model: pb.ModelProto) -> Any:
    """An opset that onnxruntime does not know yet is lowered, in place, to the newest that it does."""
    try:
        return _session(model)
    except Exception as error:
        known = re.search(r"support for domain (\S+) is till opset (\d+)", str(error))
        newer = [
            entry
            for entry in model.opset_import
            if known and (entry.domain or "ai.onnx") == known[1] and entry.version > int(known[2])
        ]
        if not known or not newer:
            raise
        for entry in newer:
            entry.version = int(known[2])
        return _newest_session(model)


def _run(
    model: pb.ModelProto, translation: Translation, points: Array, request: ReadRequest, own_type: bool
) -> Reference:
    session, signature = _newest_session(model), translation.signature
    types = {value.name: LAYOUTS[value.type.tensor_type.elem_type][0] for value in model.graph.input}
    feed = {port.name: np.zeros(port.shape, types[port.name]) for port in signature.dummies}
    values = []
    for index in range(len(points)):
        request.check_time()
        batch = points.take(range(index, index + signature.rows), axis=0, mode="wrap")
        for port, piece in zip(signature.ports, np.split(batch, np.cumsum(signature.widths)[:-1], axis=1), strict=True):
            with np.errstate(over="ignore"):
                feed[port.name] = piece.astype(types[port.name]).reshape(port.shape)
        (result,) = session.run([translation.output], feed)
        if result.size != translation.places.size * signature.rows:
            raise ValueError(f"it gives {result.size} values, where {translation.places.size} a row were read")
        values.append(result.ravel()[translation.places])
    return Reference("onnxruntime", np.array(values, np.float64), _narrowest_float(model), own_type)


def _pruned(model: pb.ModelProto, translation: Translation) -> pb.ModelProto:
    """Only what the chosen output needs, without the shapes that exporters state and often get wrong."""
    nodes, names = needed_nodes(model.graph, [translation.output])
    ports = {port.name for port in (*translation.signature.ports, *translation.signature.dummies)}
    copy = pb.ModelProto(ir_version=min(max(model.ir_version, 4), _IR_VERSION))
    domains = {*STANDARD_DOMAINS, *(node.domain for node in nodes)}
    copy.opset_import.extend(entry for entry in model.opset_import if entry.domain in domains)
    copy.graph.name = "model"
    copy.graph.node.extend(nodes)
    copy.graph.initializer.extend(tensor for tensor in model.graph.initializer if tensor.name in names)
    copy.graph.input.extend(value for value in model.graph.input if value.name in ports)
    copy.graph.output.add(name=translation.output)
    return copy


def _type_attributes(model: pb.ModelProto) -> list[pb.AttributeProto]:
    nodes = [node for graph in graphs_in(model.graph) for node in graph.node]
    return [attribute for node in nodes for attribute in node.attribute if attribute.name in ("to", "dtype")]


def _narrowest_float(model: pb.ModelProto) -> FloatType:
    types = {value.type.tensor_type.elem_type for value in model.graph.input}
    types |= {tensor.data_type for tensor in stored_tensors(model)} | {one.i for one in _type_attributes(model)}
    return max((FLOATS[kind] for kind in types if kind in FLOATS), key=lambda entry: entry.roundoff)


def _in_float32(model: pb.ModelProto) -> pb.ModelProto:
    """Changes the model in place."""
    for tensor in stored_tensors(model):
        if tensor.data_type in FLOATS:
            with np.errstate(over="ignore"):
                data = decode(tensor, tensor.name).astype("<f4").tobytes()
            tensor.CopyFrom(pb.TensorProto(name=tensor.name, dims=tensor.dims, data_type=_FLOAT, raw_data=data))
    for attribute in _type_attributes(model):
        attribute.i = _FLOAT if attribute.i in FLOATS else attribute.i
    for graph in graphs_in(model.graph):
        for value in (*graph.input, *graph.output, *graph.value_info):
            if value.type.tensor_type.elem_type in FLOATS:
                value.type.tensor_type.elem_type = _FLOAT
    return model
