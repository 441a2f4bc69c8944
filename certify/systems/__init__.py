"""System files, and the built-in systems."""

import os
from pathlib import Path

from certify.support.textfile import read_text, suggest
from certify.systems.builtin import BUILT_IN, builtin_text
from certify.systems.deployment import with_deployment
from certify.systems.expressions import constant_value
from certify.systems.reader import parse_function, parse_system, with_uncertainty
from certify.systems.system import System
from solvers.errors import InputError

__all__ = [
    "BUILT_IN",
    "builtin_text",
    "constant_value",
    "load_system",
    "parse_function",
    "parse_system",
    "with_deployment",
    "with_uncertainty",
]


def load_system(source: str | os.PathLike[str] | System) -> System:
    """The built-in system of that name, or the one in that TOML file."""
    if isinstance(source, System):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"system: expected a built-in's name, a path or a System, not {type(source).__name__}.")
    name = os.fspath(source)
    if isinstance(source, str) and (text := builtin_text(name)) is not None:
        return parse_system(text, name)
    if not os.path.exists(name) and not os.path.dirname(name):
        raise InputError(
            f"{name}: there is no such file, and no built-in system of that name. {suggest(name, BUILT_IN)}"
        )
    return parse_system(read_text(name), name, Path(name).absolute().parent)
