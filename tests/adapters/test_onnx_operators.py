"""Each operator against onnxruntime, which `load` runs on sample points."""

import numpy as np
import pytest
from onnx_models import functions, kinds, model, normal

import adapters
from adapters.reader.operators import RULES
from solvers.claim import Budget
from solvers.differentiate import gradient
from solvers.errors import InputError
from solvers.evaluate import evaluate
from solvers.graph import Graph

ANYWHERE = (
    "Tanh Sigmoid Softplus Relu Sin Cos Exp Atan Erf Tan Sinh Cosh Asin Acos Asinh Softsign Mish HardSwish HardSigmoid "
    "Neg Abs Elu Selu Celu LeakyRelu Sign Identity Dropout Softmax LogSoftmax LpNormalization"
)
REDUCTIONS = "Sum Mean SumSquare L1 L2 LogSumExp Prod Max Min"
DOMAINS = ("com.microsoft", "ai.onnx.ml")
WEIGHTS = {
    "W": normal(3, 4),
    "A": normal(3, 3),
    "b": normal(4),
    "c": normal(3),
    "K": normal(4, 1, 2),
    "G": normal(6, 1, 1),
    "two": 2.0,
    "half": 0.5,
    "nought": 0.0,
    "positive": [0.5, 1.0, 3.0],
    "powers": [2.0, 3.0, 2.0],
    "ceiling": [0.2, np.inf, -0.1],
    "i0": [0],
    "i1": [1],
    "i2": [2],
    "s1": 1,
    "s3": 3,
    "back": [-1],
    "far": [-100],
    "picks": [[2, 0]],
    "twice": [[1, 1]],
    "pair": [[0, 2]],
    "pads": [0, 1, 0, 2],
    "crop": [0, -1, 0, 1],
    "mask": [True, False, True],
    "repeats": [1, 2],
    "nine": 9.0,
    "levels": np.arange(-6, 6, dtype=np.int8).reshape(3, 4),
    "zeros": np.array([1, -2, 3], np.int8),
    "square": [1, 1, 3, 3],
    "line": [1, 1, 9],
}
BODIES = [
    *(f"y = {name}(x)" for name in ANYWHERE.split()),
    *(f"t = Add(x, two) y = {name}(t)" for name in ("Log", "Sqrt", "Reciprocal", "Acosh", "ReduceLogSum")),
    *(f"y = {name}(x, c)" for name in ("Add", "Sub", "Mul", "Div", "Min", "Max", "PRelu")),
    *(f"t = Sin(x) y = {name}(x, t, c)" for name in ("Sum", "Mean", "Min", "Max")),
    *(f"t = Add(x, A) y = Reduce{name}<keepdims=0>(t, i0)" for name in REDUCTIONS.split()),
    *(f"y = Reduce{name}(x)" for name in REDUCTIONS.split()),
    *(f"m = {name}(x, half) y = Where(m, x, c)" for name in ("Greater", "Less", "GreaterOrEqual", "LessOrEqual")),
    *(f"p = Less(x, half) q = Less(x, c) n = Not(q) m = {name}(p, n) y = Cast<to=1>(m)" for name in ("And", "Or")),
    *(f"k = {name}(c) y = Mul(x, k)" for name in ("Floor", "Ceil", "Round", "Sign")),
    *(f"t = Mul(x, nine) y = {name}(t)" for name in ("Floor", "Ceil", "Round")),
    *(f"t = Mul(x, nine) y = Mod<fmod=1>(t, {divisor})" for divisor in ("two", "c")),
    *(f"i = Arg{name}<axis=1>(x) y = Cast<to=1>(i)" for name in ("Max", "Min")),
    *(
        f"i = ArgMax<axis=1>(x) m = {name}(i, i1) y = Where(m, x, c)"
        for name in ("Equal", "Greater", "Less", "GreaterOrEqual", "LessOrEqual")
    ),
    *(f"t = Add(x, A) u = Reshape(t, line) y = Global{name}Pool(u)" for name in ("Average", "Max", "Lp")),
    *(
        f"t = Add(x, A) u = Reshape(t, {shape}) y = {name}Pool<{settings}>(u)"
        for name in ("Average", "Max", "Lp")
        for shape, settings in (
            ("line", "kernel_shape=[3], strides=[4], pads=[1, 1], ceil_mode=1"),
            ("line", "kernel_shape=[2], strides=[2], ceil_mode=1"),
            ("line", "kernel_shape=[2], dilations=[3]"),
            ("square", 'kernel_shape=[2, 2], auto_pad="SAME_UPPER"'),
        )
    ),
    "t = Add(x, A) u = Reshape(t, line) "
    "y = AveragePool<kernel_shape=[3], strides=[3], pads=[1, 0], ceil_mode=1, count_include_pad=1>(u)",
    "i = ArgMax<axis=1, keepdims=0>(x) y = Gather(W, i)",
    "i = ArgMin<axis=-1>(x) y = Gather<axis=1>(A, i)",
    "i = ArgMax<axis=1>(x) y = GatherND(W, i)",
    "i = ArgMax<axis=1>(x) v = Slice(c, i0, i2) y = OneHot(i, s3, v)",
    "i = ArgMax<select_last_index=1>(powers) j = ArgMin<select_last_index=1>(powers) k = Sub(j, i) "
    "y = Gather<axis=1>(x, k)",
    "y = Hardmax(x)",
    "t = MatMul(x, W) y, i = TopK(t, i2)",
    "t = Add(x, A) y, i = TopK<axis=0, largest=0>(t, i2)",
    "v, i = TopK(x, i1) y = Gather(c, i)",
    "w = DequantizeLinear<axis=0>(levels, positive, zeros) y = MatMul(x, w)",
    "m = IsNaN(x) n = IsInf(x) o = Xor(m, n) y = Where(o, c, x)",
    "p = Less(x, half) q = Less(x, c) m = Xor(p, q) i = Cast<to=7>(m) y = Cast<to=1>(i)",
    "y = ThresholdedRelu<alpha=0.2>(x)",
    "t = Abs(x) y = Pow(t, positive)",
    "t = Mul(x, half) y = Atanh(t)",
    "y = Elu<alpha=0.3>(x)",
    "y = Celu<alpha=0.3>(x)",
    "y = LeakyRelu<alpha=1.7>(x)",
    "y = Gelu(x)",
    'y = Gelu<approximate="tanh">(x)',
    "y = Pow(x, powers)",
    "y = Pow(x, s3)",
    "y = Pow(two, x)",
    "y = Clip(x, nought, half)",
    "y = Clip(x, , half)",
    "y = Clip(x, half, nought)",
    "y = Min(x, ceiling)",
    "y = Gemm<alpha=0.3, beta=-1.7>(x, W, b)",
    "y = Gemm<transA=1, transB=1>(W, x)",
    "y = MatMul(x, c)",
    "t = Transpose(x) q = MatMul(t, x) y = MatMul(q, q)",
    "t = Tanh(A) q = MatMul(t, A) y = MatMul(x, q)",
    'y = Einsum<equation="bi,ij,bj->b">(x, A, x)',
    'y = Einsum<equation="...i,ik">(x, W)',
    'y = Einsum<equation="bi,ii->ib">(x, A)',
    "t = Unsqueeze(x, i1) y = Conv<pads=[1, 2], strides=[2], dilations=[2]>(t, K, b)",
    't = Unsqueeze(x, i1) y = Conv<auto_pad="SAME_LOWER">(t, K)',
    "t = Unsqueeze(x, i2) y = Conv<group=3>(t, G)",
    "y = BatchNormalization(x, c, powers, c, positive)",
    "y = LayerNormalization(x, c, positive)",
    "t = Add(x, A) u = Unsqueeze(t, i0) y = InstanceNormalization(u, c, positive)",
    "y = CumSum<exclusive=1, reverse=1>(x, s1)",
    "y = Gather<axis=-1>(x, picks)",
    "y = GatherElements<axis=1>(x, picks)",
    "y = GatherND(x, pair)",
    "y = GatherND<batch_dims=1>(x, one_column)",
    "u = GatherElements<axis=1>(x, pair) y = ScatterElements<axis=1>(x, picks, u)",
    'u = GatherElements<axis=1>(x, pair) y = ScatterElements<axis=1, reduction="add">(x, twice, u)',
    "u = ReduceSum<keepdims=0>(x, i1) y = ScatterND(x, pair, u)",
    "y = Slice(x, back, far, i1, back)",
    "y = Slice(x, far, far, i1, back)",
    "p, y = Split<axis=1, num_outputs=2>(x)",
    "s = SplitToSequence<axis=1, keepdims=0>(x) y = SequenceAt(s, s1)",
    "t = Sin(x) s = SequenceConstruct(x, t) y = ConcatFromSequence<axis=1, new_axis=1>(s)",
    "y = Pad(x, pads, half)",
    "y = Pad(x, crop)",
    'y = Pad<mode="reflect">(x, pads)',
    "y = Tile(x, repeats)",
    "s = Shape(A) t = Expand(x, s) y = Trilu<upper=0>(t)",
    "e = EyeLike(A) y = Mul(e, x)",
    "y = Where(mask, x, c)",
    "y = Compress<axis=1>(x, mask)",
    "i = NonZero(mask) y = Gather<axis=1>(x, i)",
    "n = Size(x) r = Range(s1, n, s1) y = Gather<axis=1>(x, r)",
    "n = Shape<start=1>(x) h = Div(n, i2) m = Mod(n, i2) s = Concat<axis=0>(h, back, m) y = Reshape(x, s)",
    "n = Shape(x) f = Cast<to=1>(n) g = Mul(f, half) h = Ceil(g) s = Cast<to=7>(h) o = ConstantOfShape(s) "
    "y = Concat<axis=1>(x, o)",
    "k = Constant<value_int=3>() f = CastLike(k, x) y = Div(x, f)",
    "t = Flatten<axis=0>(x) y = Squeeze(t)",
    "m = Equal(i1, i2) y = If<then_branch=a () => (float[] p) { p = Sin(x) },"
    " else_branch=e () => (float[] q) { q = Cos(x) }>(m)",
]


def loaded(body, **options):
    return adapters.load(model(body, **{"opset": 20} | options, **WEIGHTS, one_column=[[2]]))


@pytest.mark.parametrize("body", BODIES)
def test_agrees_with_onnxruntime(body):
    read = loaded(body)
    assert read.deviation < 2e-5
    assert not read.warnings
    assert np.isfinite(evaluate(read.graph, [0.3, -0.4, 0.7])).all()


@pytest.mark.parametrize(
    ("opset", "body"),
    [
        (6, "t = Gemm<broadcast=1>(x, W, b) y = Clip<min=-0.5>(t)"),
        (9, "t = Slice<starts=[1], ends=[3], axes=[1]>(x) u = Unsqueeze<axes=[0]>(t) y = ReduceSum<axes=[2]>(u)"),
        (9, "u = Slice<starts=[1], ends=[3], axes=[1]>(x) y = Scatter<axis=1>(x, picks, u)"),
        (10, "y = Pad<pads=[0, 1, 0, 0], value=2.0>(x)"),
        (11, "t = Add(x, A) u = Unsqueeze<axes=[0]>(t) y = Softmax(u)"),
        (11, "y, q = Split<axis=1, split=[2, 1]>(x)"),
        (23, "y = RMSNormalization(x, c)"),
        (24, "y = Swish<alpha=2.0>(x)"),
    ],
)
def test_other_opsets(opset, body):
    assert loaded(body, opset=opset, signature="(float[1, 3] x) => (float[?, ?] y)").deviation < 2e-5


@pytest.mark.parametrize("name", ["Softmax", "LogSoftmax", "ReduceLogSumExp"])
@pytest.mark.parametrize("count", [1, 2, 5])
def test_large_logits_do_not_overflow(name, count):
    weight = normal(3, count)
    proto = model(f"t = MatMul(x, W) u = Add(t, k) y = {name}(u)", "(double[1, 3] x) => (double[] y)", W=weight, k=1e4)
    logits = np.array([0.3, -0.4, 0.7]) @ weight
    total = np.log(np.exp(logits).sum())
    wanted = {"Softmax": np.exp(logits - total), "LogSoftmax": logits - total, "ReduceLogSumExp": [total + 1e4]}
    assert evaluate(adapters.load(proto).graph, [0.3, -0.4, 0.7])[0] == pytest.approx(wanted[name], abs=1e-10)


@pytest.mark.parametrize(
    "body",
    [
        'y = com.microsoft.FusedGemm<activation="LeakyRelu", activation_alpha=0.3>(x, W, b)',
        't = Unsqueeze(x, i1) y = com.microsoft.FusedConv<activation="Clip", activation_params=[-0.2, 0.4]>(t, K, b)',
        "y = com.microsoft.FusedMatMul<alpha=0.3, transB=1>(x, A)",
        *(f"y = com.microsoft.{name}(x)" for name in ("Gelu", "FastGelu", "QuickGelu")),
        *(f"y = com.microsoft.{name}(x, c)" for name in ("BiasGelu", "FastGelu")),
        "t = Unsqueeze(x, i1) s = Sin(t) y = com.microsoft.SkipLayerNormalization(t, s, positive, c, powers)",
        "y = SimplifiedLayerNormalization(x, c)",
        *(f'y = com.microsoft.CDist<metric="{name}">(x, A)' for name in ("sqeuclidean", "euclidean")),
        "y = ai.onnx.ml.Scaler<offset=[0.1, 0.2, 0.3], scale=[2.0, 3.0, 4.0]>(x)",
        "y = ai.onnx.ml.LinearRegressor<coefficients=[1.0, 2.0, 3.0, 4.0, 5.0, 6.0], "
        "intercepts=[1.0, 2.0], targets=2>(x)",
        *(
            f'y = ai.onnx.ml.SVMRegressor<kernel_type="{kernel}", kernel_params=[0.3, 0.5, 3.0], n_supports=2, '
            "support_vectors=[0.1, 0.2, 0.3, -0.4, 0.5, 0.6], coefficients=[1.0, -2.0], rho=[0.7]>(x)"
            for kernel in ("LINEAR", "POLY", "RBF", "SIGMOID")
        ),
        *(f'y = ai.onnx.ml.Normalizer<norm="{name}">(x)' for name in ("L1", "L2")),
        "y = ai.onnx.ml.ArrayFeatureExtractor(x, picks)",
        "t = Sin(x) y = ai.onnx.ml.FeatureVectorizer<inputdimensions=[3, 3]>(x, t)",
        "y = ai.onnx.ml.Imputer<imputed_value_floats=[1.0], replaced_value_float=nan>(x)",
    ],
)
def test_operators_of_onnxruntime_and_scikit_learn(body):
    proto = model(body, **WEIGHTS)
    proto.opset_import.extend(type(proto.opset_import[0])(domain=name, version=1) for name in DOMAINS)
    assert adapters.load(proto).deviation < 2e-5


def test_a_rounding_is_undefined_beyond_its_steps():
    graph = loaded("y = Floor(x)").graph
    assert evaluate(graph, [6.5, -6.5, 0.5]).tolist() == [[6, -7, 0]]
    assert np.isnan(evaluate(graph, [0, 0, 100.5])).all()


def test_what_replaces_a_nan_is_undefined_where_that_is():
    graph = loaded("t = Add(x, two) r = Sqrt(t) m = IsNaN(r) y = Where(m, c, x)").graph
    assert np.isnan(evaluate(graph, [-3, 0, 0])).all()


def test_gemm_on_an_image_in_opset_6():
    proto = model("y = Gemm<broadcast=1>(x, W, b)", "(float[1, 1, 1, 3] x) => (float[1, 1, 1, 4] y)", 6, **WEIGHTS)
    assert adapters.load(proto).deviation < 1e-6


def test_an_opset_newer_than_onnxruntime():
    assert loaded("y = Tanh(x)", opset=99).deviation < 1e-6


def test_reading_stops_when_the_time_is_up():
    with pytest.raises(TimeoutError):
        adapters.load(model("y = Tanh(x)"), budget=Budget(deadline=0))


def test_a_wrong_rule_is_caught(monkeypatch):
    monkeypatch.setitem(RULES, "Tanh", lambda call: call.real().apply("tanh") * 1.001)
    with pytest.raises(InputError, match="onnxruntime gives"):
        loaded("t = Gemm(x, W, b) y = Tanh(t)")


def test_dense_layers_are_plain():
    graph = loaded("t = MatMul(x, A) u = Add(c, t) h = Tanh(u) y = Gemm(h, W, b)").graph
    assert kinds(graph) == ["Input", "Affine", "Apply", "Affine"]


@pytest.mark.parametrize("body", ["y = Mul(x, x)", "y = Pow(x, two)", "n = ReduceL2(x) y = Pow(n, two)"])
def test_squares_are_squares(body):
    assert functions(loaded(body).graph) == ["square"]


def test_constants_are_not_folded_in_floats():
    proto = model(
        "t = Add(small, big) s = Sub(t, big) y = Add(x, s)", "(double[1] x) => (double[] y)", small=0.02, big=1e18
    )
    assert kinds(adapters.load(proto).graph).count("Sum") == 3


def test_a_second_bias_is_not_rounded_into_the_first():
    assert "Sum" in kinds(loaded("t = Gemm(x, W, b) y = Add(t, b)").graph)


@pytest.mark.parametrize(
    "body",
    [
        "m = Greater(x, nought) t = Mul(x, half) y = Where(m, x, t)",
        "m = Less(x, nought) e = Exp(x) o = Add(half, half) t = Sub(e, o) y = Where(m, t, x)",
        "m = Less(x, half) s = Mul(x, x) t = Mul(x, half) y = Where(m, s, t)",
    ],
)
def test_a_choice_whose_sides_meet_has_no_step(body):
    read = loaded(body)
    assert "step" not in functions(read.graph)
    assert read.deviation < 1e-6


@pytest.mark.parametrize("gap", [1.0, 1e-30])
def test_a_choice_that_jumps_keeps_its_step(gap):
    proto = model("m = Greater(x, zero) t = Add(x, gap) y = Where(m, x, t)", zero=0.0, gap=gap)
    assert "step" in functions(adapters.load(proto).graph)


def test_softplus_is_undefined_past_a_threshold_that_samples_do_not_reach():
    body = "s = Softplus(x) m = Greater(x, limit) t = Where(m, x, s) y = ReduceSum(t)"
    graph = adapters.load(model(body, limit=20.0)).graph
    assert "step" not in functions(graph)
    assert np.isnan(evaluate(graph, [0, 20, 0])).all()
    assert evaluate(graph, [0, 0, 0]) == pytest.approx(3 * np.log(2))
    assert functions(Graph(graph.input, gradient(graph.output, graph.input))) == ["sigmoid"]
    assert "step" in functions(adapters.load(model(body, limit=0.5)).graph)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("i = ArgMax<axis=1>(x) h = Div(i, i2) y = Cast<to=1>(h)", "Div.*integers that are computed"),
        ("i = ArgMax<axis=1>(x) j = Sub(i, i1) y = Gather(c, j)", "other than directly by ArgMax"),
        ("v, i = TopK(x, i2) y = Cast<to=1>(i)", "indices of a sort"),
        ("q = QuantizeLinear(x, half) y = DequantizeLinear(q, half)", "float model"),
        ("y = LSTM(x, W, W)", "hidden state"),
        ("i = Cast<to=7>(x) y = Cast<to=1>(i)", "Cast.*integer"),
        ("r = RandomNormalLike(x) t = Mul(r, nought) y = Add(x, t)", "RandomNormalLike.*deterministic"),
        ("y = Det(A)", "Det"),
        ("y = com.example.Relu(x)", "com.example.Relu"),
        ("u = GatherElements<axis=1>(x, pair) y = ScatterElements<axis=1>(x, twice, u)", "twice"),
    ],
)
def test_no_bounds(body, words):
    with pytest.raises(InputError, match=words):
        loaded(body)
