"""Files that could be read as another function. Each is read rightly, or refused."""

import numpy as np
import onnx
import pytest
from onnx import TensorProto, parser
from onnx_graphs import draw
from onnx_models import functions, model
from onnx_recipes import RECIPES
from onnx_trial import trial

import adapters
from adapters import reader
from adapters.gaps import largest_effect
from adapters.reader.control_flow import CONTROL_FLOW
from adapters.reader.operators import RULES
from adapters.reader.translation import translate
from adapters.request import ReadRequest
from solvers.errors import InputError
from solvers.evaluate import evaluate
from solvers.graph import Graph, affine, apply, concat, constant, substitute, variable

POINTS = np.random.default_rng(0).uniform(-1, 1, (40, 3))
THIN = "d = Sub(x, centre) a = Abs(d) thin = Less(a, width) "
NEAR = {"centre": [0.31, -0.57, 0.13], "width": 1e-4}
INSIDE = np.array([NEAR["centre"]])


def read(proto, points=POINTS):
    """By the translation alone, so that the comparison in `load` hides no fault."""
    return evaluate(translate(proto, ReadRequest()).graph, points)


def test_the_generator_has_a_recipe_for_every_operator():
    assert {name for name in (*RULES, *CONTROL_FLOW) if not name.startswith("certify.")} == set(RECIPES)


@pytest.mark.parametrize("first", [0, 150])
def test_drawn_models_are_read_as_they_run(first):
    outcomes = {seed: trial(draw(seed), whole=seed % 11 == 0) for seed in range(first, first + 150)}
    assert not {seed: one for seed, one in outcomes.items() if one not in ("same", "refused", "not run")}
    assert list(outcomes.values()).count("same") > 105


def test_the_generator_notices_a_wrong_rule(monkeypatch):
    monkeypatch.setitem(RULES, "Sin", lambda call: call.real().apply("tanh"))
    seeds = range(sorted(RECIPES).index("Sin"), 5 * len(RECIPES), len(RECIPES))
    assert {trial(draw(seed)) for seed in seeds} & {"caught", "DIFFERENT"}


def with_function(call):
    return parser.parse_model(
        f"""<ir_version: 9, opset_import: ["" : 18, "own" : 1]> g (float[1, 3] x) => (float[] y) {{ y = {call} }}
        <domain: "own", opset_import: ["" : 18]> leaky <slope: float = 0.5> (z) => (r)
        {{ r = LeakyRelu<alpha: float = @slope>(z) }}"""
    )


@pytest.mark.parametrize(("call", "slope"), [("own.leaky(x)", 0.5), ("own.leaky<slope = 0.25>(x)", 0.25)])
def test_a_function_gets_its_default_attribute(call, slope):
    assert evaluate(adapters.load(with_function(call)).graph, POINTS) == pytest.approx(np.fmax(POINTS, slope * POINTS))


def test_the_comparison_runs_the_file_as_given(monkeypatch):
    expand = reader.without_functions
    monkeypatch.setattr(reader, "without_functions", lambda _: expand(with_function("own.leaky<slope = 0.01>(x)")))
    with pytest.raises(InputError, match="rounding does not explain"):
        adapters.load(with_function("own.leaky(x)"))


@pytest.mark.parametrize("body", ["Add<broadcast=1, axis=1>", "Pow<broadcast=1, axis=1>", "PRelu"])
def test_opset_6_broadcasts_from_its_axis(body):
    with pytest.raises(InputError, match="rule of opset 6"):
        adapters.load(model(f"y = {body}(x, c)", "(float[1, 2, 2] x) => (float[] y)", 6, c=[2.0, 3.0]))
    assert not adapters.load(model(f"y = {body}(x, c)", "(float[1, 2] x) => (float[] y)", 6, c=[2.0, 3.0])).warnings


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("w = Where(thin, endless, x) m = IsInf(w) k = Cast<to=3>(m)", "infinity"),
        ("w = Where(thin, hundred, nought) k = Add(w, w)", "wrap round"),
        ("w = Where(thin, hundred, nought) k = Mul(w, two)", "wrap round"),
        ("w = Where(thin, hundred, nought) n = Neg(w) k = Sub(n, hundred)", "wrap round"),
        ("w = Where(thin, hundred, nought) k = Div(w, two)", "rounds integers"),
        ("w = Where(thin, huge, long) k = Cast<to=6>(w)", "wrap round"),
        ("w = Where(thin, large, long) i = Cast<to=6>(w) k = ReduceSum(i)", "wrap round"),
        ('k = ScatterElements<reduction="add">(thin, first, thin)', "booleans"),
        ("w = Where(thin, x, width) k = CastLike(w, long)", "to an integer"),
    ],
)
def test_integers_and_infinities_that_are_not_reals_are_refused(body, words):
    small = {"hundred": np.int8(100), "nought": np.int8(0), "two": np.int8(2)}
    numbers = {"endless": np.inf, "huge": 2**32 + 1, "large": 2**30, "long": 0, "first": [[0, 0, 0]], **small, **NEAR}
    with pytest.raises(InputError, match=words):
        read(model(f"{THIN} {body} y = Cast<to=1>(k)", **numbers))


def test_integers_that_fit_are_read_exactly():
    body = f"{THIN} w = Where(thin, most, less) k = Add(w, one) y = Cast<to=1>(k)"
    proto = model(body, most=np.int8(126), less=np.int8(-128), one=np.int8(1), **NEAR)
    assert read(proto, np.vstack([INSIDE, POINTS[:1]])).tolist() == [[127] * 3, [-127] * 3]


def test_a_scaled_integer_is_a_real():
    body = f"{THIN} i = Cast<to=7>(thin) s = ai.onnx.ml.Scaler<offset=[0.0], scale=[0.25]>(i) m = Greater(s, zero) "
    proto = model(body + "y = Where(m, s, x)", zero=0.0, **NEAR)
    proto.opset_import.add(domain="ai.onnx.ml", version=1)
    assert read(proto, INSIDE).tolist() == [[0.25] * 3]


@pytest.mark.parametrize(("opset", "ones"), [(11, 1), (13, 2)])
def test_hardmax_joins_its_axes_before_opset_13(opset, ones):
    proto = model("y = Hardmax<axis=1>(x)", "(float[1, 2, 2] x) => (float[] y)", opset)
    assert evaluate(adapters.load(proto).graph, [[0.1, 0.4, 0.3, 0.2]]).sum() == ones


def test_hardmax_of_one_score_is_undefined_where_that_is():
    assert np.isnan(read(model("l = Log(x) y = Hardmax<axis=0>(l)"), [[0.5, -0.5, 0.5]])).tolist() == [[0, 1, 0]]


def test_a_normalizer_of_integers_is_refused():
    proto = model(f'{THIN} i = Cast<to=6>(thin) y = ai.onnx.ml.Normalizer<norm="L2">(i)', **NEAR)
    with pytest.raises(InputError, match="wrap round"):
        read(proto)


def test_a_masked_assignment_needs_a_true_transpose():
    body = THIN + "n = NonZero(thin) i = Transpose<perm={}>(n) y = ScatterND(x, i, seven)"
    assert read(model(body.format([1, 0]), seven=7.0, **NEAR), INSIDE).tolist() == [[7.0] * 3]
    with pytest.raises(InputError, match="NonZero"):
        read(model(body.format([0, 1]), seven=7.0, **NEAR))


def test_pooling_with_negative_automatic_padding_is_refused():
    body = 'y = MaxPool<auto_pad="SAME_UPPER", kernel_shape=[1], strides=[2]>(x)'
    with pytest.raises(InputError, match="padding is negative"):
        read(model(body, "(float[1, 1, 4] x) => (float[] y)"))


@pytest.mark.parametrize(
    "condition", ["m = Identity(thin)", "s = ReduceMax(a) m = Less(s, width)", "t = Tanh(a) m = Less(t, width)"]
)
def test_a_wrong_rule_on_a_thin_branch_is_caught(monkeypatch, condition):
    proto = model(f"{THIN} {condition} c = Cos(x) y = Where(m, c, x)", **NEAR)
    adapters.load(proto)
    monkeypatch.setitem(RULES, "Cos", RULES["Identity"])
    with pytest.raises(InputError, match="rounding does not explain"):
        adapters.load(proto)


def test_a_gap_that_is_magnified_between_the_samples_stays_a_jump():
    """The gap is 10⁻⁷, and a spike far from every sample point multiplies it by 10⁷."""
    body = (
        "m = Greater(x, half) u = Mul(x, above) j = Where(m, u, x) d = Sub(x, half) a = Abs(d) r = Sub(width, a) "
        "s = Relu(r) k = Mul(s, gain) e = Sub(j, x) p = Mul(k, e) t = Add(p, j) y = ReduceSum(t)"
    )
    for gain, jumps in ((1e12, True), (1.0, False)):
        loaded = adapters.load(model(body, half=0.5, above=1 + 2.0**-23, width=1e-5, gain=gain), continuous=True)
        assert ("step" in functions(loaded.graph)) == jumps


@pytest.mark.parametrize("name", ["tanh", "sin", "square", "exp", "relu", "abs", "softplus", "sigmoid", "atan"])
def test_the_effect_of_a_gap_is_bounded(name):
    x, mark = variable(3), constant(np.zeros(3))
    hidden = apply(name, affine([[2.0, -1.0, 0.5], [-1.0, -3.0, 1.0]], x + mark, [0.5, -1.0]))
    output = affine([[1.0, -2.0, 1.5]], concat([hidden * x[:2], hidden[:1] * hidden[1:]]))
    bound = largest_effect(Graph(x, output), {mark: np.full(3, 1e-6)}, 0.0, ReadRequest())
    moves = [substitute([output], {mark: constant(1e-6 * np.sign(point))})[0] for point in POINTS[:16]]
    points = np.vstack([POINTS, np.sign(POINTS)])
    seen = max(np.abs(evaluate(Graph(x, moved - output), points)).max() for moved in moves)
    assert seen <= bound < 8 * seen


def test_a_branch_that_only_meets_a_softplus_at_some_points_is_kept():
    """The chosen side is z + (z - 20)², which meets the softplus at the threshold and then leaves it."""
    body = (
        "z = Mul(x, gain) s = Softplus(z) m = Greater(z, edge) d = Sub(z, edge) q = Mul(d, d) c = Add(z, q) "
        "t = Where(m, c, s) y = ReduceSum(t)"
    )
    proto = model(body, gain=30.0, edge=20.0)
    assert evaluate(adapters.load(proto, continuous=True).graph, [[1, 1, 1]]) == pytest.approx(3 * 130)


@pytest.mark.parametrize("kind", [TensorProto.FLOAT16, TensorProto.BFLOAT16])
def test_a_model_that_computes_in_16_bits_gets_a_warning(kind):
    (*_, warning) = adapters.load(model(f"h = Cast<to={kind}>(x) n = Add(h, h) y = Cast<to=1>(n)")).warnings
    assert f"computes in {onnx.helper.tensor_dtype_to_np_dtype(kind).name}" in warning


def test_a_choice_between_graphs_and_a_loop_of_a_fixed_count():
    body = """
        y = Loop(three, yes, x) <body = turn (int64 i, bool going, float[1, 3] v) => (bool more, float[1, 3] w) {
            more = Identity(going) s = ReduceSum<keepdims=0>(v) m = Greater(s, zero)
            w = If(m) <then_branch = a () => (float[1, 3] p) { p = Sin(v) },
                       else_branch = b () => (float[1, 3] q) { q = Add(v, v) }>
        }>"""
    expected = POINTS
    for _ in range(3):
        expected = np.where(expected.sum(axis=1, keepdims=True) > 0, np.sin(expected), 2 * expected)
    assert evaluate(adapters.load(model(body, three=3, yes=True, zero=0.0)).graph, POINTS) == pytest.approx(expected)


def test_a_loop_that_the_state_ends_is_refused():
    body = """
        y = Loop(three, yes, x) <body = turn (int64 i, bool going, float[1, 3] v) => (bool more, float[1, 3] w) {
            w = Add(v, v) s = ReduceSum<keepdims=0>(w) more = Greater(s, zero)
        }>"""
    with pytest.raises(InputError, match="turns depends on the state"):
        adapters.load(model(body, three=3, yes=True, zero=0.0))


def test_logaddexp_as_jax_writes_it_has_no_kink():
    body = (
        "m = Max(x, c) d = Sub(x, c) a = Abs(d) n = Neg(a) e = Exp(n) p = Add(e, one) l = Log(p) r = Add(m, l) "
        "same = Equal(d, d) s = Add(x, c) y = Where(same, r, s)"
    )
    graph = adapters.load(model(body, c=[0.5, 0.0, -0.25], one=1.0)).graph
    assert functions(graph) == ["softplus"]
    assert evaluate(graph, POINTS) == pytest.approx(np.logaddexp(POINTS, [0.5, 0.0, -0.25]))


def test_atan2_as_jax_writes_it_has_no_pole():
    body = (
        "r = Div(c, x) t = Atan(r) right = Greater(x, zero) left = Less(x, zero) u = Add(t, pi) "
        "w = Where(left, u, quarter) y = Where(right, t, w)"
    )
    graph = adapters.load(model(body, c=0.5, zero=0.0, pi=np.pi, quarter=np.pi / 2)).graph
    points = np.vstack([POINTS, np.full(3, 1e-300)])
    assert evaluate(graph, points) == pytest.approx(np.arctan2(0.5, points))
    assert np.isfinite(evaluate(graph, np.zeros((1, 3)))).all()


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("s = Cos(x) m = Less(x, s) y = Where(m, x, s)", np.minimum(POINTS, np.cos(POINTS))),
        ("m = Greater(x, c) q = Mul(x, x) l = Mul(x, c) y = Where(m, q, l)", np.fmax(POINTS, [0, 0.5, -0.5]) * POINTS),
        (
            "m = Greater(x, c) w = Where(m, minus, none) b = Cast<to=9>(w) y = Cast<to=1>(b)",
            np.greater(POINTS, [0, 0.5, -0.5]),
        ),
        ("t = Add(x, far) y = Floor(t)", np.floor(POINTS + 100)),
    ],
)
def test_choices_casts_and_roundings(body, expected):
    assert read(model(body, c=[0.0, 0.5, -0.5], minus=-3, none=0, far=100.0)) == pytest.approx(1.0 * expected)


def test_an_index_that_does_not_fit_its_type_is_refused():
    with pytest.raises(InputError, match="wrap round"):
        read(model("t = MatMul(x, w) i = ArgMax<axis=1>(t) k = Cast<to=3>(i) y = Cast<to=1>(k)", w=np.ones((3, 130))))


def test_a_function_that_calls_itself_is_refused():
    proto = with_function("own.leaky(x)")
    proto.functions[0].node[0].op_type, proto.functions[0].node[0].domain = "leaky", "own"
    with pytest.raises(InputError, match="calls itself"):
        adapters.load(proto)


@pytest.mark.parametrize(
    ("choice", "shift", "at", "expected"),
    [
        ("m = Greater(w, zero) c = Add(z, w)", 20.0, 1.0, 80.0),  # it meets the softplus, and is twice as steep
        ("m = Less(w, five) c = Identity(z)", 15.0, -1.0, -15.0),  # the line is on the side where they part
    ],
)
def test_a_line_that_is_not_the_limit_of_a_softplus_is_kept(choice, shift, at, expected):
    body = f"w = Mul(x, gain) z = Add(w, shift) s = Softplus(z) {choice} t = Where(m, c, s) y = ReduceMean(t)"
    graph = adapters.load(model(body, gain=30.0, shift=shift, zero=0.0, five=5.0), continuous=True).graph
    assert "step" not in functions(graph) and evaluate(graph, [[at] * 3]) == pytest.approx(expected)


def test_two_edges_on_one_side_of_zero_are_joined():
    body = (
        "d = Sub(x, half) a = Abs(d) m = Less(a, low) f = Cast<to=1>(m) p = Sub(x, low) q = Sub(x, high) "
        "g = Mul(p, q) t = Mul(f, g) y = ReduceSum(t)"
    )
    graph = adapters.load(model(body, half=0.5, low=0.25, high=0.75), continuous=True).graph
    assert "step" not in functions(graph)
    assert evaluate(graph, POINTS)[:, 0] == pytest.approx(np.fmin((POINTS - 0.25) * (POINTS - 0.75), 0).sum(axis=1))


def test_a_gap_is_magnified_by_the_top_of_a_joined_range():
    x, mark = variable(1), constant(0.0)
    output = (concat([x, apply("exp", x)]) * (x * 0.0 + mark))[1]
    assert largest_effect(Graph(x, output), {mark: np.ones(1)}, np.inf, ReadRequest()) >= np.e
