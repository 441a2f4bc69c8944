"""The period, delay and precision of a deployed controller, whether a file or a flag gives them."""

import math
from dataclasses import replace
from numbers import Real

from certify.support.textfile import shorten
from certify.systems.system import Deployment, System
from solvers.errors import InputError


def with_deployment(
    system: System, *, period: float | None = None, delay: float | None = None, precision: str | None = None
) -> System:
    """The system with these in place of its own [deploy] entries. Refuses a delay that is left with no period."""
    deploy = updated(system.deploy, system.discrete, f"{system.name}: the", period, delay, precision)
    if deploy.delay and deploy.period is None:
        raise InputError(f"{system.name}: a delay needs a period. Give --period, or `period` under [deploy].")
    return system if deploy is system.deploy else replace(system, deploy=deploy)


def updated(
    deploy: Deployment, discrete: bool, where: str, period: float | None, delay: float | None, precision: object
) -> Deployment:
    """`deploy` with each entry that is not None, once it is found valid. `where` starts each message."""
    for name, seconds in (("period", period), ("delay", delay)):
        if seconds is None:
            continue
        if isinstance(seconds, bool) or not isinstance(seconds, Real) or not math.isfinite(seconds):
            raise InputError(f"{where} {name} is {shorten(repr(seconds))}. Give a finite number of seconds.")
        if seconds < 0 or (seconds == 0 and name == "period"):
            allowed = "positive" if name == "period" else "zero or positive"
            raise InputError(f"{where} {name} is {seconds:g}, but must be {allowed}. Give it in seconds, as in 0.01.")
        if discrete and seconds:
            raise InputError(
                f"{where} {name} cannot apply to a [next] plant, which is already in discrete time. Leave it out, or "
                "give the plant's derivatives under [dynamics]."
            )
    if period is not None:
        deploy = replace(deploy, period=float(period))
    if delay is not None:
        deploy = replace(deploy, delay=float(delay))
    if precision is None:
        return deploy
    if precision != "float32":
        raise InputError(
            f"{where} precision is {shorten(repr(precision))}, but only the rounding of float32 can be proved. Give "
            '"float32", or leave it out for exact arithmetic.'
        )
    return replace(deploy, precision="float32")
