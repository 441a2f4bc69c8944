"""A user's program, written against release 0.2.0. It must keep running unchanged.

It runs in a folder that holds the system files. Under that release it wrote the models and the JSON files here.
"""

import json
from pathlib import Path

import certify

QUICK = {"solver": "taylor", "jobs": 1, "timeout": 120}
BOWL = {"lyapunov": "x^2 + y^2", "law": "-3*x", "eps": 0.3, "c1": 0.08, "c2": 0.5}
KINDS = {
    "continuous": ("flow.toml", {"mu": 0.01, "checkpoint": "run.checkpoint"}),
    "discrete": ("steps.toml", {"law": "-0.6*x", "require_asymptotic": True}),
    "inward": ("flow.toml", {"boundary": "inward", "c2": 1.5, "eps": "x=0.3,y=0.4"}),
    "safe": ("safe.toml", {}),
    "deployed": ("deployed.toml", {}),
    "period": ("flow.toml", {"period": 0.05}),
    "delay": ("flow.toml", {"period": 0.02, "delay": 0.02}),
    "asymptotic": ("flow.toml", {"require_asymptotic": True}),
    "refuted": ("flow.toml", {"law": "-0.5*x"}),
    "refuted-period": ("flow.toml", {"period": 0.8}),
}
for kind, (system, options) in KINDS.items():
    result = certify.check(None, system, certificate=f"{kind}.proof.json", **QUICK | BOWL | options)
    assert result.verdict == ("refuted" if kind.startswith("refuted") else "verified"), kind
    if kind in ("asymptotic", "delay", "refuted-period"):
        Path(f"{kind}.report.json").write_text(json.dumps(result.to_json(), indent=1) + "\n")

certify.export(None, "flow.toml", "controller.onnx", law="-3*x", precision="float32")
alone = {"controller": "controller.onnx", "value_out": "found.onnx", "certificate": "alone.proof.json", "eps": 0.3}
assert certify.check(None, "flow.toml", **alone, **QUICK).asymptotic is not None

grown = certify.grow("flow.toml", "grown.onnx", law="-3*x", eps=0.3, steps=10, jobs=1, seed=0, timeout=120)
assert isinstance(grown, certify.Grown) and grown and grown.out == Path("grown.onnx") and grown.controller_out is None
assert 0.9 < grown.coverage <= grown.basin and grown.levels.c2 > 0 and grown.check.verdict == "verified"
assert grown.history[-1].origin and grown.command.startswith("certify check") and "[[check]]" in grown.manifest
Path("grown.report.json").write_text(json.dumps(grown.to_json(), indent=1) + "\n")

found = certify.margins(None, "flow.toml", vary=["gain"], **QUICK | BOWL)
assert isinstance(found, certify.Margins) and isinstance(gain := found.margins["gain"], certify.Margin)
assert 1 / 3 < gain.low < 1 < gain.high
Path("margins.report.json").write_text(json.dumps(found.to_json(), indent=1) + "\n")


def interrupt(_):
    raise KeyboardInterrupt


skewed = certify.Polynomial([[2, 0], [1, 1], [0, 2]], [1, 1.9, 1])
try:
    certify.retrain(skewed, "flow.toml", "repaired.onnx", law="-3.5*x", eps=0.3, progress=interrupt, **QUICK)
except KeyboardInterrupt:
    assert Path("repaired.resume.json").exists()
else:
    raise AssertionError("the repair was not interrupted")
