"""An ONNX graph as a graph of ours."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from adapters.comparison import FloatType
from adapters.formulas import is_finite
from adapters.idioms import tidy
from adapters.proto import pb
from adapters.reader.files import FLOATS, STANDARD_DOMAINS
from adapters.reader.interpreter import Interpreter
from adapters.reader.masks import without_masked_assignment
from adapters.reader.refusals import MIXED_ROWS
from adapters.reader.signature import Signature, chosen_output, signatures
from adapters.reader.tensor import ReaderTape, Tensor
from adapters.request import ReadRequest
from solvers.errors import InputError
from solvers.graph import Graph, Input, Node, concat, total, variable


@dataclass(frozen=True, eq=False)
class Translation:
    graph: Graph
    output: str
    signature: Signature
    places: np.ndarray  # where the first row's values are in the flattened output
    warnings: tuple[str, ...]
    steps: list[Node]  # all its comparisons
    float_type: FloatType  # the narrowest that it computes in


def opset_of(model: pb.ModelProto) -> int:
    versions = [entry.version for entry in model.opset_import if entry.domain in STANDARD_DOMAINS]
    if not versions and any(entry.domain == "ai.onnx.ml" for entry in model.opset_import):
        versions = [13]  # a model from scikit-learn may have no standard operator
    if not versions or not model.graph.output:
        raise InputError("it is not a whole ONNX model: its graph or opset is missing. Export or copy it again.")
    if len(set(versions)) > 1:
        raise InputError(f"it names several opsets, {versions}, for the standard operators. Export it again.")
    return versions[0]


def translate(model: pb.ModelProto, request: ReadRequest) -> Translation:
    opset = opset_of(model)
    model = without_masked_assignment(model)
    output = chosen_output(model.graph, request.output)
    likeliest, *others = signatures(model.graph, output, request.size)
    try:
        return _translate(model, opset, output, likeliest, request)
    except InputError as error:
        if not others or str(error) != MIXED_ROWS:
            raise
        return _translate(model, opset, output, others[0], request)


def _translate(
    model: pb.ModelProto, opset: int, output: str, signature: Signature, request: ReadRequest
) -> Translation:
    tape, x = ReaderTape(request), variable(sum(signature.widths))
    interpreter = Interpreter(tape, opset)
    (result,) = interpreter.run(model.graph, [output], _inputs(tape, x, signature))
    if isinstance(result, list) or not np.prod(result.shape):
        raise InputError(f"its output {output!r} is empty or is not a tensor. Choose another output.")
    ids = tape.tensor(result).ids
    places = _first_row(ids, signature.rows)
    if (mark := ids.ravel()[places].min()) < 0:
        raise InputError(tape.reason(mark))
    node = tape.node(ids.ravel()[places])
    warnings = []
    if tape.guards:
        node = node + total(concat(tape.guards)) * 0.0
    if len(signature.ports) > 1:
        warnings.append(f"its inputs are read end to end: {', '.join(port.name for port in signature.ports)}.")
    graph = tidy(Graph(x, node))
    if not is_finite(graph.output):
        culprits = (
            f"the weights {', '.join(map(repr, interpreter.infinite))}" if interpreter.infinite else "its numbers"
        )
        raise InputError(f"{culprits} hold infinity or NaN. Training probably diverged: train or export it again.")
    types = (interpreter.computed_types | {port.element_type for port in signature.ports}) & FLOATS.keys()
    narrowest = max((FLOATS[kind] for kind in types), key=lambda kind: kind.roundoff)
    return Translation(graph, output, signature, places, tuple(warnings), tape.steps(), narrowest)


def _inputs(tape: ReaderTape, x: Input, signature: Signature) -> dict[str, Any]:
    scope: dict[str, Tensor] = {}
    pieces = np.split(tape.record(x), np.cumsum(signature.widths)[:-1])
    for port, piece in zip(signature.ports, pieces, strict=True):
        scope[port.name] = tape.unbounded(port.shape, MIXED_ROWS)
        scope[port.name].ids.flat[: len(piece)] = piece
    for port in signature.dummies:
        scope[port.name] = tape.unbounded(port.shape, f"it depends on the input {port.name!r}. Export it without that.")
    for port in (*signature.ports, *signature.dummies):
        span = None if port.element_type in FLOATS else (0, 0)  # an input of integers is a dummy, and has no value
        scope[port.name] = replace(scope[port.name], element_type=port.element_type, span=span)
    return scope


def _first_row(ids: np.ndarray, rows: int) -> np.ndarray:
    """Where the first point's values are: along the axis that the batch has become."""
    places = np.arange(ids.size).reshape(ids.shape)
    if ids.size % rows:
        raise InputError(MIXED_ROWS)
    candidates = [places.take(0, axis).ravel() for axis, size in enumerate(ids.shape) if size == rows > 1]
    candidates.append(places.ravel()[: ids.size // rows])
    return next((one for one in candidates if ids.ravel()[one].min() >= 0), candidates[0])
