"""How `onnx_graphs` calls each operator. A recipe takes the builder, the operator and its first operand."""

from dataclasses import dataclass

import numpy as np
from onnx import TensorProto, helper, numpy_helper

BOOL, FLOAT, INT64 = TensorProto.BOOL, TensorProto.FLOAT, TensorProto.INT64
RECIPES = {}
# Any operator that has one of these attributes gets one of its values half of the time.
ATTRIBUTES = {
    **dict.fromkeys(("alpha", "beta", "gamma"), (0.3, 1.0, 1.75, -0.5)),
    **dict.fromkeys(("keepdims", "select_last_index", "noop_with_empty_axes", "exclusive", "reverse"), (0, 1)),
    **dict.fromkeys(("upper", "largest", "detect_negative", "detect_positive", "fmod", "allowzero"), (0, 1)),
    **dict.fromkeys(("ceil_mode", "count_include_pad", "saturate", "storage_order"), (0, 1)),
    "epsilon": (0.01, 0.5),
    "approximate": ("none", "tanh"),
    "ratio": (0.25,),
    "momentum": (0.5,),
    "k": (-1, 1),
}


class InvalidError(Exception):
    """What was drawn is not valid ONNX, and is drawn again."""


@dataclass(frozen=True)
class Listed:
    """Numbers that older opsets take as an attribute, and newer ones as an input."""

    name: str
    values: object
    kind: int = INT64


def recipe(operators, domain=""):
    def register(function):
        RECIPES.update({f"{domain}.{name}".lstrip("."): function for name in operators.split()})
        return function

    return register


def need(condition):
    if not condition:
        raise InvalidError


def axis_of(b, x):
    need(x.rank)
    return b.random.randrange(-x.rank if b.opset >= 11 else 0, x.rank)


def axes_of(b, x):
    axes = b.random.sample(range(x.rank), b.random.randint(0, x.rank))
    return [axis - x.rank * (b.opset >= 11 and b.chance()) for axis in axes] or None


def maybe(b, value):
    return value if b.chance(0.7) else None


def indices(b, size, shape):
    return b.numbers.integers(-size if b.opset >= 11 else 0, size, shape)


def condition(b, x):
    return x if x.kind == BOOL else b.emit(b.pick(["Greater", "Less"]), x, b.partner(x))


@recipe(
    "Tanh Sigmoid Softplus Relu Sin Cos Exp Log Sqrt Reciprocal Atan Erf Tan Sinh Cosh Asin Acos Asinh Acosh Atanh "
    "Softsign Mish HardSwish HardSigmoid LeakyRelu Elu Selu Celu Swish Gelu Dropout Neg Abs Floor Ceil Round Sign "
    "ThresholdedRelu Identity IsNaN IsInf Size"
)
def _unary(b, operator, x):
    return b.emit(operator, x)


@recipe("Add Sub Mul Greater GreaterOrEqual Less LessOrEqual Equal")
def _binary(b, operator, x):
    return b.emit(operator, *(x, b.partner(x))[:: 1 if b.stated < 7 else b.pick([1, -1])])


@recipe("PRelu")
def _slope(b, operator, x):
    channels = [*x.shape[1:2], *[1] * (x.rank - 2)]
    return b.emit(operator, x, b.weights(x.kind, channels) if b.stated < 7 else b.partner(x))


@recipe("Div Mod")
def _quotient(b, operator, x):
    real = x.kind in b.floats  # an integer division by zero would end the process
    settings = {"fmod": 1} if real else {}
    return b.emit(operator, x, b.partner(x, positive=not real or b.chance()), **settings)


@recipe("Pow")
def _power(b, operator, x):
    kind = b.pick([x.kind, INT64, FLOAT]) if b.opset >= 12 else x.kind
    return b.emit(operator, x, b.partner(x, kind) if b.chance() else b.constant(b.pick([0, 1, 2, 3, 0.5, 1.5]), kind))


@recipe("Sum Mean Min Max")
def _several(b, operator, x):
    return b.emit(operator, x, *(b.partner(x, same_shape=b.opset < 8) for _ in range(b.random.randint(0, 2))))


@recipe("Clip")
def _clip(b, operator, x):
    limits = [maybe(b, float(b.pick(values))) for values in ([0, -0.5, 2], [1, 0.25, 3])]
    return b.emit(operator, x, Listed("min", limits[0], x.kind), Listed("max", limits[1], x.kind))


@recipe("And Or Xor Not")
def _logic(b, operator, x):
    return b.emit(operator, condition(b, x), *([] if operator == "Not" else [b.partner(x, BOOL)]))


@recipe("Where")
def _where(b, operator, x):
    mask = condition(b, x) if b.chance() else b.partner(x, BOOL)
    return b.emit(operator, mask, *(x, b.partner(x))[:: b.pick([1, -1])])


@recipe("Cast CastLike")
def _cast(b, operator, x):
    kind = b.pick([*b.floats[::2], *b.integers, BOOL, BOOL])
    if operator == "Cast":
        return b.emit(operator, x, to=kind)
    return b.emit(operator, x, b.pick(b.pool) if b.chance() else b.weights(kind, ()))


@recipe("DequantizeLinear")
def _dequantise(b, operator, x):
    kind, axis = b.pick([TensorProto.INT8, TensorProto.UINT8]), axis_of(b, x)
    shape = [x.shape[axis]] if b.opset >= 13 and b.chance() else []
    settings = b.weights(FLOAT, shape, positive=True), maybe(b, b.weights(kind, shape))
    return b.emit("Mul", b.cast(x, FLOAT), b.emit(operator, b.weights(kind, x.shape), *settings, axis=axis))


@recipe("ReduceSum ReduceMean ReduceSumSquare ReduceL1 ReduceL2 ReduceLogSum ReduceLogSumExp ReduceProd")
@recipe("ReduceMax ReduceMin")
def _reduce(b, operator, x):
    return b.emit(operator, x, Listed("axes", axes_of(b, x)))


@recipe("Softmax LogSoftmax Hardmax ArgMax ArgMin Flatten LpNormalization")
def _along(b, operator, x):
    axis = axis_of(b, x)
    return b.emit(operator, x, axis=maybe(b, axis) if x.rank > 1 else axis, p=maybe(b, b.pick([1, 2])))


@recipe("TopK")
def _top(b, operator, x):
    count = b.random.randint(1, x.shape[axis := axis_of(b, x)])
    return b.pick(b.emit(operator, x, Listed("k", count if b.opset < 10 else [count]), axis=axis, outputs=2))


@recipe("OneHot")
def _one_hot(b, operator, x):
    index = _along(b, "ArgMax", x) if b.chance() else b.constant(indices(b, 5, [2]))
    values = b.weights(b.pick([FLOAT, INT64]), [2]) if b.chance() else b.shaped(x, [2])
    return b.emit(operator, index, b.constant(b.pick([2, 3, 5])), values, axis=maybe(b, b.pick([0, -1])))


@recipe("CumSum")
def _running_sum(b, operator, x):
    return b.emit(operator, x, b.constant(axis_of(b, x)))


@recipe("BatchNormalization InstanceNormalization")
def _channel_norm(b, operator, x):
    need(x.rank > (1 if "Batch" in operator else 2))
    weights = [b.weights(x.kind, x.shape[1:2], positive=index == 3) for index in range(4)]
    return b.emit(operator, x, *weights[: 4 if "Batch" in operator else 2])


@recipe("LayerNormalization RMSNormalization SimplifiedLayerNormalization")
def _layer_norm(b, operator, x):
    need(x.kind in b.floats)
    axis = axis_of(b, x)
    weights = [b.weights(x.kind, x.shape[axis:]) for _ in range(b.pick([1, 2]) if operator[0] == "L" else 1)]
    return b.emit(operator, x, *weights, axis=axis, like=(x.kind, x.shape) if operator[0] == "S" else None)


@recipe("MatMul")
def _product(b, operator, x):
    need(x.rank)
    if b.chance():
        return b.emit(operator, b.weights(x.kind, [*b.pick([[], [2], [2, 1, 2]]), x.shape[-min(x.rank, 2)]]), x)
    shape = b.pick([[x.shape[-1]], [x.shape[-1], 2], [2, x.shape[-1], 1]])
    return b.emit(operator, x, b.shaped(x, shape) if b.chance() else b.weights(x.kind, shape))


def _dense(b, x):
    """Two matrices whose product is [2, 3], and how they are turned."""
    turns = {name: b.pick([0, 1]) for name in ("transA", "transB")}
    left, shape = b.shaped(x, (2, 4)[:: 1 - 2 * turns["transA"]]), (4, 3)[:: 1 - 2 * turns["transB"]]
    return left, b.shaped(x, shape) if b.chance(0.3) else b.weights(x.kind, shape), turns


@recipe("Gemm")
def _gemm(b, operator, x):
    *sides, turns = _dense(b, x)
    bias = b.weights(x.kind, b.pick([(), (3,), (2, 1), (2, 3)]))
    return b.emit(operator, *sides, maybe(b, bias) if b.opset >= 11 else bias, **turns)


@recipe("Einsum")
def _einsum(b, operator, x):
    equation = b.pick(["ij,jk->ik", "ij,kj", "ii->i", "ij->", "...j,j", "ij,ij,ij->j", "ji", "i,j->ji", "Ba,aA", "ii"])
    shapes = [[3] * len(term.replace("...", "x")) for term in equation.partition("->")[0].split(",")]
    others = [b.shaped(x, shape) if b.chance() else b.weights(x.kind, shape) for shape in shapes[1:]]
    return b.emit(operator, b.shaped(x, shapes[0]), *others, equation=equation)


def _window(b, x):
    x = b.shaped(x, b.pick([(1, 2, 5), (2, 2, 4), (1, 2, 3, 4)]))
    kernel = [b.random.randint(1, 3) for _ in x.shape[2:]]
    settings = {name: maybe(b, [b.random.randint(1, 2) for _ in kernel]) for name in ("strides", "dilations")}
    if b.chance(0.3):
        settings |= {"auto_pad": b.pick(["SAME_UPPER", "SAME_LOWER", "VALID"]), "dilations": None}
    else:
        settings["pads"] = maybe(b, [b.random.randrange(size) for size in kernel * 2])
    return x, kernel, settings


@recipe("Conv")
def _convolution(b, operator, x):
    (x, kernel, settings), group = _window(b, x), b.pick([1, 2])
    filters = b.weights(x.kind, [2, 2 // group, *kernel])
    return b.emit(operator, x, filters, maybe(b, b.weights(x.kind, [2])), group=group, **settings)


@recipe("AveragePool MaxPool LpPool GlobalAveragePool GlobalMaxPool GlobalLpPool")
def _pool(b, operator, x):
    x, kernel, settings = _window(b, x)
    settings |= {"count_include_pad": None} if b.stated < 7 else {}
    return b.emit(operator, x, kernel_shape=kernel, p=maybe(b, b.pick([1, 2, 3])), **settings)


@recipe("Reshape Expand Tile Squeeze Unsqueeze Transpose Trilu Concat Shape")
def _move(b, operator, x):
    if operator in ("Concat", "Trilu"):
        need(x.rank > (operator == "Trilu"))
    further = {
        "Reshape": lambda: Listed("shape", b.pick([[-1], [0, -1], [1, -1, 1], [*x.shape[::-1], 1]])),
        "Expand": lambda: Listed("shape", [*b.pick([[], [2]]), *(b.pick([1, max(size, 2)]) for size in x.shape)]),
        "Tile": lambda: Listed("repeats", [b.pick([1, 2]) for _ in x.shape]),
        "Squeeze": lambda: Listed("axes", axes_of(b, x)),
        "Unsqueeze": lambda: Listed("axes", axes_of(b, x) or [0]),
        "Trilu": lambda: Listed("diagonal", maybe(b, b.pick([-1, 0, 2]))),
        "Concat": lambda: b.partner(x, same_shape=True),
    }
    settings = {"perm": maybe(b, b.random.sample(range(x.rank), x.rank) or None), "axis": x.rank and axis_of(b, x)}
    settings |= {name: maybe(b, b.random.randint(-4, 4)) for name in ("start", "end")}
    return b.emit(operator, x, further.get(operator, lambda: None)(), **settings)


@recipe("Split")
def _split(b, operator, x):
    need((size := x.shape[axis := axis_of(b, x)]) > 1)
    sizes = [1, size - 1] if b.chance() or (size % 2 and b.opset < 18) else None
    return b.pick(b.emit(operator, x, Listed("split", sizes), axis=axis, num_outputs=None if sizes else 2, outputs=2))


@recipe("Slice")
def _slice(b, operator, x):
    need(axes := axes_of(b, x))
    starts, ends = ([b.pick([-9, -2, -1, 0, 1, 2, 9]) for _ in axes] for _ in range(2))
    steps = maybe(b, [b.pick([1, 2, -1, -2]) for _ in axes]) if b.opset >= 10 else None
    lists = {"starts": starts, "ends": ends, "axes": maybe(b, axes), "steps": steps}
    return b.emit(operator, x, *(Listed(*entry) for entry in lists.items()))


@recipe("Pad")
def _pad(b, operator, x):
    need(x.rank)
    axes, mode = (
        axes_of(b, x) if b.opset >= 18 else None,
        b.pick([None, "edge", "reflect", "wrap"][: 3 + (b.opset > 18)]),
    )
    sizes = [x.shape[axis] for axis in axes or range(x.rank)]
    pads = [b.random.randint(-(size > 2), min(size - 1, 2) if mode else 2) for size in sizes * 2]
    fill = Listed("value", maybe(b, 2.0), x.kind)
    return b.emit(operator, x, Listed("pads", pads), fill, Listed("axes", axes), mode=mode)


@recipe("Gather GatherElements GatherND Compress NonZero")
def _pick(b, operator, x):
    size = x.shape[axis := axis_of(b, x)]
    if operator == "Gather" and b.chance(0.4):
        return b.emit(operator, b.weights(b.pick([x.kind, *b.integers]), [size, 2]), b.emit("ArgMax", x, axis=axis))
    if operator == "GatherND":
        shared = int(x.rank > 1 and b.opset >= 12 and b.chance())
        index = indices(b, x.shape[shared], [*x.shape[:shared], 2, 1])
        return b.emit(operator, x, b.constant(index), batch_dims=shared)
    mask = b.constant(chosen := np.arange(size) % 2 == 0, BOOL)
    if operator == "Compress":
        shape = [chosen.sum() if index == axis % x.rank else length for index, length in enumerate(x.shape)]
        return b.emit(operator, x, mask, axis=axis, like=(x.kind, list(map(int, shape))))
    if operator == "NonZero":
        return b.emit("Gather", x, b.emit(operator, mask, like=(INT64, [1, int(chosen.sum())])), axis=axis)
    shape = b.pick([(), (2,), (1, 2)]) if operator == "Gather" else [b.random.randint(1, size) for size in x.shape]
    return b.emit(operator, x, b.constant(indices(b, size, shape)), axis=axis)


@recipe("Scatter ScatterElements ScatterND")
def _scatter(b, operator, x):
    need(operator != "Scatter" or b.opset < 11)
    axis = 0 if operator == "ScatterND" else axis_of(b, x)
    need(x.rank)
    shape = [2, *x.shape[1:]] if operator == "ScatterND" else [b.random.randint(1, size) for size in x.shape]
    index = b.constant(indices(b, x.shape[axis], [2, 1] if operator == "ScatterND" else shape))
    reduction = b.pick([None, "add", "mul", "max"][: 3 + (b.opset >= 18)])
    updates = b.shaped(x, shape) if b.chance() else b.weights(x.kind, shape)
    return b.emit(operator, x, index, updates, axis=axis, reduction=reduction)


@recipe("Constant ConstantOfShape EyeLike Range")
def _made(b, operator, x):
    kind = b.pick([x.kind, FLOAT, *b.integers])
    one = numpy_helper.from_array(np.array([3], helper.tensor_dtype_to_np_dtype(kind)))
    if operator == "Constant":
        forms = [{"value": one}, {"value_float": 0.1}, {"value_ints": [2]}, {"value_int": -3}, {"value_floats": [0.7]}]
        made = b.emit(operator, **b.pick(forms if b.opset >= 12 else forms[:1]))
    elif operator == "ConstantOfShape":
        made = b.emit(operator, b.constant([1]), value=maybe(b, one))
    elif operator == "EyeLike":
        made = b.emit(operator, x, dtype=maybe(b, kind))
    else:
        ends = b.pick([(0, 3, 1), (7, 2, -2), (0.5, 2, 0.5) if kind in b.floats else (1, 6, 2)])
        made, x = b.emit(operator, *(b.constant(end, kind) for end in ends)), b.shaped(x, [3])
    return b.emit("Mul", x, b.cast(b.emit("Add", made, made), x.kind))


@recipe("SequenceConstruct SequenceAt SplitToSequence ConcatFromSequence")
def _sequence(b, operator, x):
    axis, like = axis_of(b, x), (x.kind, x.shape)
    if operator == "SplitToSequence":
        parts = b.emit(operator, x, maybe(b, b.constant(2)), axis=axis, keepdims=1, like=like)
        return b.emit("ConcatFromSequence", parts, axis=axis, like=like)
    parts = b.emit("SequenceConstruct", x, b.partner(x, same_shape=True), like=like)
    if operator == "SequenceAt":
        return b.emit(operator, parts, b.constant(indices(b, 2, ())), like=like)
    return b.emit("ConcatFromSequence", parts, axis=0, new_axis=1, like=(x.kind, [2, *x.shape]))


def _changed(b, x):
    return _binary(b, b.pick(["Add", "Sub", "Mul"]), x) if b.chance() else b.emit(b.pick(["Neg", "Tanh", "Sign"]), x)


@recipe("If")
def _if(b, operator, x):
    need(b.stated > 6)
    test = b.shaped(condition(b, x), b.pick([(), (1,)])) if b.chance(0.8) else b.weights(BOOL, ())
    branches = {name: b.body([], lambda: [_changed(b, x)]) for name in ("then_branch", "else_branch")}
    return b.emit(operator, test, like=(x.kind, x.shape), **branches)


@recipe("Loop")
def _loop(b, operator, x):
    need(b.opset >= 11)
    count, last = b.random.randint(1, 3), b.pick([0, 1, 9])

    def turn(number, going, carried):
        going = b.emit("Less", number, b.constant(last))
        return [going, b.emit("Add", _changed(b, carried), b.cast(number, x.kind)), carried]

    body = b.body([b.value(INT64, ()), b.value(BOOL, ()), b.value(x.kind, x.shape)], turn)
    final, every = b.emit(
        operator, b.constant(count), b.constant(True, BOOL), x, body=body, outputs=2, like=(x.kind, x.shape)
    )
    return final if b.chance() else b.emit("Identity", every, like=(x.kind, [min(count, last + 1), *x.shape]))


@recipe("Scan")
def _scan(b, operator, x):
    need(b.opset >= 11)
    x, row = b.shaped(x, (3, 3)), [b.value(x.kind, [3]) for _ in range(2)]
    body = b.body(row, lambda carried, part: [b.emit("Add", _changed(b, carried), part), carried])
    settings = {f"scan_{side}_directions": maybe(b, [b.pick([0, 1])]) for side in ("input", "output")}
    settings |= {f"scan_{side}_axes": maybe(b, [b.pick([0, 1, -1])]) for side in ("input", "output")}
    return b.pick(
        b.emit(operator, b.partner(row[0], same_shape=True), x, body=body, num_scan_inputs=1, outputs=2, **settings)
    )


@recipe("Gelu BiasGelu FastGelu QuickGelu SkipLayerNormalization CDist", "com.microsoft")
def _fused(b, operator, x):
    name = operator.rpartition(".")[2]
    x = b.shaped(b.cast(x, FLOAT), (3, 3) if name == "CDist" else (1, 2, 3))
    rows = [b.weights(FLOAT, [3]) for _ in range(3)]
    further, settings = {
        "BiasGelu": (rows[:1], {}),
        "FastGelu": ([maybe(b, rows[0])], {}),
        "QuickGelu": ([], {"alpha": maybe(b, 0.6)}),
        "SkipLayerNormalization": ([b.weights(FLOAT, x.shape), *rows[: b.pick([1, 2, 3])]], {"epsilon": maybe(b, 0.1)}),
        "CDist": ([b.weights(FLOAT, x.shape)], {"metric": b.pick(["euclidean", "sqeuclidean"])}),
    }.get(name, ([], {}))
    return b.emit(operator, x, *further, like=(FLOAT, x.shape), **settings)


@recipe("FusedGemm FusedMatMul FusedConv", "com.microsoft")
def _fused_layer(b, operator, x):
    x, activation = b.cast(x, FLOAT), b.pick(["Relu", "Tanh", "Sigmoid", "LeakyRelu", "HardSigmoid"])
    numbers = {"LeakyRelu": [0.3], "HardSigmoid": [0.3, 0.4]}.get(activation)
    if "Conv" in operator:
        inputs = b.shaped(x, (1, 2, 4)), b.weights(FLOAT, (3, 2, 2)), maybe(b, b.weights(FLOAT, [3]))
        return b.emit(operator, *inputs, activation=activation, activation_params=numbers, like=(FLOAT, (1, 3, 3)))
    *inputs, settings = _dense(b, x)
    if "Gemm" in operator:
        inputs.append(b.weights(FLOAT, [3]))
        settings |= dict(
            zip(("activation_alpha", "activation_beta"), numbers or [], strict=False), activation=activation
        )
    return b.emit(operator, *inputs, alpha=maybe(b, 0.7), like=(FLOAT, (2, 3)), **settings)


@recipe("Scaler Normalizer Imputer LinearRegressor SVMRegressor ArrayFeatureExtractor FeatureVectorizer", "ai.onnx.ml")
def _learned(b, operator, x):
    def numbers(count):
        return b.numbers.normal(size=count).tolist()

    name = operator.rpartition(".")[2]
    takes = (FLOAT,) if name in ("Imputer", "SVMRegressor", "LinearRegressor") else (FLOAT, INT64, TensorProto.INT32)
    x = b.shaped(x if x.kind in takes else b.cast(x, FLOAT), (2, 3))
    if name == "ArrayFeatureExtractor":
        return b.emit(operator, x, b.constant([2, 0]), like=(x.kind, (2, 2)))
    kernel = {"kernel_type": b.pick(["LINEAR", "POLY", "RBF", "SIGMOID"]), "kernel_params": [0.3, 0.5, 3.0]}
    vectors = {"n_supports": 2, "support_vectors": numbers(6), "coefficients": numbers(2), "rho": numbers(1)}
    width, settings = {
        "Scaler": (3, dict(zip(("offset", "scale"), [numbers(count := b.pick([1, 3])), numbers(count)], strict=True))),
        "Normalizer": (3, {"norm": b.pick(["L1", "L2", "MAX"])}),
        "Imputer": (3, {"imputed_value_floats": [1.0], "replaced_value_float": b.pick([np.nan, 0.0])}),
        "LinearRegressor": (2, {"targets": 2, "coefficients": numbers(6), "intercepts": maybe(b, numbers(2))}),
        "SVMRegressor": (1, kernel | vectors),
        "FeatureVectorizer": (3, {"inputdimensions": [3]}),
    }[name]
    return b.emit(operator, x, like=(FLOAT, (2, width)), **settings)


@recipe("RNN GRU LSTM")
def _recurrent(b, operator, x):
    need(x.kind in b.floats and b.stated > 6)
    (gates, functions), steps = {"RNN": (1, 1), "GRU": (3, 2), "LSTM": (4, 3)}[operator], b.pick([1, 2])
    weights = [b.weights(x.kind, [1, 2 * gates, size]) for size in (3, 2)]
    weights.append(maybe(b, b.weights(x.kind, [1, 4 * gates])))
    states = [b.shaped(x, (1, 1, 2)), maybe(b, b.shaped(x, (1, 1, 2))) if operator == "LSTM" else None]
    settings = {"hidden_size": 2, "linear_before_reset": maybe(b, b.pick([0, 1]))}
    settings["activations"] = maybe(b, [b.pick(["Tanh", "Sigmoid", "Relu"]) for _ in range(functions)])
    inputs = b.shaped(x, (steps, 1, 3)), *weights, None, *states
    return b.pick(b.emit(operator, *inputs, outputs=2 + (operator == "LSTM"), **settings))
