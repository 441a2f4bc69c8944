"""The element type of each operator's results, and the check that computed integers behave as reals do.

An integer or a boolean that depends on the state is read as the real number that it equals. That is right only if no
operator rounds it or wraps it round. So each carries the least and the greatest value that it may take, and an operator
with no rule here for those is refused.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from adapters.proto import pb
from adapters.reader.files import FLOATS, LAYOUTS
from adapters.reader.operators.call import Call, Unsupported
from adapters.reader.tensor import Tensor, element_type

_Span: TypeAlias = tuple[int, int]
_TYPES = pb.TensorProto
_TESTS = ("Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Equal", "And", "Or", "Xor", "Not", "IsNaN", "IsInf")
_SCORES = ("Scaler", "LinearRegressor", "SVMRegressor", "Normalizer", "FeatureVectorizer")
_FIXED: dict[str, int] = {
    **dict.fromkeys(_TESTS, _TYPES.BOOL),
    **dict.fromkeys(("Shape", "Size", "NonZero", "ArgMax", "ArgMin"), _TYPES.INT64),
    **{f"ai.onnx.ml.{name}": _TYPES.FLOAT for name in _SCORES},
}
_NAMED_BY = {"Cast": "to", "EyeLike": "dtype", "DequantizeLinear": "output_dtype"}  # an attribute
_LIKE_INPUT = {"Where": 1, "CastLike": 1, "OneHot": 2, "DequantizeLinear": 1}  # the rest are like their first

# Each element of these operators' results is zero, or is an element of one of these inputs.
_PICKS_FROM: dict[str, slice] = {
    **dict.fromkeys(("Identity", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Transpose", "Expand"), slice(1)),
    **dict.fromkeys(("Tile", "Split", "Slice", "Trilu", "Compress", "Gather", "GatherElements", "GatherND"), slice(1)),
    **dict.fromkeys(("SplitToSequence", "SequenceAt", "ConcatFromSequence", "certify.Single"), slice(1)),
    **dict.fromkeys(("Relu", "ReduceMin", "ReduceMax", "MaxPool", "TopK", "Cast", "CastLike"), slice(1)),
    "ai.onnx.ml.ArrayFeatureExtractor": slice(1),
    **dict.fromkeys(("Concat", "SequenceConstruct", "Min", "Max", "Clip"), slice(None)),
    **dict.fromkeys(("Pad", "Scatter", "ScatterElements", "ScatterND", "certify.Assign"), slice(0, 3, 2)),
    "Where": slice(1, 3),
    "OneHot": slice(2, 3),
}


def _product(one: _Span, two: _Span) -> _Span:
    corners = [left * right for left in one for right in two]
    return min(corners), max(corners)


_ARITHMETIC: dict[str, Callable[..., _Span]] = {
    "Add": lambda one, two: (one[0] + two[0], one[1] + two[1]),
    "Sub": lambda one, two: (one[0] - two[1], one[1] - two[0]),
    "Mul": _product,
    "Neg": lambda one: (-one[1], -one[0]),
    "Abs": lambda one: (0, max(-one[0], one[1])),
    "Sign": lambda one: (max(min(one[0], 0), -1), 1),
}


def typed(call: Call, output: int, value: Any) -> Any:
    """One result of an operator, marked with its type."""
    if isinstance(value, list):
        return [typed(call, output, part) for part in value]
    kind = _result_type(call, output, value)
    if kind in FLOATS:
        return replace(call.tape.tensor(value), element_type=kind)
    if kind not in LAYOUTS:
        raise Unsupported("its result is not a plain number")
    layout = np.dtype(LAYOUTS[kind][0])
    if not isinstance(value, Tensor):
        return np.asarray(value).astype(layout, copy=False)
    low, high = (0, 1) if kind == _TYPES.BOOL else _result_span(call, output)
    if kind != _TYPES.BOOL and not np.iinfo(layout).min <= low <= high <= np.iinfo(layout).max:
        raise Unsupported(f"its result may not fit in {layout.name}, and would then wrap round")
    values = value.known()
    return replace(value, element_type=kind, span=(low, high)) if values is None else values.astype(layout)


def _result_type(call: Call, output: int, value: Any) -> int:
    if call.operator == "TopK" and output:
        return _TYPES.INT64
    if call.operator in ("Constant", "ConstantOfShape"):
        stored = call.attributes.get("value")
        return element_type(value if stored is None else stored) or _TYPES.FLOAT
    named = _FIXED.get(call.operator) or call.attributes.get(_NAMED_BY.get(call.operator, ""))
    return named or element_type(call.inputs[_LIKE_INPUT.get(call.operator, 0)])


def _result_span(call: Call, output: int) -> _Span:
    operator, first = call.operator, call.inputs[0]
    if operator in ("ArgMax", "ArgMin") or (operator == "TopK" and output):
        return 0, max(first.shape) - 1
    if operator in _PICKS_FROM and call.attributes.get("reduction", "none") == "none":
        return _span([np.array(0), *(one for one in call.inputs[_PICKS_FROM[operator]] if one is not None)])
    if operator in _ARITHMETIC:
        return _ARITHMETIC[operator](*map(_span, call.inputs))
    if operator in ("ReduceSum", "CumSum"):
        return _product((0, math.prod(first.shape)), _span(first))
    if operator == "MatMul":
        return _product((0, first.shape[-1]), _product(*map(_span, call.inputs)))
    raise Unsupported("it is applied to integers that are computed from the state, or it rounds integers")


def _span(value: Any) -> _Span:
    if isinstance(value, list):
        lows, highs = zip(*map(_span, value), strict=True)
        return min(lows), max(highs)
    if isinstance(value, np.ndarray):
        return (int(value.min()), int(value.max())) if value.size else (0, 0)
    if value.span is None:
        raise Unsupported("it turns a computed real into an integer")
    return int(value.span[0]), int(value.span[1])
