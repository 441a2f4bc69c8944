"""Operators outside the standard domain, in terms of standard ones: onnxruntime's fused ones, and scikit-learn's."""

from dataclasses import replace
from typing import Any

import numpy as np

from adapters.reader.files import FLOATS
from adapters.reader.operators.call import RULES, Call, Unsupported, rule
from adapters.reader.operators.linear import matrix_product
from adapters.reader.operators.reductions import summed
from adapters.reader.tensor import Tensor, Value, element_type, rearranged

_ACTIVATIONS = ("Relu", "LeakyRelu", "Tanh", "Sigmoid", "HardSigmoid", "Elu", "Selu", "Softplus", "Softsign", "Clip")


def _as(call: Call, operator: str, *inputs: Any, **attributes: Any) -> Tensor:
    return call.tape.tensor(RULES[operator](replace(call, operator=operator, inputs=[*inputs], attributes=attributes)))


@rule("com.microsoft.FusedGemm", "com.microsoft.FusedConv")
def _fused_layer(call: Call) -> Value:
    given, activation = call.attributes, call.attributes.get("activation")
    if activation not in _ACTIVATIONS:
        raise Unsupported(f"its activation is {activation!r}")
    result = _as(call, call.operator.removeprefix("com.microsoft.Fused"), *call.inputs[:3], **given)
    settings = {key: given[f"activation_{key}"] for key in ("alpha", "beta", "gamma") if f"activation_{key}" in given}
    names = ("min", "max") if activation == "Clip" else ("alpha", "beta")
    settings |= dict(zip(names, given.get("activation_params", ()), strict=False))
    return _as(call, activation, result + call.real(3) if call.has(3) else result, **settings)


@rule("com.microsoft.FusedMatMul")
def _fused_product(call: Call) -> Value:
    if call.attributes.get("transBatchA") or call.attributes.get("transBatchB"):
        raise Unsupported("it transposes the batch")
    left, right = (
        side.moved(lambda ids: ids.swapaxes(-1, -2)) if call.attributes.get(flag) and len(side.shape) > 1 else side
        for side, flag in ((call.real(0), "transA"), (call.real(1), "transB"))
    )
    return matrix_product(left, right) * call.number("alpha", 1.0)


@rule("com.microsoft.Gelu", "com.microsoft.BiasGelu", "com.microsoft.FastGelu")
def _fused_gelu(call: Call) -> Value:
    z = call.real() + call.real(1) if call.has(1) else call.real()
    return _as(call, "Gelu", z, approximate="tanh" if "Fast" in call.operator else "none")


@rule("com.microsoft.QuickGelu")
def _quick_gelu(call: Call) -> Value:
    return _as(call, "Swish", call.real(), alpha=call.number("alpha", 1.702))


@rule("SimplifiedLayerNormalization")
def _simplified_norm(call: Call) -> Value:
    return _as(call, "RMSNormalization", *call.inputs, **call.attributes)


@rule("com.microsoft.SkipLayerNormalization")
def _skip_norm(call: Call) -> Value:
    z = call.real() + call.real(1) + call.real(4) if call.has(4) else call.real() + call.real(1)
    return _as(call, "LayerNormalization", z, *call.inputs[2:4], epsilon=call.number("epsilon", 1e-12))


def _listed(call: Call, name: str, *shape: int) -> Tensor:
    return call.tape.tensor(np.reshape(np.array(call.attributes[name], np.float64), shape or -1))


def _rows(call: Call, index: int = 0) -> Tensor:
    return call.real(index).moved(np.atleast_2d)


def _plain_scores(call: Call) -> None:
    if call.attributes.get("post_transform", "NONE") != "NONE" or call.attributes.get("one_class"):
        raise Unsupported("it transforms its scores")


@rule("ai.onnx.ml.Scaler")
def _scaler(call: Call) -> Value:
    return (call.real() - _listed(call, "offset")) * _listed(call, "scale")


@rule("ai.onnx.ml.LinearRegressor")
def _linear_regressor(call: Call) -> Value:
    _plain_scores(call)
    weights = _listed(call, "coefficients", call.attributes.get("targets", 1), -1)
    product = matrix_product(_rows(call), weights.moved(np.transpose))
    return product + _listed(call, "intercepts") if call.attributes.get("intercepts") else product


@rule("ai.onnx.ml.SVMRegressor")
def _support_vectors(call: Call) -> Value:
    _plain_scores(call)
    values, kernel = _rows(call), call.attributes.get("kernel_type", "LINEAR")
    if count := call.attributes.get("n_supports"):
        gamma, shift, degree = call.attributes.get("kernel_params") or (0.0, 0.0, 0.0)
        vectors = _listed(call, "support_vectors", count, -1)
        if kernel == "RBF":
            values = (_squared_distances(values, vectors) * -gamma).apply("exp")
        else:
            values = matrix_product(values, vectors.moved(np.transpose))
        if kernel == "SIGMOID":
            values = (values * gamma + shift).apply("tanh")
        if kernel == "POLY":
            values = _as(call, "Pow", values * gamma + shift, call.tape.tensor(degree))
    return matrix_product(values, _listed(call, "coefficients", -1, 1)) + _listed(call, "rho")


def _squared_distances(points: Tensor, others: Tensor) -> Tensor:
    gaps = points.moved(lambda ids: ids[:, None]) - others
    return summed(gaps * gaps, [2]).moved(lambda ids: ids[..., 0])


@rule("com.microsoft.CDist")
def _distances(call: Call) -> Value:
    squared = _squared_distances(call.real(0), call.real(1))
    return squared if call.attributes.get("metric", "sqeuclidean") == "sqeuclidean" else squared.apply("sqrt")


@rule("ai.onnx.ml.Normalizer")
def _normalizer(call: Call) -> Value:
    if call.attributes.get("norm", "MAX") == "MAX":
        raise Unsupported("it divides by the largest value")
    if element_type(call.inputs[0]) not in FLOATS:
        raise Unsupported("it is applied to integers, whose squares may wrap round")
    return _as(call, "LpNormalization", call.real(), p=1 if call.attributes["norm"] == "L1" else 2)


@rule("ai.onnx.ml.ArrayFeatureExtractor")
def _features(call: Call) -> Value:
    return rearranged(lambda data: np.atleast_2d(data)[..., call.known(1).ravel()], call.inputs[0])


@rule("ai.onnx.ml.FeatureVectorizer")
def _joined_features(call: Call) -> Value:
    parts = [_rows(call, index) for index in range(len(call.inputs))]
    if [part.shape[1] for part in parts] != call.attributes.get("inputdimensions"):
        raise Unsupported("it pads or cuts its inputs")
    return _as(call, "Concat", *parts, axis=1)


@rule("ai.onnx.ml.Imputer")
def _imputer(call: Call) -> Value:
    """Wherever its input is defined, nothing is missing."""
    if not np.isnan(call.attributes.get("replaced_value_float", 0.0)):
        raise Unsupported("it replaces a number")
    return call.real()
