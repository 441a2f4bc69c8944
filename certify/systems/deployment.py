"""The timing, noise and precision of a deployed controller, whether a file or a flag gives them."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any

from certify.support.textfile import check_keys, shorten
from certify.systems.document import Document
from certify.systems.system import Deployment, System
from solvers.errors import InputError

SETTINGS = ("period", "delay", "clock", "delay_samples", "precision")  # each is a key of [deploy], and a flag
MOST_DELAY_SAMPLES = 8


def read_deployment(document: Document) -> Deployment:
    table, states = document.table("deploy", (*SETTINGS, "noise")), document.states
    given = table.get("noise", 0)
    if isinstance(given, dict):
        check_keys(given, states, f"{document.origin}: [deploy] noise names each state it applies to")
        given = [given.get(name, 0) for name in states]
    noise = document.numbers(given, "[deploy] noise", len(states), "state")
    if (noise < 0).any():
        document.fail("[deploy] noise", "is negative. Give the largest size of the error, which may have either sign.")
    numbers = {key: document.number(table[key], f"[deploy] {key}") for key in SETTINGS[:-1] if key in table}
    deploy, where = Deployment(noise=noise if noise.any() else None), f"{document.origin}: [deploy]"
    return _updated(deploy, "next" in document.file, where, numbers | {"precision": table.get("precision")})


def with_deployment(system: System, **settings: Any) -> System:
    """The system with those of the `SETTINGS` that are not None in place of its own. They must make a whole timing."""
    deploy = _updated(system.deploy, system.discrete, f"{system.name}: the", settings)
    system = system if deploy is system.deploy else replace(system, deploy=deploy)
    require_timing(system)
    return system


def require_timing(system: System) -> None:
    """Refuses what needs a period or a clock, and has none."""
    deploy, name = system.deploy, system.name
    stepped, give_clock = system.discrete or deploy.clock is not None, "Give --clock, or `clock` under [deploy]."
    if deploy.delay and deploy.period is None:
        raise InputError(f"{name}: a delay needs a period. Give --period, or `period` under [deploy].")
    if not stepped and deploy.delay_samples:
        raise InputError(f"{name}: `delay_samples` counts the samples of a clock, and there is none. {give_clock}")
    if not stepped and system.memory:
        raise InputError(f"{name}: [memory] is updated at each sample of a clock, and there is none. {give_clock}")
    if deploy.period is not None and system.constants and system.inputs:
        raise InputError(
            f"{name}: [constant] is not proved under a `period`. Give the exact rate as `clock`, or move those "
            "parameters to [uncertain]."
        )
    rest, limits = system.input_at_rest, system.widest_limits
    if deploy.delay_samples and not limits.contains(rest):
        raise InputError(
            f"{name}: the input is u* until the first command takes effect, and u* is outside [limits]. Set the input "
            "under [equilibrium]."
        )


def _updated(deploy: Deployment, discrete: bool, where: str, settings: dict[str, Any]) -> Deployment:
    """`deploy` with each setting that is not None, once it is found valid. `where` starts each message."""
    for name, value in settings.items():
        if value is not None:
            deploy = replace(deploy, **{name: _valid(name, value, discrete, f"{where} {name}")})
    if deploy.clock is not None and (deploy.period is not None or deploy.delay):
        raise InputError(
            f"{where} clock excludes a period and a delay: on a clock, samples are exactly that far apart. Keep "
            "`clock` with `delay_samples`, or `period` with `delay`."
        )
    return deploy


def _valid(name: str, value: Any, discrete: bool, where: str) -> Any:
    if name == "precision":
        if value != "float32":
            raise InputError(
                f"{where} is {shorten(repr(value))}, but only the rounding of float32 can be proved. Give "
                '"float32", or leave it out for exact arithmetic.'
            )
        return "float32"
    is_number = not isinstance(value, bool) and isinstance(value, Real) and math.isfinite(value)
    if name == "delay_samples":
        if not (is_number and value in range(MOST_DELAY_SAMPLES + 1)):
            raise InputError(
                f"{where} is {shorten(repr(value))}. Give a whole number of samples, from 0 to {MOST_DELAY_SAMPLES}. "
                "For a part of a sample, use `period` and `delay`."
            )
        return int(value)
    if not is_number:
        raise InputError(f"{where} is {shorten(repr(value))}. Give a finite number of seconds.")
    if value < 0 or (value == 0 and name != "delay"):
        allowed = "zero or positive" if name == "delay" else "positive"
        raise InputError(f"{where} is {value:g}, but must be {allowed}. Give it in seconds, as in 0.01.")
    if discrete and value:
        raise InputError(
            f"{where} cannot apply to a [next] plant, which is already in discrete time. Leave it out, or "
            "give the plant's derivatives under [dynamics]."
        )
    return float(value)
