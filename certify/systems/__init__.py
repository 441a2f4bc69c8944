"""System files, and the built-in systems."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from certify.support.textfile import read_text, suggest
from certify.systems.builtin import BUILT_IN, builtin_text
from certify.systems.deployment import with_deployment
from certify.systems.expressions import constant_value
from certify.systems.reader import parse_function, parse_system, plant_uses, with_uncertainty
from certify.systems.system import System
from certify.systems.writing import system_text
from solvers.errors import InputError

__all__ = [
    "BUILT_IN",
    "builtin_text",
    "constant_value",
    "load_system",
    "parse_function",
    "parse_system",
    "plant_uses",
    "with_deployment",
    "with_uncertainty",
]


def load_system(source: str | os.PathLike[str] | Mapping[str, Any] | System) -> System:
    """The built-in system of that name, the one in that TOML file, or the one that a mapping describes.

    Args:
        source: a name, a path, a `System`, or a mapping with the keys and tables of a system file and expressions as
            text. Arrays, tuples, paths and SymPy expressions may stand in a mapping, and its paths are relative to the
            current folder. `System.text` is the file that it makes.
    """
    if isinstance(source, System):
        return source
    if isinstance(source, Mapping):
        return parse_system(system_text(source), "system", Path.cwd())
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"system: expected a built-in's name, a path, a dict or a System, not {type(source).__name__}."
        )
    name = os.fspath(source)
    if isinstance(source, str) and (text := builtin_text(name)) is not None:
        return parse_system(text, name)
    if not os.path.exists(name) and not os.path.dirname(name):
        raise InputError(
            f"{name}: there is no such file, and no built-in system of that name. {suggest(name, BUILT_IN)}"
        )
    return parse_system(read_text(name), name, Path(name).absolute().parent)
