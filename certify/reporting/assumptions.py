"""Which loop a result speaks of."""

from dataclasses import asdict
from typing import Any

from certify.simulation.sampling import unstable_period
from certify.specification.loop import ClosedLoop
from certify.systems.system import Deployment


def assumed(loop: ClosedLoop) -> dict[str, Any]:
    """For the JSON."""
    system, uncertain = loop.system, loop.system.uncertain
    deploy = system.deploy if loop.command is not None else Deployment()
    ranges = (
        zip(uncertain.names, uncertain.ranges.low.tolist(), uncertain.ranges.high.tolist(), strict=True)
        if uncertain
        else ()
    )
    noise = () if deploy.noise is None else zip(system.states, deploy.noise.tolist(), strict=True)
    return asdict(deploy) | {
        "time": "discrete" if system.discrete else "sampled" if deploy.period else "continuous",
        "noise": {state: size for state, size in noise if size},
        "uncertain": {name: [low, high] for name, low, high in ranges},
        "unstable_period": None if deploy.period else unstable_period(loop),
    }


def assumptions(loop: ClosedLoop) -> str:
    """In one line."""
    facts = assumed(loop)
    if facts["period"]:
        parts = [f"samples at most {facts['period']:g} s apart"]
        parts += [f"a delay of at most {facts['delay']:g} s"] if facts["delay"] else []
    elif loop.system.discrete or loop.command is None:
        parts = [f"{facts['time']} time"]
    elif facts["unstable_period"]:
        parts = [f"continuous control (estimate: unstable if sampled every {facts['unstable_period']:.2g} s or slower)"]
    else:
        parts = ["continuous control"]
    parts += [f"a controller in {facts['precision']}"] if facts["precision"] else []
    parts += [f"an error in {state} of at most {size:g}" for state, size in facts["noise"].items()]
    return "; ".join(parts + [f"{name} in [{low:g}, {high:g}]" for name, (low, high) in facts["uncertain"].items()])
