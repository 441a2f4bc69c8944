"""Which loop a proof is about, as data and in words. A check and its replay both print this."""

from typing import Any

from certify.loop.closed import ClosedLoop
from certify.loop.variables import NOTHING, Block
from certify.support.textfile import unrounded
from certify.systems.deployment import SETTINGS
from certify.systems.system import Deployment


def loop_facts(loop: ClosedLoop) -> dict[str, Any]:
    system, plant, controlled = loop.system, loop.plant, loop.controller is not None
    deploy, knows = system.deploy if controlled else Deployment(), system.policy.knows if controlled else ()
    noise = () if deploy.noise is None else zip(system.states, deploy.noise.tolist(), strict=True)
    unknown = [name for name in plant.parameters.names if controlled and name not in knows]
    return {name: getattr(deploy, name) for name in SETTINGS} | {
        "time": "discrete" if system.discrete else "sampled" if loop.timing.sampled else "continuous",
        "controlled": controlled,
        "noise": {state: size for state, size in noise if size},
        "uncertain": _ranges(plant.varying),
        "constant": _ranges(plant.constants),
        "memory": _ranges(loop.state.blocks.get("memory", NOTHING)),
        "knows": list(knows),
        "nominal": {name: system.parameters[name] for name in unknown},
    }


def _ranges(block: Block) -> dict[str, list[float]]:
    ends = zip(block.names, block.ranges.low.tolist(), block.ranges.high.tolist(), strict=True)
    return {name: [low, high] for name, low, high in ends}


def in_words(facts: dict[str, Any], unstable_period: float | None = None) -> str:
    if facts["clock"]:
        parts = [f"a sample every {unrounded(facts['clock'])} s"]
    elif facts["period"]:
        parts = [f"samples at most {unrounded(facts['period'])} s apart"]
        parts += [f"a delay of at most {unrounded(facts['delay'])} s"] if facts["delay"] else []
    elif facts["time"] == "discrete" or not facts["controlled"]:
        parts = [f"{facts['time']} time"]
    elif unstable_period:
        parts = [f"continuous control (estimate: unstable if sampled every {unstable_period:.2g} s or slower)"]
    else:
        parts = ["continuous control"]
    if late := facts["delay_samples"]:
        parts.append(f"commands {late} sample{'s' * (late > 1)} late")
    parts += [f"a controller in {facts['precision']}"] if facts["precision"] else []
    parts += [f"an error in {state} of at most {unrounded(size)}" for state, size in facts["noise"].items()]
    for lead, kind in (("", "uncertain"), ("a constant ", "constant")):
        parts += [f"{lead}{name} in [{unrounded(low)}, {unrounded(high)}]" for name, (low, high) in facts[kind].items()]
    parts += [f"the controller is told {', '.join(facts['knows'])}"] if facts["knows"] else []
    if nominal := [f"{name} = {value:g}" for name, value in facts["nominal"].items()]:
        parts.append(f"the controller takes the nominal {', '.join(nominal)}")
    return "; ".join(parts)
