"""Small ONNX models for the adapters' tests."""

import numpy as np
import onnx
from onnx import numpy_helper, parser

from solvers.graph import Apply, walk


def model(body, signature="(float[N, 3] x) => (float[] y)", opset=18, **weights):
    """A model from ONNX's text form. Weights given as lists of floats are stored in float32."""
    proto = parser.parse_model(f'<ir_version: 8, opset_import: ["" : {opset}]> g {signature} {{ {body} }}')
    for name, value in weights.items():
        array = np.asarray(value)
        if array.dtype == np.float64 and "double" not in signature:
            array = array.astype(np.float32)
        proto.graph.initializer.append(numpy_helper.from_array(array, name))
    return proto


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def saved(proto, path, **options):
    onnx.save(proto, path, **options)
    return path


def functions(graph):
    return sorted(node.function.name for node in walk([graph.output]) if isinstance(node, Apply))


def kinds(graph):
    return [type(node).__name__ for node in walk([graph.output])]
