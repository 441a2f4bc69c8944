"""Reads a pickle as data. Each class or function that it names becomes a record of that name, which does nothing."""

from __future__ import annotations

import io
import pickle
import zipfile
from typing import Any

import numpy as np

from adapters import limits
from solvers.errors import InputError

_STORAGES = {"torch.FloatStorage": "<f4", "torch.DoubleStorage": "<f8", "torch.HalfStorage": "<f2"}


class Record:
    """What would have been made: the name that was called, its arguments, and the state and items put into it."""

    name = ""
    args: tuple[Any, ...]
    items: dict[Any, Any]
    state: Any = None

    def __new__(cls, *args: Any, **_: Any) -> Record:
        record = super().__new__(cls)
        record.args, record.items = args, {}
        return record

    def __call__(self, *args: Any) -> Record:
        return Record(*args)

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def __setitem__(self, key: Any, value: Any) -> None:
        self.items[key] = value

    def append(self, value: Any) -> None:
        self.items[len(self.items)] = value


class _InertUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type[Record]:
        return type("Named", (Record,), {"name": f"{module}.{name}"})

    def persistent_load(self, identity: Any) -> Any:
        return identity


def unpickled(data: bytes) -> Any:
    return _InertUnpickler(io.BytesIO(data)).load()


def name_of(value: Any) -> str:
    """Of a class, or of what made an object. It is empty for a class whose own code was pickled."""
    return str(value.name) if isinstance(value, type) and issubclass(value, Record) else ""


def array_of(value: Any) -> np.ndarray:
    """A NumPy array or scalar of numbers, in any of the three forms in which NumPy pickles one."""
    if isinstance(value, int | float):
        return np.array(value)
    match value.name.rpartition(".")[2]:
        case "_frombuffer":
            data, kind, shape, order = value.args
        case "_reconstruct":
            _, shape, kind, is_fortran, data = value.state
            order = "F" if is_fortran else "C"
        case "scalar":
            (kind, data), shape, order = value.args, (), "C"
        case _:
            raise ValueError(f"{value.name} is no array")
    if kind.args[0][0] not in "fiub":
        raise ValueError("an array holds something other than numbers")
    return np.frombuffer(bytes(memoryview(data)), kind.state[1] + kind.args[0]).reshape(shape, order=order)


def member(archive: zipfile.ZipFile, name: str) -> bytes:
    limits.at_most(archive.getinfo(name).file_size, limits.FILE_BYTES, f"bytes in {name}")
    return archive.read(name)


class Weights:
    """A state dict in the format of `torch.save`."""

    def __init__(self, data: bytes) -> None:
        self._archive = zipfile.ZipFile(io.BytesIO(data))
        (index,) = (name for name in self._archive.namelist() if name.endswith("/data.pkl"))
        self._folder, table = index.removesuffix("data.pkl"), unpickled(member(self._archive, index))
        self._tensors = table if isinstance(table, dict) else table.items
        self.names = [str(name) for name in self._tensors]
        order = f"{self._folder}byteorder"
        if order in self._archive.namelist() and member(self._archive, order) != b"little":
            raise InputError("its weights are big-endian. Save it again on a little-endian machine.")

    def __getitem__(self, name: str) -> np.ndarray:
        tensor = self._tensors[name]
        (_, kind, key, *_), offset, shape, strides, _, _, *flags = tensor.args
        if tensor.name != "torch._utils._rebuild_tensor_v2" or name_of(kind) not in _STORAGES or any(flags):
            raise InputError(f"its weight {name} is not a plain tensor of floats. Export the policy to ONNX.")
        stored = np.frombuffer(member(self._archive, f"{self._folder}data/{key}"), _STORAGES[name_of(kind)])
        places = offset + np.tensordot(np.array(strides, dtype=int), np.indices(limits.allowed_shape(shape)), 1)
        return np.asarray(stored[places], dtype=np.float64)
