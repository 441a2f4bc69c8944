"""A user's program, written against release 0.1.0. It runs in this folder, and must keep running unchanged."""

import dataclasses
import json
import sys
from pathlib import Path

import certify

scratch = Path(sys.argv[1])
system = certify.load_system("plant.toml")
assert isinstance(system, certify.System) and system.states == ("x", "v") and system.inputs == ("force",)

result = certify.check("value.onnx", system, eps=0.2, c2="max", solver="taylor", timeout=120, jobs=1)
assert isinstance(result, certify.Result) and result and result.verdict == "verified" and result.rigorous
assert 0 < result.levels.c1 < result.levels.c2 and result.levels.eps == 0.2 and result.levels.mu > 0
assert certify.Levels(1.0, 2.0, 0.1, None).c2 == 2.0 and dataclasses.asdict(result.levels)["eps"] == 0.2
assert list(result.conditions) == ["decrease", "boundary", "inner", "nonempty"]
assert 0 < result.coverage < 1 and result.seconds > 0 and result.warnings == ()
assert isinstance(result.asymptotic, certify.Asymptotic) and str(result).startswith("VERIFIED")
decrease = result.conditions["decrease"]
assert isinstance(decrease, certify.Condition)
assert (decrease.status, decrease.solver, decrease.witness, decrease.share) == ("verified", "taylor", None, 1.0)
assert (decrease.rigorous, decrease.reason, decrease.disagreement) == (True, "", None)
assert decrease.attempts[0].solver == "taylor" and decrease.seconds >= 0

stored, fresh = json.loads(Path("report.json").read_text()), result.to_json()
assert stored.keys() <= fresh.keys() and fresh["version"] == stored["version"]
for key in ("levels", "asymptotic"):
    assert stored[key].keys() <= fresh[key].keys()
assert all(keys.keys() <= fresh["conditions"][name].keys() for name, keys in stored["conditions"].items())

refuted = certify.check(value=certify.Polynomial([[2, 0], [0, 2]], [1, -1]), system="plant.toml", solver="taylor")
assert not refuted and len(refuted.conditions["boundary"].witness) == 2
assert certify.assert_verified("value.onnx", "plant.toml", eps=0.2, contains={"x": (-0.05, 0.05)}, solver="taylor")

trained = certify.train("sga", system, seed=0, order=2)
assert isinstance(trained, certify.Trained) and trained.control([[0.1, 0.0]]).shape == (1, 1)
trained.save(scratch / "trained.onnx")
runs = certify.simulate(scratch / "trained.onnx", system, starts=[[0.1, 0.1]], horizon=30)
assert runs.at_rest.all() and not runs.lost.any() and runs.mean_cost == runs.costs[0] and len(runs.times) > 1

repair = certify.retrain("value.onnx", system, scratch / "same.onnx", eps=0.2, solver="taylor", timeout=120)
assert repair and repair.check.levels.eps == 0.2 and repair.after.volume > 0 and repair.rounds[0].number == 0

try:
    certify.check("value.onnx", "plant.toml", eps=-1)
except certify.InputError as error:
    assert isinstance(error, ValueError) and "eps" in str(error)
else:
    raise AssertionError("a negative radius was taken")
