"""Conventions of ONNX files, and bad ones."""

import contextlib
import subprocess
import sys

import numpy as np
import onnx
import pytest
from onnx_models import model, normal, saved

import adapters
from adapters import limits
from solvers.claim import Box
from solvers.errors import InputError
from solvers.evaluate import evaluate

W = normal(3, 2).astype(np.float32)
POINT = np.array([0.3, -0.2, 0.9])
DENSE = "t = MatMul(x, W) y = Tanh(t)"


def value(source, *args, **options):
    return evaluate(adapters.load(source, *args, **options).graph, POINT)[0]


@pytest.mark.parametrize("shape", ["3", "1, 3", "N, 3", "5, 3", "3, 3", "1, 1, 1, 3", "N, T, 3", "4, 1, 3", "N, M"])
def test_batch_conventions(shape):
    assert value(model(DENSE, f"(float[{shape}] x) => (float[] y)", W=W), inputs=3) == pytest.approx(np.tanh(POINT @ W))


@pytest.mark.parametrize("shape", ["3, 1", "3, N"])
def test_a_column(shape):
    assert value(model("y = MatMul(W, x)", f"(float[{shape}] x) => (float[] y)", W=W.T)) == pytest.approx(POINT @ W)


def test_a_batch_that_ends_up_last():
    proto = model("y = Gemm<transA=1, transB=1>(W, x)", "(float[4, 3] x) => (float[] y)", W=W)
    assert value(proto) == pytest.approx(POINT @ W)


def test_mixed_rows_are_refused():
    with pytest.raises(InputError, match="mixes the rows"):
        adapters.load(model("m = ReduceMean(x, a) y = Sub(x, m)", "(float[4, 3] x) => (float[] y)", a=[0]))


def test_dummy_inputs_and_unused_branches():
    body = "r = RandomNormalLike(x) s = Shape(r) t = Reshape(x, s) n = Shape(h) z = ConstantOfShape(n) y = Add(t, z)"
    proto = model(
        f"{body} k = Identity(h) q = Hardmax(r)", "(float[N] h, float[N, 3] x) => (float[] y, float[] k, float[] q)"
    )
    assert value(proto, "y") == pytest.approx(POINT)


def test_several_inputs_are_read_end_to_end():
    read = adapters.load(model("y = Mul(b, a)", "(float[N, 1] a, float[N, 2] b) => (float[] y)"))
    assert evaluate(read.graph, [2, 3, 4]).tolist() == [[6, 8]]
    assert "a, b" in read.warnings[0]


def test_choosing_an_output():
    proto = model("u = Sin(x) v = Cos(x)", "(float[N, 3] x) => (float[] u, float[] v)")
    assert value(proto, "v") == pytest.approx(np.cos(POINT))
    for output in (None, "w"):
        with pytest.raises(InputError, match="'u', 'v'"):
            adapters.load(proto, output)


def test_an_output_that_is_only_passed_through_needs_no_choice():
    proto = model("y = Sin(x) k = Identity(h)", "(float[N, 3] x, float[N] h) => (float[] y, float[] k)")
    assert adapters.load(proto).output == "y"


def test_local_functions():
    proto = onnx.parser.parse_model("""
        <ir_version: 8, opset_import: ["" : 18, "local" : 1]> g (float[N, 3] x) => (float[N, 3] y) { y = local.f(x) }
        <domain: "local", opset_import: ["" : 18]> f (a) => (b) { b = Sin(a) }""")
    assert value(proto) == pytest.approx(np.sin(POINT))


def test_visible_rounding_is_a_warning():
    body = "t = Add(x, big) y = Sub(t, big)"
    assert "float32 changes its values" in adapters.load(model(body, big=1e6)).warnings[0]
    assert not adapters.load(model(body, "(double[N, 3] x) => (double[] y)", big=1e6)).warnings


def test_a_narrowing_cast_is_the_identity_with_a_warning():
    read = adapters.load(model("h = Cast<to=10>(x) y = Cast<to=1>(h)"))
    assert evaluate(read.graph, POINT)[0].tolist() == POINT.tolist()
    assert "float16" in read.warnings[0]


def test_another_format_is_named(tmp_path):
    (tmp_path / "gain.nnet").write_text("// a gain\n1,2,1,2,\n")
    with pytest.raises(InputError, match="NNet format"):
        adapters.load(tmp_path / "gain.nnet")


def test_overflow_in_the_domain_is_a_warning():
    proto = model("y = Exp(x)")
    assert not adapters.load(proto).warnings
    assert "finite" in adapters.load(proto, domain=Box(np.zeros(3), np.full(3, 200.0))).warnings[0]


def test_underflow_is_no_mismatch():
    assert adapters.load(model("y = Exp(x)"), domain=Box(np.full(3, -160.0), np.full(3, -150.0))).deviation > 0


def test_float64_without_a_kernel_is_still_compared():
    assert adapters.load(model("y = Atan(x)", "(double[N, 3] x) => (double[] y)")).deviation < 1e-6


@pytest.fixture
def split(tmp_path):
    (tmp_path / "models").mkdir()
    options = {"save_as_external_data": True, "location": "net.data", "size_threshold": 0}
    return saved(model(DENSE, W=W), tmp_path / "models" / "net.onnx", **options)


def test_weights_in_a_second_file(split):
    assert adapters.load(split).files == (split, split.with_suffix(".data"))
    assert value(split) == pytest.approx(np.tanh(POINT @ W))
    with pytest.raises(InputError, match="not loaded"):
        adapters.load(onnx.load(split, load_external_data=False))


@pytest.mark.parametrize(
    ("content", "words"), [(None, "missing"), (b"1234", "too short"), (b"version https://git-lfs.github.com/", "LFS")]
)
def test_bad_weights_file(split, content, words):
    split.with_suffix(".data").unlink()
    if content:
        split.with_suffix(".data").write_bytes(content)
    with pytest.raises(InputError, match=rf"net\.onnx.*net\.data.*{words}"):
        adapters.load(split)


@pytest.mark.parametrize("way", ["relative", "absolute", "link"])
def test_weights_outside_the_folder(split, tmp_path, way):
    outside = split.with_suffix(".data").rename(tmp_path / "net.data")
    split.with_suffix(".data").symlink_to(outside)
    proto = onnx.load(split, load_external_data=False)
    location = {"relative": "../net.data", "absolute": str(outside), "link": "net.data"}[way]
    proto.graph.initializer[0].external_data[0].value = location
    split.write_bytes(proto.SerializeToString())
    with pytest.raises(InputError, match="outside the model's folder"):
        adapters.load(split)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"", "empty"),
        (b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        (b"PK\x03\x04 a checkpoint", "zip archive"),
        (b"<html>not found</html>", "not an ONNX model"),
        (b"\x08\x08", "not a whole ONNX model"),
    ],
)
def test_not_a_model(tmp_path, content, words):
    (tmp_path / "net.onnx").write_bytes(content)
    with pytest.raises(InputError, match=rf"net\.onnx.*{words}"):
        adapters.load(tmp_path / "net.onnx")


def test_not_a_file(tmp_path):
    for source, words in ((tmp_path / "absent.onnx", "does not exist"), (tmp_path, "regular file"), (3, "int")):
        with pytest.raises(InputError, match=words):
            adapters.load(source)


@pytest.mark.parametrize(
    ("body", "weights", "words"),
    [
        (DENSE, {"W": W * np.nan}, "'W' hold NaN"),
        (DENSE, {"W": W * np.inf}, "'W' hold infinity"),
        (DENSE, {"W": W.T}, r"MatMul.*\[1, 3\].*\[2, 3\]"),
        (DENSE, {}, "'W' is used"),
        ("t = Add(x, y) y = Sin(t)", {}, "is used"),
        ("y = Sin(x) y = Cos(x)", {}, "same tensor"),
        ("y = Gather<axis=1>(x, i)", {"i": [3]}, "Gather"),
        ("i = Div(a, b) y = Gather(x, i)", {"a": [1], "b": [0]}, "division by zero"),
        ("y = Expand(x, s)", {"s": [10**9, 3]}, "too large"),
        ("t = Expand(x, s) y = Sin(t)", {"s": [1_500_000, 3]}, "computed for one point"),
        ("y = Tile(x, s)", {"s": [10**9, 10**9]}, "too large"),
        ("z = ConstantOfShape(s) y = Add(x, z)", {"s": [10**6, 10**6, 1]}, "too large"),
        ("y = Pad(x, s)", {"s": [0, 0, 0, 10**12]}, "too large"),
    ],
)
def test_bad_graph(body, weights, words):
    with pytest.raises(InputError, match=words):
        adapters.load(model(body, **weights))


def test_limits(tmp_path):
    with (tmp_path / "huge.onnx").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    long = model("y = Sin(x)")
    long.graph.node.extend([long.graph.node[0]] * limits.OPERATORS)
    for source in (tmp_path / "huge.onnx", long, model("y = Sin(x)", "(float[1, 10001] x) => (float[] y)")):
        with pytest.raises(InputError, match="the limit is"):
            adapters.load(source)


def test_a_deep_model_needs_no_recursion():
    body = "t0 = Sin(x) " + " ".join(f"t{k + 1} = Sin(t{k})" for k in range(1500)) + " y = Identity(t1500)"
    assert adapters.load(model(body)).operators["Sin"] == 1501


def test_damaged_files_load_or_are_refused(tmp_path):
    body = "t = Gemm<transB=1>(x, W) h = Tanh(t) s = Reshape(h, shape) y = ReduceSum<keepdims=0>(s)"
    data = model(body, W=W.T, shape=[-1, 1]).SerializeToString()
    random, path, read = np.random.default_rng(0), tmp_path / "net.onnx", 0
    for end in range(len(data)):
        path.write_bytes(data[:end])
        with pytest.raises(InputError):
            adapters.load(path)
    for _ in range(600):
        damaged = bytearray(data)
        damaged[random.integers(len(data))] = random.integers(256)
        path.write_bytes(damaged)
        with contextlib.suppress(InputError):
            read += adapters.load(path).graph.input.size == 3
    assert 0 < read < 600


def test_reading_a_file_imports_nothing_heavy(tmp_path):
    script = (
        "import sys, adapters; model = adapters.load(sys.argv[1]);"
        "assert not {'onnx', 'torch', 'scipy'} & set(sys.modules);"
        "import onnx; onnx.checker.check_model(adapters.to_onnx(model.graph));"
        "adapters.load(onnx.load(sys.argv[1]))"
    )
    run = subprocess.run(
        [sys.executable, "-c", script, saved(model(DENSE, W=W), tmp_path / "net.onnx")], capture_output=True
    )
    assert (run.returncode, run.stderr) == (0, b"")
