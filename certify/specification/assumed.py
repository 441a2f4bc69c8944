"""Which loop a proof is about, as data and in words. A check and its replay both print this."""

from dataclasses import asdict
from typing import Any

from certify.specification.loop import ClosedLoop
from certify.support.textfile import unrounded
from certify.systems.system import Deployment


def loop_facts(loop: ClosedLoop) -> dict[str, Any]:
    system, uncertain, controlled = loop.system, loop.system.uncertain, loop.command is not None
    deploy, ranges = system.deploy if controlled else Deployment(), {}
    if uncertain is not None:
        ends = zip(uncertain.names, uncertain.ranges.low.tolist(), uncertain.ranges.high.tolist(), strict=True)
        ranges = {name: [low, high] for name, low, high in ends}
    noise = () if deploy.noise is None else zip(system.states, deploy.noise.tolist(), strict=True)
    return asdict(deploy) | {
        "time": "discrete" if system.discrete else "sampled" if deploy.period else "continuous",
        "controlled": controlled,
        "noise": {state: size for state, size in noise if size},
        "uncertain": ranges,
        "nominal": {name: system.parameters[name] for name in ranges if controlled and name in system.parameters},
    }


def in_words(facts: dict[str, Any], unstable_period: float | None = None) -> str:
    if facts["period"]:
        parts = [f"samples at most {unrounded(facts['period'])} s apart"]
        parts += [f"a delay of at most {unrounded(facts['delay'])} s"] if facts["delay"] else []
    elif facts["time"] == "discrete" or not facts["controlled"]:
        parts = [f"{facts['time']} time"]
    elif unstable_period:
        parts = [f"continuous control (estimate: unstable if sampled every {unstable_period:.2g} s or slower)"]
    else:
        parts = ["continuous control"]
    parts += [f"a controller in {facts['precision']}"] if facts["precision"] else []
    parts += [f"an error in {state} of at most {unrounded(size)}" for state, size in facts["noise"].items()]
    parts += [f"{name} in [{unrounded(low)}, {unrounded(high)}]" for name, (low, high) in facts["uncertain"].items()]
    if nominal := [f"{name} = {value:g}" for name, value in facts["nominal"].items()]:
        parts.append(f"the controller takes the nominal {', '.join(nominal)}")
    return "; ".join(parts)
