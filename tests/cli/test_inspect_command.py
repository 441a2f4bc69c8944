import json

import pytest
from onnx_models import model, saved

from certify.cli import main


@pytest.fixture
def path(tmp_path):
    proto = model("u = MatMul(x, W) v = Log(u)", "(float[N, 2] x) => (float[] u, float[] v)", W=[[1.0], [2.0]])
    proto.metadata_props.add(key="note", value="red \x1b[31m")
    return str(saved(proto, tmp_path / "net.onnx"))


@pytest.mark.parametrize(("output", "values"), [("u", [-0.5]), ("v", [None])])
def test_json(path, capsys, output, values):
    assert main(["inspect", path, "--output", output, "--at=-1,0.25", "--json", "-"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["values"], report["input_size"], report["outputs"]) == (values, 2, ["u", "v"])


def test_text(path, capsys):
    assert main(["inspect", path, "--output", "v"]) == 0
    text = capsys.readouterr().out
    assert "affine 2->1, log" in text
    assert "\x1b" not in text


@pytest.mark.parametrize(
    ("at", "words"), [("1,2,3", "takes 2 values"), ("1,two", "finite numbers"), ("1,nan", "finite")]
)
def test_bad_point(path, capsys, at, words):
    assert main(["inspect", path, "--output", "u", f"--at={at}"]) == 2
    assert words in capsys.readouterr().err


def test_the_model_is_never_overwritten(path):
    assert main(["inspect", path, "--output", "u", "--json", path]) == 2
    assert main(["inspect", path, "--output", "u"]) == 0
