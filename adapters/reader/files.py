"""Model files, the weights files beside them, and the tensors stored in both."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from google.protobuf.message import DecodeError

from adapters import limits
from adapters.comparison import FloatType
from adapters.proto import pb
from solvers.errors import InputError

STANDARD_DOMAINS = ("", "ai.onnx")
_TYPES = pb.TensorProto
# For each element type: its layout in raw data, and the field that holds it otherwise.
LAYOUTS: dict[int, tuple[str, str]] = {
    _TYPES.FLOAT: ("<f4", "float_data"),
    _TYPES.DOUBLE: ("<f8", "double_data"),
    _TYPES.FLOAT16: ("<f2", "int32_data"),
    _TYPES.BFLOAT16: ("<u2", "int32_data"),
    _TYPES.BOOL: ("?", "int32_data"),
    _TYPES.INT8: ("i1", "int32_data"),
    _TYPES.UINT8: ("u1", "int32_data"),
    _TYPES.INT16: ("<i2", "int32_data"),
    _TYPES.UINT16: ("<u2", "int32_data"),
    _TYPES.INT32: ("<i4", "int32_data"),
    _TYPES.UINT32: ("<u4", "uint64_data"),
    _TYPES.INT64: ("<i8", "int64_data"),
    _TYPES.UINT64: ("<u8", "uint64_data"),
}
FLOATS: dict[int, FloatType] = {
    _TYPES.DOUBLE: FloatType("float64", 2.0**-53, 2.0**-1022),
    _TYPES.FLOAT: FloatType("float32", 2.0**-24, 2.0**-126),
    _TYPES.FLOAT16: FloatType("float16", 2.0**-11, 2.0**-14),
    _TYPES.BFLOAT16: FloatType("bfloat16", 2.0**-8, 2.0**-126),
}
_LFS_POINTER = b"version https://git-lfs"
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive, such as a PyTorch or Keras checkpoint",
    b"\x89HDF": "an HDF5 file, such as a Keras checkpoint",
    b"\x80": "a pickle, such as a PyTorch checkpoint",
    b"MATLAB": "a MATLAB file",
    b"\x93NUMPY": "a NumPy array",
}
# These have no mark of their own, so they are known by name, once the file has failed to parse.
_OTHER_SUFFIXES = {
    ".nnet": "in the NNet format. Convert it to ONNX, with its scaling of inputs and outputs as layers",
    ".tflite": "a TensorFlow Lite model. Convert it to ONNX",
    ".ort": "in onnxruntime's own format. Give the ONNX file that it was made from",
    ".safetensors": "weights with no graph. Load them into their network, and export that to ONNX",
    ".toml": "a TOML file. A system file goes to --system",
}


def read_file(path: Path) -> tuple[pb.ModelProto, tuple[Path, ...]]:
    """The model with all its weights inside it, and the files that it came from."""
    data = _contents(path, "it")
    if not data:
        raise InputError("the file is empty. Export or copy the model again.")
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise InputError(f"it is not an ONNX model but {kind}. Export the network to ONNX.")
    try:
        model = pb.ModelProto.FromString(data)
    except (DecodeError, UnicodeDecodeError) as error:
        if path.suffix.lower() in _OTHER_SUFFIXES:
            raise InputError(f"it is not an ONNX model but {_OTHER_SUFFIXES[path.suffix.lower()]}.") from error
        raise InputError("it is not an ONNX model, or is damaged or cut short. Export or copy it again.") from error
    contents = {path: data}
    for tensor in stored_tensors(model):
        if tensor.data_location == _TYPES.EXTERNAL:
            _bring_inside(tensor, path.parent, contents)
    return model, tuple(contents)


def _contents(path: Path, subject: str) -> bytes:
    try:
        if not path.exists():
            raise InputError(f"{subject} does not exist. Check the path.")
        if not path.is_file():
            raise InputError(f"{subject} is not a regular file. Give the path of an ONNX file.")
        limits.at_most(path.stat().st_size, limits.FILE_BYTES, "bytes in one file")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {subject} ({error.strerror}). Check the path and its permissions.") from error
    if data.startswith(_LFS_POINTER):
        raise InputError(f"{subject} is a Git LFS pointer, not the real file. Fetch it with `git lfs pull`.")
    return data


def _bring_inside(tensor: pb.TensorProto, folder: Path, contents: dict[Path, bytes]) -> None:
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = entries.get("location", "")
    subject = f"its weights file {location!r}"
    try:
        path = folder / location
        inside = not Path(location).is_absolute() and path.resolve().is_relative_to(folder.resolve())
        present = inside and path.exists()
        start = int(entries.get("offset") or 0)
        length = int(entries.get("length") or _byte_count(tensor))
    except (OSError, ValueError, RuntimeError, TypeError, KeyError) as error:
        raise InputError(f"the reference to {subject} is damaged. Export the model again.") from error
    if not inside:
        raise InputError(f"{subject} lies outside the model's folder. Export the model with its weights beside it.")
    if not present:
        raise InputError(f"{subject} is missing. Copy it into the same folder as the model.")
    if path not in contents:
        contents[path] = _contents(path, subject)
        limits.at_most(sum(map(len, contents.values())), limits.FILE_BYTES, "bytes in its files")
    if not 0 <= start <= start + length <= len(contents[path]):
        raise InputError(f"{subject} is too short to hold {tensor.name!r}. Copy it again, from the same export.")
    tensor.raw_data = contents[path][start : start + length]
    tensor.ClearField("data_location")
    tensor.ClearField("external_data")


def _byte_count(tensor: pb.TensorProto) -> int:
    return math.prod(tensor.dims) * np.dtype(LAYOUTS[tensor.data_type][0]).itemsize


def graphs_in(graph: pb.GraphProto) -> Iterator[pb.GraphProto]:
    """The graph, and the branches and bodies nested in it."""
    yield graph
    for node in graph.node:
        for attribute in node.attribute:
            if attribute.HasField("g"):
                yield from graphs_in(attribute.g)


def nodes_in(nodes: Iterable[pb.NodeProto]) -> Iterator[pb.NodeProto]:
    """The nodes, and those of the branches and bodies nested in them."""
    for node in nodes:
        yield node
        for attribute in node.attribute:
            yield from nodes_in(attribute.g.node)


def all_nodes(model: pb.ModelProto) -> list[pb.NodeProto]:
    return [node for owner in (model.graph.node, *(body.node for body in model.functions)) for node in nodes_in(owner)]


def all_graphs(model: pb.ModelProto) -> list[pb.GraphProto]:
    return [model.graph, *(one.g for node in all_nodes(model) for one in node.attribute if one.HasField("g"))]


def stored_tensors(model: pb.ModelProto) -> list[pb.TensorProto]:
    nodes = all_nodes(model)
    attributes = [one for node in nodes for one in node.attribute]
    attributes += [one for body in model.functions for one in body.attribute_proto]
    tensors = [tensor for graph in all_graphs(model) for tensor in graph.initializer]
    tensors += [attribute.t for attribute in attributes if attribute.HasField("t")]
    limits.at_most(len(nodes), limits.OPERATORS, "operators")
    limits.at_most(sum(abs(math.prod(tensor.dims)) for tensor in tensors), limits.TOTAL_VALUES, "stored values")
    return tensors


def decode(tensor: pb.TensorProto, name: str) -> np.ndarray:
    """The stored values. Floats of every width become float64, which holds them exactly."""
    if tensor.data_location == _TYPES.EXTERNAL:
        raise InputError(f"the weights {name!r} are in a second file that was not loaded. Give the model's path.")
    if tensor.data_type not in LAYOUTS:
        raise InputError(f"the tensor {name!r} has an unsupported element type. Export the model in float32.")
    layout, field = LAYOUTS[tensor.data_type]
    try:
        shape = limits.allowed_shape(tensor.dims)
        if tensor.HasField("raw_data"):
            values = np.frombuffer(tensor.raw_data, layout)
        else:
            listed = np.array(getattr(tensor, field))
            values = listed.astype("<u2").view(layout) if layout == "<f2" else listed.astype(layout)
        values = values.reshape(shape)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"the weights {name!r} do not fill the shape {list(tensor.dims)}. Export it again.") from error
    if tensor.data_type == _TYPES.BFLOAT16:
        values = (values.astype(np.uint32) << np.uint32(16)).view(np.float32)
    with np.errstate(invalid="ignore"):
        return values.astype(np.float64) if tensor.data_type in FLOATS else values
