import dataclasses
import inspect
import re
import typing

import pytest

import certify
from certify.gate.manifest import KEYS
from certify.verification.options import OPTIONS, command_line

FUNCTIONS = [name for name in certify.__all__ if inspect.isfunction(getattr(certify, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_argument_is_documented(name):
    function = getattr(certify, name)
    documented = set(re.findall(r"^\s+\*{0,2}(\w+):", inspect.getdoc(function), re.MULTILINE))
    assert set(inspect.signature(function).parameters) <= documented


@pytest.mark.parametrize("name", FUNCTIONS)
def test_what_a_function_returns_is_exported(name):
    returned = typing.get_type_hints(inspect.unwrap(getattr(certify, name)), localns={"Iteration": object})["return"]
    assert returned is type(None) or getattr(certify, returned.__name__) is returned


def test_an_error_names_the_argument_in_python_and_the_flag_on_the_command_line(riccati_file, run_certify):
    with pytest.raises(certify.InputError, match=r"^`eps` is -1") as caught:
        certify.check(riccati_file, "pendulum", eps=-1)
    assert "--" not in str(caught.value)
    assert "--eps is -1" in run_certify("check", riccati_file, "--system", "pendulum", "--eps", -1)[2]


def test_a_file_that_looks_like_a_flag_keeps_its_name():
    with pytest.raises(certify.InputError, match=r"^my--eps\.onnx"):
        certify.check("my--eps.onnx", "pendulum")


def test_an_unknown_keyword_is_refused(riccati):
    with pytest.raises(TypeError, match="epsilon"):
        certify.check(riccati, "pendulum", epsilon=0.1)


def test_one_record_gives_flags_keywords_manifest_keys_and_commands(run_certify, capsys):
    with pytest.raises(SystemExit):
        run_certify("check", "--help")
    usage = capsys.readouterr().out
    for name, option in OPTIONS.items():
        assert name == "value" or f"--{name.replace('_', '-')}" in usage
        assert name in inspect.signature(certify.check).parameters
        assert (name in KEYS) == (option.metadata["claim"] or name == "timeout")
    given = {"value": "my v.onnx", "law": "-x", "c2": 0.5, "cross_check": True}
    assert command_line("check", given) == "certify check 'my v.onnx' --law=-x --c2 0.5 --cross-check"


def test_the_records_are_plain_data(riccati):
    result = certify.check(riccati, "pendulum", solver="taylor")
    assert dataclasses.asdict(result.conditions["inner"])["status"] == "verified"
    assert "<iframe sandbox" in result._repr_html_()
