"""Reading ONNX models."""

from collections import Counter
from pathlib import Path

from adapters.comparison import compare
from adapters.model import LoadedModel
from adapters.proto import pb
from adapters.reader.interpreter import needed_nodes
from adapters.reader.runtime import run_onnxruntime
from adapters.reader.translation import translate
from adapters.reader.upgrade import upgraded
from adapters.request import ReadRequest


def read_onnx(source: pb.ModelProto, name: str, request: ReadRequest, files: tuple[Path, ...] = ()) -> LoadedModel:
    model = upgraded(source)
    translation = translate(model, request)
    points = request.samples(translation.graph.input.size)
    reference = run_onnxruntime(model, translation, points, request)
    deviation, warnings = compare(translation.graph, points, reference, request.check_time)
    return LoadedModel(
        graph=translation.graph,
        name=name,
        files=files,
        output=translation.output,
        warnings=tuple(f"{name}: {warning}" for warning in (*translation.warnings, *warnings)),
        metadata={str(entry.key): str(entry.value) for entry in source.metadata_props},
        inputs=tuple(port.name for port in translation.signature.ports),
        outputs=tuple(value.name for value in model.graph.output),
        operators=dict(Counter(node.op_type for node in needed_nodes(model.graph, [translation.output])[0])),
        deviation=deviation,
    )
