"""The one entry point for every kind of model."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from adapters.continuity import without_steps
from adapters.formulas import is_finite
from adapters.model import LoadedModel
from adapters.proto import pb
from adapters.reader import read_onnx
from adapters.reader.files import read_file
from adapters.request import ReadRequest
from solvers.claim import Box, Budget
from solvers.errors import InputError
from solvers.graph import Graph


def load(
    source: object,
    output: str | None = None,
    *,
    inputs: int | None = None,
    domain: Box | None = None,
    budget: Budget | None = None,
    continuous: bool = False,
    observed: int | None = None,
) -> LoadedModel:
    """Reads a path, an `onnx.ModelProto`, a `torch.nn.Module`, an agent, a `Graph`, or what has `to_graph()`.

    `output` picks one of several outputs. `inputs` is the number of values that the model takes, for a model that
    does not say. `domain` is where the graph is compared with the model's own runtime. Once `budget` is spent, reading
    raises TimeoutError. `continuous` is for a value function: branches that meet are then read with no step.
    `observed` is for a controller that is given so many values: any further inputs may then be its memory.
    """
    request = ReadRequest(output, inputs, domain, budget, observed)
    model = _read(source, request)
    if not continuous:
        return model
    graph, warnings = without_steps(model.graph, request, model.points)
    if graph is model.graph:
        return model
    return replace(model, graph=graph, warnings=(*model.warnings, *(f"{model.name}: {one}" for one in warnings)))


def _read(source: object, request: ReadRequest) -> LoadedModel:
    output = request.output
    if _is_agent(source):
        from adapters.agents.reading import read_agent

        name = str(source) if isinstance(source, str | os.PathLike) else f"the {type(source).__name__} agent"
        with _blaming(name):
            return read_agent(source, name, request)
    if isinstance(source, str | os.PathLike):
        with _blaming(str(source)):
            proto, files = read_file(Path(source))
            return read_onnx(proto, str(source), request, files)
    if isinstance(source, pb.ModelProto):
        with _blaming("the ONNX model"):
            return read_onnx(source, "the ONNX model", request)
    name = "the graph" if isinstance(source, Graph) else type(source).__name__
    torch = sys.modules.get("torch")
    if torch and not hasattr(source, "to_graph") and isinstance(source, torch.nn.Module | torch.export.ExportedProgram):
        from adapters.torch_module import read_module

        with _blaming(name):
            return read_module(source, name, request)
    model = source if isinstance(source, LoadedModel) else LoadedModel(_graph_of(source, name), name)
    if output not in (None, model.output):
        raise InputError(f"{model.name}: it has no output {output!r} to choose. Leave the output out.")
    return model


def _is_agent(source: object) -> bool:
    """Whether it is an agent of stable-baselines3, or the archive in which one is saved."""
    if not isinstance(source, str | os.PathLike):
        return any(kind.__module__ == "stable_baselines3.common.base_class" for kind in type(source).__mro__)
    if not os.path.isfile(source):
        return False
    with suppress(Exception), open(source, "rb") as file:  # the ONNX reader says what is wrong with any other file
        if file.read(4) == b"PK\x03\x04":
            import zipfile

            return {"data", "policy.pth"} <= set(zipfile.ZipFile(file).namelist())
    return False


def _graph_of(source: object, name: str) -> Graph:
    graph = source.to_graph() if hasattr(source, "to_graph") else source
    if not isinstance(graph, Graph):
        raise InputError(
            f"cannot read a model from a {name}. Give the path of an ONNX file, an onnx.ModelProto, "
            "a torch.nn.Module, an Elm or a Polynomial."
        )
    if not is_finite(graph.output):
        raise InputError(f"{name}: its weights hold NaN or infinity. Train it again.")
    return graph


@contextmanager
def _blaming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
