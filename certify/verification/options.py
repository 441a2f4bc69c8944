"""Every option of a check. The flags, the manifest's keys, the keywords and the printed command all come from here."""

import os
import shlex
from collections.abc import Callable, Collection, Mapping
from dataclasses import Field, dataclass, field, fields
from decimal import Decimal
from typing import Any, Literal, TypeAlias

from certify.specification.levels import Request
from certify.support.arguments import finite, flag, make_budget, positive, require_choice, require_type
from certify.systems import constant_value
from certify.systems.system import System
from certify.verification.ball import read_eps, seeks_smallest
from solvers.claim import Budget
from solvers.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


def _option(
    group: str, metavar: str | None, help: str, number: Callable[[str, Any], Any] | None = None, claim: bool = False
) -> Any:
    """An option with no metavar is a switch. `number` checks a value that may be typed as a number.

    `claim` marks an option that says what is proved, or by whom. Manifests and printed commands hold those.
    """
    about = {"group": group, "metavar": metavar, "help": help, "number": number, "claim": claim}
    return field(default=None if metavar else False, metadata=about)


def _real(name: str, value: Any, other: str = "") -> float:
    """A number, or a constant expression such as "pi/8"."""
    try:
        return finite(name, constant_value(value) if isinstance(value, str) else value)
    except InputError:
        raise InputError(f"{flag(name)} is {value!r}. Give a finite number{other}.") from None


def _outer_level(name: str, value: Any) -> float | str:
    return "max" if isinstance(value, str) and value == "max" else _real(name, value, " or `max`")


def read_share(name: str, value: Any, other: str = "") -> float:
    """A positive number, or a percentage such as "1%"."""
    is_percent = isinstance(value, str) and value.endswith("%")
    share = _real(name, value[:-1] if is_percent else value, f", or a share such as 1%{other}")
    return positive(name, float(Decimal(repr(share)).scaleb(-2)) if is_percent else share)


def _gap(name: str, value: Any) -> float | str:
    return "min" if isinstance(value, str) and value.strip() == "min" else read_share(name, value, ", or `min`")


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    value: Any = _option("models", "VALUE", "the value function V, as an ONNX file (default: find one)", claim=True)
    controller: Any = _option("models", "FILE", "a separate controller (default: the one derived from V)", claim=True)
    output: str | None = _option("models", "NAME", "which output is V, where its model has several", claim=True)
    controller_output: str | None = _option("models", "NAME", "which output is u, where there are several", claim=True)
    law: str | None = _option(
        "models", "FORMULAS|lqr", 'the controller as a formula for each input, as in "-2*x; -y", or LQR', claim=True
    )
    lyapunov: str | None = _option("models", "FORMULA", "V as a formula of the states, in place of a file", claim=True)
    system: PathLike | System = _option(
        "models", "NAME|FILE", "a built-in system (see `certify systems`) or a TOML file", claim=True
    )
    c1: float | None = _option("levels", "X", "the inner level (default: the largest inside the ball)", _real, True)
    c2: float | Literal["max"] | None = _option(
        "levels",
        "X|max",
        "the outer level (default: the largest inside the domain); `max` finds the largest that verifies",
        _outer_level,
        claim=True,
    )
    eps: float | str | None = _option(
        "levels",
        "X|X%|STATE=X,...|min",
        "the radius of the ball around x*, a share of each state's range, half-axes by state, or `min` for the "
        "smallest that verifies, which `min:10%` scales by state (default: a tenth of the way to the boundary)",
        read_eps,
        claim=True,
    )
    mu: float | None = _option("levels", "X", "prove dV/dt <= -X (default: prove dV/dt < 0)", _real, claim=True)
    boundary: str | None = _option(
        "levels", "inward", "let the region touch the domain's boundary where the flow points inward", claim=True
    )
    step: str | None = _option(
        "levels", "CONSTANT=X,...", "prove that a settled loop can take a step of these constants", claim=True
    )
    gap: float | str | None = _option(
        "cost", "X%|min", "prove that the cost is within this share of the least, or find the smallest", _gap, True
    )
    period: float | None = _option("deployment", "SECONDS", "the longest time between samples", _real, claim=True)
    delay: float | None = _option("deployment", "SECONDS", "the longest time until a command acts", _real, claim=True)
    clock: float | None = _option("deployment", "SECONDS", "the exact time between samples", _real, claim=True)
    delay_samples: float | None = _option(
        "deployment", "N", "on a clock, how many samples late a command acts", lambda _, count: count, claim=True
    )
    precision: str | None = _option("deployment", "float32", "prove the controller as it is exported", claim=True)
    value_out: PathLike | None = _option("evidence", "FILE.onnx", "save the V that is found for a controller alone")
    certificate: PathLike | None = _option("evidence", "PATH", "write the proof or the witness, for `certify replay`")
    report: PathLike | None = _option("evidence", "PATH.html", "write the result as one web page, with pictures")
    plot: PathLike | None = _option("evidence", "PATH.png", "draw the level sets, the flow, and any witness")
    export_smt2: PathLike | None = _option("evidence", "DIR", "write the queries as SMT-LIB files")
    solver: str | None = _option(
        "solvers", "CHAIN", "back ends to ask in turn, with their seconds, as in dreal:30,taylor", claim=True
    )
    cross_check: bool = _option("solvers", None, "two back ends must agree on every condition", claim=True)
    require_asymptotic: bool = _option("solvers", None, "verify only if convergence is proved too", claim=True)
    checkpoint: PathLike | None = _option("solvers", "PATH", "save progress in this file, and go on from it")
    scheduler: str | None = _option("solvers", "ADDRESS", "spread the proof over this Dask cluster")
    timeout: float | None = _option("limits", "SECONDS", "stop after this long", positive)
    jobs: int | None = _option("limits", "N", "cores to use (default: all)", lambda _, jobs: jobs)
    contains: Any = None  # the boxes of a gate's check. It is no flag, so it is not among OPTIONS.

    def __post_init__(self) -> None:
        for name, option in OPTIONS.items():
            require_type(name, getattr(self, name), option.type)
            if option.metadata["number"] and getattr(self, name) is not None:
                object.__setattr__(self, name, option.metadata["number"](name, getattr(self, name)))
        if self.mu is not None and self.mu < 0:
            raise InputError(f"--mu is {self.mu}, which would let V rise. Give a positive number, or leave it out.")
        if self.c1 is not None and isinstance(self.c2, float) and not self.c1 < self.c2:
            raise InputError(f"--c1 {self.c1} is not below --c2 {self.c2}. Lower c1, raise c2, or leave one out.")
        if self.controller_output is not None and self.controller is None:
            raise InputError("--controller-output names an output of a separate controller. Give --controller too.")
        if self.boundary is not None:
            require_choice("boundary", self.boundary, ["inward"])
        for formula, model, role in (("law", "controller", "the controller"), ("lyapunov", "value", "V")):
            if getattr(self, formula) is not None and getattr(self, model) is not None:
                raise InputError(f"{flag(formula)} gives {role}, and so does a model. Leave one of them out.")
        self.budget()  # refuses a bad --jobs before any long work

    @property
    def system_file(self) -> PathLike | None:
        return self.system if isinstance(self.system, str | os.PathLike) else None

    @property
    def has_value(self) -> bool:
        return self.value is not None or self.lyapunov is not None

    @property
    def seeks_ball(self) -> bool:
        return seeks_smallest(self.eps)

    @property
    def request(self) -> Request:
        return Request(self.c1, self.c2, self.eps, self.mu)

    def budget(self) -> Budget:
        """It starts now."""
        return make_budget(self.timeout, self.jobs)

    def claim(self) -> dict[str, Any]:
        """The options that were given and that say what is proved, as text, numbers and switches."""
        given = {name: getattr(self, name) for name, option in OPTIONS.items() if option.metadata["claim"]}
        typed = {name: os.fspath(one) if isinstance(one, os.PathLike) else one for name, one in given.items()}
        return {name: one for name, one in typed.items() if one is True or type(one) in (str, float, int)}


OPTIONS: dict[str, Field[Any]] = {option.name: option for option in fields(Options) if option.metadata}


def named(*wanted: str, but: Collection[str] = ()) -> list[str]:
    """The options with these names, or in these groups, such as "models" or "levels"."""
    return [name for name, one in OPTIONS.items() if {name, one.metadata["group"]} & {*wanted} and name not in but]


def command_line(command: str, given: Mapping[str, Any]) -> str:
    """The command with these options, as a shell takes it."""
    words = ["certify", command, *([given["value"]] if "value" in given else [])]
    for name, value in given.items():
        if name != "value" and value is not None:
            joined = isinstance(value, str) and value.startswith("-")
            words += (
                [flag(name)] if value is True else [f"{flag(name)}={value}"] if joined else [flag(name), str(value)]
            )
    return shlex.join(words)
