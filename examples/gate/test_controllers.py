"""The same checks as certify.toml, for a project that gates with pytest."""

from pathlib import Path

import pytest

import certify

MODELS = Path(__file__).parent / "models"
STARTS = {"theta": (-0.05, 0.05), "omega": (-0.3, 0.3)}


def test_the_controller_is_certified() -> None:
    certify.assert_verified(MODELS / "pendulum.onnx", "pendulum", eps=0.1, contains=STARTS, require_asymptotic=True)


def test_the_narrow_controller_is_rejected() -> None:
    with pytest.raises(AssertionError, match="REFUTED"):
        certify.assert_verified(MODELS / "pendulum-narrow.onnx", "pendulum", eps=0.1, contains=STARTS)
