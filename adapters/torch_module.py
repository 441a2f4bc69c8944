"""A `torch.nn.Module`, read through its ONNX export and compared with the module itself."""

import io
import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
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


def read_module(module: torch.nn.Module | torch.export.ExportedProgram, name: str, request: ReadRequest) -> LoadedModel:
    """The module in evaluation mode. Its outputs are named output_0, output_1 and so on."""
    module = module.module() if isinstance(module, torch.export.ExportedProgram) else module
    like = _recorded_input(module)
    shape = (1, request.size or _first_width(module)) if like is None else _point_shape(like, request)
    if like is None:
        like = next((t for t in (*module.parameters(), *module.buffers()) if t.is_floating_point()), torch.zeros(1))

    def tensor(point: np.ndarray) -> torch.Tensor:
        """A fixed batch holds the point in every row."""
        return torch.tensor(np.resize(point, shape), dtype=like.dtype, device=like.device)

    with _evaluating(module, shape):
        with _NoPythonValues():
            results = _tensors(module(tensor(point := request.samples(math.prod(shape))[0])))
        names = [f"output_{index}" for index in range(len(results))]
        exported = _exported(module, tensor(point), names)
    model = read_onnx(exported, name, request)
    assert model.points is not None
    with _evaluating(module, shape), _NoPythonValues():
        chosen = [_tensors(module(tensor(point)))[names.index(str(model.output))] for point in model.points]
    values = np.array([one.cpu().double().numpy().ravel()[: model.graph.output.size] for one in chosen])
    info = torch.finfo(like.dtype)
    reference = Reference("torch", values, FloatType(info.dtype, info.eps / 2, info.tiny), own_type=True)
    # The run in onnxruntime has given the same warnings.
    deviation, _ = compare(model.graph, model.points, reference, request.check_time)
    return replace(model, deviation=deviation)


def _recorded_input(module: torch.nn.Module) -> torch.Tensor | None:
    """The example that `torch.export` recorded, whose shape and type its module insists on."""
    nodes: Any = module.graph.nodes if isinstance(module, torch.fx.GraphModule) else []
    example = next((node.meta.get("val") for node in nodes if node.op == "placeholder"), None)
    return example if isinstance(example, torch.Tensor) else None


def _point_shape(example: torch.Tensor, request: ReadRequest) -> tuple[int, ...]:
    """A free dimension is a batch of one, unless it is the last."""
    free = [1] * (example.dim() - 1) + [request.size or 1]
    return tuple(size if isinstance(size, int) else other for size, other in zip(example.shape, free, strict=False))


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
def _evaluating(module: torch.nn.Module, shape: tuple[int, ...]) -> Iterator[None]:
    modes = {layer: layer.training for layer in module.modules()}
    with suppress(NotImplementedError):  # a module from `torch.export` keeps the mode that it was exported in
        module.eval()
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the user's forward may raise anything
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise InputError(
            f"it cannot be run and exported on an input of shape {list(shape)} ({cause}). "
            "Check its size, or export it to ONNX yourself and give the file."
        ) from error
    finally:
        for layer, training in modes.items():
            layer.training = training


@contextmanager
def _quiet_tracer() -> Iterator[None]:
    """The exporter always turns its log on, and so prints the whole trace when it fails. It has no switch for that."""
    log = torch._C._jit_onnx_log
    torch._C._jit_onnx_log = lambda *_: None
    try:
        yield
    finally:
        torch._C._jit_onnx_log = log


def _exported(module: torch.nn.Module, example: torch.Tensor, names: list[str]) -> pb.ModelProto:
    """By tracing, which takes milliseconds. Folding is off, since it would round the weights."""
    buffer: Any = io.BytesIO()
    with warnings.catch_warnings(), _quiet_tracer():
        warnings.simplefilter("ignore")
        options: dict[str, Any] = {"dynamo": False, "opset_version": _OPSET, "do_constant_folding": False}
        if _recorded_input(module) is not None:  # its mode cannot be set
            options["training"] = torch.onnx.TrainingMode.PRESERVE
        torch.onnx.export(module, (example,), buffer, output_names=names, **options)
    return pb.ModelProto.FromString(buffer.getvalue())
