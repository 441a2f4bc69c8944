"""Running a model in onnxruntime, for a second opinion on what it computes."""

import os
import re
from typing import Any

import numpy as np

from adapters.comparison import FloatType, Reference
from adapters.proto import pb
from adapters.reader.files import FLOATS, LAYOUTS, STANDARD_DOMAINS, all_graphs, all_nodes, decode, stored_tensors
from adapters.reader.interpreter import needed_nodes
from adapters.reader.old_opsets import OLDEST_RUNNABLE, in_runnable_opset
from adapters.reader.signature import port_of
from adapters.reader.translation import Translation
from adapters.request import ReadRequest
from solvers.errors import InputError
from solvers.graph import Array

_IR_VERSION = 10  # later versions add only element types that are not read here, and older runtimes refuse them
_FLOAT = pb.TensorProto.FLOAT


def run_onnxruntime(model: pb.ModelProto, translation: Translation, points: Array, request: ReadRequest) -> Reference:
    runnable = _pruned(model, translation)
    for entry in runnable.opset_import:
        if entry.domain in STANDARD_DOMAINS and entry.version < OLDEST_RUNNABLE:
            in_runnable_opset(runnable, entry)
    try:
        if pb.TensorProto.BFLOAT16 in _float_types(runnable):  # NumPy cannot pass it, and few kernels take it
            return _run(_in_float32(runnable), translation, points, request, own_type=False)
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
    shapes = {port.name: port.shape for port in signature.ports}
    feed = {
        one.name: np.zeros(shapes.get(one.name) or port_of(one, 1).shape, types[one.name]) for one in model.graph.input
    }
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
    ports |= names - {tensor.name for tensor in model.graph.initializer}  # a function may ignore an argument
    copy = pb.ModelProto(ir_version=min(max(model.ir_version, 4), _IR_VERSION))
    copy.graph.name = "model"
    copy.graph.node.extend(nodes)
    copy.functions.extend(model.functions)
    domains = {*STANDARD_DOMAINS, *(node.domain for node in all_nodes(copy))}
    copy.opset_import.extend(entry for entry in model.opset_import if entry.domain in domains)
    copy.graph.initializer.extend(tensor for tensor in model.graph.initializer if tensor.name in names)
    copy.graph.input.extend(value for value in model.graph.input if value.name in ports)
    copy.graph.output.add(name=translation.output)
    return copy


def _type_attributes(model: pb.ModelProto) -> list[pb.AttributeProto]:
    """Those that name an element type, and those of functions that are passed on to such a one."""
    given = [one for node in all_nodes(model) for one in node.attribute]
    names = {"to", "dtype", "output_dtype"}
    names |= {one.ref_attr_name for one in given if one.name in names}
    given += [one for body in model.functions for one in body.attribute_proto]
    return [one for one in given if one.name in names and one.i in FLOATS]


def _float_types(model: pb.ModelProto) -> set[int]:
    types = {value.type.tensor_type.elem_type for value in model.graph.input}
    types |= {tensor.data_type for tensor in stored_tensors(model)} | {one.i for one in _type_attributes(model)}
    return types & FLOATS.keys()


def _narrowest_float(model: pb.ModelProto) -> FloatType:
    return max((FLOATS[kind] for kind in _float_types(model)), key=lambda entry: entry.roundoff)


def _in_float32(model: pb.ModelProto) -> pb.ModelProto:
    """Changes the model in place."""
    for tensor in stored_tensors(model):
        if tensor.data_type in FLOATS:
            with np.errstate(over="ignore"):
                data = decode(tensor, tensor.name).astype("<f4").tobytes()
            tensor.CopyFrom(pb.TensorProto(name=tensor.name, dims=tensor.dims, data_type=_FLOAT, raw_data=data))
    for attribute in _type_attributes(model):
        attribute.i = _FLOAT
    for graph in all_graphs(model):
        for value in (*graph.input, *graph.output, *graph.value_info):
            if value.type.tensor_type.elem_type in FLOATS:
                value.type.tensor_type.elem_type = _FLOAT
    return model
