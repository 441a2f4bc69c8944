"""System files, and the built-in systems."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from certify.support.textfile import parse_toml, read_text, suggest
from certify.systems.builtin import BUILT_IN, builtin_text
from certify.systems.deployment import with_deployment
from certify.systems.expressions import constant_value
from certify.systems.reader import parse_function, parse_law, parse_system, parse_value, plant_uses, with_uncertainty
from certify.systems.system import System
from certify.systems.writing import system_text
from solvers.errors import InputError

__all__ = [
    "BUILT_IN",
    "builtin_text",
    "constant_value",
    "load_system",
    "parse_function",
    "parse_law",
    "parse_system",
    "parse_value",
    "plant_uses",
    "system_text",
    "with_deployment",
    "with_uncertainty",
]


def load_system(source: Any, **tables: Any) -> System:
    """A system from a file, a mapping, a python-control system or a function. `System.text` is its file.

    Args:
        source: a built-in's name, a path, or a `System`. Or a mapping with the keys and tables of a system file, in
            which arrays, tuples and SymPy expressions may stand. Or a `StateSpace`, an `nlsys` or a function such as
            `f(x, u)` of NumPy operations, which is traced.
        **tables: keys and tables of a system file, such as `domain`, `limits` and `cost`. Each takes the place of the
            source's own. With `discrete=True`, a function gives the next state.
    """
    if isinstance(source, Mapping):
        return parse_system(system_text({**source, **tables}), "system", Path.cwd())
    if not isinstance(source, str | os.PathLike | System):
        from certify.systems.python.plants import system_from

        return system_from(source, tables)
    text, origin, folder = (source.text, source.name, source.folder) if isinstance(source, System) else _file(source)
    if tables:
        return parse_system(system_text(parse_toml(text, origin) | tables), origin, folder)
    return source if isinstance(source, System) else parse_system(text, origin, folder)


def _file(source: str | os.PathLike[str]) -> tuple[str, str, Path | None]:
    """Its text, its name, and the folder that its paths are relative to."""
    name = os.fspath(source)
    if isinstance(source, str) and (text := builtin_text(name)) is not None:
        return text, name, None
    if not os.path.exists(name) and not os.path.dirname(name):
        raise InputError(
            f"{name}: there is no such file, and no built-in system of that name. {suggest(name, BUILT_IN)}"
        )
    return read_text(name), name, Path(name).absolute().parent
