"""Reading ONNX models."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np

from adapters.branch_points import branch_points
from adapters.comparison import coarse_type_warnings, compare
from adapters.model import LoadedModel
from adapters.proto import pb
from adapters.reader.files import stored_tensors
from adapters.reader.interpreter import needed_nodes
from adapters.reader.local_functions import without_functions
from adapters.reader.memory import Recurrence, recurrence
from adapters.reader.runtime import run_onnxruntime
from adapters.reader.translation import translate
from adapters.request import ReadRequest
from solvers.claim import Box
from solvers.errors import InputError


def read_onnx(source: pb.ModelProto, name: str, request: ReadRequest, files: tuple[Path, ...] = ()) -> LoadedModel:
    stored_tensors(source)  # refuses one that is too large
    if request.observed is not None and (found := recurrence(source, request.output, request.observed)):
        return _with_memory(source, found, name, request, files)
    model = without_functions(source)
    translation = translate(model, request)
    graph, float_type = translation.graph, translation.float_type
    samples = request.samples(graph.input.size)
    points = np.concatenate([samples, branch_points(graph, translation.steps, float_type, request)])
    reference = run_onnxruntime(source, translation, points, request)  # as given, so that a faulty rewriting shows
    deviation, warnings = compare(graph, points, reference, request.check_time)
    warnings += coarse_type_warnings(graph, samples, float_type, request.check_time)
    return LoadedModel(
        graph=graph,
        name=name,
        files=files,
        output=translation.output,
        warnings=tuple(f"{name}: {warning}" for warning in (*translation.warnings, *warnings)),
        metadata={str(entry.key): str(entry.value) for entry in source.metadata_props},
        inputs=tuple(port.name for port in translation.signature.ports),
        outputs=tuple(value.name for value in model.graph.output),
        operators=dict(Counter(node.op_type for node in needed_nodes(model.graph, [translation.output])[0])),
        deviation=deviation,
        points=points,
    )


def _with_memory(
    source: pb.ModelProto, found: Recurrence, name: str, request: ReadRequest, files: tuple[Path, ...]
) -> LoadedModel:
    assert request.observed is not None
    low, high = request.bounds(request.observed)
    domain = Box(np.append(low, -np.ones(found.memory)), np.append(high, np.ones(found.memory)))
    read = read_onnx(found.model, name, ReadRequest(domain=domain, budget=request.budget), files)
    if read.graph.input.size != len(domain.low):
        raise InputError(
            "it is recurrent, but some of its inputs are unused or batched. Export it with a batch of one."
        )
    warnings = tuple(warning for warning in read.warnings if "read end to end" not in warning)
    outputs = tuple(value.name for value in source.graph.output)
    return replace(read, output=found.command, outputs=outputs, warnings=warnings, memory=found.memory)
