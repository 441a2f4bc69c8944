"""A `torch.nn.Module`, read through its ONNX export and compared with the module itself."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from adapters.comparison import FloatType, Reference, compare
from adapters.model import LoadedModel
from adapters.proto import pb
from adapters.reader import read_onnx
from adapters.request import ReadRequest
from solvers.errors import InputError

_OPSET = 20
_TO_PYTHON = {
    "__bool__",
    "__float__",
    "__int__",
    "item",
    "tolist",
    "numpy",
    "__array__",
    "is_nonzero",
    "allclose",
    "equal",
}


class _NoPythonValues(torch.overrides.TorchFunctionMode):
    """A trace records one path through `if x > 0`, and would pass it off as the whole function."""

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _TO_PYTHON:
            raise InputError(
                f"its forward turns a tensor into a Python value ({func.__name__}), which a trace cannot follow. "
                "Use tensor operations such as torch.where and torch.clamp."
            )
        return func(*args, **(kwargs or {}))


def read_module(module: torch.nn.Module, name: str, request: ReadRequest) -> LoadedModel:
    """The module in evaluation mode. Its outputs are named output_0, output_1 and so on."""
    size = request.size or _first_width(module)
    like = next((t for t in (*module.parameters(), *module.buffers()) if t.is_floating_point()), torch.zeros(1))
    points = request.samples(size)
    rows = torch.as_tensor(points[:, None], dtype=like.dtype, device=like.device)
    with _evaluating(module, size):
        with _NoPythonValues():
            results = [_tensors(module(row.clone())) for row in rows]
        names = [f"output_{index}" for index in range(len(results[0]))]
        exported = _exported(module, rows[0].clone(), names)
    model = read_onnx(exported, name, request)
    values = np.array([result[names.index(str(model.output))].cpu().double().numpy().ravel() for result in results])
    info = torch.finfo(like.dtype)
    reference = Reference("torch", values, FloatType(info.dtype, info.eps / 2, info.tiny), own_type=True)
    # The run in onnxruntime has given the same warnings.
    deviation, _ = compare(model.graph, points, reference, request.check_time)
    return replace(model, deviation=deviation)


def _first_width(module: torch.nn.Module) -> int:
    for layer in module.modules():
        if isinstance(layer, torch.nn.Linear):
            return layer.in_features
    raise InputError("it does not say how many values it takes. Give `inputs`.")


def _tensors(result: Any) -> list[torch.Tensor]:
    if isinstance(result, torch.Tensor):
        return [result.detach()]
    if not isinstance(result, tuple | list):
        raise InputError(f"its forward returns a {type(result).__name__}. Return a tensor or a tuple of tensors.")
    return [tensor for part in result for tensor in _tensors(part)]


@contextmanager
def _evaluating(module: torch.nn.Module, size: int) -> Iterator[None]:
    modes = {layer: layer.training for layer in module.modules()}
    module.eval()
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the user's forward may raise anything
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(
            f"it cannot be run and exported on an input of shape [1, {size}] ({cause}). "
            "Check its size, or export it to ONNX yourself and give the file."
        ) from error
    finally:
        for layer, training in modes.items():
            layer.training = training


def _exported(module: torch.nn.Module, example: torch.Tensor, names: list[str]) -> pb.ModelProto:
    """By tracing, which takes milliseconds. Folding is off, since it would round the weights."""
    buffer: Any = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options: dict[str, Any] = {"dynamo": False, "opset_version": _OPSET, "do_constant_folding": False}
        torch.onnx.export(module, (example,), buffer, output_names=names, **options)
    return pb.ModelProto.FromString(buffer.getvalue())
